"""Prepare a mixed-integer conic model for SCIP and its like, which put planes around cones.

Left alone, its first LP is unbounded in the duals, and it never gets a finite bound.
"""

import math
from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo

from bilevel.compiler import solve_model
from bilevel.solvers.check import TOLERANCE

BOX = 100.0  # times the largest value of its kind at the starting point


def prepare(model: Any) -> Callable[[Any], None]:
    """Returns what finishes the solver's point."""
    add_first_planes(model)
    add_box(model)
    return settle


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


def settle(model: Any) -> None:
    """With SCIP's binaries fixed, solve for the rest precisely, if Clarabel can.

    Prices err by the root of the gap left, so SCIP's tolerance overstates profit by some 0.3 %.
    """
    model.first_planes.deactivate()
    for variable in model.component_data_objects(pyo.Var):
        if variable.is_integer() and abs(variable.value - round(variable.value)) <= TOLERANCE:
            variable.fix(round(variable.value))
    solve_model(model)
