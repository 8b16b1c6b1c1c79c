"""An upper bound on the convex model's profit, for active-only bids.

Each hour's sizes are cut into pieces, and on each piece a concave envelope lies above the profit.
A MILP picks one piece per hour; its bound holds for every schedule. Where its choice is too
hopeful, the curve is sampled more finely or the piece is cut in two.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from bilevel.problem import Problem, Solution
from bilevel.progress import progress
from bilevel.reduced import engine
from bilevel.reduced.climb import Climber, Hour
from bilevel.reduced.curves import Side
from bilevel.reduced.step import StepProblem
from bilevel.solvers import pyomo_solvers
from bilevel.solvers.status import Deadline, Status, Unsolved
from bilevel.storage import Bidder, add_storage, one_way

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


def certify(problem: Problem, u: np.ndarray, gap_percent: float, until: Deadline) -> Certificate:
    """Bound the optimum, and measure the schedule u, or a better one, against it."""
    problem = problem.with_all_limits()  # other schedules can reach limits that this one does not
    bidder, hours = problem.bidder, engine.smoothed_hours(problem)
    rough = _value(hours, bidder, u, 1e-8)
    tolerance = gap_percent / 100 * _scale(rough) / bidder.hours / 2  # for each hour
    pairs = max(len(market.program.cones.sizes) for market in problem.markets)
    mu = float(np.clip(tolerance**2 / (4 * pairs * problem.price_unit * bidder.power), 1e-12, 1e-6))
    pieces = _first_pieces(problem, hours, mu)

    best = Certificate(np.inf, _value(hours, bidder, u, mu), None)
    for _ in progress(range(MAX_ROUNDS), "tightening the bound"):
        before = best.upper_bound - best.value
        bound, chosen = _bound(pieces, bidder, 0.2 * gap_percent / 100, until)
        best = replace(best, upper_bound=min(best.upper_bound, bound))
        if best.gap_percent <= gap_percent or until.passed:
            break
        # Early choices are far from the last one, so fine samples around them would be wasted.
        gap = best.upper_bound - best.value
        coarse = gap / bidder.hours / 8 if np.isfinite(gap) else 0.0
        tight = not _sharpen_all(pieces, chosen, coarse, tolerance)
        if tight or gap > 0.8 * before:  # a bound that stalls may have found a better schedule
            p = np.array([[piece.side.sign * size] for piece, size in chosen])
            for candidate in _polished(problem, hours, p, POLISH_EPSILONS[: 1 + 2 * tight], until):
                if (worth := _value(hours, bidder, candidate.u, mu)) > best.value + tolerance:
                    best = Certificate(best.upper_bound, worth, candidate)
                if best.gap_percent <= gap_percent:
                    return best
        tolerance /= 1 + tight
        if tolerance < 1e-4 * gap_percent * _scale(best.value) / bidder.hours:
            break
    return best


def _value(hours: list[Hour], bidder: Bidder, u: np.ndarray, mu: float) -> float:
    """−∞ for a schedule that the storage or the market cannot follow."""
    points = [hour.at(draw, mu) for hour, draw in zip(hours, u) if draw.any()]
    profits = [-np.inf if point is None else point.profit for point in points]
    return float(sum(profits)) if bidder.can_follow(u[:, 0]) else -np.inf


def _first_pieces(problem: Problem, hours: list[Hour], mu: float) -> list[list[Piece]]:
    bidder, pieces = problem.bidder, {}
    limits = {1: bidder.energy / bidder.eta_charge, -1: bidder.energy * bidder.eta_discharge}
    for market, hour in dict(zip(problem.markets, hours)).items():
        least, most = market.power_range(problem.bus, bidder.power)
        room = {1: most, -1: -least}
        # Clarabel's range is widened by its tolerance, so that no feasible power is cut off.
        reach = {
            s: min(max(room[s], 0) + 1e-5 * bidder.power, bidder.power, limits[s]) for s in room
        }
        sides = [Side(hour, sign, reach[sign], mu, bidder.power) for sign in (1, -1)]
        pieces[market] = [Piece(side, 0.0, side.reach) for side in sides]
    return [pieces[market] for market in problem.markets]  # equal hours share one list


def _bound(
    pieces: list[list[Piece]], bidder: Bidder, gap: float, until: Deadline
) -> tuple[float, list[tuple[Piece, float]]]:
    """The MILP's proven bound, and the piece and size that it picks in each hour."""
    corners = {
        (t, k): piece.side.envelope(piece.low, piece.high).tolist()
        for t, hour in enumerate(pieces)
        for k, piece in enumerate(hour)
    }
    model = pyo.ConcreteModel()
    add_storage(model, bidder, bidder.caps)
    model.picked = pyo.Var(list(corners), domain=pyo.Binary)
    weights = [(*key, n) for key in corners for n in range(len(corners[key]))]
    model.weight = pyo.Var(weights, bounds=(0, 1))

    def mix(t: int, k: int, column: int) -> Any:
        return sum(model.weight[t, k, n] * each[column] for n, each in enumerate(corners[t, k]))

    @model.Constraint(model.hours)
    def one_piece(m: Any, t: int) -> Any:
        return sum(m.picked[t, k] for k in range(len(pieces[t]))) == 1

    @model.Constraint(list(corners))
    def within_piece(m: Any, t: int, k: int) -> Any:
        return sum(m.weight[t, k, n] for n in range(len(corners[t, k]))) == m.picked[t, k]

    @model.Constraint(model.hours, [1, -1])
    def size(m: Any, t: int, sign: int) -> Any:
        sizes = [mix(t, k, 0) for k, piece in enumerate(pieces[t]) if piece.side.sign == sign]
        return (m.charge if sign > 0 else m.discharge)[t] == sum(sizes)

    model.profit = pyo.Objective(expr=sum(mix(*key, 1) for key in corners), sense=pyo.maximize)
    # One round always gets a little time, so that there is a bound to report.
    outcome, bound = pyomo_solvers.highs(model, max(until.remaining, 2.0), mip_rel_gap=gap)
    if not outcome.has_point or bound is None:
        raise Unsolved(outcome.status, f"the bound could not be computed ({outcome.message})")
    picked = sorted(key for key in corners if model.picked[key].value > 0.5)
    return bound, [(pieces[t][k], pyo.value(mix(t, k, 0))) for t, k in picked]


