"""Sample a period's price curve, and bound its profit from above between the samples."""

import bisect
from itertools import pairwise

import numpy as np

from bilevel.reduced.path import FEASIBLE
from bilevel.reduced.period import Answer, Period
from bilevel.solvers.status import Status, Unsolved

# What the path follower's residuals may do to a sample's power (p.u.) and price (price units).
ALLOWANCE = 1000 * FEASIBLE


class Side:
    """Drawing (sign 1) or supplying (sign −1), as the rate r = −sign·π earned on a size q ≥ 0.

    The market's cost is convex in the draw, so r never rises with q. A sample (q_i, r_i) on the
    central path is optimal to within g = μ·pairs, which gives, for any exact price at q > q_i,

        r ≤ r_i + g/(q − q_i).

    So sample i bounds the rate by r_i + g/η from q_i + η on, until the next sample takes over.
    """

    def __init__(self, period: Period, sign: int, reach: float, mu: float, power: float) -> None:
        self.period, self.sign, self.reach, self.mu = period, sign, reach, mu
        pairs = max(1, *(len(path.lagrangian.weights) for path in period.paths))
        gap, unit = period.weights.sum() * np.array(
            [1.01 * mu * pairs, period.paths[0].lagrangian.unit]
        )
        eta = np.sqrt(gap * power / unit)  # balances the two allowances
        self.lag, self.lift = eta + ALLOWANCE, gap / eta + ALLOWANCE * unit
        self.sizes: list[float] = []
        self.points: list[Answer] = []
        self._refused: set[float] = set()
        if not self.sample(-self.lag):
            raise Unsolved(Status.FAILED, "the price curve could not be sampled beside idle")
        for size in np.linspace(0, reach, 5)[1:]:
            self.sample(size - self.lag)

    def sample(self, size: float) -> bool:
        """A sample that fails is left out; the one before it still bounds that stretch."""
        if size in self._refused or size in self.sizes:
            return False
        place = bisect.bisect(self.sizes, size)
        near = self.points[max(0, place - 1)] if self.points else None
        point = self.period.at(np.array([self.sign * size]), self.mu, near)
        if point is None:
            self._refused.add(size)
            return False
        self.sizes.insert(place, size)
        self.points.insert(place, point)
        return True

    def _staircase(self) -> tuple[np.ndarray, np.ndarray]:
        """rates[i] bounds the rate from knots[i] on."""
        rates = -self.sign * np.array([point.price[0] for point in self.points]) + self.lift
        return np.r_[np.add(self.sizes, self.lag), np.inf], np.minimum.accumulate(rates)

    def steps(self, low: float, high: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The staircase on [low, high]: each step's start, end and height."""
        knots, rates = self._staircase()
        starts, ends = knots[:-1].clip(low, high), knots[1:].clip(low, high)
        inside = (ends > starts) | ((knots[:-1] <= low) & (low < knots[1:]))
        return starts[inside], ends[inside], rates[inside]

    def bound_at(self, size: float, tolerance: float) -> float:
        """The staircase's profit at a size, after halving that step until it is near the truth."""
        while True:
            knots, rates = self._staircase()
            k = max(0, int(np.searchsorted(knots, size - 1e-9)) - 1)
            drop = rates[k] - rates[k + 1] if k + 1 < len(rates) else np.inf
            start, end = knots[k], min(knots[k + 1], self.reach)
            tight = size * drop <= tolerance or end - start < self.lag / 4
            if tight or not self.sample((start + end) / 2 - self.lag):
                return size * rates[k]

    def envelope(self, low: float, high: float) -> np.ndarray:
        """The corners (q, profit) of the least concave function above the staircase's profit."""
        starts, ends, rates = self.steps(low, high)
        corners = sorted(zip(np.r_[starts, ends], np.r_[starts * rates, ends * rates]))
        hull: list[tuple[float, float]] = []
        for q, value in corners:
            while hull and (
                hull[-1][0] == q or (hull[1:] and _sags(hull[-2], hull[-1], (q, value)))
            ):
                hull.pop()
            hull.append((q, value))
        return np.array(hull)

    def tighten(self, low: float, high: float, slope: float, tolerance: float) -> None:
        """Halve every step that overstates max(profit − slope·q) on [low, high] by too much."""
        while True:
            starts, ends, rates = self.steps(low, high)
            at_start, at_end = starts * (rates - slope), ends * (rates - slope)
            loose = np.maximum(at_start, at_end) > at_start.max() + tolerance
            loose &= ends - starts > self.lag / 4
            if not sum(self.sample(q - self.lag) for q in (starts + ends)[loose] / 2):
                return


def _sags(left: tuple, middle: tuple, right: tuple) -> bool:
    rise, run = right[1] - left[1], right[0] - left[0]
    return (middle[1] - left[1]) * run <= rise * (middle[0] - left[0])


def trace(period: Period, u: np.ndarray, ends: np.ndarray) -> list[tuple[float, float]]:
    """(p, price) along a period's curve, at the first port, with its jumps resolved."""
    mu, curve = 1e-6, {}

    def add(p: float, near: Answer | None) -> Answer | None:
        if point := period.at(np.r_[p, u[1:]], mu, near):
            curve[p] = point
        return point

    scheduled = add(u[0], None)
    for end in ends:
        point = scheduled
        for p in np.linspace(u[0], end, 13)[1:]:
            if (point := add(p, point)) is None:
                break
    prices = [point.price[0] for point in curve.values()]
    for _ in range(5):
        for left, right in pairwise(sorted(curve)):
            if curve[right].price[0] - curve[left].price[0] > 0.1 * np.ptp(prices) + 1e-6:
                add((left + right) / 2, curve[left])
    return [(p, curve[p].price[0]) for p in sorted(curve)]
