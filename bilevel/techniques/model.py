"""The single-level model that every technique starts from, derived from the markets' matrices.

It holds the leader, and each market's primal and dual equalities. Money is counted in multiples of
`model.unit` dollars, so that solvers see duals near 1; `model.profit` is in dollars. Each variable
and row is indexed by the name that its market gave it, and a multiplier by that of its row.
"""

from collections.abc import Callable, Sequence
from typing import Any

import pyomo.environ as pyo

from bilevel.conic.labels import index_of, rows_of
from bilevel.conic.program import cone_constraints, dot, times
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
    model.pair_labels = [
        (n, *label) for n, each in enumerate(problem.markets) for label in each.program.cones.labels
    ]
    model.price = {
        (t, k): sum(
            weight / model.hours[t] * each.pi[each.balances[k]]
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
    cones, H, c = program.cones, program.H / unit, program.c / unit
    hour.balances = program.equalities[problem.rows(n)].tolist()  # those of the leader's ports
    u, t = hour.model().u, problem.horizon.period_of[n]
    draws = {balance: u[t, k] for k, balance in enumerate(hour.balances)}

    hour.x = pyo.Var(index_of(program.columns))
    hour.w = pyo.Var(index_of(program.columns[H != 0]))
    hour.pi = pyo.Var(index_of(program.equalities))
    hour.s = pyo.Var(index_of(cones.row_labels))
    hour.y = pyo.Var(hour.s.index_set())
    x, w, pi, s, y = (list(var.values()) for var in (hour.x, hour.w, hour.pi, hour.s, hour.y))

    # Ax = b + u
    Ax = zip(program.equalities, times(program.A, x), program.b)
    hour.primal_equality = rows_of({i: left == b + draws.get(i, 0) for i, left, b in Ax})
    # s = Gx + h
    Gx = zip(cones.row_labels, times(cones.G, x), cones.h)
    hour.slack = rows_of({i: hour.s[i] == left + h for i, left, h in Gx})
    # Aᵀπ + Gᵀy = c + Hw
    terms = zip(program.columns, times(program.A.T, pi), times(cones.G.T, y), c, H)
    hour.stationarity = rows_of(
        {j: At_pi + Gt_y == c + (H * hour.w[j] if H else 0) for j, At_pi, Gt_y, c, H in terms}
    )

    # Ωp = cᵀx + ½xᵀHx, and Ωd = bᵀπ − hᵀy − ½wᵀHw before the leader's payment. A constant cancels.
    halves = H[H != 0] / 2
    hour.primal_cost = dot(c, x) + dot(halves, [hour.x[j] ** 2 for j in hour.w])
    hour.dual_value = dot(program.b, pi) - dot(cones.h, y) - dot(halves, [each**2 for each in w])
    hour.pairs = [(s[i : i + n], y[i : i + n]) for i, n in zip(cones.heads, cones.sizes)]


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
    members = {
        (*label, name): member
        for label, pair in zip(model.pair_labels, model.pairs)
        for name, member in zip("sy", pair)
    }
    for head, *_ in members.values():
        head.setlb(0)
    proper = {label: member for label, member in members.items() if member[1:]}
    if interior:
        # Unused duals sit at the apex, where the squared form has no gradient; this one has.
        rows = {k: inner(tail, tail) / head <= head for k, (head, *tail) in proper.items()}
        model.in_open_cone = rows_of(rows)
        model.in_open_cone.cone_terms = proper  # or a head just below zero would pass the check
    else:

        @cone_constraints(model, proper)
        def in_cone(_: Any, *label: Any) -> Sequence:
            return proper[label]


def by_pair(model: Any, rule: Callable[[Sequence, Sequence], Any]) -> Any:
    """A constraint with a row for each pair (s, y), under the pair's name."""
    return rows_of({label: rule(*pair) for label, pair in zip(model.pair_labels, model.pairs)})


def add_shared_dispatch(model: Any) -> None:
    """(4.2): the dual's copy of a quadratic generator's output is the primal's."""
    markets = model.market.items()
    model.shared_dispatch = rows_of(
        {(n, *j): hour.w[j] == hour.x[j] for n, hour in markets for j in hour.w}
    )
