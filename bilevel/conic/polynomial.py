"""Multiply out Pyomo expressions, whose constants may have a value for each of many markets.

Pyomo's own visitors take plain numbers alone, so each market would need a model of its own.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core import expr
from pyomo.core.expr.numvalue import NumericValue

# Coefficients by the columns that they multiply: () is the constant, and (j, j) a square.
Polynomial = dict[tuple[int, ...], Any]


class _Varying(NumericValue):
    __slots__ = ("values",)

    def __init__(self, values: np.ndarray) -> None:
        self.values = values

    def __call__(self, exception: bool = True) -> np.ndarray:
        return self.values

    def is_potentially_variable(self) -> bool:
        return False

    def is_fixed(self) -> bool:
        return True


def by_market(values: Any) -> Any:
    """A constant for a Pyomo expression. It is a plain number where all markets agree."""
    values = np.asarray(values, dtype=float)
    return float(values[0]) if (values == values[0]).all() else _Varying(values)


class Expander(expr.StreamBasedExpressionVisitor):
    """What expressions share, such as a branch's flow, is expanded once."""

    def __init__(self, column: Mapping[int, int]) -> None:
        super().__init__()
        self._column = column
        self._known: dict[int, tuple[Any, Polynomial]] = {}  # holding a node keeps its id unique

    def __call__(self, expression: Any) -> Polynomial:
        descend, found = self.beforeChild(None, expression, 0)
        return self.walk_expression(expression) if descend else found

    def beforeChild(self, node: Any, child: Any, index: int) -> tuple[bool, Any]:
        if isinstance(child, int | float | np.number):
            return False, {(): child}
        if id(child) in self._column:
            return False, {(self._column[id(child)],): 1.0}
        if id(child) in self._known:
            return False, self._known[id(child)][1]
        return (True, None) if child.is_expression_type() else (False, {(): child()})

    def exitNode(self, node: Any, parts: list[Polynomial]) -> Polynomial:
        found: Polynomial = {}
        if isinstance(node, expr.ProductExpression):
            found = _product(*parts)
        elif isinstance(node, expr.SumExpression) or node.is_named_expression_type():
            for part in parts:
                for key, a in part.items():
                    found[key] = found[key] + a if key in found else a
        elif isinstance(node, expr.NegationExpression):
            found = {key: -a for key, a in parts[0].items()}
        elif isinstance(node, expr.DivisionExpression) and list(parts[1]) == [()]:
            found = {key: a / parts[1][()] for key, a in parts[0].items()}
        elif isinstance(node, expr.PowExpression) and parts[1] in ({(): 1}, {(): 2}):
            found = _product(parts[0], parts[0]) if parts[1][()] == 2 else parts[0]
        elif isinstance(node, expr.Expr_ifExpression) and list(parts[0]) == [()]:
            found = parts[1 if parts[0][()] else 2]
        elif node.is_fixed():
            found = {(): pyo.value(node)}
        else:
            raise ValueError("only linear terms, squares and declared cones compile to matrices")
        self._known[id(node)] = node, found
        return found


def _product(left: Polynomial, right: Polynomial) -> Polynomial:
    found: Polynomial = {}
    for first, a in left.items():
        for second, b in right.items():
            key = tuple(sorted(first + second)) if first and second else first or second
            found[key] = found[key] + a * b if key in found else a * b
    return found
