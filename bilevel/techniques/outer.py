"""Prepare a mixed-integer conic model for SCIP, which replaces cones with tangent planes.

Left alone, its first LP is unbounded in the duals, and it never gets a finite bound.
"""

import math
from typing import Any

import pyomo.environ as pyo

BOX = 100.0  # times the largest value of its kind at the starting point


def add_first_planes(model: Any) -> None:
    """A cone is its own dual, so each member of a pair gives a valid plane for the other."""
    model.first_planes = pyo.ConstraintList()
    for s, y in model.pairs:
        for (head, *tail), (_, *normal) in ((s, y), (y, s)):
            length = math.hypot(*(each.value for each in normal))
            if length > 1e-6:
                slant = sum(each * other.value for each, other in zip(tail, normal)) / length
                model.first_planes.add(head + slant >= 0)


def add_box(model: Any) -> None:
    """Bound the markets' variables widely."""
    for hour in model.market.values():
        for kind in (hour.x, hour.w, hour.pi, hour.s, hour.y):
            most = BOX * (1 + max((abs(each.value) for each in kind.values()), default=0))
            for variable in kind.values():
                variable.bounds = -most if variable.lb is None else variable.lb, most
