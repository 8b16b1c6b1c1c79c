"""Search the exact AC market, and keep the schedule a margin away from its cliffs."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from bilevel.clearing.day import Day
from bilevel.leaders.leader import Leader, Plan
from bilevel.markets.horizon import REACTIVE
from bilevel.problem.exclusive import as_good, branch_and_bound, break_ties
from bilevel.problem.options import Options
from bilevel.problem.problem import Solution
from bilevel.reduced.ac_lagrangian import ExactPeriods
from bilevel.reduced.period import PeriodPoint
from bilevel.search.certify import Certificate, certify
from bilevel.search.climb import ENDINGS, EPSILON_FACTOR, Climber
from bilevel.search.global_search import POLISH_EPSILON, improved
from bilevel.search.verification import HOLDS, Verified, Verifier
from bilevel.solvers.status import Deadline, Outcome, Status, Unsolved

# The wide start can leave a bad side of a cliff; the narrow one cannot lose a good one.
WIDE_EPSILON, NARROW_EPSILON, LAST_EPSILON = 1.0, 0.01, 1e-4
SETTLED = 0.05
UNMOVED = 1e-4  # of what a period trades, on average


class ExactSearch:
    def __init__(self, day: Day, leader: Leader, options: Options) -> None:
        self.day, self.leader, self.options = day, leader, options
        self.margin = options.margin_kw / 1000 / day.network.base_mva
        self.until, exact = Deadline(options.time_limit), ExactPeriods(day)
        self.verifier = Verifier(day, exact, self.margin)
        self.periods = exact.starting_at(leader.ports, day.idle)
        self._near: list[PeriodPoint] = []  # where the last climb ended

    def best(self, given: list[Verified]) -> Verified:
        """The best of the given schedules, and of what is found from the best of them or idle."""
        best, remarks = max(given, key=lambda each: each.worst_profit, default=None), []
        try:
            solutions = self._solutions(best)
            remarks += [warning for each in solutions for warning in each.warnings]
            found = self._verified(solutions)
            if best is None or found.worst_profit > best.worst_profit:
                best = found
        except Unsolved as lost:
            if best is None:
                message = f"no schedule was found on the exact market: {lost}"
                raise Unsolved(lost.status, message) from None
            remarks.append("refinement found nothing better than the schedule it was given")
        if self.until.passed:
            remarks = ["the search of the exact market ran out of time"]
        return replace(best, remarks=(*best.remarks, *remarks))

    def _solutions(self, given: Verified | None) -> list[Solution]:
        """Active bids come first, so that reactive ones can only add to their profit."""
        leader, start = self.leader, given.plan if given else None
        floor = given.worst_profit if given else -np.inf
        if self.options.search == "local":
            return [self._climb(leader, start, floor)]
        reactive = leader.ports.kinds == REACTIVE
        active = leader.holding(leader.tidy(leader.nearest()[leader.u]), reactive)
        best = self._climb(active, start, -np.inf if reactive.any() else floor)
        found = [improved(self.periods, active, best, partial(self._polish, active), self.until)]
        if reactive.any():
            starts = [(found[0].plan, found[0].merit)] + ([(given.plan, floor)] if given else [])
            for plan, least in starts:
                with suppress(Unsolved):
                    found.append(self._climb(leader, plan, least))
        return found

    def _verified(self, solutions: list[Solution]) -> Verified:
        """In order of merit, until one is paid about what the next promises."""
        best, lost = None, None
        for solution in sorted(solutions, key=lambda each: -each.merit):
            if best and best.worst_profit > solution.merit - HOLDS * abs(solution.merit):
                break
            try:
                found = self.verifier.of_solution(solution)
                best = found if best is None or found.worst_profit > best.worst_profit else best
            except Unsolved as failure:
                lost = failure
        if best is None:
            assert lost
            raise lost
        return best

    def certified(self, best: Verified) -> tuple[Verified, Certificate]:
        leader, day, until = self.leader, self.day, Deadline(self.options.time_limit)

        def refused(t: int, draw: float) -> bool:
            cleared = (
                day.exact.clear(x.drawing(leader.ports, draw)) for x in day.horizon.periods[t]
            )
            return any(each.point.outcome.status is Status.INFEASIBLE for each in cleared)

        self.until, polish = until, partial(self._polish, leader)
        found = certify(self.periods, best.plan, polish, refused, self.options.gap_percent, until)
        better = None
        with suppress(Unsolved):
            better = found.better and self.verifier.of_solution(found.better)
        if better and better.worst_profit > best.worst_profit:
            return better, replace(found, value=better.profit)
        return best, replace(found, value=best.profit, better=None)

    def _climb(self, leader: Leader, start: Plan | None, floor: float) -> Solution:
        """From a wide ε, and again from a narrow one if that fails or ends below the floor."""
        found = []
        for first in (WIDE_EPSILON, NARROW_EPSILON):
            try:
                found.append(self._one_sided(leader, start, first))
            except Unsolved:
                if first == NARROW_EPSILON and not found:
                    raise
            if found and found[-1].merit > floor - HOLDS * max(abs(floor), 1.0):
                break
        return max(found, key=lambda each: each.merit)

    def _polish(self, leader: Leader, draws: np.ndarray) -> Solution:
        return self._one_sided(leader, draws, POLISH_EPSILON)

    def _one_sided(self, leader: Leader, start: Plan | np.ndarray | None, first: float) -> Solution:
        def descend(each: Leader, start: Plan | np.ndarray | None, first: float) -> Solution:
            climber = Climber(self.periods, each, each.nearest(start), self.until)
            return self._descend(climber, first)

        def climb(each: Leader) -> Solution:
            """With some sides closed, the free plan is mended first: that often costs nothing."""
            if each is leader:
                return free
            with suppress(Unsolved):
                if as_good(mended := descend(each, free.plan, NARROW_EPSILON), free):
                    return mended
            return descend(each, start, first)

        free = descend(leader, start, first)
        one_sided = branch_and_bound if self.options.exclusive else break_ties
        solution = one_sided(climb, leader, self.until)
        if solution.plan.clash is not None:
            raise Unsolved(Status.SIMULTANEOUS, "it charges and discharges at once; use exclusive")
        return solution

    def _descend(self, climber: Climber, first: float) -> Solution:
        """Lower each period's ε only as far as keeps it the margin away from its cliff."""
        epsilon = np.full(len(self.day.horizon), first)
        climber.points, self._near = self._near, []
        prices = np.full(climber.u.shape, np.inf)
        for _ in range(30):
            climber.centre(epsilon)
            status = climber.climb(0.01 * epsilon.min())
            earlier, prices = prices, np.array([each.price for each in climber.points])
            # At a cliff the clearance is proportional to ε. An idle period has nothing to lose.
            factor = 1.2 * self.margin / np.array([each.clearance for each in climber.points])
            factor[np.linalg.norm(climber.u, axis=1) < self.margin] = 0
            # Once the sides of the cliffs are chosen, ε can fall faster.
            fastest = np.where(epsilon > SETTLED, 1 / EPSILON_FACTOR, 0.1)
            # Where its last fall moved no price, it need not fall again.
            moved = np.abs(prices - earlier) @ climber.leader.ratings
            traded = np.abs(prices * climber.u).sum(axis=1).mean()
            fastest[(moved < UNMOVED * traded) & (epsilon < SETTLED)] = 1
            factor = factor.clip(fastest, EPSILON_FACTOR)
            before, epsilon = epsilon, (epsilon * factor).clip(LAST_EPSILON, WIDE_EPSILON)
            if np.allclose(epsilon, before, rtol=0.1, atol=0) or self.until.passed:
                break
        plan, self._near = climber.leader.plan(climber.z), climber.points
        prices /= self.day.horizon.hours[:, None]
        profit = self.day.horizon.revenue(prices, plan.u) - plan.cost
        outcome = Outcome(status, "central path", ENDINGS[status], True, climber.steps)
        return Solution(outcome, "reduced", plan, prices, profit, None, profit)
