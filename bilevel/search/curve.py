"""The upper envelope of a period's revenue along one axis.

If the price never falls as the draw rises, a larger bid gets no better price than a sample that is
nearer to idle. So a few samples put a staircase under the price of buying and over that of selling,
and the staircase times the draw bounds the revenue. Where slopes show a smooth price, the stairs
tilt with it. Where samples show that it falls, as losses make a negative price do, they allow for
that.
"""

import bisect
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bilevel.reduced.period import PeriodPoint
from bilevel.search.envelope import FINEST, Envelope, Pick


class Sample(NamedTuple):
    """The market at one draw or, with arrays, at several."""

    draw: Any
    price: Any
    slope: Any  # NaN at a limit of the port that has not been sampled
    rest: Any  # the held ports' revenue
    below: Any  # the draw at which the binding set next changes, to first order
    above: Any


class Stretches(NamedTuple):
    """The parts of the envelope between neighbouring samples, from the lowest draw up."""

    inner: np.ndarray  # the end that is nearer to idle
    outer: np.ndarray
    price: np.ndarray  # the best that the price can be at the inner end
    slope: np.ndarray  # the least at which it worsens from there
    doubt: np.ndarray  # by how much it may be worse still; infinite if the outer end is unsampled
    rest: np.ndarray  # at the inner end, and at the outer

    def revenue(self, draws: Any) -> np.ndarray:
        """Each stretch's most revenue at a draw."""
        along, width = draws - self.inner, self.outer - self.inner
        width[width == 0] = np.inf  # ends that differed only by rounding can come to coincide
        rest = self.rest[0] + (self.rest[1] - self.rest[0]) * along / width
        return rest - (self.price + self.slope * along) * draws

    def corners(self) -> np.ndarray:
        """By stretch: (draw, revenue) at its two ends, and where its tangents there meet."""
        draws = np.array([self.inner, (self.inner + self.outer) / 2, self.outer])
        revenues = self.revenue(draws)
        revenues[1] += self.slope.clip(0) * (self.outer - self.inner) ** 2 / 4
        return np.array([draws, revenues]).T


