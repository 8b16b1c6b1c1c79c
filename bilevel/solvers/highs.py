"""HiGHS, on a mixed-integer linear program that is built in blocks of variables and rows."""

import os
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from bilevel.solvers import check
from bilevel.solvers.status import Outcome, Status, interruptible

if hasattr(os, "register_at_fork"):  # a child would wait for threads that it has not inherited
    os.register_at_fork(before=lambda: highspy.Highs.resetGlobalScheduler(True))


class Point(NamedTuple):
    outcome: Outcome
    bound: float  # no point costs less
    x: np.ndarray
    multipliers: np.ndarray  # with the binary variables held


class Mip:
    """min cᵀx + constant, with each variable and each row between two limits."""

    def __init__(self) -> None:
        self.constant, self._width, self._height = 0.0, 0, 0
        self._columns: list[np.ndarray] = []  # low, high and cost
        self._sides: list[np.ndarray] = []
        self._entries: list[tuple] = []
        self._binaries = np.zeros(0, np.int32)

    def variables(self, count: int, low: Any, high: Any, cost: Any = 0.0) -> np.ndarray:
        """The columns of new variables."""
        self._columns.append(np.empty((3, count)))
        self._columns[-1][0], self._columns[-1][1], self._columns[-1][2] = low, high, cost
        self._width += count
        return np.arange(self._width - count, self._width)

    def binaries(self, count: int, low: Any = 0, high: Any = 1) -> np.ndarray:
        """The columns of new binary variables."""
        columns = self.variables(count, low, high)
        self._binaries = np.r_[self._binaries, columns].astype(np.int32)
        return columns

    def require(self, low: Any, high: Any, *terms: tuple[Any, np.ndarray]) -> np.ndarray:
        """The new rows low ≤ Σ matrix·x[columns] ≤ high. Plain numbers are a matrix's diagonal."""
        for matrix, columns in terms:
            if sparse.issparse(matrix):
                matrix = matrix.tocoo()
                count, rows, values, columns = (
                    matrix.shape[0],
                    matrix.row,
                    matrix.data,
                    columns[matrix.col],
                )
            else:
                count, rows, values = (
                    len(columns),
                    np.arange(len(columns)),
                    matrix * np.ones(len(columns)),
                )
            self._entries.append((values, self._height + rows, columns))
        self._sides.append(np.array([np.broadcast_to(side, count) for side in (low, high)]))
        self._height += count
        return np.arange(self._height - count, self._height)

    def solve(self, **options: Any) -> Point:
        """The optimum, or the best point that branching has found within its limits."""
        values, *places = map(np.concatenate, zip(*self._entries))
        rows = sparse.csc_array((values, tuple(places)), (self._height, self._width))
        rows.eliminate_zeros()
        low, high = np.hstack(self._sides)
        lp, highs = highspy.HighsLp(), highspy.Highs()
        lp.num_row_, lp.num_col_ = rows.shape
        lp.col_lower_, lp.col_upper_, lp.col_cost_ = np.hstack(self._columns)
        lp.row_lower_, lp.row_upper_, lp.offset_ = low, high, self.constant
        lp.a_matrix_.start_, lp.a_matrix_.index_ = rows.indptr, rows.indices
        lp.a_matrix_.value_ = rows.data
        for name, value in ({"output_flag": False} | options).items():
            highs.setOptionValue(name, value)
        highs.passModel(lp)
        with interruptible():
            bound, taken = self._branch(highs) if len(self._binaries) else (None, 0)
            if bound != -np.inf:
                highs.run()

        ending, found, info = highs.getModelStatus(), highs.getSolution(), highs.getInfo()
        solved = ending == highspy.HighsModelStatus.kOptimal
        message, x = f"HiGHS: {highs.modelStatusToString(ending)}", np.array(found.col_value)
        status, taken = (
            Status.SOLVED if solved else Status.FAILED,
            taken + info.simplex_iteration_count,
        )
        outcome = Outcome(status, "highs", message, solved, taken)
        if solved:
            outcome = check.judged(outcome, check.of_ranges(low, rows @ x, high))
        bound = info.objective_function_value if bound is None else bound
        return Point(outcome, bound, x, np.array(found.row_dual))

    def _branch(self, highs: Any) -> tuple[float, int]:
        """Hold the binaries at their best values. Returns the bound, and the iterations taken."""
        binaries, count = self._binaries, len(self._binaries)
        highs.changeColsIntegrality(count, binaries, np.ones(count, dtype=np.uint8))
        highs.run()
        info = highs.getInfo()
        if info.primal_solution_status != highspy.kSolutionStatusFeasible:
            return -np.inf, 0
        bound, taken = info.mip_dual_bound, info.simplex_iteration_count
        held = np.round(np.array(highs.getSolution().col_value)[binaries])
        highs.changeColsIntegrality(count, binaries, np.zeros(count, dtype=np.uint8))
        highs.changeColsBounds(count, binaries, held, held)
        highs.setOptionValue("time_limit", np.inf)
        highs.clearSolver()  # a basis made from the branching's point can be singular
        return bound, taken
