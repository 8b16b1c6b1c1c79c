"""The cells into which samples part a period's draws, and the most revenue at their corners.

The market's cost is convex in the draws, or nearly so, and the prices are its slopes. So a sample
gives a plane under the cost, and has a cell in which its plane is the highest. Cliffs lie between
cells. Within a cell the revenue is concave, and so lies under its tangent at the sample.

That needs the planes to miss no cliff. One that they miss raises the cost at some cell's corner, so
a cell is open until the market is known at each of its corners. An open cell has a looser bound,
which convexity alone gives: the revenue is at most what the draw saves the market.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import HalfspaceIntersection

from bilevel.search.envelope import FINEST


class Sample(NamedTuple):
    """The market at one draw or, with arrays, at several, with its derivatives there."""

    draw: np.ndarray
    cost: Any
    price: np.ndarray
    slope: np.ndarray
    revenue: Any
    gradient: np.ndarray
    # Its binding set holds for a step d as long as limits·d + dᵀ·bending·d ≤ 1.
    limits: np.ndarray
    bending: np.ndarray

    @classmethod
    def stacked(cls, samples: list["Sample"]) -> "Sample":
        count, axes = max(len(each.limits) for each in samples), len(samples[0].draw)
        limits, bending = (
            np.zeros((len(samples), count, axes)),
            np.zeros((len(samples), count, axes, axes)),
        )
        for k, sample in enumerate(samples):
            limits[k, : len(sample.limits)], bending[k, : len(sample.limits)] = sample[-2:]
        return cls._make([*map(np.array, list(zip(*samples))[:-2]), limits, bending])

    def take(self, rows: Any) -> "Sample":
        return Sample(*(each[rows] for each in self))

    def reach(self, draws: np.ndarray) -> np.ndarray:
        """The multiple of the way to these draws for which its binding set holds, up to 2."""
        step = draws - self.draw
        linear = _times(self.limits, step)
        square = np.einsum("...kij,...i,...j->...k", self.bending, step, step).clip(0)
        return 2 / np.max(linear + np.sqrt(linear**2 + 4 * square), axis=-1, initial=1.0)

    def price_at(self, draws: np.ndarray) -> np.ndarray:
        return self.price + _times(self.slope, draws - self.draw)

    def cost_at(self, draws: np.ndarray) -> np.ndarray:
        return self.cost + dot((self.price + self.price_at(draws)) / 2, draws - self.draw)

    def revenue_at(self, draws: np.ndarray, least_curvature: float = -np.inf) -> np.ndarray:
        """The revenue to second order. With a least curvature of 0, it is the tangent or more."""
        step = draws - self.draw
        curvature = -dot(step, _times(self.slope, step))
        return self.revenue + dot(self.gradient, step) + curvature.clip(least_curvature)

    def jumps_to(self, other: "Sample", draws: np.ndarray, noise: float) -> np.ndarray:
        """Whether the two foresee prices at these draws that are too far apart for one surface."""
        step = other.draw - self.draw
        by_slopes = [np.abs(_times(each.slope, step)).sum(axis=-1) for each in (self, other)]
        apart = np.abs(self.price_at(draws) - other.price_at(draws)).sum(axis=-1)
        return apart > np.minimum(*by_slopes) / 2 + noise


class _Corners(NamedTuple):
    """A row for each corner of each cell."""

    draw: np.ndarray
    own: Sample  # the cell's
    reach: np.ndarray  # of that sample, towards the corner
    around: np.ndarray  # the rows of the cells that meet there
    cliffs: np.ndarray  # whether one lies between this cell and each of those

    def revenue(self) -> np.ndarray:
        """The most revenue. Where no cliff parts two cells, either one's sample may tell it."""
        draw, own, reach, around, cliffs = self
        tangent, flat = own.revenue_at(draw, 0), own.revenue - dot(own.price, draw - own.draw)
        told = np.where(cliffs, -np.inf, own.revenue_at(draw)[around]).max(axis=1)
        # Beyond its binding set, a sample's slope is not trusted to make the price better.
        trusted = np.where(reach >= 1, tangent, np.minimum(tangent, flat))
        return np.minimum(np.maximum(tangent, told), np.maximum(flat, trusted[around].max(axis=1)))

    def at_cliffs(self, box: np.ndarray, noise: float) -> np.ndarray:
        """The draws moved out to their cliffs, which planes misplace by the cost's curvature."""
        draw, own, reach, around, cliffs = self
        cost = own.cost_at(draw)
        lead = (cost[:, None] - cost[around]).clip(0) * cliffs
        across = own.price[around[range(len(draw)), lead.argmax(axis=1)]] - own.price
        across *= np.where(across > 0, box[1] - draw, draw - box[0]) > 100 * FINEST
        step = across * (lead.max(axis=1) / dot(across, across).clip(noise**2))[:, None]
        unused = (1 - _times(own.limits, draw - own.draw)).clip(FINEST)
        room = (unused / _times(own.limits, step).clip(FINEST)).min(axis=1, initial=1.0)
        return (draw + step * ((reach >= 1) * room)[:, None]).clip(*box)


