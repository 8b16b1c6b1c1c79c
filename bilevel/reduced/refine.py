"""Optimise a schedule against the exact AC market, and keep it a margin away from cliffs."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bilevel.exclusive import branch_and_bound, break_ties
from bilevel.markets.day import Day, profit_of
from bilevel.markets.exact import Clearing
from bilevel.problem import Solution
from bilevel.reduced.climb import EPSILON_FACTOR, Climber
from bilevel.reduced.exact import ExactHours
from bilevel.reduced.step import StepProblem
from bilevel.solvers.status import Deadline, Outcome, Status, Unsolved
from bilevel.storage import Bidder

# The wide start can leave a bad side of a cliff; the narrow one cannot lose a good one.
WIDE_EPSILON, NARROW_EPSILON, LAST_EPSILON = 1.0, 0.01, 1e-4
HOLDS = 1e-4  # the share of its profit that a schedule may lose within the margin


@dataclass(frozen=True)
class Verified:
    """A schedule that Ipopt has cleared in the exact market."""

    u: np.ndarray
    clearings: list[Clearing]
    profit: float
    assured: float  # the profit if it holds within the margin, or else the least paid there
    remark: str = ""


class Refiner:
    def __init__(
        self, day: Day, bus: int, unit: float, margin: float, exclusive: bool, until: Deadline
    ) -> None:
        self.day, self.bus, self.margin = day, bus, margin
        self.exclusive, self.until = exclusive, until
        self.exact = ExactHours(day, bus, unit)

    def refine(
        self,
        bidder: Bidder,
        schedules: list[tuple[np.ndarray, list[Clearing] | None]],
        rivals: list[Verified],
    ) -> Verified:
        """The best of the rivals, of the schedules that cleared, and of what is found from them."""
        cleared = [(u, each) for u, each in schedules if each and bidder.can_follow(u[:, 0])]
        found = rivals + [self.verify(*each) for each in cleared]
        best = max(found, key=lambda each: each.assured, default=None)
        start, around = (best.u, best.clearings) if best else (None, self.day.idle)
        lost = Unsolved(Status.SIMULTANEOUS, "it charges and discharges at once; use exclusive")
        for first in (WIDE_EPSILON, NARROW_EPSILON):
            climb = partial(self._climb, bidder, start, around, first)
            try:
                one_way = branch_and_bound if self.exclusive else break_ties
                u = one_way(climb, bidder, self.until).u
                if not bidder.can_follow(u[:, 0]):
                    continue
                candidate = self.verify(u, self.day.clear(self.bus, u))
            except Unsolved as failure:  # only this candidate is lost
                lost = failure
                continue
            if best is None or candidate.assured > best.assured:
                return candidate
            if candidate.assured > best.assured - HOLDS * max(abs(best.assured), 1.0):
                return best
        if best is None:
            raise Unsolved(lost.status, f"refinement found no schedule: {lost}")
        return replace(
            best, remark="refinement found nothing better than the schedule it was given"
        )

    def verify(self, u: np.ndarray, clearings: list[Clearing]) -> Verified:
        """Nudge each hour by the margin across its nearest cliff, and see what it is paid."""
        profit, at_risk = profit_of(self.bus, u, clearings), 0.0
        hours, mu = self.exact.starting_at(clearings, u.shape[1]), LAST_EPSILON**2
        for t in np.flatnonzero(u.any(axis=1) & (self.margin > 0)).tolist():
            point = hours[t].at(u[t], mu)
            if point is not None and point.clearance > 2 * self.margin:
                continue
            across = np.linalg.eigh(point.metric)[1][:, -1] if point else np.eye(len(u[t]))[0]
            paid = []
            for sign in (1, -1):
                nudged = u[t] + sign * self.margin * across
                there = self.day.exact.clear(self.day.loads[t], self.bus, nudged)
                # Where the market gives out, the hour is counted as earning nothing.
                paid.append(
                    profit_of(self.bus, u[t : t + 1], [there]) * there.point.outcome.has_point
                )
            at_risk += max(0.0, profit_of(self.bus, u[t : t + 1], [clearings[t]]) - min(paid))
        assured = profit if at_risk <= HOLDS * abs(profit) else profit - at_risk
        return Verified(u, clearings, profit, assured)

    def _climb(
        self,
        bidder: Bidder,
        start: np.ndarray | None,
        around: list[Clearing],
        first: float,
        caps: np.ndarray,
    ) -> Solution:
        """Lower each hour's ε only as far as keeps it the margin away from its cliff."""
        steps = StepProblem(bidder, caps)
        hours = self.exact.starting_at(around, bidder.bids)
        climber = Climber(hours, steps, steps.start(start), self.until)
        epsilon = np.full(bidder.hours, first)
        for _ in range(30):
            climber.centre(epsilon)
            status = climber.climb(0.01 * epsilon.min())
            # At a cliff the clearance is proportional to ε. An idle hour has nothing to lose.
            factor = 1.2 * self.margin / np.array([point.clearance for point in climber.points])
            factor[np.linalg.norm(climber.u, axis=1) < self.margin] = 0
            factor = factor.clip(1 / EPSILON_FACTOR, EPSILON_FACTOR)
            before, epsilon = epsilon, (epsilon * factor).clip(LAST_EPSILON, WIDE_EPSILON)
            if np.allclose(epsilon, before, rtol=0.1, atol=0) or self.until.passed:
                break
        profit = sum(point.profit for point in climber.points)
        prices = np.array([point.price for point in climber.points])
        outcome = Outcome(status, "central path", has_point=True, iterations=climber.steps)
        return Solution(
            outcome, "reduced", climber.u, climber.flows, prices, profit, np.nan, profit
        )
