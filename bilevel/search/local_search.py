"""Maximise −Σ π_t(u_t)·u_t − cost(z) over a leader's plans, by a trust-region method.

Each period has its own radius, measured in the market's own metric: a step shorter than 1 stays
on this side of every cliff. So the region is long along a cliff and short across it, and it
shrinks by itself as ε does.
"""

from collections.abc import Sequence

import numpy as np

from bilevel.leaders.leader import Leader
from bilevel.reduced.period import Period, PeriodPoint, points_at
from bilevel.runtime.cores import cores_for
from bilevel.runtime.progress import progress
from bilevel.search.step import StepProblem
from bilevel.solvers.status import Deadline, Status, Unsolved

# Heavy smoothing blurs the cliffs, so a search picks its side of each. Light smoothing keeps them.
WIDE_EPSILON, NARROW_EPSILON = 1.0, 0.03
EPSILON_FACTOR = 3.0  # by which ε falls; the paper's tables end on other peaks with another
FIRST_RADIUS = 0.7  # a third of ε puts the optimum at a third of its distance from a cliff
ENDINGS = {
    Status.SOLVED: "",
    Status.TIME_LIMIT: "the time limit passed before the schedule was optimal",
    Status.ITERATION_LIMIT: "the trust region ran out of steps",
    Status.FAILED: "the trust region's step could not be solved",
}
UNMOVED = 1e-3  # in the local metric; that close, a period's Taylor model stands in for a solve

# Of a port's rating. With such steps a search never leaps a cliff, so it ends on its first hill.
SHORT = 0.05


def epsilons(first: float, last: float) -> np.ndarray:
    """The values of ε from first down to last, by about EPSILON_FACTOR at a time."""
    stages = max(0, round(np.log(first / last) / np.log(EPSILON_FACTOR)))
    return np.geomspace(last, max(first, last), stages + 1)[::-1]


class TrustRegions:
    """Each period's radius."""

    def __init__(self, periods: int, largest: float) -> None:
        self.radii, self._largest = np.full(periods, FIRST_RADIUS), largest
        self._waiting = np.zeros(periods)  # the steps to be taken before a radius may grow again

    def widen(self, foreseen: np.ndarray) -> None:
        """After a step that is taken: widen the periods that earned as their models foresaw."""
        self.radii[foreseen & (self._waiting <= 0)] *= 3
        self.radii = self.radii.clip(max=self._largest)
        self._waiting -= 1

    def narrow(self, misled: np.ndarray, lengths: np.ndarray) -> None:
        """Narrow the periods that fell far short of their models, to a third of their steps."""
        self.radii[misled], self._waiting[misled] = lengths[misled] / 3, 2


