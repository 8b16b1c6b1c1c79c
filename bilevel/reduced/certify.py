"""An upper bound on the convex model's profit, for active-only bids.

Each hour's sizes are cut into pieces, and on each piece a concave envelope lies above the profit.
A MILP picks one piece per hour; its bound holds for every schedule. Where its choice is too
hopeful, the curve is sampled more finely or the piece is cut in two.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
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


def certify(
    problem: Problem, u: np.ndarray, gap_percent: float, until: Deadline, improve: bool = True
) -> Certificate:
    """Bound the optimum, and measure the schedule u, or a better one, against it."""
    problem = problem.with_all_limits()  # other schedules can reach limits that this one does not
    bidder, hours = problem.bidder, engine.smoothed_hours(problem)
    rough = _value(hours, bidder, u, 1e-8)
    tolerance = gap_percent / 100 * _scale(rough) / bidder.hours / 2  # for each hour
    pairs = max(len(market.program.cones.sizes) for market in problem.markets)
    mu = float(np.clip(tolerance**2 / (4 * pairs * problem.price_unit * bidder.power), 1e-12, 1e-6))
    pieces = _first_pieces(problem, hours, mu)

    upper, value, better = np.inf, _value(hours, bidder, u, mu), None
    polish = list(POLISH_EPSILONS if improve else ())
    for _ in progress(range(MAX_ROUNDS), "tightening the bound"):
        bound, chosen = _bound(pieces, bidder, gap_percent / 1000, until)
        upper = min(upper, bound)
        if Certificate(upper, value, better).gap_percent <= gap_percent or until.passed:
            break
        if sum(_sharpen(pieces[t], k, size, tolerance) for t, (k, size) in enumerate(chosen)):
            continue
        if tolerance < 1e-6 * gap_percent * _scale(value) / bidder.hours:
            break
        # The bound is as tight as asked for at its own best schedule, so that one may be better.
        tolerance /= 2
        p = np.array([[pieces[t][k].side.sign * size] for t, (k, size) in enumerate(chosen)])
        for candidate in _polished(problem, hours, p, polish, until):
            worth = _value(hours, bidder, candidate.u, mu)
            if worth > value + tolerance:
                value, better = worth, candidate
            if Certificate(upper, value, better).gap_percent <= gap_percent:
                return Certificate(upper, value, better)
    return Certificate(upper, value, better)


def _value(hours: list[Hour], bidder: Bidder, u: np.ndarray, mu: float) -> float:
    """−∞ for a schedule that the storage or the market cannot follow."""
    points = [hour.at(draw, mu) for hour, draw in zip(hours, u) if draw.any()]
    profits = [-np.inf if point is None else point.profit for point in points]
    return float(sum(profits)) if bidder.can_follow(u[:, 0]) else -np.inf


def _first_pieces(problem: Problem, hours: list[Hour], mu: float) -> list[list[Piece]]:
    bidder, sides = problem.bidder, {}
    limits = {1: bidder.energy / bidder.eta_charge, -1: bidder.energy * bidder.eta_discharge}
    for market, hour in dict(zip(problem.markets, hours)).items():
        least, most = market.power_range(problem.bus, bidder.power)
        room = {1: most, -1: -least}
        # Clarabel's range is widened by its tolerance, so that no feasible power is cut off.
        reach = {s: min(max(room[s], 0) + 1e-5 * bidder.power, bidder.power, limits[s]) for s in room}
        sides[market] = [Side(hour, sign, reach[sign], mu, bidder.power) for sign in (1, -1)]
    return [[Piece(side, 0.0, side.reach) for side in sides[market]] for market in problem.markets]


def _bound(
    pieces: list[list[Piece]], bidder: Bidder, gap: float, until: Deadline
) -> tuple[float, list[tuple[int, float]]]:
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
    return bound, [(k, pyo.value(mix(t, k, 0))) for t, k in picked]


def _sharpen(pieces: list[Piece], k: int, size: float, tolerance: float) -> bool:
    """Make the hour's envelope honest at the chosen size. False if it already is."""
    side, low, high = pieces[k]
    if size < 1e-9 or high - low < side.lag / 2:
        return False
    q, profit = side.envelope(low, high).T
    slopes = np.diff(profit) / np.diff(q)
    touching = (q[:-1] <= size + 1e-9) & (size - 1e-9 <= q[1:])
    slope = slopes[touching].mean() if touching.any() else slopes[-1]
    if side.tighten(low, high, slope, tolerance):
        return True
    starts, _, rates = side.steps(low, high)
    staircase = size * rates[max(0, np.searchsorted(starts, size - 1e-9) - 1)]
    if np.interp(size, q, profit) <= staircase + tolerance:
        return False
    side.sample(size - side.lag)
    cut = (size - side.lag) + side.lag  # exactly where that sample's step starts
    pieces[k : k + 1] = Piece(side, low, cut), Piece(side, cut, high)
    return True


def _polished(
    problem: Problem, hours: list[Hour], p: np.ndarray, epsilons: list[float], until: Deadline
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