class Cells:
    """The cells of some samples, the first of them idle. Arrays have a row for each cell's corner.

    A wall (a, b) keeps the draws to a·draw + b ≤ 0, and `inside` lies within all of them.
    """

    def __init__(
        self, samples: list[Sample], walls: np.ndarray, inside: np.ndarray, noise: float
    ) -> None:
        self.samples, self._noise, self._axes = Sample.stacked(samples), noise, len(inside)
        self._parabola = self._convexifying()
        vertices, meeting = self._vertices(walls, inside)
        at, place = np.nonzero(meeting >= 0)
        self.cell, self.vertex, draw = meeting[at, place], meeting[at], vertices[at]
        own = self.samples.take(self.cell)
        # By corner: the corners of all the cells that meet there. Its own stands in for a wall.
        rows = np.zeros(meeting.shape, int)
        rows[at, place] = np.arange(len(at))
        around = np.where(self.vertex >= 0, rows[at], np.arange(len(at))[:, None])
        plain = own._replace(limits=own.draw, bending=own.draw)  # the limits are bulky
        mine, others = plain.take(np.s_[:, None]), plain.take(around)
        cliffs = mine.jumps_to(others, draw[:, None], noise)
        corners = _Corners(draw, own, own.reach(draw), around, cliffs)

        foreseen = (corners.reach >= 1)[around].any(axis=1)
        extrapolated = (self.vertex >= 0).sum(axis=1) == 1
        at_edge = self.vertex.min(axis=1) < -2 * self._axes
        self.unknown = (extrapolated | cliffs.any(axis=1)) & ~foreseen & ~at_edge
        self.safe = own.draw + 0.999 * corners.reach.clip(max=1)[:, None] * (draw - own.draw)
        self.sure = own.revenue_at(self.safe)

        box = np.array([walls[: self._axes, -1], -walls[self._axes : 2 * self._axes, -1]])
        self.draw = corners.at_cliffs(box, noise)
        self._saving = self._saved(own, self.draw)
        moved = corners.revenue() + own.revenue_at(self.draw, 0) - own.revenue_at(draw, 0)
        self._tight = np.minimum(moved, self._saving)

    @property
    def revenue(self) -> np.ndarray:
        """The most that it can be at each corner."""
        return np.where(np.isin(self.cell, self.cell[self.unknown]), self._saving, self._tight)

    def looseness(self, cell: int, draw: np.ndarray) -> float:
        """How much lower a cell's bound would be at a draw, if the cell were not open."""
        own, is_open = self.samples.take(cell), self.unknown[self.cell == cell].any()
        return float(self._saved(own, draw) - own.revenue_at(draw, 0)) if is_open else 0.0

    def _convexifying(self) -> float:
        """The multiple of ‖draw‖² that makes the samples' costs convex, if they are not."""
        samples = self.samples
        steps = samples.draw[:, None] - samples.draw
        excess = (
            samples.cost + dot(samples.price, steps) - samples.cost[:, None] - self._noise / 100
        )
        between = np.max(excess / dot(steps, steps).clip(FINEST**2))
        at_idle = -np.linalg.eigvalsh(samples.slope[0]).min() / 2
        return 2 * max(0, between, at_idle) + self._noise

    def _saved(self, own: Sample, draws: np.ndarray) -> np.ndarray:
        """The most revenue at these draws that convexity allows, by these samples' planes."""
        idle, step = self.samples.take(0), draws - own.draw
        allowance = self._parabola * (dot(step, step) + dot(draws, draws))
        return idle.revenue + idle.cost - own.cost - dot(own.price, step) + allowance

    def _vertices(self, walls: np.ndarray, inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The draws at the vertices, and the planes that meet at each. Walls count down from −1."""
        draws, costs = self.samples.draw, self.samples.cost
        slopes = self.samples.price + 2 * self._parabola * draws
        planes = np.c_[slopes, costs + dot(self._parabola * draws - slopes, draws)]
        planes -= planes[0]
        planes /= np.abs(planes).sum(axis=1).max().clip(self._noise)  # all now lie within ±1
        # The points (draw, height) above all planes, within the walls and under a lid.
        sides = np.insert(walls[::-1], -1, 0, axis=1), np.insert(planes, -1, -1, axis=1)
        halfspaces = np.vstack([*sides, np.r_[0 * inside, 1, -3]])
        solid = HalfspaceIntersection(halfspaces, np.r_[inside, 2], qhull_options="QJ")
        meeting = np.sort(solid.dual_facets) - len(walls)
        under_lid = meeting[:, -1] < len(planes)
        return solid.intersections[under_lid, :-1], meeting[under_lid]


def dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.sum(left * right, axis=-1)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]