def _sharpen_all(
    pieces: list[list[Piece]], chosen: list[tuple[Piece, float]], coarse: float, finest: float
) -> bool:
    """At the coarsest tolerance that changes something. False if even the finest does not."""
    while True:
        tolerance = max(coarse, finest)
        if sum(_sharpen(hour, *choice, tolerance) for hour, choice in zip(pieces, chosen)):
            return True
        if tolerance == finest:
            return False
        coarse /= 4


def _sharpen(pieces: list[Piece], piece: Piece, size: float, tolerance: float) -> bool:
    """Make the hour's envelope honest at the chosen size. False if it already is."""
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
    problem: Problem, hours: list[Hour], p: np.ndarray, epsilons: Sequence[float], until: Deadline
) -> Iterator[Solution]:
    """Local optima near the MILP's schedule, each nearer to its cliffs than the last."""
    bidder = problem.bidder
    steps = StepProblem(bidder, np.where(one_way(p[:, 0])[:, ::-1] > 1e-9, 0.0, bidder.caps))
    with suppress(Unsolved):
        # The MILP's sizes lie just beyond their cliffs, so start a little short of them.
        climber, first = Climber(hours, steps, steps.start(0.98 * p), until), 0.1
        for epsilon in epsilons:
            solution = engine.finish(problem, climber, first, epsilon)
            if solution.outcome.status is Status.SOLVED:
                yield solution
            first = epsilon
