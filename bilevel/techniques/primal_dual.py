"""The primal-dual counterparts: convex, with nothing but (4.1) to close the gap."""

from typing import Any

from bilevel.techniques.model import Parameters, Technique, add_cones, add_shared_dispatch


def primal_dual(model: Any, _: Parameters) -> None:
    add_cones(model)


def strengthened(model: Any, _: Parameters) -> None:
    add_cones(model)
    add_shared_dispatch(model)


TECHNIQUES = {"PD": Technique(primal_dual, "conic"), "PD-S": Technique(strengthened, "conic")}
