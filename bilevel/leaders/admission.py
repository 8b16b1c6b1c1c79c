"""Admit what an asset has built only if all of it will reach the solvers."""

import math
from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import identify_variables
from pyomo.core.kernel.base import ICategorizedObject

from bilevel.errors import InputError

# Kinds of component that we compile, or that state no rule of their own.
_HANDLED = (
    *("Block", "Constraint", "Expression", "Param", "Var"),
    *("Set", "SetOf", "RangeSet", "ContinuousSet", "BuildAction", "BuildCheck", "Port", "Suffix"),
)
# A schedule has these beside the asset's own variables.
_COLUMNS = (
    *("hour", "period", "scenario", "load_factor", "p_mw", "q_mvar", "price_per_mwh"),
    *("price_per_mvarh", "computed_price_per_mwh", "idle_price_per_mwh"),
)
_OF_RESERVE = ("reserve_mw", "reserve_price_per_mw")
_ADDED_LATER = ("_axis", "_rewritten", "_cone")
CONVEX = (
    "use continuous variables, and constraints and costs that are linear or convex quadratic (for "
    "abs or max, add a variable above both sides)"
)


def name_in(block: Any, component: Any) -> str:
    return component.getname(fully_qualified=True, relative_to=block)


def admit(block: Any, cost: Any, given: Mapping[str, Any], reserve: bool) -> None:
    """`given` holds the block's attributes as they were before `build`."""
    _refuse_clashes(block, given, _COLUMNS + (_OF_RESERVE if reserve else ()))
    _refuse_other_kinds(block)
    for variable in block.component_data_objects(pyo.Var):
        if fault := _fault_of_variable(variable):
            raise InputError(f"the variable {name_in(block, variable)} {fault}")
        variable.set_value(variable.value or 0.0, skip_validation=True)
    for constraint in block.component_data_objects(pyo.Constraint, active=True):
        if fault := _fault_of_constraint(block, constraint):
            raise InputError(f"the constraint {name_in(block, constraint)} {fault}")
    if fault := _fault_of_expression(block, cost):
        raise InputError(f"the cost {fault}")


def _refuse_clashes(block: Any, given: Mapping[str, Any], columns: tuple[str, ...]) -> None:
    taken = [name for name, ours in given.items() if getattr(block, name, None) is not ours]
    taken += [name for name in _ADDED_LATER if hasattr(block, name)]
    if isinstance(block.either, list) and all(isinstance(each, tuple) for each in block.either):
        taken = [name for name in taken if name != "either"]  # a storage lists its pairs there
    named = (x for x in block.component_objects(pyo.Var) if x.local_name in columns)
    taken += [x.local_name for x in named if list(x) == list(given["periods"])]
    if taken:
        raise InputError(f"the name {taken[0]!r} is one that the library uses; rename yours")


def _refuse_other_kinds(block: Any) -> None:
    for component in block.component_objects(active=True):
        kind, name = component.ctype.__name__, name_in(block, component)
        if kind == "Objective" and any(each.active for each in component.values()):
            raise InputError(f"remove the objective {name}, and return it as a cost")
        if kind not in (*_HANDLED, "Objective") or (kind == "Suffix" and name.endswith("sosno")):
            raise InputError(f"{name} is a component of the kind {kind}, which we lack; {CONVEX}")
    for part in block.block_data_objects(active=True):
        for name, value in vars(part).items():
            bare = hasattr(value, "is_expression_type") and not hasattr(value, "ctype")
            if (bare and value.is_logical_type()) or isinstance(value, ICategorizedObject):
                raise InputError(
                    f"{name} is no component of the model, so it would be ignored; make it a "
                    "Constraint or a Var of pyomo.environ"
                )


def _fault_of_variable(variable: Any) -> str:
    try:
        low, high = variable.bounds
    except (TypeError, ValueError):
        return "has a bound that is no number; give one, or None"
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    value, slack = variable.value, 1e-9 * abs(variable.value or 0.0)
    if value is not None and not math.isfinite(value):
        return f"has the value {value}; give a finite one"
    if not variable.fixed:
        return "" if variable.is_continuous() else f"is discrete; {CONVEX}"
    if value is None:
        return "is fixed without a value; give one"
    if not low - slack <= value <= high + slack or (variable.is_integer() and value % 1):
        return f"is fixed at {value:g}, outside its bounds or its domain; mend one"
    return ""


def _fault_of_constraint(block: Any, constraint: Any) -> str:
    try:
        _, body, _ = constraint.to_bounded_expression(evaluate_bounds=True)
    except (TypeError, ValueError):
        return "has a limit that is no number, or a range with variable ends; mend or split it"
    return _fault_of_expression(block, body)


def _fault_of_expression(block: Any, expression: Any) -> str:
    for variable in identify_variables(expression, include_fixed=False):
        if variable.model() is not block.model():
            return f"uses {variable.name} of another model; add that variable to this one"
    try:
        value = pyo.value(expression, exception=False)
        return "" if value is not None and math.isfinite(value) else "holds a missing number or ∞"
    except (ArithmeticError, TypeError, ValueError):
        return f"cannot be evaluated; {CONVEX}"
