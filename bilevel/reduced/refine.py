"""Climb on the exact AC market, and keep the schedule a margin away from its cliffs."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from bilevel.exclusive import branch_and_bound, break_ties
from bilevel.leaders.leader import Leader, Plan
from bilevel.markets.day import Day
from bilevel.markets.exact import Clearing
from bilevel.problem import Solution
from bilevel.reduced.climb import ENDINGS, EPSILON_FACTOR, Climber
from bilevel.reduced.exact import ExactPeriods
from bilevel.reduced.teeth import TOOTH_EPSILON, best_teeth
from bilevel.solvers.status import Deadline, Outcome, Status, Unsolved

# The wide start can leave a bad side of a cliff; the narrow one cannot lose a good one.
WIDE_EPSILON, NARROW_EPSILON, LAST_EPSILON = 1.0, 0.01, 1e-4
SETTLED = 0.05
HOLDS = 1e-4  # the share of its profit that a schedule may lose within the margin
STRAYED = 0.02  # of the price, or of a typical one if that is higher


@dataclass(frozen=True)
class Verified:
    """A plan that Ipopt has cleared in the exact market."""

    plan: Plan
    clearings: list[Clearing]
    profit: float
    assured: float  # the profit if it holds within the margin, or else the least paid there
    solution: Solution | None = None  # of the climb that found it
    remarks: tuple[str, ...] = ()


class ExactSearch:
    def __init__(self, day: Day, margin: float, exclusive: bool, until: Deadline) -> None:
        self.day, self.margin, self.until = day, margin, until
        self.one_sided = branch_and_bound if exclusive else break_ties
        self.exact = ExactPeriods(day)

    def best(self, leader: Leader, rivals: list[Verified]) -> Verified:
        """The best of the rivals and of what climbs find, from the best of them or from idle."""
        best = self._climbed(leader, max(rivals, key=_assured, default=None))
        if leader.sawtooth and not self.until.passed:
            periods = self.exact.starting_at(leader.ports, self.day.idle)

            def on_teeth(each: Leader) -> Solution:
                return self._descend(
                    best_teeth(periods, each, best.plan, self.until), TOOTH_EPSILON
                )

            with suppress(Unsolved):  # the first climb stands
                best = max(best, self._candidate(leader, on_teeth), key=_assured)
        if self.until.passed:
            return replace(best, remarks=("the search of the exact market ran out of time",))
        return best

    def _climbed(self, leader: Leader, best: Verified | None) -> Verified:
        start, around = (best.plan, best.clearings) if best else (None, self.day.idle)
        periods = self.exact.starting_at(leader.ports, around)
        for first in (WIDE_EPSILON, NARROW_EPSILON):

            def climb(each: Leader, first: float = first) -> Solution:
                return self._descend(Climber(periods, each, each.nearest(start), self.until), first)

            try:
                candidate = self._candidate(leader, climb)
            except Unsolved as failure:  # only this candidate is lost
                lost = failure
                continue
            if best is None or candidate.assured > best.assured:
                return candidate
            if candidate.assured > best.assured - HOLDS * max(abs(best.assured), 1.0):
                return best
        if best is None:
            raise Unsolved(lost.status, f"no schedule was found on the exact market: {lost}")
        remark = "refinement found nothing better than the schedule it was given"
        return replace(best, remarks=(remark,))

    def _candidate(self, leader: Leader, climb: Callable[[Leader], Solution]) -> Verified:
        solution = self.one_sided(climb, leader, self.until)
        if (plan := solution.plan).clash is not None:
            raise Unsolved(Status.SIMULTANEOUS, "it charges and discharges at once; use exclusive")
        clearings = self.day.clear(leader.ports, plan.u)
        # The path follows one solution of each market, and Ipopt starts afresh.
        apart = np.abs(self.day.prices(leader.ports, clearings) - solution.prices) * (plan.u != 0)
        scale = np.abs(solution.prices).max(axis=1).clip(self.day.network.price_unit)
        strayed = np.flatnonzero(apart.max(axis=1) > STRAYED * scale)
        remark = (
            f"in {', '.join(map(self.day.horizon.name, strayed[:8]))} the AC market has another "
            "solution than the one that was climbed on; the prices and the profit are Ipopt's"
        )
        remarks = (remark,) if strayed.size else ()
        return replace(self.verify(plan, clearings), solution=solution, remarks=remarks)

    def verify(self, plan: Plan, clearings: list[Clearing]) -> Verified:
        """Nudge each period by the margin across its nearest cliffs, and see what it is paid."""
        ports, horizon, at_risk = plan.leader.ports, self.day.horizon, 0.0
        profit, periods = (
            plan.profit(c.prices for c in clearings),
            self.exact.starting_at(ports, clearings),
        )
        for t in np.flatnonzero(plan.u.any(axis=1) & (self.margin > 0)).tolist():
            u, within = plan.u[t], horizon.within(t)
            answer = periods[t].at(u, LAST_EPSILON**2)
            if answer is not None and answer.clearance > 2 * self.margin:
                continue
            directions = np.eye(len(u))[ports.kinds == 0]
            if answer is not None:
                values, vectors = np.linalg.eigh(answer.metric)
                directions = vectors.T[values >= min(values[-1], (2 * self.margin) ** -2)]
            paid = []
            for nudge in (0 * u, *directions, *-directions):
                there = clearings[within]
                if nudge.any():
                    draw = u + self.margin * nudge
                    there = [
                        self.day.exact.clear(market, ports, draw, near)
                        for market, near in zip(horizon.markets[within], there)
                    ]
                # Where the market gives out, the period is counted as earning nothing.
                each = [-c.prices[ports] @ u * c.point.outcome.has_point for c in there]
                paid.append(horizon.weights[within] @ each)
            at_risk += paid[0] - min(paid)
        assured = profit if at_risk <= HOLDS * abs(profit) else profit - at_risk
        return Verified(plan, clearings, profit, assured)

    def _descend(self, climber: Climber, first: float) -> Solution:
        """Lower each period's ε only as far as keeps it the margin away from its cliff."""
        epsilon = np.full(len(self.day.horizon), first)
        for _ in range(30):
            climber.centre(epsilon)
            status = climber.climb(0.01 * epsilon.min())
            # At a cliff the clearance is proportional to ε. An idle period has nothing to lose.
            factor = 1.2 * self.margin / np.array([each.clearance for each in climber.answers])
            factor[np.linalg.norm(climber.u, axis=1) < self.margin] = 0
            # Once the sides of the cliffs are chosen, ε can fall faster.
            factor = factor.clip(
                np.where(epsilon > SETTLED, 1 / EPSILON_FACTOR, 0.1), EPSILON_FACTOR
            )
            before, epsilon = epsilon, (epsilon * factor).clip(LAST_EPSILON, WIDE_EPSILON)
            if np.allclose(epsilon, before, rtol=0.1, atol=0) or self.until.passed:
                break
        plan = climber.leader.plan(climber.z)
        profit = sum(each.revenue for each in climber.answers) - plan.cost
        prices = np.array([each.price for each in climber.answers]) / self.day.horizon.length
        outcome = Outcome(status, "central path", ENDINGS[status], True, climber.steps)
        return Solution(outcome, "reduced", plan, prices, profit, None, profit)


def _assured(each: Verified) -> float:
    return each.assured
