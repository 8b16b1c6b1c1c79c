"""Have Ipopt clear a plan in the exact market, and see whether it holds beside its cliffs."""

from dataclasses import dataclass, field

import numpy as np

from bilevel.clearing.bids import Bid
from bilevel.clearing.day import Day
from bilevel.clearing.exact import Clearing
from bilevel.leaders.leader import Plan
from bilevel.markets.horizon import REACTIVE, Conditions, Ports
from bilevel.problem.optimality import Optimality, scale_of
from bilevel.problem.problem import Solution
from bilevel.reduced.exact_periods import ExactPeriods
from bilevel.reduced.period import Period
from bilevel.search.envelope import MU
from bilevel.search.wide import ROUGH

HOLDS = 1e-4  # the share of its profit that a schedule may lose within the margin


@dataclass(frozen=True)
class Verified:
    plan: Plan
    clearings: list[Clearing]
    profit: float
    worst_profit: float  # the least that it is paid within the margin; the profit if it holds
    solution: Solution | None = None  # of the search that found it
    remarks: tuple[str, ...] = ()
    bids: list[Bid] | None = None  # the curves that the plan was accepted from
    optimality: Optimality = field(default_factory=Optimality)


@dataclass(frozen=True)
class Verifier:
    day: Day
    exact: ExactPeriods
    margin: float

    def of_solution(self, solution: Solution) -> Verified:
        """A solution as Ipopt clears it, with a remark if the search saw other prices."""
        day, plan, remarks = self.day, solution.plan, []
        clearings = day.clear(plan.leader.ports, plan.u)
        errors = (day.prices(plan.leader.ports, clearings) - solution.prices) * plan.u
        apart = day.horizon.hours * np.abs(errors).sum(axis=1)
        strayed = np.flatnonzero(apart > ROUGH * scale_of(solution.profit))
        if strayed.size:
            remarks.append(
                f"in {', '.join(map(day.horizon.name, strayed[:8]))} the AC market has another "
                "solution than the one that was searched; the prices and the profit are Ipopt's"
            )
        return Verified(plan, clearings, *self._profits(plan, clearings), solution, tuple(remarks))

    def of_plan(self, plan: Plan, clearings: list[Clearing]) -> Verified:
        return Verified(plan, clearings, *self._profits(plan, clearings))

    def _profits(self, plan: Plan, clearings: list[Clearing]) -> tuple[float, float]:
        ports, profit = plan.leader.ports, plan.profit(each.prices for each in clearings)
        # Periods with the same market and the same draw are one object, and are nudged once.
        periods = self.exact.starting_at(ports, clearings)
        moved = np.flatnonzero(plan.u.any(axis=1) & (self.margin > 0)).tolist()
        risks = {
            period: self._at_risk(period, t, ports, plan.u[t], clearings)
            for period, t in {periods[t]: t for t in moved}.items()
        }
        at_risk = sum(risks[periods[t]] for t in moved)
        return profit, profit if at_risk <= HOLDS * abs(profit) else profit - at_risk

    def _at_risk(
        self, period: Period, t: int, ports: Ports, u: np.ndarray, clearings: list[Clearing]
    ) -> float:
        """What the period may lose when it is nudged by the margin across its nearest cliffs."""
        point, horizon = period.at(u, MU), self.day.horizon
        if point is None:
            directions = np.eye(len(u))[ports.kinds != REACTIVE]
        elif point.clearance > 2 * self.margin:
            return 0.0
        else:
            values, vectors = np.linalg.eigh(point.metric)
            directions = vectors.T[values >= min(values[-1], (2 * self.margin) ** -2)]
        within = horizon.within(t)
        markets = list(zip(horizon.markets[within], clearings[within]))

        def paid(cleared: list[Clearing]) -> float:
            """Where a market gives out, it is counted as paying nothing."""
            each = [-c.prices[ports] @ u if c.point.outcome.has_point else 0.0 for c in cleared]
            return float(horizon.weights[within] @ each)

        def nudge(conditions: Conditions, near: Clearing) -> Clearing:
            return self.day.exact.follow(conditions, near) or self.day.exact.clear(conditions)

        nudged = [
            paid([nudge(each.drawing(ports, draw), near) for each, near in markets])
            for draw in u + self.margin * np.r_[directions, -directions]
        ]
        return max(0.0, paid(clearings[within]) - min(nudged))
