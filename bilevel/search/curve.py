"""A period's price against the draw at one port: samples, and a roof above its revenue.

If the price never falls as the draw rises, a larger bid gets no better price than a sample that is
nearer to idle. So a few samples put a staircase above the price, and a roof above the revenue.
"""

import bisect
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bilevel.reduced.path import FEASIBLE
from bilevel.reduced.period import Period, PeriodPoint

# What the path follower's residuals may do to a sample's power (p.u.) and price (price units).
ALLOWANCE = 1000 * FEASIBLE
FINEST = 1e-7  # of the port's range: no stretch is cut finer


class Sample(NamedTuple):
    draw: float
    price: float
    slope: float
    rest: float  # the other ports' revenue


class Stretches(NamedTuple):
    """Between neighbouring samples, and beyond the last ones. `inner` is the end nearer to idle."""

    inner: np.ndarray
    outer: np.ndarray
    price: np.ndarray  # at the inner end
    slope: np.ndarray  # the least at which the price is trusted to worsen from there
    rest: np.ndarray  # at both ends
    doubt: np.ndarray  # by how much the price may be worse than that
    probe: np.ndarray  # the draw to sample next; NaN if the stretch is too short

    def roof(self, draws: np.ndarray) -> np.ndarray:
        along = draws - self.inner
        rest = self.rest[0] + np.diff(self.rest, axis=0)[0] * along / (self.outer - self.inner)
        return rest - (self.price + self.slope * along) * draws

    def corners(self) -> tuple[np.ndarray, np.ndarray]:
        """Three draws and revenues for each: its ends, and where its tangents there meet."""
        draws = np.array([self.inner, (self.inner + self.outer) / 2, self.outer])
        revenues = self.roof(draws)
        revenues[1] += self.slope.clip(0) * (self.outer - self.inner) ** 2 / 4
        return draws, revenues


