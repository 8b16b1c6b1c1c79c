"""Rewrite an asset's convex quadratics as the sums of squares and cones that every engine takes."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from bilevel.conic import cone_constraints
from bilevel.errors import InputError


def standardised(block: Any, cost: Any, owner: str) -> Any:
    """Change the block's constraints in place, and return the cost to use."""

    def refusing(what: str) -> Callable[[str], NoReturn]:
        def refuse(cause: str) -> NoReturn:
            raise InputError(
                f"{owner}: {what} {cause}; use continuous variables, and constraints and costs "
                "that are linear or convex quadratic (for abs or max, add a variable above both "
                "sides)"
            )

        return refuse

    def name(component: Any) -> str:
        return component.getname(fully_qualified=True, relative_to=block)

    for variable in block.component_data_objects(pyo.Var):
        if not variable.is_continuous() and not variable.fixed:
            refusing(f"the variable {name(variable)}")("is discrete")
    for objective in block.component_data_objects(pyo.Objective, active=True):
        raise InputError(
            f"{owner}: remove the objective {name(objective)}, and return it as a cost"
        )
    constraints = list(block.component_data_objects(pyo.Constraint, active=True))
    block._axis, block._rewritten, cones = pyo.VarList(), pyo.ConstraintList(), []
    for constraint in constraints:
        declared = hasattr(constraint.parent_component(), "cone_terms")
        if declared or constraint.expr.polynomial_degree() in (0, 1):
            continue
        refuse = refusing(f"the constraint {name(constraint)}")
        low, body, high = constraint.to_bounded_expression(evaluate_bounds=True)
        linear, squares = _diagonal(block, body - high if low is None else low - body, refuse)
        falling = [(-weight, x) for weight, x in squares if weight < 0]
        constant = pyo.is_fixed(linear)
        if low is not None and high is not None and squares:
            refuse("bounds a quadratic on both sides, which is not convex")
        elif not squares:
            continue
        elif constant and not falling and pyo.value(linear) <= 0:
            cones.append([(-pyo.value(linear)) ** 0.5, *(w**0.5 * x for w, x in squares)])
        elif not falling:
            block._rewritten.add(sum(weight * x**2 for weight, x in squares) + linear <= 0)
        elif len(falling) == 1 and constant and pyo.value(linear) >= 0 and _signed(falling[0][1]):
            tail = [weight**0.5 * x for weight, x in squares if weight > 0]
            cones.append([falling[0][0] ** 0.5 * falling[0][1], *tail, pyo.value(linear) ** 0.5])
        else:
            refuse("is not convex")
        constraint.deactivate()

    @cone_constraints(block, range(len(cones)))
    def _cone(_: Any, k: int) -> list:
        return cones[k]

    refuse = refusing("the cost")
    linear, squares = _diagonal(block, 0.0 if cost is None else cost, refuse)
    if any(weight < 0 for weight, _ in squares):
        refuse("is not convex")
    return linear + sum(weight * x**2 for weight, x in squares)


def _signed(variable: Any) -> bool:
    return variable.lb is not None and variable.lb >= 0


def _diagonal(block: Any, expression: Any, refuse: Callable) -> tuple[Any, list[tuple[float, Any]]]:
    """Its linear part, and weighted squares. Products turn into squares of new variables."""
    try:
        terms = generate_standard_repn(expression, quadratic=True)
    except (AttributeError, TypeError, ValueError):
        refuse("is not a Pyomo expression")
    if terms.nonlinear_expr is not None:
        refuse("is neither linear nor quadratic")
    linear = terms.constant + sum(a * x for a, x in zip(terms.linear_coefs, terms.linear_vars))
    products = [(a, x, y) for a, (x, y) in zip(terms.quadratic_coefs, terms.quadratic_vars) if a]
    mixed = {id(each): each for _, x, y in products if x is not y for each in (x, y)}
    squares = [(a, x) for a, x, _ in products if id(x) not in mixed]
    index, matrix = {key: k for k, key in enumerate(mixed)}, np.zeros((len(mixed), len(mixed)))
    for a, x, y in products:
        if id(x) in mixed:
            matrix[index[id(x)], index[id(y)]] += a
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    for weight, vector in zip(values.tolist(), vectors.T.tolist()):
        if abs(weight) > 1e-10 * np.abs(values).max():
            axis = block._axis.add()
            block._rewritten.add(axis == sum(a * x for a, x in zip(vector, mixed.values())))
            squares.append((weight, axis))
    return linear, squares
