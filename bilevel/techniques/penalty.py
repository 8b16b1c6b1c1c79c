"""Penalty factors on the duality gap (4.16), or on complementary slackness (4.17)."""

from typing import Any

from bilevel.techniques.model import Parameters, Technique, add_cones, add_shared_dispatch, inner


def on_duality_gap(model: Any, parameters: Parameters) -> None:
    add_cones(model, interior=True)
    model.objective.expr -= parameters.penalty * model.gap


def on_complementarity(model: Any, parameters: Parameters) -> None:
    add_cones(model, interior=True)
    add_shared_dispatch(model)
    products = sum(inner(s, y) for s, y in model.pairs)
    model.objective.expr -= parameters.penalty * products


TECHNIQUES = {
    "PF-SD": Technique(on_duality_gap, "nonconvex", {"penalty": 100.0}),
    "PF-CS": Technique(on_complementarity, "nonconvex", {"penalty": 10.0}),
}
