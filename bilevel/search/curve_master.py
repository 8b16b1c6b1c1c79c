"""The master problem for bid curves, in which only the price may tell the scenarios apart.

It picks a point on each scenario's price curve. Those of one period must lie on one falling curve:
of any two, the one that draws more has the lower price. Those rows are added as picks break them.
"""

from collections import Counter
from dataclasses import dataclass, field
from itertools import combinations, permutations

import numpy as np
from scipy import sparse

from bilevel.leaders.leader import Leader
from bilevel.problem.problem import Solution
from bilevel.search.envelope import FINEST
from bilevel.search.master import Candidate, Choice, Master
from bilevel.search.price_curve import APART, Crossing, PriceCurve
from bilevel.solvers.highs import Mip


@dataclass
class Order:
    """The rows that keep the scenarios in order. A pair is two scenarios in one period."""

    ranked: set[int] = field(default_factory=set)  # periods in which only a cheaper one draws more
    priced: set[tuple] = field(default_factory=set)  # pairs that do so only at a lower price
    flat: set[int] = field(default_factory=set)  # periods in which all draw the same


class CurveMaster(Master):
    """The master problem of a leader with one port, on a day whose scenarios follow one another.

    `windows` has the least and the most draw to consider on each curve, for a local search.
    """

    envelopes: list[PriceCurve]
    # Branching alone is slow to find picks that are in order, and this halves the time.
    settings = Master.settings | {"mip_heuristic_run_rens": True}

    def __init__(
        self,
        leader: Leader,
        curves: list[PriceCurve],
        order: Order,
        windows: np.ndarray | None = None,
    ) -> None:
        super().__init__(leader, curves)
        self.order, self._windows, self._faults = order, windows, Counter[tuple]()
        for curve, window in zip(curves, () if windows is None else windows):
            curve.cut_around(*window)
        self.scenarios = np.arange(len(curves)).reshape(-1, leader.horizon.periods_a_day).T.tolist()

    def _outline(self, t: int) -> tuple[np.ndarray, np.ndarray]:
        """A curve's outline, less the pieces that lie outside its window."""
        corners, sides = self.envelopes[t].outline()
        if self._windows is None:
            return corners, sides
        (low, high), piece_of = self._windows[t], sides.sum(axis=0)
        first, last = (
            piece_of[corners[:, 0] >= low].min(initial=len(sides)),
            piece_of[corners[:, 0] <= high].max(initial=0),
        )
        kept = (min(first, last) <= piece_of) & (piece_of <= max(first, last))
        return corners[kept], sides[first:last, kept]

    def _couple(
        self, mip: Mip, by_period: sparse.csr_array, weights: np.ndarray, corners: np.ndarray
    ) -> None:
        """A binary variable lets one of a pair draw more than the other, at a lower price."""
        prices = np.nan_to_num(corners[:, 2])
        low, high = (x.reduceat(prices, by_period.indptr[:-1]) for x in (np.minimum, np.maximum))
        never, priced, spreads = [], [], []
        for period in sorted(self.order.ranked | self.order.flat):
            cheaper = {
                pair: self._is_cheaper(*pair) for pair in permutations(self.scenarios[period], 2)
            }
            for a, b in cheaper:
                pair = min(a, b), max(a, b)
                if period in self.order.flat or self._tied(pair) or cheaper[b, a] > cheaper[a, b]:
                    never.append((a, b))
                elif pair in self.order.priced:
                    priced.append((a, b))
                    # One that is never the dearer needs no room for that, even at equal draws.
                    spreads.append(0 if cheaper[a, b] > cheaper[b, a] else max(0, high[a] - low[b]))

        draw, price = mip.variables(len(low), -1, 1), mip.variables(len(low), low, high)
        mip.require(0, 0, (by_period * corners[:, 0], weights), (-1, draw))
        mip.require(0, 0, (by_period * prices, weights), (-1, price))
        first, second = np.array(never, int).reshape(-1, 2).T
        mip.require(-np.inf, 0, (1, draw[first]), (-1, draw[second]))
        first, second = np.array(priced, int).reshape(-1, 2).T
        draws_more, room = mip.binaries(len(priced)), np.array(spreads) + APART / 100
        mip.require(-np.inf, 0, (1, draw[first]), (-1, draw[second]), (-2, draws_more))
        mip.require(
            -np.inf, room, (1, price[first]), (-1, price[second]), (room + APART, draws_more)
        )

    def _tied(self, pair: tuple) -> bool:
        """Whether a pair must draw the same. A local search soon gives up on telling it apart."""
        return self._faults[pair] > (2 if pair in self.order.priced else 0)

    def _is_cheaper(self, first: int, second: int) -> bool:
        """Whether samples show the first scenario at a lower price with no smaller a draw."""
        (draws, prices), (other_draws, other_prices) = (
            self.envelopes[t].sampled for t in (first, second)
        )
        lower = prices[:, None] < other_prices - APART / 100
        return bool(np.any(lower & (draws[:, None] >= other_draws)))

    def crossings(self, choice: Choice) -> list[Crossing]:
        return [curve.crossing(pick) for curve, pick in zip(self.envelopes, choice.picks)]

    def _disorder(self, found: list[Crossing]) -> list[tuple[int, int, int]]:
        """Each period and pair whose draws differ, while their prices do not the other way."""
        return [
            (period, a, b)
            for period, scenarios in enumerate(self.scenarios)
            for a, b in combinations(scenarios, 2)
            if abs(more := found[a].draw - found[b].draw) > 10 * FINEST
            and np.sign(more) * (found[b].price - found[a].price) < APART / 2
        ]

    def tighten(self, choice: Choice, tolerance: float) -> bool:
        ranked, disorder = set(self.order.ranked), self._disorder(self.crossings(choice))
        before = self._rows()
        for period, a, b in disorder:
            if period in ranked and self._windows is not None:
                self._faults[a, b] += 1
            elif period in ranked:
                self.order.priced.add((a, b))
                self.envelopes[a].ordered = self.envelopes[b].ordered = True
            else:
                self.order.ranked.add(period)
                for t in self.scenarios[period]:
                    self.envelopes[t].sample_evenly(5)
        return super().tighten(choice, tolerance) or self._rows() > before

    def _rows(self) -> int:
        return len(self.order.ranked) + len(self.order.priced) + self._faults.total()

    def candidate(self, choice: Choice) -> Candidate:
        found = self.crossings(choice)
        draws, prices, _, _, doubts, *_ = np.transpose(found)
        moved = np.abs(draws - [pick.draw[0] for pick in choice.picks])
        revenues = -draws * prices - np.abs(draws) * doubts - moved * (np.abs(prices) + 1)
        revenues *= [curve.typical_price for curve in self.envelopes]
        usable = choice.plan.clash is None and not self._disorder(found)
        profit = revenues.sum() - choice.plan.cost if usable else -np.inf
        return Candidate(choice.plan, revenues, profit, found)

    def profit(self, solution: Solution) -> float:
        return solution.profit  # which is what the market has paid its curves