class LocalSearch:
    """The leader's variables `z`, and each period's markets solved at them."""

    def __init__(
        self,
        periods: Sequence[Period],
        leader: Leader,
        z: np.ndarray,
        until: Deadline,
        short_steps: bool = False,
    ) -> None:
        self.periods, self.leader, self.z, self.until = periods, leader, z, until
        self.problem, self.steps = StepProblem(leader), 0
        # The largest radius, and the share of a port's rating that a step of radius 1 may cover.
        self._radius, self._share = (1.0, SHORT) if short_steps else (np.inf, 1.0)
        self.points: list[PeriodPoint] = []
        self.threads = cores_for(len(leader.network.buses))

    @property
    def u(self) -> np.ndarray:
        return self.leader.tidy(self.z[self.leader.u])

    def centre(
        self,
        epsilon: float | np.ndarray,
        near: Sequence[PeriodPoint | None] = (),
        exactly: bool = False,
    ) -> None:
        """Solve every period at or beside the current draws, for one ε or one for each period."""
        mus = np.broadcast_to(np.square(epsilon), len(self.periods))
        shapes = None if exactly or not self.points else self._shapes() / UNMOVED
        near = near or self.points or [None] * len(mus)
        points = points_at(self.periods, self.u, mus, near, shapes, self.threads)
        # A local solution can end before it reaches these draws, where another goes on.
        points = [
            x or own.afresh(u, mu) for x, own, u, mu in zip(points, self.periods, self.u, mus)
        ]
        if None in points:
            when = self.leader.horizon.name(points.index(None))
            raise Unsolved(Status.FAILED, f"the central path was lost in {when}")
        self.points = [each for each in points if each]

    def descend(self, first: float, last: float) -> Status:
        """Search at each ε from first to last. Only the last needs to be precise."""
        for epsilon in progress(epsilons(first, last), "lowering ε"):
            self.centre(epsilon)
            status = self.converge(0.0 if epsilon == last else 0.1 * epsilon)
            if status is Status.TIME_LIMIT:
                break
        return status

    def converge(self, tolerance: float) -> Status:
        """Take steps until one promises less than `tolerance` dollars."""
        regions = TrustRegions(len(self.periods), self._radius)
        tolerance = max(tolerance, 1e-8 * self.problem.unit * self.leader.ratings.max())
        for _ in range(3000):
            if self.until.passed:
                return Status.TIME_LIMIT
            before = self.z[self.leader.u]
            revenue, gradient, hessian = _models(self.points, before)
            concave, shape = _concave(hessian), self._shapes()
            region = shape / regions.radii[:, None, None]
            z = self.problem.step(self.z, gradient, concave, region, gap=0.01 * tolerance)
            if z is None:
                return Status.FAILED
            u = z[self.leader.u]
            d = u - before
            promised = np.sum(gradient * d, axis=1) + _form(concave, d) / 2
            lengths = np.linalg.norm(np.einsum("tij,tj->ti", shape, d), axis=1)
            held_back = lengths > 0.9 * regions.radii
            gain = promised.sum() - (self.leader.program.cost(z) - self.leader.program.cost(self.z))
            if gain < (0.01 if held_back.any() else 1) * tolerance:
                return Status.SOLVED

            self.steps += 1
            trial, lost = self._try(u, shape)
            shortfall = promised - (_models(trial, u)[0] - revenue)
            shortfall[lost] = np.inf
            if shortfall.sum() < 0.95 * gain:  # it has gained, so the step is taken
                self.z, self.points = z, trial
                regions.widen(held_back & (shortfall < 0.25 * gain / max(1, held_back.sum())))
            if shortfall.sum() > 0.5 * gain:  # it has gained little, or lost
                regions.narrow(shortfall >= 0.25 * min(gain, shortfall.max()), lengths)
        return Status.ITERATION_LIMIT

    def _shapes(self) -> np.ndarray:
        """Square roots of the periods' metrics, which also cap a unit step by the limits."""
        reach = self._share * self.leader.ratings
        values, vectors = np.linalg.eigh([each.metric + np.diag(reach**-2) for each in self.points])
        lengths = np.sqrt(values.clip(reach.max() ** -2))
        return lengths[:, :, None] * vectors.transpose(0, 2, 1)

    def _try(self, u: np.ndarray, shape: np.ndarray) -> tuple[list[PeriodPoint], list[int]]:
        """The markets at a trial schedule, and the periods that cannot take it."""
        mus = np.array([each.mu for each in self.points])
        found = points_at(self.periods, u, mus, self.points, shape / UNMOVED, self.threads)
        lost = [t for t, each in enumerate(found) if each is None]
        return [new or old for new, old in zip(found, self.points)], lost


def _form(matrices: np.ndarray, d: np.ndarray) -> np.ndarray:
    return np.einsum("ti,tij,tj->t", d, matrices, d)


def _models(points: list[PeriodPoint], u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each period's revenue, gradient and Hessian at u, from the point solved at or beside it."""
    d = u - [point.u for point in points]
    gradient = np.array([point.gradient for point in points])
    hessian = np.array([point.hessian for point in points])
    revenue = [point.revenue for point in points] + np.sum(gradient * d, 1) + _form(hessian, d) / 2
    return revenue, gradient + np.einsum("tij,tj->ti", hessian, d), hessian


def _concave(hessian: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(hessian)
    return np.einsum("tik,tk,tjk->tij", vectors, values.clip(max=0), vectors)
