"""The trust region's step: a small conic QP in the storage's variables."""

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from bilevel.conic import Compiler
from bilevel.solvers import clarabel
from bilevel.solvers.status import Status, Unsolved
from bilevel.storage import Bidder, add_storage, one_way


class StepProblem:
    """The storage's constraints as matrices, with one ellipsoid per hour to be filled in."""

    def __init__(self, bidder: Bidder, caps: np.ndarray) -> None:
        model = pyo.ConcreteModel()
        add_storage(model, bidder, caps)
        self.bidder = bidder
        compiler, hours, bids = Compiler(model), bidder.hours, bidder.bids
        self.program = program = compiler.program
        self.u = compiler.columns(model.u.values()).reshape(hours, bids)
        self.flows = compiler.columns([*model.charge.values(), *model.discharge.values()])
        self.flows = self.flows.reshape(2, hours).T

        self._rows = sparse.vstack([program.A, program.cones.G], format="coo")
        self._offset = np.r_[-program.b, program.cones.h]
        self._sizes = np.r_[program.cones.sizes, np.full(hours, bids + 1)]
        self._heads = len(self._offset) + (bids + 1) * np.arange(hours)
        tails = self._heads[:, None] + 1 + np.arange(bids)
        self._pattern = (
            np.r_[self._rows.row, np.repeat(tails, bids)],
            np.r_[self._rows.col, np.tile(self.u, bids).ravel()],
        )
        self._upper = np.triu_indices(bids)
        self._hessian_pattern = tuple(self.u[:, each].ravel() for each in self._upper)

    def start(self, near: np.ndarray | None = None) -> np.ndarray:
        """The feasible schedule nearest to the draws `near`, or to idling."""
        program, idle = self.program, self.program.start
        if near is None and not np.any(program.A @ idle - program.b):
            return idle
        weights, target = np.zeros(len(idle)), np.zeros(len(idle))
        weights[self.flows] = weights[self.u[:, 1:]] = 1.0
        if near is not None:
            target[self.flows] = one_way(near[:, 0])
            target[self.u[:, 1:]] = near[:, 1:]
        point = clarabel.solve(
            sparse.diags_array(weights), -target, self._rows, self._offset, program.cones.sizes
        )
        if not point.outcome.has_point:
            message = "no schedule that the market can take reaches the final state of energy"
            raise Unsolved(Status.INFEASIBLE, message)
        return point.x

    def step(
        self,
        x: np.ndarray,
        gradient: np.ndarray,
        hessian: np.ndarray,
        shape: np.ndarray,
        gap: float,
    ) -> np.ndarray | None:
        """max gᵀd + ½dᵀBd over the change d in u, with ‖shape_t·d_t‖ ≤ 1. Returns the next x."""
        n, height = len(x), len(self._offset) + int(self._sizes[-len(self.u) :].sum())
        H = sparse.csc_matrix((-hessian[:, *self._upper].ravel(), self._hessian_pattern), (n, n))
        rows = sparse.csc_matrix(
            (np.r_[self._rows.data, shape.ravel()], self._pattern), (height, n)
        )
        c, offset = np.zeros(n), np.zeros(height)
        c[self.u] = -gradient
        offset[: len(self._offset)] = self._rows @ x + self._offset
        offset[self._heads] = 1.0
        point = clarabel.solve(
            H, c, rows, offset, self._sizes, tol_gap_abs=gap, tol_gap_rel=gap, tol_feas=1e-10
        )
        return x + point.x if point.outcome.has_point else None
