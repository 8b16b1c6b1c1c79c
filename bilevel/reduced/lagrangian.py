"""A market's Lagrangian, L(x, π, z) = cost(x) − πᵀe(x) − zᵀf(x), for e(x) = 0 and f(x) ≥ 0.

The path follower needs only its gradient and its Hessian, whose sparsity never changes.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import sparse

from bilevel.conic.program import Program


class Lagrangian(ABC):
    """A Lagrangian in v = (x, π, z). Money is counted in `unit`, so multipliers are near 1."""

    def __init__(
        self,
        pattern: tuple[np.ndarray, np.ndarray],
        start: np.ndarray,
        equalities: int,
        weights: np.ndarray,
        unit: float,
    ) -> None:
        """`pattern` gives the row and column of each Hessian entry; entries may repeat."""
        self.start, self.weights, self.unit = start, weights, unit
        self.first_price, self.first_pair = len(start), len(start) + equalities
        self.size = size = self.first_pair + len(weights)
        every = np.arange(size)
        keys, slots = np.unique(
            np.r_[pattern[1], every].astype(np.int64) * size + np.r_[pattern[0], every],
            return_inverse=True,
        )
        self.slots, self.diagonal = slots[:-size], slots[-size:]
        self.columns, self.rows = np.divmod(keys, size)

    def matrix(self, slots: np.ndarray | slice = slice(None)) -> sparse.csc_matrix:
        """Zeros at these slots of the pattern, to be filled in place."""
        starts = np.searchsorted(self.columns[slots], np.arange(self.size + 1))
        return sparse.csc_matrix((np.zeros(starts[-1]), self.rows[slots], starts), (self.size,) * 2)

    @abstractmethod
    def cost(self, v: np.ndarray) -> float:
        """The market's cost at v, in dollars an hour."""

    @abstractmethod
    def evaluate(self, v: np.ndarray, hessian: Any) -> np.ndarray:
        """Return the gradient at v, and leave the Hessian in `hessian`."""

    @abstractmethod
    def hessian_change(self, v: np.ndarray, hessian: Any, direction: np.ndarray) -> np.ndarray:
        """The derivative of `hessian.data` along a direction, at the v just evaluated."""


class ConicLagrangian(Lagrangian):
    """A convex market's Lagrangian. f is s for a half-line, and s₀² − ‖s̄‖² for a cone."""

    def __init__(self, program: Program, unit: float) -> None:
        self.program, cones = program, program.cones
        n, first_pair = len(program.c), len(program.c) + len(program.b)
        self._is_cone = is_cone = cones.sizes[cones.owner] > 1
        G, A = cones.G.tocoo(), program.A.tocoo()

        # f = f0 + Jx + ½ Σ curvature·x_i·x_j, expanded so that squares cancel in the coefficients.
        f0 = np.bincount(cones.owner, np.where(is_cone, cones.signs * cones.h**2, cones.h))
        slope = G.data * np.where(is_cone, 2 * cones.signs * cones.h, 1.0)[G.row]
        left, right = _pairs_within_rows(cones.G, is_cone)
        i, j, k = G.col[left], G.col[right], first_pair + cones.owner[G.row[left]]
        curvature = 2 * cones.signs[G.row[left]] * G.data[left] * G.data[right]

        rows, columns = np.r_[n + A.row, first_pair + cones.owner[G.row]], np.r_[A.col, G.col]
        pattern = np.r_[rows, columns, i, k, i], np.r_[columns, rows, j, i, k]
        weights = np.where(cones.sizes > 1, 0.5, 1.0)
        super().__init__(pattern, program.start, len(program.b), weights, unit)

        fixed, count = -np.tile(np.r_[A.data, slope], 2), len(self.rows)
        self._at_zero = self.matrix()
        self._at_zero.data[:] = np.bincount(self.slots[: len(fixed)], fixed, count)
        self._at_zero.data[self.diagonal[:n]] += program.H / unit
        self._gradient_at_zero = np.r_[program.c / unit, program.b, -f0]
        self._change = sparse.csc_matrix(
            (np.tile(-curvature, 3), (self.slots[len(fixed) :], np.r_[k, j, j])), (count, self.size)
        )

    def cost(self, v: np.ndarray) -> float:
        return self.program.cost(v[: self.first_price])

    def evaluate(self, v: np.ndarray, hessian: Any) -> np.ndarray:
        np.add(self._at_zero.data, self._change @ v, out=hessian.data)
        return self._gradient_at_zero + (self._at_zero @ v + hessian @ v) / 2

    def hessian_change(self, v: np.ndarray, hessian: Any, direction: np.ndarray) -> np.ndarray:
        return self._change @ direction

    def conic_point(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """x, π and y of the conic program, in dollars."""
        x, pi, z = np.split(v, [self.first_price, self.first_pair])
        cones = self.program.cones
        y = z[cones.owner] * np.where(self._is_cone, 2 * cones.signs * (cones.G @ x + cones.h), 1)
        return x, pi * self.unit, y * self.unit


def _pairs_within_rows(G: sparse.csr_array, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every ordered pair of stored entries that share one of the chosen rows."""
    lengths = np.diff(G.indptr)
    row = np.repeat(np.arange(len(lengths)), lengths)
    partners = (lengths * chosen)[row]
    left = np.repeat(np.arange(len(row)), partners)
    offset = np.arange(len(left)) - np.repeat(np.cumsum(partners) - partners, partners)
    return left, G.indptr[row[left]] + offset
