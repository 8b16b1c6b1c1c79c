"""The paper's single-level baselines: assets that the operator runs, and ones that take prices."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

from bilevel.clearing.day import Day
from bilevel.conic.compiler import solve_model
from bilevel.leaders.leader import Leader
from bilevel.markets import ac
from bilevel.problem.optimality import scale_of
from bilevel.problem.problem import Solution
from bilevel.search.master import Relaxation
from bilevel.solvers import ipopt, pyomo_solvers
from bilevel.solvers.highs import Mip
from bilevel.solvers.status import Deadline, Unsolved


def centralized(day: Day, until: Deadline, leader: Leader) -> Solution:
    """One exact AC problem over all periods, in which the operator runs the assets."""
    model, horizon = pyo.ConcreteModel(), day.horizon
    leader.add_to(model)
    model.market = pyo.Block(
        range(len(horizon.markets)), rule=lambda _, n: ac.build(day.network, horizon.markets[n])
    )
    balances, expenses = [], 0
    for market, t, weight in zip(model.market.values(), horizon.period_of, horizon.weights):
        for k, (bus, kind) in enumerate(zip(*leader.ports)):
            balances.append(balance := market.balances[bus][kind])
            balance.set_value(balance.body - model.u[t, k] == balance.ub)
        market.cost.deactivate()
        expenses += weight * market.cost.expr
    model.objective = pyo.Objective(expr=expenses + model.own_cost)

    nlp = ipopt.Nlp(model)
    point = ipopt.Ipopt(nlp, tol=1e-9, max_wall_time=until.remaining).solve()
    if not (outcome := point.outcome).has_point:
        raise Unsolved.by(outcome)
    nlp.load(point.x)
    plan, weighted = leader.plan_in(model), point.multipliers[nlp.rows(balances)]
    prices = horizon.expected(weighted.reshape(len(horizon.weights), -1) / horizon.weights[:, None])
    profit = plan.profit_at(prices)
    return Solution(outcome, "baseline", plan, prices, profit, point.cost - plan.cost, -point.cost)


def fixed_prices(day: Day, until: Deadline, leader: Leader, **method: Any) -> Solution:
    """At the idle prices. As an LP it has many ties, so the schedule depends on the LP method."""
    prices, model = day.prices(leader.ports, day.idle), pyo.ConcreteModel()
    leader.add_to(model)
    revenue = -sum(day.horizon.hours[t] * prices[t, k] * model.u[t, k] for t, k in model.u)
    model.profit = pyo.Objective(expr=revenue - model.own_cost, sense=pyo.maximize)
    if leader.program.is_linear:
        outcome = pyomo_solvers.highs(model, until.remaining, **method)
    else:
        outcome = solve_model(model, time_limit=until.remaining)
    if not outcome.has_point:
        raise Unsolved.by(outcome)
    profit, expenses = pyo.value(model.profit), day.expenses(day.idle) - pyo.value(revenue)
    return Solution(outcome, "baseline", leader.plan_in(model), prices, profit, expenses, profit)


BASELINES: dict[str, Callable[..., Solution]] = {
    "centralized": centralized,
    "fixed-simplex": partial(fixed_prices, solver="simplex"),
    # Presolve would break the ties as simplex does.
    "fixed-interior": partial(fixed_prices, solver="ipm", run_crossover="off", presolve="off"),
}


def sides_for(baseline: str, solution: Solution, until: Deadline) -> list[tuple[int, int]]:
    """The sides to close in a baseline's plan that charges and discharges at once.

    A price taker's are those of its best plan. The operator's only follow its net draws.
    """
    plan = solution.plan
    if baseline == "centralized":
        return plan.unused_sides
    relaxation, hours = Relaxation(plan.leader), plan.leader.horizon.hours
    while relaxation.tighten(plan, 1e-6 * scale_of(solution.profit)):
        mip = Mip()
        z = relaxation.add_to(mip)
        bought = mip.variables(
            plan.u.size, -np.inf, np.inf, np.ravel(hours[:, None] * solution.prices)
        )
        mip.require(0, 0, (1, bought), (-1, z[plan.leader.u.ravel()]))
        if not (point := mip.solve(time_limit=until.remaining, mip_rel_gap=1e-6)).outcome.has_point:
            raise Unsolved.by(point.outcome)
        plan = plan.leader.plan(point.x[z])
    return plan.lesser_sides
