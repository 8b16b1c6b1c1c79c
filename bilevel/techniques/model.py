"""The single-level model that every technique starts from, derived from the markets' matrices.

It holds the leader, and each market's primal and dual equalities. Money is counted in multiples of
`model.unit` dollars, so that solvers see duals near 1; `model.profit` is in dollars.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pyomo.environ as pyo

from bilevel.conic.program import cone_constraints, dot, times
from bilevel.problem.problem import PrimalDual, Problem
from bilevel.solvers.check import Violation

ZERO = 1e-7  # of `model.unit`


@dataclass(frozen=True)
class Parameters:
    """A technique's settings, in dollars and p.u. Those it has no use for are NaN."""

    epsilon: float
    penalty: float
    steps: int
    price_low: np.ndarray  # by period and port
    price_high: np.ndarray
    literal: bool  # the paper's own equations, without the forms that help Ipopt


@dataclass(frozen=True)
class Technique:
    add: Callable[[Any, Parameters], None]
    kind: Literal["conic", "nonconvex", "smoothing", "integer"]
    defaults: dict[str, float] = field(default_factory=dict)  # of the options that it reads
    residual: Callable[[Any, Parameters], Violation] | None = None  # of equations left unstated


def shared_model(problem: Problem) -> Any:
    model, leader, horizon = pyo.ConcreteModel(), problem.leader, problem.horizon
    leader.add_to(model)
    model.unit, model.hours = problem.price_unit, horizon.hours.tolist()
    model.rating = leader.ratings.tolist()
    model.market = pyo.Block(
        range(len(problem.markets)), rule=lambda hour, n: _add_market(hour, problem, n)
    )
    markets = list(zip(horizon.weights.tolist(), model.market.values()))

    # The set ξ: each pair is a cone's slack s and its dual y, head first.
    model.pairs = [pair for _, each in markets for pair in each.pairs]
    model.price = {
        (t, k): sum(
            weight / model.hours[t] * each.pi[each.rows[k]]
            for weight, each in markets[horizon.within(t)]
        )
        for t, k in model.u
    }
    payments = (model.hours[t] * model.price[t, k] * model.u[t, k] for t, k in model.u)
    model.payment = pyo.Expression(expr=sum(payments))
    # Ωd holds the payment, so adding the profit cancels the bilinear term: this is (4.1).
    differences = (weight * (each.dual_value - each.primal_cost) for weight, each in markets)
    model.convexified = pyo.Expression(expr=sum(differences))
    model.gap = pyo.Expression(expr=-model.convexified - model.payment)  # Ωp − Ωd
    net = model.convexified - model.own_cost / model.unit
    model.objective = pyo.Objective(expr=net, sense=pyo.maximize)
    return model


def _add_market(hour: Any, problem: Problem, n: int) -> None:
    program, unit = problem.markets[n].program, problem.price_unit
    hour.rows = problem.rows(n).tolist()
    cones, H, c = program.cones, program.H / unit, program.c / unit
    draws = {
        row: hour.model().u[problem.horizon.period_of[n], k] for k, row in enumerate(hour.rows)
    }
    hour.x = pyo.Var(range(len(c)))
    hour.w = pyo.Var(np.flatnonzero(H).tolist())
    hour.pi = pyo.Var(range(len(program.b)))
    hour.s = pyo.Var(range(len(cones.h)))
    hour.y = pyo.Var(range(len(cones.h)))
    x, pi, s, y = (list(var.values()) for var in (hour.x, hour.pi, hour.s, hour.y))
    Ax, Gx = times(program.A, x), times(cones.G, x)
    At_pi, Gt_y = times(program.A.T, pi), times(cones.G.T, y)

    @hour.Constraint(range(len(pi)))
    def primal_equality(_: Any, i: int) -> Any:
        return Ax[i] == program.b[i] + draws.get(i, 0)

    @hour.Constraint(range(len(s)))
    def slack(_: Any, i: int) -> Any:
        return s[i] == Gx[i] + cones.h[i]

    @hour.Constraint(range(len(x)))
    def stationarity(_: Any, j: int) -> Any:
        return At_pi[j] + Gt_y[j] == c[j] + (H[j] * hour.w[j] if H[j] else 0)

    # c₀ is in both objectives, and cancels.
    hour.primal_cost = dot(c, x) + sum(H[j] / 2 * x[j] ** 2 for j in hour.w)
    hour.dual_value = (
        dot(program.b, pi) - dot(cones.h, y) - sum(H[j] / 2 * hour.w[j] ** 2 for j in hour.w)
    )
    hour.pairs = [(s[i : i + n], y[i : i + n]) for i, n in zip(cones.heads, cones.sizes)]


def inner(s: Sequence, y: Sequence) -> Any:
    return sum(left * right for left, right in zip(s, y))


def vanishes(total: Any, parameters: Parameters) -> Any:
    """A sum that the cones keep non-negative is zero if it is at most zero.

    Written so, and loosened a little, it leaves the interior that the paper's equality does not.
    """
    return total == 0 if parameters.literal else total <= ZERO


def add_cones(model: Any, interior: bool = False) -> None:
    """(4.10)–(4.11): s and y lie in their cones."""
    members = [member for pair in model.pairs for member in pair]
    for head, *_ in members:
        head.setlb(0)
    proper = [k for k, member in enumerate(members) if len(member) > 1]
    if interior:
        # Unused duals sit at the apex, where the squared form has no gradient; this one has.
        @model.Constraint(proper)
        def in_open_cone(_: Any, k: int) -> Any:
            head, *tail = members[k]
            return inner(tail, tail) / head <= head

        model.in_open_cone.cone_terms = members  # or a head just below zero would pass the check
    else:

        @cone_constraints(model, proper)
        def in_cone(_: Any, k: int) -> Sequence:
            return members[k]


def add_shared_dispatch(model: Any) -> None:
    """(4.2): the dual's copy of a quadratic generator's output is the primal's."""

    @model.Constraint([(t, j) for t in model.market for j in model.market[t].w])
    def shared_dispatch(m: Any, t: int, j: int) -> Any:
        return m.market[t].w[j] == m.market[t].x[j]


def set_point(model: Any, problem: Problem, z: np.ndarray, points: list[PrimalDual]) -> None:
    """Put the leader's variables and each market's primal-dual point into the model."""

    def assign(variables: Any, values: np.ndarray) -> None:
        for key, variable in variables.items():
            variable.set_value(float(values[key]), skip_validation=True)

    problem.leader.load(z, model)
    for block, market, hour in zip(model.market.values(), problem.markets, points):
        assign(block.x, hour.x)
        assign(block.w, hour.w)
        assign(block.s, market.program.cones.G @ hour.x + market.program.cones.h)
        assign(block.pi, hour.pi / model.unit)
        assign(block.y, hour.y / model.unit)


def get_point(model: Any) -> list[PrimalDual]:
    hours = []
    for block in model.market.values():
        x, pi, y = (
            np.array([v.value for v in var.values()]) for var in (block.x, block.pi, block.y)
        )
        w = np.array([block.w[j].value if j in block.w else 0.0 for j in block.x])
        hours.append(PrimalDual(x, w, pi * model.unit, y * model.unit))
    return hours
