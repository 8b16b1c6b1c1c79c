"""Clarabel, on a conic program's matrices."""

from dataclasses import dataclass
from itertools import groupby
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from bilevel.solvers import check
from bilevel.solvers.status import Outcome, Status

_STATUS = {
    "Solved": Status.SOLVED,
    "AlmostSolved": Status.SOLVED,
    "PrimalInfeasible": Status.INFEASIBLE,
    "AlmostPrimalInfeasible": Status.INFEASIBLE,
    "MaxIterations": Status.ITERATION_LIMIT,
    "MaxTime": Status.TIME_LIMIT,
}
# "Almost solved" counts as solved only this close; Clarabel's own bar is 1e-4.
_SETTINGS = {
    "verbose": False,
    "max_threads": 1,
    "direct_solve_method": "qdldl",
    "reduced_tol_feas": 1e-6,
    "reduced_tol_gap_abs": 1e-6,
    "reduced_tol_gap_rel": 1e-6,
}
# Thin cones can stall it just short of that. These are tried in turn when they do.
ROUGH = "Clarabel reached a gap of only 1e-4"
_ROUGH = {"reduced_tol_gap_abs": 1e-4, "reduced_tol_gap_rel": 1e-4, "reduced_tol_feas": 1e-5}
_ATTEMPTS: tuple[dict[str, Any], ...] = (
    {},
    {"static_regularization_constant": 1e-7, "iterative_refinement_max_iter": 30},
    {"equilibrate_enable": False},
    _ROUGH,
)


@dataclass(frozen=True)
class Point:
    outcome: Outcome
    x: np.ndarray
    pi: np.ndarray
    y: np.ndarray


def solve(
    H: Any, c: np.ndarray, rows: Any, offset: np.ndarray, sizes: np.ndarray, **changes: Any
) -> Point:
    """min ½xᵀHx + cᵀx, with rows·x + offset first zero, then in cones of the given sizes.

    H is sparse and upper triangular.
    """
    equalities = len(offset) - int(sizes.sum())
    cones = [clarabel.ZeroConeT(equalities)]
    for size, run in groupby(sizes.tolist()):
        count = len(list(run))
        half_lines = size == 1
        cones += (
            [clarabel.NonnegativeConeT(count)]
            if half_lines
            else [clarabel.SecondOrderConeT(size)] * count
        )
    H, rows = sparse.csc_matrix(H), sparse.csc_matrix(rows)
    for attempt in _ATTEMPTS:
        settings = clarabel.DefaultSettings()
        for name, value in (_SETTINGS | attempt | changes).items():
            setattr(settings, name, value)
        found = clarabel.DefaultSolver(H, c, -rows, offset, cones, settings).solve()
        status = _STATUS.get(str(found.status), Status.FAILED)
        rough = attempt is _ROUGH and status is Status.SOLVED
        message, x = ROUGH if rough else f"Clarabel: {found.status}", np.array(found.x)
        outcome = Outcome(status, "clarabel", message, status is Status.SOLVED, found.iterations)
        if outcome.has_point:
            outcome = check.judged(outcome, check.of_cones(rows, x, offset, sizes))
        if outcome.status is not Status.FAILED:
            break
    duals = np.array(found.z)
    return Point(outcome, x, duals[:equalities], duals[equalities:])
