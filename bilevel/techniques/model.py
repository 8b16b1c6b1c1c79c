"""The single-level model that every technique starts from, derived from the markets' matrices.

It holds the leader, and each market's primal and dual equalities. Money is counted in multiples of
`model.unit` dollars, so that solvers see duals near 1; `model.profit` is in dollars.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from bilevel.conic.program import Program, cone_constraints, dot, times
from bilevel.markets.horizon import REACTIVE
from bilevel.problem.problem import Problem

ZERO = 1e-7  # of `model.unit`


def shared_model(problem: Problem) -> Any:
    model, leader, horizon = pyo.ConcreteModel(), problem.leader, problem.horizon
    leader.add_to(model)
    model.unit, model.hours = problem.price_unit, horizon.hours.tolist()
    model.rating, model.is_reactive = leader.ratings.tolist(), leader.ports.kinds == REACTIVE
    model.centre, model.base = problem.centre, leader.network.base_mva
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
        """Ax = b + u."""
        return Ax[i] == program.b[i] + draws.get(i, 0)

    @hour.Constraint(range(len(s)))
    def slack(_: Any, i: int) -> Any:
        """s = Gx + h."""
        return s[i] == Gx[i] + cones.h[i]

    @hour.Constraint(range(len(x)))
    def stationarity(_: Any, j: int) -> Any:
        """Aᵀπ + Gᵀy = c + Hw."""
        return At_pi[j] + Gt_y[j] == c[j] + (H[j] * hour.w[j] if H[j] else 0)

    hour.primal_cost = primal_objective(hour, program, unit)
    hour.dual_value = dual_objective(hour, program, unit)
    hour.pairs = [(s[i : i + n], y[i : i + n]) for i, n in zip(cones.heads, cones.sizes)]


def primal_objective(hour: Any, program: Program, unit: float) -> Any:
    """Ωp = ½xᵀHx + cᵀx. The constant c₀ is in both objectives, and cancels."""
    squares = sum(program.H[j] / unit / 2 * hour.x[j] ** 2 for j in hour.w)
    return dot(program.c / unit, list(hour.x.values())) + squares


def dual_objective(hour: Any, program: Program, unit: float) -> Any:
    """Ωd = bᵀπ − hᵀy − ½wᵀHw, before the leader's payment πᵀu."""
    squares = sum(program.H[j] / unit / 2 * hour.w[j] ** 2 for j in hour.w)
    pi, y = list(hour.pi.values()), list(hour.y.values())
    return dot(program.b, pi) - dot(program.cones.h, y) - squares


def inner(s: Sequence, y: Sequence) -> Any:
    return sum(left * right for left, right in zip(s, y))


def products(model: Any) -> Any:
    """Σ sᵀy."""
    return sum(inner(s, y) for s, y in model.pairs)


def vanishes(total: Any, literal: bool) -> Any:
    """A sum that the cones keep non-negative is zero if it is at most zero.

    Written so, and loosened a little, it leaves the interior that the paper's equality does not.
    """
    return total == 0 if literal else total <= ZERO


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
