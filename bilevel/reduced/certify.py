"""An upper bound on the convex model's profit, for a leader with one port.

Each period's sizes are cut into pieces, and on each piece a concave envelope lies above the profit.
A MILP picks one piece per period; its bound holds for every schedule. Where its choice is too
hopeful, the curve is sampled more finely or the piece is cut in two.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bilevel.leaders.leader import Plan
from bilevel.problem import Problem, Solution
from bilevel.progress import progress
from bilevel.reduced import engine
from bilevel.reduced.choice import choose
from bilevel.reduced.climb import Climber
from bilevel.reduced.curves import Side
from bilevel.reduced.period import Period
from bilevel.solvers.status import Deadline, Status, Unsolved

MAX_ROUNDS = 200
POLISH_EPSILONS = (1e-3, 1e-4, 1e-5)


class Piece(NamedTuple):
    side: Side
    low: float
    high: float


@dataclass(frozen=True)
class Certificate:
    upper_bound: float
    value: float  # of the schedule, on the same price curves
    better: Solution | None

    @property
    def gap_percent(self) -> float:
        """Of the value, or of one dollar if the value is less."""
        return 100 * (self.upper_bound - self.value) / _scale(self.value)


def _scale(value: float) -> float:
    return max(abs(value), 1.0) if np.isfinite(value) else 1.0


def certify(problem: Problem, plan: Plan, gap_percent: float, until: Deadline) -> Certificate:
    """Bound the optimum, and measure the plan, or a better one, against it."""
    problem = problem.with_all_limits()  # other schedules can reach limits that this one does not
    leader, periods = problem.leader, engine.smoothed_periods(problem)
    count, rough = len(periods), _value(periods, plan, 1e-8)
    tolerance = gap_percent / 100 * _scale(rough) / count / 2  # for each period
    pairs = max(len(market.program.cones.sizes) for market in problem.markets)
    money = problem.price_unit * leader.ratings[0] * leader.horizon.length**2
    mu = float(np.clip(tolerance**2 / (4 * pairs * money), 1e-12, 1e-6))
    pieces = _first_pieces(problem, periods, mu)

    best = Certificate(np.inf, _value(periods, plan, mu), None)
    for _ in progress(range(MAX_ROUNDS), "tightening the bound"):
        before = best.upper_bound - best.value
        envelopes = [[_envelope(piece) for piece in own] for own in pieces]
        choice = choose(leader, 0, envelopes, 0.2 * gap_percent / 100, until)
        best = replace(best, upper_bound=min(best.upper_bound, choice.bound))
        if best.gap_percent <= gap_percent or until.passed:
            break
        chosen = [(own[k], abs(u)) for own, k, (u,) in zip(pieces, choice.pieces, choice.plan.u)]
        # Early choices are far from the last one, so fine samples around them would be wasted.
        gap = best.upper_bound - best.value
        coarse = gap / count / 8 if np.isfinite(gap) else 0.0
        tight = not _sharpen_all(pieces, chosen, coarse, tolerance)
        if tight or gap > 0.8 * before:  # a bound that stalls may have found a better schedule
            epsilons = POLISH_EPSILONS[: 1 + 2 * tight]
            for candidate in _polished(problem, periods, choice.plan, epsilons, until):
                if (worth := _value(periods, candidate.plan, mu)) > best.value + tolerance:
                    best = Certificate(best.upper_bound, worth, candidate)
                if best.gap_percent <= gap_percent:
                    return best
        tolerance /= 1 + tight
        if tolerance < 1e-4 * gap_percent * _scale(best.value) / count:
            break
    return best


def _value(periods: list[Period], plan: Plan, mu: float) -> float:
    """−∞ for a plan that the assets or the market cannot follow."""
    answers = [period.at(draw, mu) for period, draw in zip(periods, plan.u) if draw.any()]
    revenues = [-np.inf if each is None else each.revenue for each in answers]
    return float(sum(revenues)) - plan.cost if plan.clash is None else -np.inf


def _first_pieces(problem: Problem, periods: list[Period], mu: float) -> list[list[Piece]]:
    leader, pieces = problem.leader, {}
    for period, t in {period: t for t, period in enumerate(periods)}.items():
        sides = []
        for sign, room, own in zip((-1, 1), problem.room(t, 0), leader.ranges[0]):
            # Clarabel's range is widened by its tolerance, so that no feasible power is cut off.
            reach = min(max(sign * room, 0) + 1e-5 * leader.ratings[0], sign * own)
            sides += [Side(period, sign, reach, mu, leader.ratings[0])] if reach > 0 else []
        pieces[period] = [Piece(side, 0.0, side.reach) for side in sides]
    return [pieces[period] for period in periods]  # equal periods share one list


def _envelope(piece: Piece) -> np.ndarray:
    return piece.side.envelope(piece.low, piece.high) * [piece.side.sign, 1]


def _sharpen_all(
    pieces: list[list[Piece]], chosen: list[tuple[Piece, float]], coarse: float, finest: float
) -> bool:
    """At the coarsest tolerance that changes something. False if even the finest does not."""
    while True:
        tolerance = max(coarse, finest)
        if sum(_sharpen(own, *choice, tolerance) for own, choice in zip(pieces, chosen)):
            return True
        if tolerance == finest:
            return False
        coarse /= 4


def _sharpen(pieces: list[Piece], piece: Piece, size: float, tolerance: float) -> bool:
    """Make the period's envelope honest at the chosen size. False if it already is."""
    side, low, high = piece
    if piece not in pieces or size < 1e-9 or high - low < side.lag / 2:
        return False
    q, profit = side.envelope(low, high).T
    slopes = np.diff(profit) / np.diff(q)
    touching = (q[:-1] <= size + 1e-9) & (size - 1e-9 <= q[1:])
    slope = slopes[touching].mean() if touching.any() else slopes[-1]
    samples = len(side.sizes)
    side.tighten(low, high, slope, tolerance)
    staircase = side.bound_at(size, tolerance)
    honest = np.interp(size, *side.envelope(low, high).T) <= staircase + 2 * tolerance
    if honest or min(size - low, high - size) < 1e-9:
        return len(side.sizes) > samples
    side.sample(size - side.lag)
    cut = (size - side.lag) + side.lag  # exactly where that sample's step starts
    k = pieces.index(piece)
    pieces[k : k + 1] = Piece(side, low, cut), Piece(side, cut, high)
    return True


def _polished(
    problem: Problem, periods: list[Period], plan: Plan, epsilons: Sequence[float], until: Deadline
) -> Iterator[Solution]:
    """Local optima near the MILP's plan, each nearer to its cliffs than the last."""
    moving = plan.z[plan.leader.either].max(axis=1) > 0
    leader = problem.leader.closing([side for side in plan.lesser_sides if moving[side[0]]])
    with suppress(Unsolved):
        # The MILP's sizes lie just beyond their cliffs, so start a little short of them.
        climber, first = Climber(periods, leader, leader.nearest(0.98 * plan.u), until), 0.1
        for epsilon in epsilons:
            solution = engine.finish(problem, climber, first, epsilon)
            if solution.outcome.status is Status.SOLVED:
                yield solution
            first = epsilon
