"""Solve with a Lagrangian's Hessian many times over, keeping its symbolic factorisation."""

from typing import Any

import numpy as np
import qdldl
from scipy.sparse.linalg import splu

from bilevel.reduced.lagrangian import Lagrangian

REGULARISATION = 1e-8
REFINEMENTS = 6


class Kkt:
    """A regularised LDLᵀ without pivoting, checked and refined; a pivoted LU where that fails."""

    def __init__(self, lagrangian: Lagrangian) -> None:
        L, self.matrix, self.change = lagrangian, lagrangian.matrix(), lagrangian.matrix()
        L.evaluate(np.r_[L.start, np.zeros(L.size - L.first_price)], self.matrix)  # sizes its rows
        self._upper_slots = np.flatnonzero(L.rows <= L.columns)
        self._upper = L.matrix(self._upper_slots)
        self._upper_diagonal = self._upper.indptr[1:] - 1
        row_size = np.maximum.reduceat(np.abs(self.matrix.data), self.matrix.indptr[:-1]).clip(1.0)
        self._row_scale = 1 / row_size
        signs = np.where(np.arange(L.size) < L.first_price, 1.0, -1.0)
        self._regularisation = REGULARISATION * signs * row_size
        self._ldl: Any = None
        self._lu: Any = None
        self._pivoting = False

    def norm(self, residual: np.ndarray) -> float:
        return np.abs(residual * self._row_scale).max()

    def factorise(self, pivoting: bool = False) -> None:
        self._lu, self._pivoting = None, pivoting
        if pivoting:
            return
        self.matrix.data.take(self._upper_slots, out=self._upper.data)
        self._upper.data[self._upper_diagonal] += self._regularisation
        try:
            if self._ldl is None:
                self._ldl = qdldl.Solver(self._upper, upper=True)
            else:
                self._ldl.update(self._upper, upper=True)
        except (ValueError, RuntimeError):  # a zero pivot
            self._ldl = None

    def release(self) -> None:
        """Free any LU factors. SciPy leaks those that another thread than their maker frees."""
        self._lu = None

    def solve(self, right: np.ndarray, tolerance: float) -> np.ndarray:
        """The solution for one right-hand side, or NaN if the matrix is singular."""
        if self._ldl is not None and self._lu is None and not self._pivoting:
            solution, error = self._refine(self._ldl, right, tolerance)
            if error <= tolerance:
                return solution
        if self._lu is None:
            shifted = self.matrix.copy()
            shifted.setdiag(shifted.diagonal() + 1e-6 * self._regularisation)
            try:
                self._lu = splu(shifted)
            except RuntimeError:
                return np.full_like(right, np.nan)
        return self._refine(self._lu, right, tolerance)[0]

    def _refine(
        self, factors: Any, right: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, float]:
        solution, before = factors.solve(right), np.inf
        for _ in range(REFINEMENTS):
            residual = right - self.matrix @ solution
            error = self.norm(residual)
            if not tolerance < error < before / 2:
                break
            solution += factors.solve(residual)
            before = error
        return solution, error
