"""An envelope whose corners have a price too, so that a bid curve can be laid through them."""

from typing import NamedTuple

import numpy as np

from bilevel.search.curve import Curve, Stretches
from bilevel.search.envelope import FINEST, Pick

APART = 1e-4  # of a typical price: the margin of a step from the prices on either side of it


class Crossing(NamedTuple):
    """Where a bid may cross a price curve. Prices are multiples of a typical one."""

    draw: float
    price: float
    low: float  # on a cliff's face, the prices at its foot and at its top
    high: float
    doubt: float  # by how much the price may be worse
    stretch: int
    edge: float  # the nearest draw, further from idle, beyond which the price may jump


class PriceCurve(Curve):
    """A curve with its cliffs' faces, on which the draw is fixed and a bid sets the price."""

    _finest = FINEST / 10  # samples must be able to close in on a face from both sides
    ordered = False  # whether the master problem compares its price with another scenario's

    _faces_found = False

    @property
    def sampled(self) -> tuple[np.ndarray, np.ndarray]:
        """Its samples' draws and prices."""
        draws, prices, *_ = np.transpose(self.samples)
        return draws, prices / self.typical_price

    def _band(self, stretches: Stretches, draws: np.ndarray) -> np.ndarray:
        """By stretch: the best price at its draw, and the worst."""
        best = (stretches.price + stretches.slope * (draws - stretches.inner)) / self.typical_price
        # Beyond the last draw that clears, no price is of use.
        doubt = np.where(np.isinf(stretches.doubt), 0, stretches.doubt) / self.typical_price
        return np.array([best, best + np.sign(stretches.outer - stretches.inner) * doubt])

    def outline(self) -> tuple[np.ndarray, np.ndarray]:
        if not self.ordered:
            corners, sides = super().outline()
            return np.c_[corners, np.full(len(corners), np.nan)], sides
        draws, revenues = self._stretch_corners.T
        prices = self._band(self.stretches, draws)
        revenues = revenues - (prices - prices[0]) * draws * self.typical_price
        piece_of = self._piece_of
        table = np.reshape(np.broadcast_arrays(draws, revenues, prices, piece_of), (4, -1)).T
        table = table[np.unique(table.round(8), axis=0, return_index=True)[1]]
        return table[:, :3], table[:, 3] > np.arange(piece_of.max())[:, None]

    def _price_of(self, pick: Pick) -> float:
        """A pick's price. One that nothing has ordered is the best that its draw can have."""
        if np.isnan(price := pick.weights @ pick.corners[:, 2]):
            return self._band(self.stretches, pick.draw)[0, self._stretch_at(pick.draw[0])]
        return price

    def survey(self) -> bool:
        # Once its price counts, each cliff's face is a piece, unless samples are too dear for that.
        while self.samples and self.ordered and not self.period.several and not self._faces_found:
            self._faces_found = not self._find_face(self.low, self.high, 100 * APART)
        return super().survey()

    def _find_face(self, low: float, high: float, least: float) -> bool:
        """Cut on both sides of the largest new jump between two draws. False if there is none."""
        while not self.budget.limit:
            left, right = np.sort(self.stretches[:2], axis=0)
            doubt = np.nan_to_num(self.stretches.doubt / self.typical_price, posinf=0)
            doubt[(right <= low) | (high <= left)] = 0
            doubt[
                np.isin(left, self.cuts) & np.isin(right, self.cuts) & (right - left <= 2 * FINEST)
            ] = 0
            if doubt[k := int(doubt.argmax())] <= least:
                return False
            if right[k] - left[k] <= 2 * FINEST or not self._probe(
                k, 2 * FINEST * self.typical_price
            ):
                before = len(self.cuts)
                self._cut_at(left[k], right[k])
                return len(self.cuts) > before
        return False

    def cut_around(self, low: float, high: float) -> None:
        """Cut at the nearest samples beyond two draws."""
        draws = self.sampled[0]
        self._cut_at(*draws[draws <= low][-1:], *draws[draws >= high][:1])

    def _cut_at(self, *draws: float) -> None:
        self.cut_only_at([*self.cuts, *draws])

    def cut_only_at(self, draws: list[float]) -> None:
        self.cuts = sorted({*map(float, draws)} - {self.low, self.high})
        self._forget()

    def crossing(self, pick: Pick) -> Crossing:
        """The point of the sampled curve that is nearest to a pick."""
        (draw,), wanted = pick.draw, self._price_of(pick)
        ends = np.sort(self.stretches[:2], axis=0)
        draws = np.clip(draw, *ends)
        low, high = np.sort(self._band(self.stretches, draws), axis=0)
        prices = np.clip(wanted, low, high)
        k = int(np.argmin(np.abs(draws - draw) + FINEST / APART * np.abs(prices - wanted)))
        if ends[1, k] - ends[0, k] <= 2 * FINEST:
            return Crossing(draws[k], prices[k], low[k], high[k], 0.0, k, draws[k])
        price = prices[k]
        return Crossing(draws[k], price, price, price, high[k] - low[k], k, self._edge(draws[k]))

    def _edge(self, draw: float) -> float:
        """The draw, from this one outwards, up to which the price is known not to jump."""
        side, (left, right) = np.sign(draw) or 1, self._ends
        inner, outer = side * self.stretches.inner, side * self.stretches.outer
        foreseen = side * (left.above if side > 0 else right.below)
        jumps = (self.stretches.doubt > 10 * APART * self.typical_price) & (outer > side * draw)
        sure = (inner + np.minimum(foreseen, outer).clip(inner)) / 2
        return side * max(abs(draw), sure[jumps].min(initial=np.inf))

    def refine(self, pick: Pick, tolerance: float) -> None:
        super().refine(pick, tolerance)
        finest = min(tolerance / self.typical_price, APART / 10 if self.ordered else np.inf)
        while not self.budget.limit and (found := self.crossing(pick)).doubt > finest:
            if not self._probe(found.stretch, 2 * FINEST * self.typical_price):
                break
        draws, found = pick.corners[:, 0], self.crossing(pick)
        off = abs(found.price - self._price_of(pick)) if self.ordered else 0.0
        # A pick off the curve is a mix of corners between which the curve jumps, or else bends.
        if off > APART / 10 and not self._find_face(draws.min(), draws.max(), 10 * off):
            k = self.crossing(pick).stretch
            self._cut_at(self.stretches.inner[k], self.stretches.outer[k])
