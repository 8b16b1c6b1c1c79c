"""Admit what a user's class has built only if all of it will reach the solvers."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import identify_variables
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.kernel.base import ICategorizedObject

from bilevel.errors import InputError

# Kinds of component that we compile, or that state no rule of their own.
_HANDLED = (
    *("Block", "Constraint", "Expression", "Param", "Var"),
    *("Set", "SetOf", "RangeSet", "ContinuousSet", "BuildAction", "BuildCheck", "Port", "Suffix"),
)
_ADDED_LATER = ("_axis", "_rewritten", "_cone", "_origins")
CONVEX = (
    "use continuous variables, and constraints and costs that are linear or convex quadratic (for "
    "abs or max, add a variable above both sides)"
)


def name_in(block: Any, component: Any) -> str:
    return component.getname(fully_qualified=True, relative_to=block)


def admit(block: Any, given: Mapping[str, Any], cost: Any = 0.0) -> None:
    """Refuse what a user's block may not hold. `given` has its attributes before `build`."""
    refuse_clashes(block, given, [name for name in _ADDED_LATER if hasattr(block, name)])
    refuse_other_kinds(block)
    for variable in block.component_data_objects(pyo.Var):
        if fault := _fault_of_variable(variable):
            raise InputError(f"the variable {name_in(block, variable)} {fault}")
        variable.set_value(variable.value or 0.0, skip_validation=True)
    for constraint in block.component_data_objects(pyo.Constraint, active=True):
        if fault := _fault_of_constraint(block, constraint):
            raise InputError(f"the constraint {name_in(block, constraint)} {fault}")
    if fault := _fault_of_expression(block, cost):
        raise InputError(f"the cost {fault}")


def admit_linear(block: Any, what: str, term: Any) -> None:
    if not isinstance(term, Real | NumericValue) or pyo.polynomial_degree(term) not in (0, 1):
        raise InputError(f"{what} is not linear; give it a variable, with a convex constraint")
    if fault := _fault_of_expression(block, term):
        raise InputError(f"{what} {fault}")


def refuse_clashes(block: Any, given: Mapping[str, Any], others: Iterable[str] = ()) -> None:
    taken = [name for name, ours in given.items() if getattr(block, name, None) is not ours]
    for name in (*taken, *others):
        raise InputError(f"the name {name!r} is one that the library uses; rename yours")


def refuse_other_kinds(block: Any, objective: Any = None) -> None:
    for component in block.component_objects(active=True):
        kind, name = component.ctype.__name__, name_in(block, component)
        if kind == "Objective" and component is not objective:
            if any(each.active for each in component.values()):
                mend = "return it as a cost" if objective is None else "change model.objective"
                raise InputError(f"remove the objective {name}, and {mend}")
        elif kind not in (*_HANDLED, "Objective") or (kind == "Suffix" and name.endswith("sosno")):
            mend = CONVEX if objective is None else "write it with constraints"
            raise InputError(f"{name} is a component of the kind {kind}, which we lack; {mend}")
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
        return (
            ""
            if value is not None and math.isfinite(value)
            else "holds a missing number or an infinite one"
        )
    except (ArithmeticError, TypeError, ValueError):
        return f"cannot be evaluated; {CONVEX}"
