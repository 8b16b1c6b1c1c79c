"""A period's markets, all cleared at one draw, as the one smooth function that a leader sees."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from bilevel.reduced.path import CentralPath, Guess, Point
from bilevel.runtime.cores import in_threads

ACROSS = 1e-4  # the least μ with which to cross a cliff; with less, Newton's method can crawl


@dataclass(frozen=True, eq=False)
class PeriodPoint:
    """The markets' points at a draw. Money is expected dollars over the whole period."""

    points: Sequence[Point]
    weights: np.ndarray

    def _total(self, name: str) -> Any:
        return sum(w * getattr(point, name) for w, point in zip(self.weights, self.points))

    @property
    def u(self) -> np.ndarray:
        return self.points[0].u

    @property
    def mu(self) -> float:
        return self.points[0].mu

    @cached_property
    def price(self) -> np.ndarray:
        return self._total("price")

    @property
    def slope(self) -> np.ndarray:
        return self._total("slope")

    @cached_property
    def revenue(self) -> float:
        return float(-self.price @ self.u)

    @cached_property
    def gradient(self) -> np.ndarray:
        return self._total("gradient")

    @cached_property
    def hessian(self) -> np.ndarray:
        return self._total("hessian")

    @cached_property
    def metric(self) -> np.ndarray:
        """A cliff of any market is one of the period, however unlikely that market is."""
        return np.sum([point.metric for point in self.points], axis=0)

    @property
    def clearance(self) -> float:
        return min(point.clearance for point in self.points)

    @property
    def rates(self) -> np.ndarray:
        """Those of every market's limits."""
        return np.concatenate([point.rates for point in self.points])

    def priced_as(self, other: "PeriodPoint") -> bool:
        """Whether both have the same prices, as one solution of the markets would."""
        return bool(np.abs(self.price - other.price).max() <= 1e-4 * np.abs(self.price).max())


@dataclass(frozen=True, eq=False)
class Period:
    paths: Sequence[CentralPath]
    weights: np.ndarray
    rows: Sequence[np.ndarray]  # by market: the equalities that the leader draws from
    guesses: Sequence[Guess | None]  # by market: another solver's v, to start from
    latest: list[PeriodPoint] = field(default_factory=list, kw_only=True)  # samples, likewise

    def at(self, u: np.ndarray, mu: float, near: PeriodPoint | None = None) -> PeriodPoint | None:
        """The markets' solutions that follow on from `near`, or None if one cannot take u."""
        starts, points = near.points if near else self.guesses, {}
        for path, rows, start in zip(self.paths, self.rows, starts):
            if path not in points:
                if (point := path.solve(rows, u, mu, start)) is None:
                    return None
                points[path] = point
        return PeriodPoint([points[path] for path in self.paths], self.weights)

    def sample(self, u: np.ndarray, mu: float, near: PeriodPoint | None) -> PeriodPoint | None:
        """The point at which the markets really clear, or None if they cannot take u."""
        crossing = near is None or (near.rates @ (u - near.u)).max(initial=0.0) > 0.9
        across = self.at(u, max(mu, ACROSS), near) if crossing else None
        if crossing and not across:
            return None if near else self.at(u, 100 * mu)
        # Rounding can keep a market with very short lines from so small a μ.
        return self.at(u, mu, across or near) or self.at(u, 100 * mu, across or near)

    def cost(self, point: PeriodPoint) -> float:
        """The markets' expected cost, whose slopes are the prices."""
        costs = [path.lagrangian.cost(each.v) for path, each in zip(self.paths, point.points)]
        return float(self.weights @ costs)

    def bending(self, point: PeriodPoint, directions: np.ndarray) -> np.ndarray:
        """By limit: the matrix B with which a step d along the directions uses dᵀBd more of it.

        A line's limit is a circle, of which the rates see only a tangent.
        """
        own = zip(self.paths, point.points)
        return np.concatenate([path.bending(each, directions) for path, each in own])

    @property
    def steps(self) -> int:
        """The Newton steps that its markets have taken."""
        return sum(path.steps for path in set(self.paths))

    @property
    def several(self) -> bool:
        """Whether its markets were seen to have several solutions."""
        return False

    def afresh(self, u: np.ndarray, mu: float) -> PeriodPoint | None:
        """A solution at u that need follow on from no other. Convex markets have only the one."""
        return None


def points_at(
    periods: Sequence[Period],
    u: np.ndarray,
    mus: np.ndarray,
    near: Sequence[PeriodPoint | None],
    shapes: np.ndarray | None = None,
    threads: int = 1,
) -> list[PeriodPoint | None]:
    """Each period's point at its draw. Equal periods are solved once for equal draws.

    With `shapes`, a point stands in for any draw that differs from its own by ‖shape·d‖ ≤ 1.
    """
    found: list[PeriodPoint | None] = [None] * len(periods)
    equal: dict[Period, list[int]] = defaultdict(list)
    for t, period in enumerate(periods):
        equal[period].append(t)

    def serves(point: PeriodPoint | None, t: int) -> bool:
        if point is None or point.mu != mus[t]:
            return False
        d = u[t] - point.u
        return not d.any() if shapes is None else bool(np.linalg.norm(shapes[t] @ d) <= 1)

    def solve(period: Period) -> None:
        latest = None
        for t in equal[period]:
            known = next((each for each in (near[t], latest) if serves(each, t)), None)
            found[t] = latest = known or period.at(u[t], mus[t], near[t])

    in_threads(solve, list(equal), threads)
    return found