class Curve(Envelope):
    """A period's price curve, as far as it is sampled. `cuts` are the draws that it branches at."""

    _finest = FINEST

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        (self.low,), (self.high,) = self.axes.box.tolist()
        self.samples: list[Sample] = []
        self.cuts: list[float] = []
        self._surveyed = False

    def _add(self, draws: np.ndarray, point: PeriodPoint | None) -> None:
        self._forget()
        (draw,), direction = draws.tolist(), self.axes.directions[:, 0]
        if point is None:
            self._gives_out(draw)
            return
        price, slope = point.price @ direction, direction @ point.slope @ direction
        rates = point.rates @ direction
        below, above = draw + 1 / rates.min(initial=-1e-12), draw + 1 / rates.max(initial=1e-12)
        rest = point.revenue + price * draw if self.held.any() else 0.0
        bisect.insort(self.samples, Sample(draw, price, slope, rest, below, above))

    def _gives_out(self, draw: float) -> None:
        """Move the port's limit to a draw that did not clear, if it lies beyond all samples."""
        if self.samples and draw > self.samples[-1].draw:
            self.high = min(self.high, draw)
        elif self.samples and draw < self.samples[0].draw:
            self.low = max(self.low, draw)

    def _forget(self) -> None:
        for name in ("_ends", "stretches", "_stretch_corners", "_piece_of", "_hulls", "falls"):
            vars(self).pop(name, None)

    @cached_property
    def _ends(self) -> tuple[Sample, Sample]:
        """The left and the right end of each stretch. The outermost reach the port's limits."""
        first, last = self.samples[0], self.samples[-1]
        before = [first._replace(draw=self.low, slope=np.nan)] if self.low < first.draw else []
        after = [last._replace(draw=self.high, slope=np.nan)] if self.high > last.draw else []
        table = np.array(before + self.samples + after).T
        return Sample(*table[:, :-1]), Sample(*table[:, 1:])

    @cached_property
    def stretches(self) -> Stretches:
        return self._bounded(*self._ends)

    def _bounded(self, left: Sample, right: Sample) -> Stretches:
        """The stretches between these ends, each with the best price that it can hold."""
        width, rise = right.draw - left.draw, right.price - left.price
        least, smooth = np.fmin(left.slope, right.slope), self._smooth(left, right)
        # Elsewhere no rise is trusted. A falling slope may steepen, and a fall may come at once.
        # A very steep one belongs to a solution that is about to end, and says nothing.
        falling = 2 * least * ((-self.typical_price < least) & (least < 0))
        slope = np.where(smooth, np.minimum(least, rise / width), np.nan_to_num(falling))
        drop = (slope * width - rise).clip(0)
        doubt = rise - slope * width + 2 * drop

        buying = left.draw >= 0
        inner = Sample(*np.where(buying, left, right))
        outer = Sample(*np.where(buying, right, left))
        best_price = inner.price - np.where(buying, drop, -drop)
        # The held ports' revenue may jump too. Then the stretch may earn as either end does.
        as_outer = outer.rest - (outer.price - best_price) * np.array([inner.draw, outer.draw])
        rest = np.where(smooth, [inner.rest, outer.rest], np.maximum(inner.rest, as_outer))
        doubt += ~smooth * np.abs(outer.rest - inner.rest) / np.abs(outer.draw).clip(FINEST)
        doubt[np.isnan(outer.slope)] = np.inf
        return Stretches(inner.draw, outer.draw, best_price, slope, doubt, rest * self.held.any())

    def _smooth(self, left: Sample, right: Sample) -> np.ndarray:
        """By stretch: whether the slopes at both its ends explain the price's rise along it."""
        rise, noise = right.price - left.price, 1e-6 * np.abs(left.price)
        by_slopes = np.minimum(left.slope, right.slope) * (right.draw - left.draw)
        no_jump = np.abs(rise) <= 2 * np.abs(by_slopes) + noise
        no_plateau = by_slopes <= rise + 0.1 * np.abs(rise) + noise
        return no_jump & no_plateau

    @cached_property
    def _stretch_corners(self) -> np.ndarray:
        return self.stretches.corners()

    @cached_property
    def _piece_of(self) -> np.ndarray:
        """By stretch: the number of its piece between the cuts."""
        middles = (self.stretches.inner + self.stretches.outer) / 2
        return np.unique(np.searchsorted(self.cuts, middles), return_inverse=True)[1]

    @cached_property
    def _hulls(self) -> list[np.ndarray]:
        """Each piece's corners."""
        pieces = range(self._piece_of[-1] + 1)
        return [self._hull(self._stretch_corners[self._piece_of == k]) for k in pieces]

    def _hull(self, corners: np.ndarray) -> np.ndarray:
        """Of some stretches' corners, those of the least concave function above them."""
        hull: list[list[float]] = []
        for corner in sorted(corners.reshape(-1, 2).tolist()):
            while hull and (
                hull[-1][0] == corner[0] or (hull[1:] and _sags(hull[-2], hull[-1], corner))
            ):
                hull.pop()
            hull.append(corner)
        return np.array(hull)

    def outline(self) -> tuple[np.ndarray, np.ndarray]:
        pieces = self._hulls
        piece_of = np.repeat(np.arange(len(pieces)), list(map(len, pieces)))
        return np.concatenate(pieces), piece_of > np.arange(len(pieces) - 1)[:, None]

    @property
    def knowledge(self) -> int:
        return len(self.revenues) + len(self.cuts)

    def _stretch_at(self, draw: float) -> int:
        """The number of the stretch that a draw lies in. At a sample, it is the inner one."""
        boundaries = np.maximum(self.stretches.inner, self.stretches.outer)[:-1]
        return int(np.searchsorted(boundaries, draw - np.sign(draw) * self._finest / 10))

    def assured(self, pick: Pick) -> tuple[np.ndarray, float]:
        draw, revenue = self._assured(pick.draw[0], pick.worth[0])
        return np.array([draw]), revenue

    def _assured(self, draw: float, worth: float) -> tuple[float, float]:
        """The better of the draw at its worst price, and of the sample just short of it."""
        stretches, k = self.stretches, self._stretch_at(draw)
        most = stretches.revenue(draw)[k]
        staying = most - (abs(draw) * stretches.doubt[k] if draw else 0.0)
        inner = stretches.inner[k]
        # Energy that is moved has a worth in other periods, which a degenerate dual understates.
        moved = abs(draw - inner) * (abs(stretches.price[k] - worth) + self.typical_price / 10)
        sampled = self.revenues.get((inner,), stretches.revenue(inner)[k])
        moving = min(sampled, most) - moved
        return (draw, staying) if staying >= moving else (inner, moving)

    def refine(self, pick: Pick, tolerance: float) -> None:
        draw = float(np.clip(pick.draw[0], self.low, self.high))
        tolerance *= 10 if self.period.several else 1  # its samples cost fifty times as much
        if np.isinf(self.stretches.doubt[self._stretch_at(draw)]):
            self.sample(np.array([draw]))
        while not self.budget.limit:
            k = self._loosest(draw, pick.worth[0], tolerance)
            if k is None or not self._probe(k, tolerance):
                break
        if self.low <= draw <= self.high:
            self._branch(draw, 3 * tolerance)  # a lesser hollow may be no more than a stair

    def survey(self) -> bool:
        # Where the price may fall, a sample says little about draws that are far from it.
        if self.samples and not self._surveyed and (self.period.several or self.falls):
            self._surveyed = True
            self.sample_evenly(3 if self.period.several else 5)
        return bool(self.samples)

    def sample_evenly(self, count: int) -> None:
        for draw in np.linspace(self.axes.box[0], self.axes.box[1], count):
            if not self.budget.limit and self.low <= draw[0] <= self.high:
                self.sample(draw)

    @cached_property
    def falls(self) -> bool:
        """Whether the sampled price falls as the draw rises."""
        _, prices, slopes, *_ = np.array(self.samples).T
        drop = (np.maximum.accumulate(prices) - prices).max()
        return bool(max(drop, -slopes.min()) > self.noise)

    @property
    def noise(self) -> float:
        """A fall of the price that may be no more than rounding and smoothing."""
        return 1e-3 * self.typical_price

    def _loosest(self, draw: float, worth: float, tolerance: float) -> int | None:
        """The number of the next stretch to sample, or None if the envelope is tight enough.

        That is the one in the draw's piece that promises most above the piece's samples, net of
        what its draw is worth elsewhere. After that, it is the draw's own.
        """
        k, piece_of = self._stretch_at(draw), self._piece_of
        own, corners = piece_of == piece_of[k], self._stretch_corners
        net = corners[..., 1] - worth * corners[..., 0]
        promised = np.where(own, net.max(axis=1), -np.inf)
        if promised.max() > net[own, 0].max() + tolerance:
            return int(promised.argmax())
        excess = self.stretches.revenue(draw)[k] - self._assured(draw, worth)[1]
        return k if excess > tolerance else None

    def _probe(self, k: int, tolerance: float) -> bool:
        """Sample within a stretch. False if it has no place left."""
        left, right = (Sample(*np.array(ends)[:, k]) for ends in self._ends)
        width, middle = right.draw - left.draw, (left.draw + right.draw) / 2
        narrow = max(self._finest, tolerance / (abs(left.price) + self.typical_price) / 2)
        draws = [middle, middle - width / 4, middle + width / 4]
        inner, outer = self.stretches.inner[k], self.stretches.outer[k]
        if self.revenues.get((outer,)) == -np.inf:
            draws.insert(0, inner + (outer - inner) / 5)  # a failure costs ten samples, so creep
        elif abs(left.above - right.below) < width / 4 > narrow:
            # Both ends foresee one cliff. The nearer knows its place better.
            near_left = left.above < middle
            cliff = left.above - narrow / 2 if near_left else right.below + narrow / 2
            draws.insert(0, np.clip(cliff, left.draw + narrow, right.draw - narrow))
        untried = [draw for draw in draws if (draw,) not in self.revenues]
        if width > self._finest and untried:
            self.sample(np.array(untried[:1]))
            return True
        return False

    def _branch(self, draw: float, tolerance: float) -> None:
        """If the piece's hull bridges a hollow at the draw, cut the piece where that is deepest."""
        k, piece_of = self._stretch_at(draw), self._piece_of
        hull = self._hulls[piece_of[k]].T
        if np.interp(draw, *hull) <= self.stretches.revenue(draw)[k] + tolerance:
            return
        right = np.searchsorted(hull[0], draw).clip(1, hull.shape[1] - 1)
        ends, revenues = self._stretch_corners[piece_of == piece_of[k], ::2].reshape(-1, 2).T
        bridged = (hull[0, right - 1] <= ends) & (ends <= hull[0, right])
        bridged &= (hull[0, 0] < ends) & (ends < hull[0, -1]) & ~np.isin(ends, self.cuts)
        if bridged.any():
            depths = np.interp(ends, *hull) - revenues
            bisect.insort(self.cuts, float(ends[bridged][depths[bridged].argmax()]))
            self._forget()
        else:  # a smooth stretch, whose tangents meet too far above it
            self._probe(k, tolerance)


def _sags(left: list, middle: list, right: list) -> bool:
    """Whether the middle point lies on or below the line between the others."""
    rise, run = right[1] - left[1], right[0] - left[0]
    return (middle[1] - left[1]) * run <= rise * (middle[0] - left[0])
