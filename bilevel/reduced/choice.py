"""Choose one concave piece of each period's revenue, under the leader's own constraints."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from bilevel.leaders.leader import Leader, Plan, add_binaries
from bilevel.solvers import pyomo_solvers
from bilevel.solvers.status import Deadline, Unsolved


class Choice(NamedTuple):
    bound: float  # no plan earns more on these pieces
    pieces: list[int]  # by period
    plan: Plan


def choose(
    leader: Leader, port: int, pieces: Sequence[Sequence[np.ndarray]], gap: float, until: Deadline
) -> Choice:
    """`pieces[t][k]` lists the corners (draw at the port, revenue) of a concave piece."""
    corners = {(t, k): each.tolist() for t, own in enumerate(pieces) for k, each in enumerate(own)}
    model = pyo.ConcreteModel()
    leader.add_to(model)
    add_binaries(model)
    model.picked = pyo.Var(list(corners), domain=pyo.Binary, initialize=0)
    weights = [(*key, n) for key in corners for n in range(len(corners[key]))]
    model.weight = pyo.Var(weights, bounds=(0, 1))

    def mix(t: int, k: int, column: int) -> Any:
        return sum(model.weight[t, k, n] * each[column] for n, each in enumerate(corners[t, k]))

    @model.Constraint(model.periods)
    def one_piece(m: Any, t: int) -> Any:
        return sum(m.picked[t, k] for k in range(len(pieces[t]))) == 1

    @model.Constraint(list(corners))
    def within_piece(m: Any, t: int, k: int) -> Any:
        return sum(m.weight[t, k, n] for n in range(len(corners[t, k]))) == m.picked[t, k]

    @model.Constraint(model.periods)
    def on_pieces(m: Any, t: int) -> Any:
        return m.u[t, port] == sum(mix(t, k, 0) for k in range(len(pieces[t])))

    revenue = sum(mix(*key, 1) for key in corners)
    model.profit = pyo.Objective(expr=revenue - model.own_cost, sense=pyo.maximize)
    seconds = max(until.remaining, 2.0)  # always a little, so that there is something to report
    if leader.program.is_linear:
        outcome, bound = pyomo_solvers.highs(model, seconds, mip_rel_gap=gap)
    else:
        outcome, bound = pyomo_solvers.scip(model, seconds, gap=gap)
    if not outcome.has_point or bound is None:
        raise Unsolved(outcome.status, f"no piece could be chosen ({outcome.message})")
    picked = [k for _, k in sorted(key for key in corners if model.picked[key].value > 0.5)]
    return Choice(bound, picked, leader.plan_in(model))
