"""Complementary slackness, pair by pair or summed, exact or relaxed: (4.12)–(4.15)."""

from functools import partial
from typing import Any

from bilevel.techniques.model import (
    Parameters,
    Technique,
    add_cones,
    add_shared_dispatch,
    inner,
    vanishes,
)


def complementarity(model: Any, parameters: Parameters, *, summed: bool, relaxed: bool) -> None:
    add_cones(model, interior=True)
    add_shared_dispatch(model)
    groups = [model.pairs] if summed else [[pair] for pair in model.pairs]

    @model.Constraint(range(len(groups)))
    def complementary(m: Any, k: int) -> Any:
        products = sum(inner(s, y) for s, y in groups[k])
        if relaxed:
            return products <= len(groups[k]) * parameters.epsilon / m.unit
        return vanishes(products, parameters)


TECHNIQUES = {
    name: Technique(
        partial(complementarity, summed="A" in name, relaxed="R" in name),
        "nonconvex",
        {"epsilon": 0.01} if "R" in name else {"literal": False},
    )
    for name in ("CS", "CS-R", "CS-A", "CS-AR")
}
