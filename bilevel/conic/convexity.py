"""Rewrite a user's convex quadratics as the sums of squares and cones that every engine takes."""

from collections.abc import Container
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.repn import generate_standard_repn

from bilevel.conic.admission import CONVEX, name_in
from bilevel.conic.program import cone_constraints
from bilevel.errors import InputError


def standardised(block: Any, cost: Any = 0.0, known: Container = ()) -> Any:
    """Change the block's constraints in place, but for the `known`. Returns the cost to use."""
    active = block.component_data_objects(pyo.Constraint, active=True)
    constraints = [each for each in active if each not in known]
    block._axis, block._rewritten, cones = (
        pyo.VarList(initialize=0),
        pyo.ConstraintList(),
        ComponentMap(),
    )
    block._origins = ComponentMap()  # by new part: the one that it is named after, and a suffix
    for constraint in constraints:
        declared = hasattr(constraint.parent_component(), "cone_terms")
        if declared or constraint.expr.polynomial_degree() in (0, 1):
            continue
        low, body, high = constraint.to_bounded_expression(evaluate_bounds=True)
        constraint.deactivate()
        if low is None and high is None:
            continue
        what = f"the constraint {name_in(block, constraint)}"
        excess = body - high if low is None else low - body
        linear, squares = _diagonal(block, excess, what, constraint)
        falling = [(-weight, x) for weight, x in squares if weight < 0]
        constant = pyo.is_fixed(linear)
        if not squares:
            constraint.activate()
        elif low is not None and high is not None:
            raise _refusal(what, "bounds a quadratic on both sides, which is not convex")
        elif constant and not falling and pyo.value(linear) <= 0:
            cones[constraint] = [(-pyo.value(linear)) ** 0.5, *(w**0.5 * x for w, x in squares)]
        elif not falling:
            row = block._rewritten.add(sum(weight * x**2 for weight, x in squares) + linear <= 0)
            block._origins[row] = constraint, ""
        elif len(falling) == 1 and constant and pyo.value(linear) >= 0 and _signed(falling[0][1]):
            tail = [weight**0.5 * x for weight, x in squares if weight > 0]
            head = falling[0][0] ** 0.5 * falling[0][1]
            cones[constraint] = [head, *tail, pyo.value(linear) ** 0.5]
        else:
            raise _refusal(what, "is not convex")

    written = list(cones)

    @cone_constraints(block, range(len(written)))
    def _cone(_: Any, k: int) -> list:
        return cones[written[k]]

    block._origins.update((block._cone[k], (each, "")) for k, each in enumerate(written))
    linear, squares = _diagonal(block, cost, "the cost")
    if any(weight < 0 for weight, _ in squares):
        raise _refusal("the cost", "is not convex")
    return linear + sum(weight * x**2 for weight, x in squares)


def _refusal(what: str, cause: str) -> InputError:
    return InputError(f"{what} {cause}; {CONVEX}")


def _signed(variable: Any) -> bool:
    return variable.lb is not None and variable.lb >= 0


def _diagonal(
    block: Any, expression: Any, what: str, origin: Any = None
) -> tuple[Any, list[tuple[float, Any]]]:
    """Its linear part, and weighted squares. Products turn into squares of new variables."""
    try:
        terms = generate_standard_repn(expression, quadratic=True)
    except (AttributeError, TypeError, ValueError):
        raise _refusal(what, "is not a Pyomo expression") from None
    if terms.nonlinear_expr is not None:
        raise _refusal(what, "is neither linear nor quadratic")
    linear = terms.constant + sum(a * x for a, x in zip(terms.linear_coefs, terms.linear_vars))
    products = [(a, x, y) for a, (x, y) in zip(terms.quadratic_coefs, terms.quadratic_vars) if a]
    mixed = {id(each): each for _, x, y in products if x is not y for each in (x, y)}
    squares = [(a, x) for a, x, _ in products if id(x) not in mixed]
    index, matrix = {key: k for k, key in enumerate(mixed)}, np.zeros((len(mixed), len(mixed)))
    for a, x, y in products:
        if id(x) in mixed:
            matrix[index[id(x)], index[id(y)]] += a
    units = _units(matrix)
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 / np.outer(units, units))
    for weight, vector in zip(values.tolist(), (vectors.T * units).tolist()):
        if abs(weight) > 1e-10 * np.abs(values).max():
            axis = block._axis.add()
            row = block._rewritten.add(axis == sum(a * x for a, x in zip(vector, mixed.values())))
            named_after = next(iter(mixed.values())) if origin is None else origin
            block._origins[axis] = block._origins[row] = named_after, f"_axis_{len(squares) + 1}"
            squares.append((weight, axis))
    return linear, squares


def _units(matrix: np.ndarray) -> np.ndarray:
    """Powers of 100 that even out the diagonal, so that no small term passes for rounding."""
    sizes = np.sqrt(np.abs(np.diag(matrix)))
    shares = np.divide(sizes, sizes.max(initial=0.0), out=np.ones(len(sizes)), where=sizes > 0)
    return 100.0 ** np.trunc(np.log10(shares) / 2)
