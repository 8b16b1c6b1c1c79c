"""A certificate for a leader with one port: the global search, with envelopes that are proven."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bilevel.problem.optimality import scale_of
from bilevel.problem.problem import Problem, Solution
from bilevel.reduced.convex_periods import smoothed_periods
from bilevel.reduced.path import FEASIBLE
from bilevel.reduced.period import Period, PeriodPoint
from bilevel.search.budget import Budget
from bilevel.search.curve import Curve, Sample, Stretches
from bilevel.search.envelope import MU, Axes, envelopes_of
from bilevel.search.global_search import Finish, Gaps, global_search
from bilevel.search.local_search import NARROW_EPSILON, LocalSearch
from bilevel.search.master import Candidate, Master
from bilevel.search.reduced_engine import finish
from bilevel.solvers.status import Deadline, Status

# What the path follower's residuals may do to a sample's power (p.u.) and price (price units).
ALLOWANCE = 1000 * FEASIBLE


class ProvenCurve(Curve):
    """A curve that trusts no slope, and allows for the smoothing of its samples.

    A sample (p′, π′) has a duality gap Γ, so an unsmoothed price obeys (π − π′)(p − p′) ≥ −Γ. From
    a `lag` beyond the sample on, that price is no better than π′ by more than a `lift`.
    """

    def prove(self, refused: Callable[[float], bool]) -> None:
        """Set the allowances for smoothing. `refused` is a second opinion on a failed draw."""
        pairs = max(1, *(len(path.lagrangian.weights) for path in self.period.paths))
        self._gap = 1.01 * self.period.weights.sum() * self.mu * pairs
        self._rating = self.axes.directions.sum()
        eta = np.sqrt(self._gap / self.typical_price)  # balances the two allowances
        self._lag = eta + ALLOWANCE / self._rating
        self._lift = self._gap / eta + ALLOWANCE * self.typical_price
        self._refused, self._finest = refused, max(self._finest, self._lag / 4)

    @property
    def noise(self) -> float:
        return 2 * self._lift

    @property
    def objection(self) -> str:
        """What its samples have shown that rules out a proof. Empty if there is nothing."""
        if self.period.several:
            return "the market has several solutions"
        return "the price falls as the draw rises" if self.samples and self.falls else ""

    def _add(self, draws: np.ndarray, point: PeriodPoint | None) -> None:
        if point is None or point.mu == self.mu:  # the allowances hold for no other
            super()._add(draws, point)
        if self.objection:
            self.budget.used = np.inf  # nothing can be proven any more

    def _gives_out(self, draw: float) -> None:
        if self._refused(draw * self._rating):
            super()._gives_out(draw)

    def _smooth(self, left: Sample, right: Sample) -> np.ndarray:
        return np.zeros(len(left.draw), bool)

    def _bounded(self, left: Sample, right: Sample) -> Stretches:
        stairs = super()._bounded(left, right)
        side = np.sign(stairs.inner + stairs.outer)
        inner, outer = (x + self._lag * np.sign(x) for x in (stairs.inner, stairs.outer))
        price = stairs.price + side * np.minimum(stairs.slope * np.abs(outer - inner), 0)
        return Stretches(
            inner,
            outer,
            price - side * self._lift,
            0 * price,
            stairs.doubt,
            stairs.rest + self._gap,
        )


def certify(
    periods: Sequence[Period],
    incumbent: Solution,
    finish: Finish,
    refused: Callable[[int, float], bool],
    gap_percent: float,
    until: Deadline,
) -> Solution:
    """The incumbent or a better solution, with a proven bound, or else with why there is none.

    `refused` says whether another solver finds that a period cannot take a draw.
    """
    leader = replace(incumbent.plan.leader, limits={}, closed=frozenset())
    share, budget = gap_percent / 100, Budget(periods, until, times=20)  # stairs need many samples
    # Smoothing may take up a quarter of the gap.
    tolerance = share * scale_of(incumbent.profit) / len(periods) / 2
    pairs = max(len(path.lagrangian.weights) for period in periods for path in period.paths)
    money = leader.network.price_unit * leader.ratings[0] * leader.horizon.length**2
    mu = float(np.clip(tolerance**2 / (16 * max(pairs, 1) * money), MU / 1000, 1000 * MU))
    curves = envelopes_of(ProvenCurve, periods, Axes(leader, [[0]]), incumbent.plan.u, budget, mu)
    for t, curve in enumerate(curves):
        curve.prove(partial(refused, t))
    found = global_search(Master(leader, curves), incumbent, finish, Gaps(share, share), budget)

    doubts = (
        f"{x.objection} in {leader.horizon.name(t)}" for t, x in enumerate(curves) if x.objection
    )
    doubt = next(doubts, "" if found.optimality.bound < np.inf else found.optimality.limit)
    known = (
        incumbent.optimality.unproven(doubt) if doubt else replace(found.optimality, proven=True)
    )
    return replace(found, optimality=replace(known, value=found.optimality.value))


def certify_convex(
    problem: Problem, incumbent: Solution, gap_percent: float, until: Deadline
) -> Solution:
    """The same in Algorithm 1's convex market."""
    problem = problem.with_all_limits()  # other schedules can reach limits that this one does not
    leader, periods = problem.leader, smoothed_periods(problem)

    def finished(candidate: Candidate) -> Solution:
        one_way = leader.closing(candidate.plan.unused_sides)
        local = LocalSearch(periods, one_way, one_way.nearest(candidate.plan.u), until)
        return finish(problem, local, NARROW_EPSILON, 1e-3 * min(1, 10 * gap_percent))

    def refused(t: int, draw: float) -> bool:
        markets = problem.markets[leader.horizon.within(t)]
        return any(x.clear(leader.ports, draw).outcome.status is Status.INFEASIBLE for x in markets)

    return certify(periods, incumbent, finished, refused, gap_percent, until)
