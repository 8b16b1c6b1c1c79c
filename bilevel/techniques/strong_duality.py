"""Strong duality as a constraint: exact (4.3), or relaxed (4.4)."""

from typing import Any

import pyomo.environ as pyo

from bilevel.techniques.model import Parameters, Technique, add_cones, vanishes


def exact(model: Any, parameters: Parameters) -> None:
    add_cones(model, interior=True)
    model.strong_duality = pyo.Constraint(expr=vanishes(model.gap, parameters))


def relaxed(model: Any, parameters: Parameters) -> None:
    add_cones(model, interior=True)
    model.strong_duality = pyo.Constraint(expr=model.gap <= parameters.epsilon / model.unit)


TECHNIQUES = {
    "SD": Technique(exact, "nonconvex", {"literal": False}),
    "SD-R": Technique(relaxed, "nonconvex", {"epsilon": 10.0}),
}
