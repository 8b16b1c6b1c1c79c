"""HiGHS, on a mixed-integer linear program's matrices."""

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
    multipliers: np.ndarray  # with the integer variables held


def solve(
    c: np.ndarray,
    rows: Any,
    sides: np.ndarray,
    bounds: np.ndarray,
    integers: np.ndarray,
    **options: Any,
) -> Point:
    """min cᵀx, with rows·x between its two `sides` and x between its two `bounds`."""
    rows, lp, highs = sparse.csc_array(rows), highspy.HighsLp(), highspy.Highs()
    lp.num_row_, lp.num_col_ = rows.shape
    lp.col_cost_, (lp.col_lower_, lp.col_upper_), (lp.row_lower_, lp.row_upper_) = c, bounds, sides
    lp.a_matrix_.start_, lp.a_matrix_.index_ = rows.indptr, rows.indices
    lp.a_matrix_.value_ = rows.data
    for name, value in ({"output_flag": False} | options).items():
        highs.setOptionValue(name, value)
    highs.passModel(lp)
    count, bound = len(integers), None
    with interruptible():
        if count:
            highs.changeColsIntegrality(count, integers, np.ones(count, dtype=np.uint8))
            highs.run()
            if highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible:
                bound = highs.getInfo().mip_dual_bound
                held = np.round(np.array(highs.getSolution().col_value)[integers])
                highs.changeColsIntegrality(count, integers, np.zeros(count, dtype=np.uint8))
                highs.changeColsBounds(count, integers, held, held)
                highs.setOptionValue("time_limit", np.inf)
        if bound is not None or not count:
            highs.run()
    ending, found = highs.getModelStatus(), highs.getSolution()
    solved = ending == highspy.HighsModelStatus.kOptimal
    message, x = f"HiGHS: {highs.modelStatusToString(ending)}", np.array(found.col_value)
    outcome = Outcome(Status.SOLVED if solved else Status.FAILED, "highs", message, solved)
    if solved:
        outcome = check.judged(outcome, check.of_ranges(sides[0], rows @ x, sides[1]))
    bound = highs.getInfo().objective_function_value if bound is None else bound
    return Point(outcome, bound, x, np.array(found.row_dual))
