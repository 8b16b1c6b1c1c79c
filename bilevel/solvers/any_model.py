"""The bundled Ipopt for a Pyomo model of the user's own."""

from typing import Any

import pyomo.environ as pyo

from bilevel.errors import InputError
from bilevel.solvers.ipopt import Ipopt, Nlp


def ipopt(model: Any, **options: Any) -> str:
    """Solve any smooth Pyomo model to a local optimum, with the Ipopt that pip installed.

    It starts from the values that the variables hold. If it returns ``solved``, they hold the
    solution, and a suffix ``model.dual`` holds the multipliers. If it returns ``infeasible``,
    ``time_limit``, ``iteration_limit`` or ``failed``, the model is as it was.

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
    try:
        nlp = Nlp(model)
        point = Ipopt(nlp, **options).solve()
    except (RuntimeError, ValueError) as error:  # CasADi's last line says what it could not use
        cause = str(error).strip().splitlines()[-1].rpartition(": ")[2]
        raise InputError(f"Ipopt cannot take this model or these options: {cause}") from None
    if point.outcome.has_point:
        nlp.load(point.x)
        if isinstance(model.component("dual"), pyo.Suffix):
            duals = int(objectives[0].sense) * point.multipliers
            for constraint, dual in zip(nlp.constraints, duals.tolist()):
                model.dual[constraint] = dual
    return point.outcome.status.value