class Curve:
    """The other ports draw what they do in u. `cuts` part the roof into pieces."""

    def __init__(
        self, period: Period, u: np.ndarray, port: int, ends: np.ndarray, mu: float, kept: int
    ) -> None:
        self.period, self._u, self._port, self.mu = period, u, port, mu
        self.low, self.high = min(ends[0], 0.0), max(ends[1], 1e-9)  # never of no width
        self._unit = period.weights.sum() * period.paths[0].lagrangian.unit  # a typical price
        self._finest = FINEST * (self.high - self.low)
        self.samples: list[Sample] = []
        self.cuts: list[float] = []
        self._tried: set[float] = set()
        self._starts: dict[float, PeriodPoint] = {}  # the latest few: all would fill the memory
        self._kept = kept
        self._stretches: Stretches | None = None

    def sample(self, draw: float) -> PeriodPoint | None:
        """None if it tells nothing new, or if the market gives out."""
        if draw in self._tried or not self.low <= draw <= self.high:
            return None
        self._tried.add(draw)
        self._stretches = None
        nearest = min(self._starts, key=lambda each: abs(each - draw), default=None)
        near = None if nearest is None else self._starts[nearest]
        u = np.where(np.arange(len(self._u)) == self._port, draw, self._u)
        point = self.period.at(u, self.mu, near)
        if point is None:
            self._gives_out(draw)
            return None
        price, slope = point.price[self._port], point.slope[self._port, self._port]
        bisect.insort(self.samples, Sample(draw, price, slope, point.revenue + price * draw))
        self._starts[draw] = point
        if len(self._starts) > self._kept:
            del self._starts[next(iter(self._starts))]
        return point

    def _gives_out(self, draw: float) -> None:
        if self.samples and draw > self.samples[-1].draw:
            self.high = draw
        elif self.samples and draw < self.samples[0].draw:
            self.low = draw

    @property
    def stretches(self) -> Stretches:
        if self._stretches is None:
            self._stretches = self._between_samples()
        return self._stretches

    def _between_samples(self) -> Stretches:
        """Where the slopes at both ends explain the price's rise, it is taken to be smooth."""
        first, last = self.samples[0], self.samples[-1]
        before = [first._replace(draw=self.low, slope=np.nan)] if self.low < first.draw else []
        after = [last._replace(draw=self.high, slope=np.nan)] if self.high > last.draw else []
        table = np.array(before + self.samples + after).T
        left, right = table[:, :-1], table[:, 1:]
        inner, outer = np.where(left[0] >= 0, [left, right], [right, left])
        width, rise = right[0] - left[0], right[1] - left[1]
        least = np.minimum(left[2], right[2])  # NaN beyond the last sample
        smooth = np.abs(rise) <= 2 * np.abs(least) * width + 1e-6 * np.abs(inner[1])
        slope = np.minimum(np.where(smooth, least, 0.0).clip(0), rise / width)
        rest = np.array([inner[3], np.where(smooth, outer[3], np.maximum(inner[3], outer[3]))])
        doubt = np.where(smooth, rise - slope * width, np.abs(rise))
        doubt += (rest[1] - outer[3]) / np.abs(outer[0]).clip(self._finest)
        doubt[np.isnan(least)] = np.inf
        # A failed sample costs ten good ones, so the market's edge is approached from within.
        at_edge = np.isnan(least) & np.isin(outer[0], list(self._tried))
        step = np.where(width > self._finest, width * np.where(at_edge, 0.2, 0.5), np.nan)
        probe = inner[0] + np.sign(outer[0] - inner[0]) * step
        return Stretches(inner[0], outer[0], inner[1], slope, rest, doubt, probe)

    def _piece_of_stretches(self) -> np.ndarray:
        return np.searchsorted(self.cuts, (self.stretches.inner + self.stretches.outer) / 2)

    def pieces(self) -> list[np.ndarray]:
        """For each, the corners (draw, revenue) of the least concave function above its roof."""
        (draws, revenues), piece_of = self.stretches.corners(), self._piece_of_stretches()
        return [
            _hull(draws[:, piece_of == k], revenues[:, piece_of == k]) for k in np.unique(piece_of)
        ]

    def _stretch_at(self, draw: float) -> int:
        inner, outer = self.stretches[:2]
        boundaries = np.maximum(inner, outer)[:-1]
        return int(np.searchsorted(boundaries, draw - np.sign(draw) * self._finest / 10))

    def judged(self, draw: float) -> tuple[float, float, float]:
        """The draw or the sample just short of it, the roof there, and what it may overstate."""
        stretches, k = self.stretches, self._stretch_at(draw)
        roof = stretches.roof(np.array(draw))[k]
        staying = abs(draw) * stretches.doubt[k] if draw else 0.0
        # The energy that is moved has a worth in other periods too, even if its price here is zero.
        moving = abs(draw - stretches.inner[k]) * (abs(stretches.price[k]) + self._unit)
        return (draw, roof, staying) if staying <= moving else (stretches.inner[k], roof, moving)

    def sharpen(
        self, draw: float, value: float, tolerance: float, spent: Callable[[], bool]
    ) -> bool:
        """Make the roof honest at a chosen draw, and wherever it seems as good at that value.

        False if it is already.
        """
        tried, cuts = len(self._tried), len(self.cuts)
        if np.isinf(self.stretches.doubt[self._stretch_at(draw)]):
            self.sample(draw)
        while not spent() and (k := self._loosest(draw, value, tolerance)) is not None:
            if not self._probe(k):
                break
        if self.low <= draw <= self.high:
            self._cut(draw, 3 * tolerance)  # a lesser hollow may be no more than a stair
        return len(self._tried) > tried or len(self.cuts) > cuts

    def _loosest(self, draw: float, value: float, tolerance: float) -> int | None:
        """The stretch of the draw's piece whose roof, less the draw's value, tops its samples."""
        stretches, k, piece_of = self.stretches, self._stretch_at(draw), self._piece_of_stretches()
        (draws, revenues), own = stretches.corners(), piece_of == piece_of[k]
        net = revenues - value * draws
        tops = np.where(own, net.max(axis=0), -np.inf)
        if tops.max() > net[0, own].max() + tolerance:
            return int(tops.argmax())
        return k if self.judged(draw)[2] > tolerance else None

    def _probe(self, k: int) -> bool:
        """A sample can fail right at a cliff. Then one beside it may not."""
        tried, (inner, outer, *_, probe) = len(self._tried), self.stretches
        draws = [probe[k], (probe[k] + inner[k]) / 2, (probe[k] + outer[k]) / 2]
        self.sample(float(next((x for x in draws if x not in self._tried), np.nan)))
        return len(self._tried) > tried

    def _cut(self, draw: float, tolerance: float) -> None:
        """If the piece's hull bridges a hollow at the draw, cut the piece where that is deepest."""
        stretches, piece_of = self.stretches, self._piece_of_stretches()
        own = piece_of == piece_of[self._stretch_at(draw)]
        draws, revenues = (each[:, own] for each in stretches.corners())
        hull = _hull(draws, revenues).T
        if np.interp(draw, *hull) <= self.judged(draw)[1] + tolerance:
            return
        right = np.searchsorted(hull[0], draw).clip(1, hull.shape[1] - 1)
        ends, depths = draws[::2], np.interp(draws[::2], *hull) - revenues[::2]
        inside = (hull[0, right - 1] <= ends) & (ends <= hull[0, right])
        inside &= (ends > draws.min()) & (ends < draws.max())
        if inside.any():
            bisect.insort(self.cuts, float(ends[inside][depths[inside].argmax()]))
        else:  # a smooth stretch, whose tangents meet too far above it
            self._probe(self._stretch_at(draw))


