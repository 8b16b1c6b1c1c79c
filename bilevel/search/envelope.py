"""An upper envelope of one period's revenue, which samples of its prices bring down.

Its coordinates are draws as shares of their ports' ratings, and its money is expected dollars over
the whole period. So a price there is the dollars that a whole rating costs.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bilevel.leaders.leader import Leader
from bilevel.reduced.period import Period, PeriodPoint
from bilevel.search.budget import Budget

MU = 1e-9  # of samples: with more, the price a kW from a cliff has a slope that is not the market's
FINEST = 1e-6  # of a rating: no two samples are nearer, and a jump within twice that is vertical
STARTS = 2e7  # floats kept for later samples to start from; without a cap a year fills the memory


@dataclass(frozen=True, eq=False)
class Axes:
    """The directions of one search. Each moves a group of ports, in proportion to their ratings."""

    leader: Leader
    groups: list[list[int]]

    @cached_property
    def members(self) -> np.ndarray:
        """By port and axis: whether the axis moves it."""
        ports = range(len(self.leader.ratings))
        return np.array([[port in group for group in self.groups] for port in ports])

    @property
    def held(self) -> np.ndarray:
        """By port: whether no axis moves it."""
        return self.members.sum(axis=1) == 0

    @cached_property
    def directions(self) -> np.ndarray:
        """The matrix that turns coordinates into draws."""
        return self.members * self.leader.ratings[:, None]

    @cached_property
    def coordinates(self) -> np.ndarray:
        """The matrix that turns draws into coordinates."""
        return (self.members / self.directions.sum(axis=0)).T

    @cached_property
    def box(self) -> np.ndarray:
        """The least and the most of each coordinate. It holds idling, and is never flat."""
        low, high = (self.coordinates @ self.leader.ranges).T
        return np.array([low.clip(max=0), high.clip(FINEST)])


class Pick(NamedTuple):
    """The point that the master problem has picked under one envelope."""

    draw: np.ndarray
    revenue: float
    worth: np.ndarray  # what one more unit of each coordinate is worth to the plan
    corners: np.ndarray  # those that it is a mix of
    weights: np.ndarray


class Envelope(ABC):
    """A period's samples along some axes, which pass through the draws `held`."""

    def __init__(
        self, period: Period, axes: Axes, held: np.ndarray, budget: Budget, mu: float = MU
    ) -> None:
        self.period, self.axes, self.held, self.budget, self.mu = period, axes, held, budget, mu
        per_unit = period.weights.sum() * period.paths[0].lagrangian.unit
        self.typical_price = per_unit * axes.directions.sum(axis=0).max()
        self.revenues: dict[tuple, float] = {}  # at each draw tried; −∞ if it did not clear

    @abstractmethod
    def outline(self) -> tuple[np.ndarray, np.ndarray]:
        """Its corners, as rows (draw…, revenue, …), and by branch and corner, the side it is on.

        The revenue lies under the convex hull of some corners that no branch parts.
        """

    @abstractmethod
    def survey(self) -> bool:
        """Take the samples without which it would be no bound. False if there is none at all."""

    @abstractmethod
    def assured(self, pick: Pick) -> tuple[np.ndarray, float]:
        """A draw at or near a pick, on the safe side of any cliff, and the least it is worth."""

    @abstractmethod
    def refine(self, pick: Pick, tolerance: float) -> None:
        """Sample and branch until the envelope near a pick is right to within so many dollars."""

    @abstractmethod
    def _add(self, draw: np.ndarray, point: PeriodPoint | None) -> None:
        """Take in a new sample, or a draw that did not clear."""

    @property
    @abstractmethod
    def knowledge(self) -> int:
        """A count that grows whenever the envelope is refined."""

    def sample(self, draw: np.ndarray) -> float:
        """The revenue at a draw, or −∞ if the markets cannot take it."""
        if (key := tuple(draw.tolist())) not in self.revenues:
            point = self._point(draw)
            self.revenues[key] = point.revenue if point else -np.inf
            self._add(draw, point)
        return self.revenues[key]

    def _point(self, draw: np.ndarray) -> PeriodPoint | None:
        """The markets' solutions at a draw, from the nearest of the latest samples."""
        u, budget, steps = self.held + self.axes.directions @ draw, self.budget, self.period.steps
        latest = self.period.latest
        near = (
            latest[np.abs([each.u for each in latest] - u).sum(axis=1).argmin()] if latest else None
        )
        point = self.period.sample(u, self.mu, near)
        budget.used += self.period.steps - steps
        if point:
            kept = max(1, int(STARTS / budget.rows / budget.markets))
            latest[:] = [*latest, point][-kept:]
        return point


def envelopes_of(
    kind: type, periods: Sequence[Period], axes: Axes, u: np.ndarray, budget: Budget, mu: float = MU
) -> list:
    """Each period's envelope, along axes through its draws in u. Equal periods share one."""
    held = axes.leader.tidy(u - u @ axes.coordinates.T @ axes.directions.T)
    keys = [(period, own.round(7).tobytes()) for period, own in zip(periods, held)]
    distinct = {
        key: kind(key[0], axes, own, budget, mu) for key, own in dict(zip(keys, held)).items()
    }
    return [distinct[key] for key in keys]
