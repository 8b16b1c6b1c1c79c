"""The bundled Ipopt for a Pyomo model of the user's own."""

from contextlib import nullcontext
from types import SimpleNamespace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet

from bilevel.errors import InputError
from bilevel.full import nonlinear
from bilevel.solvers.ipopt import Bundled, Ipopt, Nlp, Point
from bilevel.solvers.status import Deadline, Outcome, Status
from bilevel.techniques.smoothing import Smoothing, as_polynomials
from bilevel.techniques.technique import Technique


def ipopt(model: Any, **options: Any) -> str:
    """Solve any smooth Pyomo model to a local optimum, with the Ipopt that pip installed.

    It starts from the values that the variables hold. If it returns ``solved``, they hold the
    solution, and the suffixes ``dual``, ``ipopt_zL_out`` and ``ipopt_zU_out`` hold the multipliers.
    If it returns ``infeasible``, ``time_limit``, ``iteration_limit`` or ``failed``, the model is as
    it was. ``warm_start_init_point="yes"`` reads ``dual``, ``ipopt_zL_in`` and ``ipopt_zU_in``.

    A nonconvex model from :func:`single_level_model` is solved as ``engine="full"`` solves it, with
    whatever you have added. For SM1 and SM2 that is in stages of ε, and the rows of ``smoothed``
    get no multipliers. A warm start, or a change to those rows, gives one plain solve instead.

    :param options: Ipopt's own, such as ``tol=1e-10``, ``max_wall_time=60`` or ``print_level=5``.
    """
    if not isinstance(model, pyo.Block):
        raise InputError(f"ipopt needs a Pyomo model, such as a ConcreteModel, not {model!r}")
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        raise InputError(f"the model has {len(objectives)} active objectives; give it one")
    for rule in model.component_objects(pyo.SOSConstraint, active=True):
        raise InputError(f"Ipopt cannot take {rule.name}, which is not smooth; remove it")
    for variable in model.component_data_objects(pyo.Var):
        if not variable.fixed and not variable.is_continuous():
            raise InputError(f"Ipopt cannot take {variable.name}, which is discrete; fix it")
    if options.get("nlp_scaling_method") == "user-scaling":
        raise InputError("this Ipopt cannot read scaling_factor; use Pyomo's core.scale_model")
    sense, suffixes = int(objectives[0].sense), list(model.component_objects(pyo.Suffix, True))
    try:
        for each in suffixes:  # CasADi cannot read them
            each.deactivate()
        if _has_recipe(model) and options.get("warm_start_init_point") != "yes":
            nlp, point, outcome = _by_recipe(model, **options)
        else:
            nlp = Nlp(model)
            point = Ipopt(nlp, **options).solve(duals=_given_multipliers(model, nlp, sense))
            outcome = point.outcome
    except (RuntimeError, ValueError) as error:  # CasADi's last line says what it could not use
        cause = str(error).strip().splitlines()[-1].rpartition(": ")[2]
        raise InputError(f"Ipopt cannot take this model or these options: {cause}") from None
    finally:
        for each in suffixes:
            each.activate()
    if outcome.status is Status.SOLVED:
        nlp.load(point.x)
        own = ComponentSet(model.component_data_objects((pyo.Var, pyo.Constraint)))
        for name, owners, values in (
            ("dual", nlp.constraints, point.multipliers),
            ("ipopt_zL_out", nlp.variables, point.bound_multipliers.clip(min=0)),
            ("ipopt_zU_out", nlp.variables, point.bound_multipliers.clip(max=0)),
        ):
            if isinstance(suffix := model.component(name), pyo.Suffix):
                pairs = zip(owners, (sense * values).tolist())
                suffix.update(pair for pair in pairs if pair[0] in own)
    return outcome.status.value


def remember(model: Any, technique: Technique) -> None:
    """Note on a single-level model how the full engine would solve it."""
    if not (technique.convex or technique.integers):
        rows = model.smoothed.values() if isinstance(technique, Smoothing) else ()
        model._recipe = technique, [(row, row.expr) for row in rows]


def _has_recipe(model: Any) -> bool:
    """Whether it is such a model, and its smoothing equations are still the paper's."""
    _, rows = getattr(model, "_recipe", (None, None))
    return rows is not None and all(
        row.parent_block() is model and row.active and row.expr is first for row, first in rows
    )


def _by_recipe(
    model: Any, max_wall_time: float | None = None, **options: Any
) -> tuple[Nlp, Point, Outcome]:
    """The full engine's solve of a model, which is left as it was."""
    (technique, _), restore = model._recipe, nonlinear.snapshot(model)
    in_stages = isinstance(technique, Smoothing) and not technique.literal
    try:
        with as_polynomials(model) if in_stages else nullcontext():
            solver = Bundled(model, **options)
            outcome = nonlinear.solve(solver, technique, Deadline(max_wall_time))
            outcome = nonlinear.judged(technique, model, outcome)
    finally:
        restore()
    assert solver.last
    return solver.nlp, solver.last, outcome


def _given_multipliers(model: Any, nlp: Nlp, sense: int) -> Any:
    """The multipliers that a model's suffixes hold for a warm start, with zeros for the rest."""

    def held(name: str, owners: list) -> np.ndarray:
        suffix = model.component(name)
        values = suffix if isinstance(suffix, pyo.Suffix) else ComponentMap()
        return sense * np.array([values.get(each, 0.0) for each in owners])

    on_bounds = held("ipopt_zL_in", nlp.variables) + held("ipopt_zU_in", nlp.variables)
    return SimpleNamespace(multipliers=held("dual", nlp.constraints), bound_multipliers=on_bounds)