class ProvenCurve(Curve):
    """The bare staircase, which trusts no slope and allows for smoothing.

    A sample (p′, π′) has a duality gap Γ, so an unsmoothed price obeys (π − π′)(p − p′) ≥ −Γ. From
    a `lag` beyond the sample on, that price is no better than π′ by more than a `lift`.
    """

    def prove(self, refused: Callable[[float], bool]) -> None:
        """`refused` asks another solver whether the market gives out at a draw."""
        lagrangians = [path.lagrangian for path in self.period.paths]
        hours = self.period.weights.sum()
        self._gap = 1.01 * hours * self.mu * max(1, *(len(each.weights) for each in lagrangians))
        unit = self._unit
        eta = np.sqrt(self._gap * max(self.high, -self.low) / unit)  # balances the two allowances
        self._lag, self._lift = eta + ALLOWANCE, self._gap / eta + ALLOWANCE * unit
        self._refused, self._finest = refused, max(self._finest, self._lag / 4)

    @property
    def falls(self) -> bool:
        """Whether the samples break the one condition of the bound."""
        _, prices, slopes, _ = np.array(self.samples).T
        drop = (np.maximum.accumulate(prices) - prices).max()
        return bool(max(drop, -slopes.min() * (self.high - self.low) / 100) > 2 * self._lift)

    def _gives_out(self, draw: float) -> None:
        if self._refused(draw):
            super()._gives_out(draw)

    def _between_samples(self) -> Stretches:
        inner, outer, price, slope, rest, doubt, probe = super()._between_samples()
        doubt = doubt + np.abs(slope * (outer - inner))
        side = np.sign(inner + outer)
        inner, outer = (
            np.clip(x + self._lag * np.sign(x), self.low, self.high) for x in (inner, outer)
        )
        kept = inner != outer
        shifted = inner, outer, price - side * self._lift, 0 * slope, rest + self._gap, doubt, probe
        return Stretches(*(each[..., kept] for each in shifted))


def _hull(draws: np.ndarray, revenues: np.ndarray) -> np.ndarray:
    hull: list[tuple[float, float]] = []
    for corner in sorted(zip(draws.ravel().tolist(), revenues.ravel().tolist())):
        while hull and (
            hull[-1][0] == corner[0] or (hull[1:] and _sags(hull[-2], hull[-1], corner))
        ):
            hull.pop()
        hull.append(corner)
    return np.array(hull)


def _sags(left: tuple, middle: tuple, right: tuple) -> bool:
    rise, run = right[1] - left[1], right[0] - left[0]
    return (middle[1] - left[1]) * run <= rise * (middle[0] - left[0])


def trace(
    period: Period, u: np.ndarray, ends: np.ndarray, mu: float = 1e-6, steps: int = 12
) -> list[tuple[float, float]]:
    """(p, price) along a period's curve, at the first port, with its jumps resolved."""
    curve = {}

    def add(p: float, near: PeriodPoint | None) -> PeriodPoint | None:
        if point := period.at(np.r_[p, u[1:]], mu, near):
            curve[p] = point
        return point

    scheduled = add(u[0], None)
    for end in ends:
        point = scheduled
        for p in np.linspace(u[0], end, steps + 1)[1:]:
            if (point := add(p, point)) is None:
                break
    prices = [point.price[0] for point in curve.values()]
    for _ in range(5):
        for left, right in pairwise(sorted(curve)):
            if curve[right].price[0] - curve[left].price[0] > 0.1 * np.ptp(prices) + 1e-6:
                add((left + right) / 2, curve[left])
    return [(p, curve[p].price[0]) for p in sorted(curve)]
