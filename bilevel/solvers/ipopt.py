"""Ipopt, as CasADi's wheel ships it, on Pyomo models that are compiled once."""

import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import casadi
import numpy as np
from pyomo.repn.plugins.nl_writer import NLWriter

from bilevel.solvers.status import Outcome, Status

_STATUS = {
    "Solve_Succeeded": Status.SOLVED,
    "Solved_To_Acceptable_Level": Status.SOLVED,
    "Infeasible_Problem_Detected": Status.INFEASIBLE,
    "Maximum_Iterations_Exceeded": Status.ITERATION_LIMIT,
    "Maximum_WallTime_Exceeded": Status.TIME_LIMIT,
}
# Ipopt's own idea of "acceptable" allows violations of 1e-2.
_SETTINGS = {
    "print_level": 0,
    "sb": "yes",
    "acceptable_constr_viol_tol": 1e-6,
    "acceptable_compl_inf_tol": 1e-4,
    "acceptable_dual_inf_tol": 1.0,
}


@dataclass(frozen=True)
class Point:
    outcome: Outcome
    cost: float
    x: np.ndarray
    multipliers: np.ndarray
    bound_multipliers: np.ndarray


class Nlp:
    """min f(x) s.t. g_low ≤ g(x) ≤ g_high, x_low ≤ x ≤ x_high, as CasADi expressions."""

    def __init__(self, model: Any) -> None:
        builder = casadi.NlpBuilder()
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "model.nl")
            with path.open("w", newline="\n") as file:
                written = NLWriter().write(
                    model, file,
                    linear_presolve=False, scale_model=False, export_defined_variables=False,
                )  # fmt: skip
            builder.import_nl(str(path))
        self.variables, self.constraints = written.variables, written.constraints
        self.x = casadi.SX.sym("x", len(self.variables))
        outputs = [builder.f, casadi.vertcat(*builder.g)]
        graph = casadi.Function("nlp", builder.x, outputs, {"max_io": len(builder.x) + 2})
        self.f, self.g = casadi.cse(graph.call(casadi.vertsplit(self.x)))
        self.start = np.array(builder.x_init)
        self.x_low, self.x_high = np.array(builder.x_lb), np.array(builder.x_ub)
        self.g_low, self.g_high = np.array(builder.g_lb), np.array(builder.g_ub)

    def columns(self, variables: Iterable) -> np.ndarray:
        """Where these variables are in x; −1 for one that nothing uses."""
        return _positions(variables, self.variables)

    def rows(self, constraints: Iterable) -> np.ndarray:
        return _positions(constraints, self.constraints)

    def values(self) -> np.ndarray:
        """What the model's variables hold now."""
        return np.array([variable.value or 0.0 for variable in self.variables])

    def load(self, x: np.ndarray) -> None:
        for variable, value in zip(self.variables, x.tolist()):
            variable.set_value(value, skip_validation=True)


def _positions(wanted: Iterable, among: list) -> np.ndarray:
    position = {id(component): k for k, component in enumerate(among)}
    return np.array([position.get(id(component), -1) for component in wanted], dtype=int)


class Ipopt:
    def __init__(self, nlp: Nlp, **settings: Any) -> None:
        self.nlp = nlp
        options = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
        self._solver = casadi.nlpsol(
            "ipopt",
            "ipopt",
            {"x": nlp.x, "f": nlp.f, "g": casadi.densify(nlp.g)},
            options | {"ipopt": _SETTINGS | settings},
        )

    def solve(self, start: np.ndarray | None = None, shift: np.ndarray | float = 0.0) -> Point:
        """Solve with `shift` added to the constraints' right-hand sides."""
        nlp = self.nlp
        found = self._solver(
            x0=nlp.start if start is None else start,
            lbx=nlp.x_low, ubx=nlp.x_high, lbg=nlp.g_low + shift, ubg=nlp.g_high + shift,
        )  # fmt: skip
        stats = self._solver.stats()
        ending = stats["return_status"]
        if ending == "NonIpopt_Exception_Thrown":  # how CasADi reports Ctrl-C
            raise KeyboardInterrupt
        status = _STATUS.get(ending, Status.FAILED)
        message = f"Ipopt: {ending.replace('_', ' ').lower()}"
        outcome = Outcome(status, "ipopt", message, status is Status.SOLVED, stats["iter_count"])
        x, lam_g, lam_x = (found[name].full().ravel() for name in ("x", "lam_g", "lam_x"))
        return Point(outcome, float(found["f"]), x, -lam_g, -lam_x)
