"""The local search of the exact market, which keeps a schedule a margin away from its cliffs."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from bilevel.leaders.leader import Leader, Plan
from bilevel.problem.optimality import scale_of
from bilevel.problem.problem import Solution
from bilevel.reduced.exact_periods import ExactPeriod
from bilevel.reduced.period import PeriodPoint
from bilevel.search.envelope import MU
from bilevel.search.local_search import (
    ENDINGS,
    EPSILON_FACTOR,
    NARROW_EPSILON,
    WIDE_EPSILON,
    LocalSearch,
)
from bilevel.search.master import Candidate
from bilevel.search.verification import HOLDS
from bilevel.solvers.status import Deadline, Outcome, Unsolved


@dataclass
class ExactLocalSearch:
    periods: Sequence[ExactPeriod]
    margin: float  # p.u.
    until: Deadline
    waste_pays: bool = False  # whether a descent has charged and discharged at once
    points: list[PeriodPoint] = field(default_factory=list)  # where the last descent ended

    def peak(self, leader: Leader, start: Plan | None, floor: float = -np.inf) -> Solution:
        """The peak that heavy smoothing leads to or, if that is below a floor, light smoothing."""
        return self._first_above(floor, leader, leader.nearest(start), WIDE_EPSILON, NARROW_EPSILON)

    def finish(self, leader: Leader, candidate: Candidate) -> Solution:
        """The peak that is nearest to the global search's plan, on the sides that it has chosen."""
        chosen, promise = candidate.plan, candidate.profit
        if self.waste_pays:
            leader = leader.closing(chosen.unused_sides)
        # With several solutions, a market may take another than the one that a search follows.
        limits, u = dict[tuple, tuple](), chosen.u
        self.points = self.points or [period.latest[-1] for period in self.periods]
        for t in np.flatnonzero([period.several for period in self.periods]).tolist():
            u[t] = self._short_of(candidate, t)
            ends = np.sort([u[t], _shortened(u[t], 0.01 * leader.ratings)], axis=0)
            limits |= {(t, k): tuple(own) for k, own in enumerate(ends.T)}
        try:
            z = (kept := leader.limited(limits | dict(leader.limits))).nearest(u)
        except Unsolved:
            z = (kept := leader).nearest(u)
        # More smoothing lets a rough candidate choose its sides again.
        factors = (10, 0.1) if candidate.rough else (0.1, 1)
        return self._first_above(promise, kept, z, *(x * NARROW_EPSILON for x in factors))

    def _short_of(self, candidate: Candidate, t: int) -> np.ndarray:
        """A draw a margin or more short of the candidate's, at which Ipopt pays as was promised.

        Its choice of a solution can change from one kW to the next, so the draw is one that prints.
        """
        u, grid, tried = candidate.plan.u[t], self.margin / 10 or 1e-8, []
        for short in grid * 10 * 2.0 ** np.arange(10):
            draw = grid * np.round(_shortened(u, short) / grid)
            if point := self.periods[t].afresh(draw, MU):
                tried.append((point.revenue - short * np.abs(point.price).sum(), point))
                if (
                    -point.price @ u
                    >= candidate.revenues[t] - HOLDS * scale_of(candidate.profit) / 10
                ):
                    break
        if tried:
            self.points[t] = max(tried, key=lambda each: each[0])[1]
        return self.points[t].u if tried else u

    def _first_above(
        self, floor: float, leader: Leader, z: np.ndarray, *epsilons: float
    ) -> Solution:
        """The first peak from these values of ε that reaches a floor, or else the best."""
        found = []
        for epsilon in epsilons:
            try:
                found.append(self._usable(leader, z, epsilon))
            except Unsolved:
                if epsilon == epsilons[-1] and not found:
                    raise
                continue
            allowance = HOLDS * scale_of(floor) + self.price_of_margin(found[-1])
            if found[-1].merit > floor - allowance:
                break
        return max(found, key=lambda each: each.merit)

    def price_of_margin(self, solution: Solution) -> float:
        """The most that the margin may cost: that much energy in each period, at the top price."""
        hours, trading = solution.plan.leader.horizon.hours, solution.plan.u.any(axis=1)
        return float(2 * self.margin * np.abs(solution.prices).max() * hours[trading].sum())

    def _usable(self, leader: Leader, z: np.ndarray, epsilon: float) -> Solution:
        """A peak at which no storage charges and discharges at once, at the prices really paid.

        A search follows one local solution of each market. Where the market would take another
        and pay less, it searches again with that period held where it began.
        """
        start, found = z[leader.u], []
        while True:
            followed = self.descend(leader, z, epsilon)
            plan, epsilon = followed.plan, min(epsilon, NARROW_EPSILON)
            if plan.clash is not None:
                leader = leader.closing(plan.unused_sides)
                z = leader.nearest(plan)
                continue
            self._clear_at(plan.u, range(len(start)))
            real = self._solution(plan, followed.outcome)
            found.append(real)
            lost = leader.horizon.hours * np.sum((real.prices - followed.prices) * plan.u, axis=1)
            misled = np.flatnonzero(lost > HOLDS * scale_of(real.profit)).tolist()
            limits = {(t, k): (x, x) for t in misled for k, x in enumerate(start[t])}
            if limits.items() <= leader.limits.items() or self.until.passed:
                break
            try:
                z = (leader := leader.limited(limits)).nearest(start)
            except Unsolved:
                break
            self._clear_at(start, misled)
        return max(found, key=lambda each: each.merit)

    def _clear_at(self, draws: np.ndarray, periods: Iterable[int]) -> None:
        """In these periods, if there may be several solutions, go to the one that Ipopt takes."""
        for t in periods:
            if self.periods[t].several or self.periods[t].rewards_losses(self.points[t]):
                self.points[t] = self.periods[t].afresh(draws[t], MU) or self.points[t]

    def descend(self, leader: Leader, z: np.ndarray, first: float, stages: int = 30) -> Solution:
        """A peak, with each period's ε lowered only as far as keeps it the margin from a cliff."""
        local = LocalSearch(self.periods, leader, z, self.until)
        local.points, self.points = self.points, []
        epsilon, prices = np.full(len(self.periods), first), np.full(local.u.shape, np.inf)
        for _ in range(stages):
            local.centre(epsilon)
            traded = np.abs([each.price for each in local.points]) @ leader.ratings
            status = local.converge(HOLDS * epsilon.min() * scale_of(traded.sum() / 10))
            earlier, prices = prices, np.array([each.price for each in local.points])
            settled = (
                np.abs(prices - earlier) @ leader.ratings
                < HOLDS * np.abs(prices * local.u).sum(axis=1).mean()
            )
            before, epsilon = epsilon, self._next_epsilon(local, epsilon, settled)
            if np.allclose(epsilon, before, rtol=0.1, atol=0) or self.until.passed:
                break
        # More smoothing than this would shift the prices.
        local.centre(before.clip(max=NARROW_EPSILON / EPSILON_FACTOR))
        self.points = local.points
        outcome = Outcome(status, "central path", ENDINGS[status], True, local.steps)
        plan = leader.plan(local.z)
        self.waste_pays |= plan.clash is not None
        return self._solution(plan, outcome)

    def _next_epsilon(
        self, local: LocalSearch, epsilon: np.ndarray, settled: np.ndarray
    ) -> np.ndarray:
        """By period: a step towards the ε at which it would lie the margin from its cliff."""
        # At a cliff the clearance is proportional to ε. An idle period has nothing to lose.
        wanted = 1.2 * self.margin / np.array([each.clearance for each in local.points])
        wanted[np.linalg.norm(local.u, axis=1) < self.margin] = 0
        # Once the sides of the cliffs are chosen, ε can fall faster, or stay if no price moves.
        chosen = epsilon < 1.5 * NARROW_EPSILON
        least = np.select([chosen & settled, chosen], [1, 0.1], 1 / EPSILON_FACTOR)
        # Even with no margin, it goes no lower than that of the samples.
        return (epsilon * wanted.clip(least, EPSILON_FACTOR)).clip(np.sqrt(MU), WIDE_EPSILON)

    def _solution(self, plan: Plan, outcome: Outcome) -> Solution:
        """A plan at the prices of `points`."""
        horizon = plan.leader.horizon
        prices = np.array([each.price for each in self.points]) / horizon.hours[:, None]
        profit = plan.profit_at(prices)
        return Solution(outcome, "reduced", plan, prices, profit, None, profit)


def _shortened(u: np.ndarray, by: np.ndarray | float) -> np.ndarray:
    """Draws that are so much nearer to idle."""
    return np.sign(u) * (np.abs(u) - by).clip(0)
