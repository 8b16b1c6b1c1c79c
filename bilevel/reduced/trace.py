"""A period's price curve, point by point, for a figure."""

from itertools import pairwise

import numpy as np

from bilevel.reduced.period import Period, PeriodPoint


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
