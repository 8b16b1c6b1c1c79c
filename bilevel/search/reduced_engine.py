"""SM1 and SM2 by the central path: (4.1) is −Σ π_t(u_t)·u_t − ε²·(number of pairs)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bilevel.problem.options import Options
from bilevel.problem.problem import Problem, Solution
from bilevel.reduced.convex_periods import primal_duals, smoothed_periods
from bilevel.reduced.period import Period, PeriodPoint, points_at
from bilevel.search.global_search import Gaps
from bilevel.search.local_search import (
    ENDINGS,
    NARROW_EPSILON,
    WIDE_EPSILON,
    LocalSearch,
)
from bilevel.search.master import Candidate
from bilevel.search.wide import ROUGH, WideSearch
from bilevel.solvers.status import Deadline, Outcome, Unsolved


class Start(NamedTuple):
    periods: list[Period]
    idle: list[PeriodPoint | None]


@dataclass(frozen=True)
class ReducedEngine:
    options: Options

    @property
    def _epsilons(self) -> tuple[float, float]:
        last = self.options.epsilon or WIDE_EPSILON
        return last if self.options.search == "near" else max(WIDE_EPSILON, last), last

    def start(self, problem: Problem) -> Start:
        periods, u = smoothed_periods(problem), np.zeros(problem.leader.u.shape)
        mus = np.full(len(u), self._epsilons[0] ** 2)
        idle = points_at(periods, u, mus, [None] * len(u))
        for n in np.flatnonzero([idle[t] is None for t in problem.horizon.period_of]).tolist():
            problem.idle_point(n)  # raises if the market is infeasible by itself
        return Start(periods, idle)

    def solve(self, problem: Problem, start: Start, until: Deadline) -> Solution:
        leader, (first, last), near = problem.leader, self._epsilons, self.options.search == "near"
        local = LocalSearch(start.periods, leader, leader.nearest(), until, short_steps=near)
        try:
            local.centre(first, start.idle)
        except Unsolved:  # a plan's own limits can ask more of a period than its market has
            room = {key: problem.room(*key) for key in np.ndindex(leader.u.shape)}
            within = {key: (0.99 * min(a, 0), 0.99 * max(b, 0)) for key, (a, b) in room.items()}
            local.z = leader.limited(within | dict(leader.limits)).nearest()
            local.centre(first, start.idle)
        found = finish(problem, local, first, last)
        if self.options.search != "wide" or leader.closed:  # one side of a pair is a search's node
            return found

        def polish(candidate: Candidate) -> Solution:
            again = LocalSearch(start.periods, leader, leader.nearest(candidate.plan.u), until)
            again.centre(max(NARROW_EPSILON, last), local.points)
            return finish(problem, again, NARROW_EPSILON, last)

        # A convex market is only a stand-in, so a rough gap is close enough.
        return WideSearch(start.periods, leader, polish, until, Gaps(ROUGH, ROUGH)).from_(found)


def finish(problem: Problem, local: LocalSearch, first: float, epsilon: float) -> Solution:
    """Lower ε to its target, and state the result as a point of the full model."""
    status = local.descend(first, epsilon)
    local.centre(epsilon, exactly=True)
    points = [each for pair in zip(local.periods, local.points) for each in primal_duals(*pair)]
    pairs = problem.horizon.total(len(market.program.cones.sizes) for market in problem.markets)
    plan = local.leader.plan(local.z)
    profit = sum(point.revenue for point in local.points) - plan.cost - epsilon**2 * pairs
    outcome = Outcome(status, "central path", ENDINGS[status], True, local.steps)
    return problem.solution(outcome, "reduced", plan, points, profit)
