"""Maximise −Σ π_t(u_t)·u_t over the storage's schedules, by a trust-region method.

Each hour has its own radius, measured in the market's own metric: a step shorter than 1 stays
on this side of every cliff. So the region is long along a cliff and short across it, and it
shrinks by itself as ε does.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bilevel.progress import progress
from bilevel.reduced.path import CentralPath, Point
from bilevel.reduced.step import StepProblem
from bilevel.solvers.status import Deadline, Status, Unsolved

EPSILON_FACTOR = 3.0
FIRST_RADIUS = 0.7  # a third of ε puts the optimum at a third of its distance from a cliff
UNMOVED = 1e-3  # in the local metric; that close, an hour's Taylor model stands in for a solve


class Stride(NamedTuple):
    """How boldly a climb may move."""

    radius: float  # the largest, in an hour's own metric
    share: float  # of the storage's rating, that a step of radius 1 may cover
    steps: int  # the most at each ε


BOLD = Stride(np.inf, 1.0, 300)
SHORT = Stride(1.0, 0.05, 3000)  # never leaps a cliff, so it ends on the hill where it began


@dataclass(frozen=True)
class Hour:
    """A market, and the equalities at which the storage draws from it."""

    path: CentralPath
    rows: np.ndarray
    guess: np.ndarray | None = None  # another solver's v, to start from

    def at(self, u: np.ndarray, mu: float, near: Point | None = None) -> Point | None:
        if near is not None and near.mu == mu and np.array_equal(near.u, u):
            return near
        return self.path.solve(self.rows, u, mu, near or self.guess)


def epsilons(first: float, last: float) -> np.ndarray:
    """From first down to last, by about EPSILON_FACTOR at a time."""
    stages = max(0, round(np.log(first / last) / np.log(EPSILON_FACTOR)))
    return np.geomspace(last, max(first, last), stages + 1)[::-1]


class Climber:
    """A schedule `x` in the storage's variables, and each hour's market solved at it."""

    def __init__(
        self,
        hours: list[Hour],
        problem: StepProblem,
        x: np.ndarray,
        until: Deadline,
        stride: Stride = BOLD,
    ) -> None:
        self.hours, self.problem, self.x, self.until = hours, problem, x, until
        self.unit, self.power = hours[0].path.lagrangian.unit, problem.bidder.power
        self.points: list[Point] = []
        self.steps, self.stride = 0, stride

    @property
    def u(self) -> np.ndarray:
        return self.problem.bidder.tidy(self.x[self.problem.u])

    @property
    def flows(self) -> np.ndarray:
        return self.x[self.problem.flows]

    def centre(self, epsilon: float | np.ndarray) -> None:
        """Solve every hour at the current schedule, for one ε or one for each hour."""
        mus = np.broadcast_to(np.square(epsilon), len(self.hours))
        points, known = [], {}
        for t, (hour, u, mu) in enumerate(zip(self.hours, self.u, mus)):
            key = (hour.path, u.tobytes(), mu)  # hours of equal load share a market
            if key not in known:
                known[key] = hour.at(u, mu, self.points[t] if self.points else None)
            if (point := known[key]) is None:
                raise Unsolved(Status.FAILED, f"the central path was lost in hour {t + 1}")
            points.append(point)
        self.points = points

    def descend(self, first: float, last: float) -> Status:
        """Climb at each ε from first to last. Only the last needs to be precise."""
        for epsilon in progress(epsilons(first, last), "lowering ε"):
            self.centre(epsilon)
            status = self.climb(0.0 if epsilon == last else 0.1 * epsilon)
            if status is Status.TIME_LIMIT:
                break
        return status

    def climb(self, tolerance: float) -> Status:
        """Take steps until one promises less than `tolerance` dollars."""
        radii = np.full(len(self.hours), FIRST_RADIUS)
        probation = np.zeros(len(self.hours))  # good steps owed before a radius may grow
        tolerance = max(tolerance, 1e-8 * self.unit * self.power)
        for _ in range(self.stride.steps):
            if self.until.passed:
                return Status.TIME_LIMIT
            before = self.x[self.problem.u]
            profit, gradient, hessian = _models(self.points, before)
            concave, shape = _concave(hessian), self._shapes()
            x = self.problem.step(
                self.x, gradient / self.unit, concave / self.unit, shape / radii[:, None, None],
                gap=min(1e-6, 0.01 * tolerance / self.unit),
            )  # fmt: skip
            if x is None:
                return Status.FAILED
            u = x[self.problem.u]
            d = u - before
            promised = np.sum(gradient * d, axis=1) + _form(concave, d) / 2
            lengths = np.linalg.norm(np.einsum("tij,tj->ti", shape, d), axis=1)
            held_back = lengths > 0.9 * radii
            gain = promised.sum()
            if gain < (0.01 if held_back.any() else 1) * tolerance:
                return Status.SOLVED

            self.steps += 1
            trial, lost = self._try(u, shape)
            shortfall = promised - (_models(trial, u)[0] - profit)
            shortfall[lost] = np.inf
            if shortfall.sum() < 0.95 * gain:
                self.x, self.points = x, trial
                trusted = shortfall < 0.25 * gain / max(1, held_back.sum())
                radii[held_back & trusted & (probation <= 0)] *= 3
                radii = radii.clip(max=self.stride.radius)
                probation -= 1
            if shortfall.sum() > 0.5 * gain:
                guilty = shortfall >= 0.25 * min(gain, shortfall.max())
                radii[guilty], probation[guilty] = lengths[guilty] / 3, 2
        return Status.ITERATION_LIMIT

    def _shapes(self) -> np.ndarray:
        """Square roots of the hours' metrics, which also cap a unit step by the stride."""
        metric = np.array([point.metric for point in self.points])
        values, vectors = np.linalg.eigh(metric)
        lengths = np.sqrt(values.clip(0) + (self.stride.share * self.power) ** -2)
        return lengths[:, :, None] * vectors.transpose(0, 2, 1)

    def _try(self, u: np.ndarray, shape: np.ndarray) -> tuple[list[Point], list[int]]:
        """The markets at a trial schedule, and the hours that cannot take it."""
        trial, lost = list(self.points), []
        for t, (hour, point) in enumerate(zip(self.hours, self.points)):
            if np.linalg.norm(shape[t] @ (u[t] - point.u)) > UNMOVED:
                if (moved := hour.at(u[t], point.mu, point)) is None:
                    lost.append(t)
                else:
                    trial[t] = moved
        return trial, lost


def _form(matrices: np.ndarray, d: np.ndarray) -> np.ndarray:
    return np.einsum("ti,tij,tj->t", d, matrices, d)


def _models(points: list[Point], u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each hour's profit, gradient and Hessian at u, from the point solved at or beside it."""
    d = u - [point.u for point in points]
    gradient = np.array([point.gradient for point in points])
    hessian = np.array([point.hessian for point in points])
    profit = [point.profit for point in points] + np.sum(gradient * d, 1) + _form(hessian, d) / 2
    return profit, gradient + np.einsum("tij,tj->ti", hessian, d), hessian


def _concave(hessian: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(hessian)
    return np.einsum("tik,tk,tjk->tij", vectors, values.clip(max=0), vectors)
