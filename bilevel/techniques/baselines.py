"""The paper's single-level baselines: an operator's storage, and a storage that takes prices."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

from bilevel.markets import ac
from bilevel.markets.day import Day, expenses_of, prices_at
from bilevel.problem import Solution
from bilevel.solvers import ipopt, pyomo_solvers
from bilevel.solvers.status import Deadline, Unsolved
from bilevel.storage import Bidder, add_storage, schedule_of


def centralized(day: Day, bidder: Bidder, bus: int, until: Deadline, caps: np.ndarray) -> Solution:
    """One exact AC problem over all hours, in which the operator runs the storage."""
    model = pyo.ConcreteModel()
    add_storage(model, bidder, caps)
    model.market = pyo.Block(model.hours, rule=lambda _, t: ac.build(day.network, day.loads[t]))
    balances = [model.market[t].balance[bus, k] for t, k in model.u]
    for balance, draw in zip(balances, model.u.values()):
        balance.set_value(balance.body - draw == balance.ub)
    for hour in model.market.values():
        hour.cost.deactivate()
    model.expenses = pyo.Objective(expr=sum(hour.cost.expr for hour in model.market.values()))

    nlp = ipopt.Nlp(model)
    point = ipopt.Ipopt(nlp, tol=1e-9, max_wall_time=until.remaining).solve()
    if not (outcome := point.outcome).has_point:
        raise Unsolved.by(outcome)
    nlp.load(point.x)
    u, flows = schedule_of(model)
    prices = point.multipliers[nlp.rows(balances)].reshape(u.shape)
    profit = float(-np.sum(prices * u))
    return Solution(
        outcome, "baseline", bidder.tidy(u), flows, prices, profit, point.cost, -point.cost
    )


def fixed_prices(
    day: Day, bidder: Bidder, bus: int, until: Deadline, caps: np.ndarray, **method: Any
) -> Solution:
    """An LP at the idle prices. Its many ties make the schedule depend on the LP method."""
    prices = prices_at(bus, day.idle)[:, :1]
    model = pyo.ConcreteModel()
    add_storage(model, bidder, caps)
    model.profit = pyo.Objective(
        expr=-sum(prices[key] * model.u[key] for key in model.u), sense=pyo.maximize
    )
    outcome, _ = pyomo_solvers.highs(model, until.remaining, **method)
    if not outcome.has_point:
        raise Unsolved.by(outcome)
    (u, flows), profit = schedule_of(model), pyo.value(model.profit)
    expenses = expenses_of(day.idle) - profit
    return Solution(outcome, "baseline", bidder.tidy(u), flows, prices, profit, expenses, profit)


BASELINES: dict[str, Callable[..., Solution]] = {
    "centralized": centralized,
    "fixed-simplex": partial(fixed_prices, solver="simplex"),
    # Presolve would break the ties as simplex does.
    "fixed-interior": partial(fixed_prices, solver="ipm", run_crossover="off", presolve="off"),
}
