"""HiGHS, SCIP and any solver that Pyomo knows by name. Each loads its point into the model."""

import logging
import math
import tempfile
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.solver.common.factory import SolverFactory

from bilevel.errors import InputError
from bilevel.solvers.status import Outcome, Status

# The names that Pyomo's two solver interfaces give to each ending.
_STATUS = {
    "convergenceCriteriaSatisfied": Status.SOLVED,
    "optimal": Status.SOLVED,
    "locallyOptimal": Status.SOLVED,
    "globallyOptimal": Status.SOLVED,
    "provenInfeasible": Status.INFEASIBLE,
    "locallyInfeasible": Status.INFEASIBLE,
    "infeasible": Status.INFEASIBLE,
    "maxTimeLimit": Status.TIME_LIMIT,
    "iterationLimit": Status.ITERATION_LIMIT,
    "maxIterations": Status.ITERATION_LIMIT,
}
# Substituting variables out hides the cones from SCIP, which then branches on continuous ones.
_SCIP_SETTINGS = {
    "presolving/donotaggr": True,
    "presolving/donotmultaggr": True,
    "limits/gap": 1e-4,
}


def highs(model: Any, seconds: float, **options: Any) -> tuple[Outcome, float | None]:
    """The outcome, and the proven bound on the objective."""
    return _run("highs", "highs", model, time_limit=seconds, solver_options=options)


def scip(model: Any, seconds: float) -> Outcome:
    """Integer variables that hold values are offered to SCIP as a first solution."""
    with tempfile.TemporaryDirectory() as folder:
        # With the default ordering in SCIP's own Ipopt, large models have aborted the process.
        ipopt_options = Path(folder, "ipopt.opt")
        ipopt_options.write_text("mumps_pivot_order 2\n")
        options = _SCIP_SETTINGS | {"nlpi/ipopt/optfile": str(ipopt_options)}
        return _run(
            "scip_direct", "scip", model,
            time_limit=seconds, solver_options=options, warmstart_discrete_vars=True,
        )[0]  # fmt: skip


def _run(interface: str, name: str, model: Any, **config: Any) -> tuple[Outcome, float | None]:
    found = SolverFactory(interface).solve(
        model, load_solutions=False, raise_exception_on_nonoptimal_result=False, **config
    )
    ending = found.termination_condition.name
    if ending == "interrupted":
        raise KeyboardInterrupt
    value, bound = found.incumbent_objective, found.objective_bound
    has_point = value is not None and found.solution_status.name in ("optimal", "feasible")
    if has_point:
        found.solution_loader.load_vars()
    counts = {key: value for key, value in found.extra_info.items() if value >= 0}
    iterations = nodes = gap = None
    if any(variable.is_integer() for variable in model.component_data_objects(pyo.Var)):
        nodes = counts.get("NNodes", counts.get("mip_node_count"))
        if has_point and bound is not None and math.isfinite(bound):
            gap = 100 * abs(bound - value) / max(abs(value), 1e-9)
    else:
        iterations = sum(count for key, count in counts.items() if "iteration" in key)
    status = _STATUS.get(ending, Status.FAILED)
    return Outcome(status, name, f"{name}: {ending}", has_point, iterations, nodes, gap), bound


def find(name: str) -> Any:
    with LoggingIntercept(module="pyomo", level=logging.WARNING):
        solver = pyo.SolverFactory(name)
        if solver.available(exception_flag=False):
            return solver
    raise InputError(
        f"Pyomo cannot find a solver named {name!r}; install it and put it on the PATH, "
        "or leave the solver out to use a bundled one"
    )


def named(name: str, model: Any, seconds: float) -> Outcome:
    solver = find(name)
    # Pyomo's own time limit kills an executable; these options let it stop and report.
    own_limit = {"ipopt": "max_cpu_time", "knitro": "maxtime", "knitroampl": "maxtime"}.get(name)
    limit = {"options": {own_limit: seconds}} if own_limit else {"timelimit": seconds}
    try:
        found = solver.solve(model, load_solutions=False, **(limit if seconds < 1e7 else {}))
    except Exception as error:  # each interface has its own way to refuse a model
        return Outcome(Status.FAILED, name, f"{name}: {' '.join(str(error).split())[:200]}")
    ending = found.solver.termination_condition.name
    status = _STATUS.get(ending, Status.FAILED)
    has_point = status is Status.SOLVED and len(found.solution) > 0
    if has_point:
        model.solutions.load_from(found)
    return Outcome(status, name, f"{name}: {ending}", has_point)
