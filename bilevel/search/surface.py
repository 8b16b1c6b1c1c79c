"""The upper envelope of a period's revenue over two or three axes: where its cells are sampled."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bilevel.reduced.period import PeriodPoint
from bilevel.search.cells import Cells, Sample, dot
from bilevel.search.envelope import FINEST, Envelope, Pick
from bilevel.solvers.highs import Mip

NEAR = 1e-4  # of a rating: how far samples keep from cliffs, and are believed beyond their limits


class Surface(Envelope):
    """A period's cells, as far as they are sampled."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        low, high = self.axes.box
        eye = np.eye(len(low))
        self._walls, self._inside = np.r_[np.c_[-eye, low], np.c_[eye, -high]], (low + high) / 2
        self._samples: dict[tuple, Sample] = {}  # by draw
        self._planes: list[Sample] = []  # those that have a cell
        self._checked: set[tuple] = set()  # vertices at which the market was sampled
        # Two cells, and `price` or `draw`: each other cell sides with the one that is nearer in it.
        self._branches: list[tuple[int, int, str]] = []
        self._noise = 1e-6 * self.typical_price

    def _add(self, draw: np.ndarray, point: PeriodPoint | None) -> None:
        if point:
            D = self.axes.directions
            rates, bending = point.rates @ D, self.period.bending(point, D)
            limits = rates / (1 + NEAR * np.abs(rates).sum(axis=1, keepdims=True))
            within = 2 * np.abs(limits).sum(axis=1) + 4 * np.abs(bending).sum(axis=(1, 2)) > 1
            self._samples[tuple(draw.tolist())] = Sample(
                draw,
                self.period.cost(point),
                point.price @ D,
                D.T @ point.slope @ D,
                point.revenue,
                point.gradient @ D,
                limits[within],
                bending[within],
            )

    def survey(self) -> bool:
        if not self._planes:
            for sample in self._samples.values():
                self._add_plane(sample)
        return bool(self._planes)

    def _add_plane(self, sample: Sample) -> None:
        if not any(sample is each for each in self._planes):
            self._planes.append(sample)
            vars(self).pop("cells", None)

    @cached_property
    def cells(self) -> Cells:
        cells = Cells(self._planes, self._walls, self._inside, self._noise)
        self.budget.spend(len(cells.cell) / 20)
        for k in np.flatnonzero(cells.unknown):
            cells.unknown[k] = tuple(cells.vertex[k]) not in self._checked
        return cells

    @property
    def _sides(self) -> np.ndarray:
        """By branch and cell: whether it is nearer to the branch's first cell than its second."""
        sides = np.zeros((len(self._branches), len(self._planes)), bool)
        for side, (first, second, measure) in zip(sides, self._branches):
            own = getattr(self.cells.samples, measure)
            side[:] = (own - (own[first] + own[second]) / 2) @ (own[first] - own[second]) > 0
        return sides

    def outline(self) -> tuple[np.ndarray, np.ndarray]:
        cells, sides = self.cells, self._sides[:, self.cells.cell]
        # Of several corners at one draw in one piece, only the highest matters.
        order = np.argsort(-cells.revenue)
        places = np.c_[cells.draw.round(6), sides.T][order]
        kept = order[np.unique(places, axis=0, return_index=True)[1]]
        return np.c_[cells.draw, cells.revenue, cells.cell][kept], sides[:, kept]

    @property
    def knowledge(self) -> int:
        return sum(map(len, (self._planes, self._walls, self._checked, self._branches)))

    def assured(self, pick: Pick) -> tuple[np.ndarray, float]:
        samples = self.cells.samples
        steps = pick.draw - samples.draw
        reach = samples.reach(pick.draw + 2 * NEAR * np.sign(steps)).clip(max=1)
        short_of_cliff = 1 - 2 * NEAR / np.abs(steps).max(axis=1).clip(2 * NEAR)
        draws = samples.draw + (np.where(reach < 1, short_of_cliff, 1) * reach)[:, None] * steps
        moved = dot(np.abs(pick.draw - draws), np.abs(samples.price) + self.typical_price)
        revenues = samples.revenue_at(draws).clip(max=pick.revenue) - moved
        return draws[revenues.argmax()], revenues.max()

    def refine(self, pick: Pick, tolerance: float) -> None:
        mixed, before = pick.corners[:, -1].astype(int), self.knowledge
        self._branch(pick, mixed, tolerance)
        for cell in mixed.tolist():
            while self._close(cell, pick.draw, pick.worth, tolerance):
                pass
        if self.knowledge == before and pick.revenue - self.assured(pick)[1] > tolerance:
            own = self.cells.samples.take(mixed)
            holding = mixed[np.argmax(own.cost + dot(own.price, pick.draw - own.draw))]
            self._probe(pick.draw, holding, tolerance)
            for (*draw, revenue, cell), weight in zip(pick.corners, pick.weights):
                if pick.revenue - self.assured(pick)[1] > tolerance:
                    self._probe(np.array(draw), int(cell), tolerance / weight, revenue)
            if self.knowledge == before:  # the market has a dent between corners that are right
                apart = np.linalg.norm(own.draw[:, None] - own.draw, axis=2)
                self._part(mixed, apart * np.outer(pick.weights, pick.weights), "draw")
        heaviest = mixed[pick.weights.argmax()]
        while (k := self._loosest(heaviest, pick.worth, tolerance)) is not None:
            cell, draw, revenue = self.cells.cell[k], self.cells.draw[k], self.cells.revenue[k]
            if not (
                self._close(cell, draw, pick.worth, tolerance)
                or self._probe(draw, cell, tolerance, revenue)
            ):
                break

    def _branch(self, pick: Pick, mixed: np.ndarray, tolerance: float) -> None:
        """Part the two cells of a pick's mix between which the revenue is furthest from concave."""
        draws = pick.corners[:, : len(pick.draw)]
        tangents = self.cells.samples.take(mixed[:, None]).revenue_at(draws, 0)
        own = np.minimum(tangents.diagonal(), pick.corners[:, -2])
        hollows = (own - tangents).clip(0) * np.outer(pick.weights, pick.weights)
        if hollows.sum() > tolerance:
            self._part(mixed, hollows, "price")

    def _part(self, cells: np.ndarray, merits: np.ndarray, measure: str) -> None:
        """Branch between the pair of these cells that has most merit, unless a branch parts it."""
        first, second = cells[list(np.unravel_index(merits.argmax(), merits.shape))].tolist()
        sides = self._sides
        together = np.all(sides[:, first] == sides[:, second])
        if together and first != second and (first, second, measure) not in self._branches:
            self._branches.append((first, second, measure))

    def _loosest(self, cell: int, worth: np.ndarray, tolerance: float) -> int | None:
        """The corner in a cell's piece that promises most above what the piece is sure to pay.

        Both are net of what the draws are worth elsewhere. None if that is within the tolerance.
        """
        cells, sides = self.cells, self._sides
        own = np.all(sides == sides[:, [cell]], axis=0)
        sampled = (cells.samples.revenue - cells.samples.draw @ worth)[own].max()
        sure = (cells.sure - cells.safe @ worth)[own[cells.cell]].max(initial=sampled)
        promised = np.where(own[cells.cell], cells.revenue - cells.draw @ worth, -np.inf)
        return int(promised.argmax()) if promised.max() > sure + tolerance else None

    def _close(self, cell: int, draw: np.ndarray, worth: np.ndarray, tolerance: float) -> bool:
        """Sample at an unknown corner of an open cell. False if none matters at this draw.

        The sample gets a cell of its own if none there foresaw its price.
        """
        cells = self.cells
        if cells.looseness(cell, draw) < tolerance / 2 or self.budget.limit:
            return False
        net = cells.revenue - cells.draw @ worth
        k = np.where(cells.unknown & (cells.cell == cell), net, -np.inf).argmax()
        vertex = cells.vertex[k]
        self._checked.add(tuple(vertex))
        cells.unknown[np.all(cells.vertex == vertex, axis=1)] = False
        sample = self._within(cells.draw[k], cell)
        if (
            sample
            and cells.samples.take(vertex[vertex >= 0])
            .jumps_to(sample, sample.draw, self._noise)
            .all()
        ):
            self._add_plane(sample)
        return True

    def _probe(
        self, draw: np.ndarray, cell: int, tolerance: float, promised: float = -np.inf
    ) -> bool:
        """Sample at a draw and, if that is beyond a cliff, further in. False if nothing is new."""
        before, own, found = self.knowledge, self._planes[cell], []
        for share in (0, 0.02, 0.1, 0.5):
            if self.budget.limit or self.knowledge > before:
                break
            if not (sample := self._within(draw, cell, share)):
                continue
            found.append(sample)
            if not own.jumps_to(sample, sample.draw, self._noise):
                break
        for sample in found[:1] + found[1:][-1:]:
            error = max(
                abs(own.revenue_at(sample.draw, 0) - sample.revenue), promised - sample.revenue
            )
            if found[1:] or error > tolerance / 2:
                self._add_plane(sample)
        return self.knowledge > before

    def _within(self, draw: np.ndarray, cell: int, share: float = 0) -> Sample | None:
        """A sample just inside a cell from a draw, or this share of the way to its middle."""
        corners = np.vstack([self.cells.draw[self.cells.cell == cell], self._planes[cell].draw])
        inward = corners.mean(axis=0) - draw
        for distance in NEAR * 5.0 ** np.arange(3):
            inner = draw + inward * max(share, distance / np.abs(inward).max().clip(2 * distance))
            if (sample := self._at(inner)) is None:
                self._add_wall(self._planes[cell], inner)
            # A ramp that is narrower than these distances is as good as a cliff.
            if sample is None or np.abs(sample.slope).max() * 25 * NEAR < self.typical_price:
                return sample
        return None

    def _at(self, draw: np.ndarray) -> Sample | None:
        self.sample(draw)
        return self._samples.get(tuple(draw.tolist()))

    def _add_wall(self, sample: Sample, refused: np.ndarray) -> None:
        """Find where the market gives out between a sample and a draw, and put a wall there.

        Prices often soar before that, and then the last sample's plane is wall enough.
        """
        start = sample
        while np.abs(sample.price - start.price).max() < 2 * self.typical_price:
            step, reach = refused - sample.draw, sample.reach(refused)
            past = 10 * NEAR / np.abs(step).max().clip(FINEST)
            if past > 0.5 or abs(reach - 1) < 2 * past or self.budget.limit:
                self._wall_before(sample, refused)
                break
            trial = sample.draw + step * np.clip(reach + past, 0.1, 1 if reach < 1 else 0.5)
            sample, refused = (found, refused) if (found := self._at(trial)) else (sample, trial)
        self._add_plane(sample)

    def _wall_before(self, sample: Sample, refused: np.ndarray) -> None:
        """Make a wall of the limit that a sample meets next, if that leaves all samples inside."""
        step = refused - sample.draw
        normal = max([*sample.limits, FINEST * step], key=lambda each: each @ step)
        normal = normal / np.linalg.norm(normal)
        edge = normal @ (sample.draw + step * min(sample.reach(refused), 1))
        edge = max(edge, np.max(np.array(list(self._samples)) @ normal) + FINEST)
        if edge <= normal @ refused + NEAR:
            self._walls = np.vstack([self._walls, np.r_[normal, -edge]])
            self._inside = _centre(self._walls)
            vars(self).pop("cells", None)


def _centre(walls: np.ndarray) -> np.ndarray:
    """The point that is furthest inside these walls."""
    mip = Mip()
    point, distance = mip.variables(walls.shape[1] - 1, -1, 1), mip.variables(1, 0, 1, -1)
    normals = sparse.csr_array(walls[:, :-1])
    mip.require(-np.inf, -walls[:, -1], (normals, point), (1, distance.repeat(len(walls))))
    return mip.solve().x[point]
