"""Ipopt, as CasADi's wheel ships it, on Pyomo models that are compiled once."""

import io
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import casadi
import numpy as np
from pyomo.repn.plugins.nl_writer import NLWriter

from bilevel.errors import InputError
from bilevel.solvers import check
from bilevel.solvers.status import Outcome, Status, interruptible

_STATUS = {
    "Solve_Succeeded": Status.SOLVED,
    "Solved_To_Acceptable_Level": Status.SOLVED,
    "Infeasible_Problem_Detected": Status.INFEASIBLE,
    "Maximum_Iterations_Exceeded": Status.ITERATION_LIMIT,
    "Maximum_WallTime_Exceeded": Status.TIME_LIMIT,
}
# Ipopt's own idea of "acceptable" allows violations of 1e-2.
SETTINGS = {
    "print_level": 0,
    "sb": "yes",
    "acceptable_constr_viol_tol": 1e-6,
    "acceptable_compl_inf_tol": 1e-4,
    "acceptable_dual_inf_tol": 1.0,
}
# Go on from a solution and its multipliers, without pushing either away from its bounds.
WARM = {
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-12,
    "warm_start_bound_frac": 1e-12,
    "warm_start_slack_bound_push": 1e-12,
    "warm_start_slack_bound_frac": 1e-12,
    "warm_start_mult_bound_push": 1e-9,
}
_AS_WRITTEN = {"linear_presolve": False, "scale_model": False, "export_defined_variables": False}
# CasADi cannot read asinh, atanh or acosh. Each is log tan(π/4 + a/2), for an angle a that it can.
_INVERSE_HYPERBOLIC = {
    code: f"o43\no38\no0\nn{np.pi / 4}\no2\nn0.5\n{angle}"
    for code, angle in (("o50", "o49"), ("o47", "o51"), ("o52", "o53\no3\nn1"))
}
_DERIVATIVES = {"grad_f": "nlp_grad_f", "jac_g": "nlp_jac_g", "hess_lag": "nlp_hess_l"}


@dataclass(frozen=True)
class Point:
    outcome: Outcome
    cost: float
    x: np.ndarray
    multipliers: np.ndarray
    bound_multipliers: np.ndarray


class Nlp:
    """min f(x) s.t. g_low ≤ g(x) ≤ g_high, x_low ≤ x ≤ x_high, as CasADi expressions."""

    @interruptible()
    def __init__(self, model: Any) -> None:
        builder = casadi.NlpBuilder()
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "model.nl")
            written = NLWriter().write(model, text := io.StringIO(), **_AS_WRITTEN)
            lines = (_INVERSE_HYPERBOLIC.get(line, line) for line in text.getvalue().split("\n"))
            path.write_text("\n".join(lines), newline="\n")
            builder.import_nl(str(path))
        self.variables, self.constraints = written.variables, written.constraints
        self.x = casadi.SX.sym("x", len(self.variables))
        outputs = [builder.f, casadi.vertcat(*builder.g)]
        graph = casadi.Function("nlp", builder.x, outputs, {"max_io": len(builder.x) + 2})
        self.f, self.g = casadi.cse(graph.call(casadi.vertsplit(self.x)))
        self.start = np.array(builder.x_init)
        self.x_low, self.x_high = np.array(builder.x_lb), np.array(builder.x_ub)
        self.g_low, self.g_high = np.array(builder.g_lb), np.array(builder.g_ub)
        self.derivatives: dict[str, Any] = {}  # built by the first Ipopt, for all that follow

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


def checked_settings(settings: Any) -> dict[str, Any]:
    """A user's options, each tried on a problem of one variable."""
    if not isinstance(settings, dict):
        raise InputError(f"ipopt must be a dict, such as {{'tol': 1e-6}}, not {settings!r}")
    x = casadi.SX.sym("x")
    for name, value in settings.items():
        try:
            casadi.nlpsol(
                "trial", "ipopt", {"x": x, "f": x**2}, {"ipopt": SETTINGS | {name: value}}
            )
        except (RuntimeError, NotImplementedError):
            raise InputError(f"Ipopt refuses {name}={value!r}; see its list of options") from None
    return settings


class Ipopt:
    def __init__(self, nlp: Nlp, **settings: Any) -> None:
        self.nlp = nlp
        quiet = dict.fromkeys(["print_time", "show_eval_warnings", "inputs_check"], False)
        self._solver = casadi.nlpsol(
            "ipopt",
            "ipopt",
            {"x": nlp.x, "f": nlp.f, "g": casadi.densify(nlp.g)},
            quiet | nlp.derivatives | {"calc_lam_p": False, "ipopt": SETTINGS | settings},
        )
        nlp.derivatives = {key: self._solver.get_function(f) for key, f in _DERIVATIVES.items()}

    @interruptible()
    def solve(
        self,
        start: np.ndarray | None = None,
        shift: Any = 0.0,
        duals: Point | None = None,
        bounds: Any = None,
    ) -> Point:
        """Ipopt's point, with `shift` added to the right-hand sides and other `bounds` on x."""
        x_low, x_high = (self.nlp.x_low, self.nlp.x_high) if bounds is None else bounds
        nlp, low, high = self.nlp, self.nlp.g_low + shift, self.nlp.g_high + shift
        given = {"lam_g0": -duals.multipliers, "lam_x0": -duals.bound_multipliers} if duals else {}
        start = nlp.start if start is None else start
        found = self._solver(x0=start, lbx=x_low, ubx=x_high, lbg=low, ubg=high, **given)
        stats = self._solver.stats()
        ending = stats["return_status"]
        if ending == "NonIpopt_Exception_Thrown":  # how CasADi reports Ctrl-C
            raise KeyboardInterrupt
        if ending == "Insufficient_Memory":
            raise MemoryError
        status = _STATUS.get(ending, Status.FAILED)
        message = f"Ipopt: {ending.replace('_', ' ').lower()}"
        x, g, lam_g, lam_x = (found[name].full().ravel() for name in ("x", "g", "lam_g", "lam_x"))
        outcome = check.judged(
            Outcome(status, "ipopt", message, status is Status.SOLVED, stats.get("iter_count")),
            check.of_ranges(low, g, high),
            check.of_ranges(x_low, x, x_high),
        )
        return Point(outcome, float(found["f"]), x, -lam_g, -lam_x)


class Bundled:
    """The bundled Ipopt on one model, which starts from its values and leaves its point there.

    Between solves, parameters may change in the right-hand sides of equalities alone.
    """

    is_ipopt = True

    def __init__(self, model: Any, **overriding: Any) -> None:
        self.model, self.nlp, self._overriding = model, Nlp(model), overriding
        self._first_sides = self._sides()
        self.last: Point | None = None

    def _sides(self) -> np.ndarray:
        return np.array([each.ub if each.equality else 0.0 for each in self.nlp.constraints])

    def solve(self, seconds: float, warm: bool = False, **settings: Any) -> Outcome:
        """Solve the model. `warm` goes on from the last solve's multipliers too."""
        settings |= (WARM if warm else {}) | self._overriding | {"max_wall_time": seconds}
        solver = Ipopt(self.nlp, **settings)
        shift, duals = self._sides() - self._first_sides, self.last if warm else None
        self.last = point = solver.solve(self.nlp.values(), shift, duals)
        self.nlp.load(point.x)
        stopped = point.outcome.status in (Status.TIME_LIMIT, Status.ITERATION_LIMIT)
        outcome = replace(point.outcome, has_point=point.outcome.has_point or stopped)
        return check.judged(outcome, check.of_model(self.model)) if outcome.has_point else outcome
