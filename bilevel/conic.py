"""A convex Pyomo model as matrices, which know nothing of power systems.

min ½xᵀHx + cᵀx + c₀   s.t.   Ax = b  (π),   s = Gx + h ∈ K  (y ∈ K)
"""

import hashlib
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.repn.quadratic import QuadraticRepnVisitor
from scipy import sparse

from bilevel.solvers import check, clarabel
from bilevel.solvers.status import Outcome

Affine = tuple[dict[int, float], float]  # coefficients by column, and a constant


@dataclass(frozen=True, eq=False)
class Cones:
    """Gx + h ∈ K. A cone's rows are its head, then its tail; one row alone is a half-line."""

    G: sparse.csr_array
    h: np.ndarray
    sizes: np.ndarray

    @cached_property
    def heads(self) -> np.ndarray:
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def owner(self) -> np.ndarray:
        """The cone that each row belongs to."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def signs(self) -> np.ndarray:
        """+1 at a head and −1 in a tail."""
        return np.where(self.heads[self.owner] == np.arange(len(self.h)), 1.0, -1.0)

    def margins(self, s: np.ndarray) -> np.ndarray:
        """s₀ − ‖s̄‖ for each cone: negative outside it."""
        tails = np.bincount(self.owner, s * s * (self.signs < 0), len(self.sizes))
        return s[self.heads] - np.sqrt(tails)

    def select(self, chosen: np.ndarray) -> "Cones":
        rows = chosen[self.owner]
        return Cones(self.G[rows], self.h[rows], self.sizes[chosen])

    def __add__(self, other: "Cones") -> "Cones":
        G = sparse.vstack([self.G, other.G], format="csr")
        return Cones(G, np.r_[self.h, other.h], np.r_[self.sizes, other.sizes])


@dataclass(frozen=True, eq=False)
class Program:
    H: np.ndarray  # the diagonal
    c: np.ndarray
    c0: float
    A: sparse.csr_array
    b: np.ndarray
    cones: Cones
    start: np.ndarray

    def cost(self, x: np.ndarray) -> float:
        """The primal objective, Ωp."""
        return float(x @ (self.H * x / 2 + self.c) + self.c0)

    def dual_value(self, w: np.ndarray, pi: np.ndarray, y: np.ndarray) -> float:
        """The dual objective, Ωd, before the leader's term."""
        return float(-w @ (self.H * w) / 2 + pi @ self.b - self.cones.h @ y + self.c0)

    @property
    def is_linear(self) -> bool:
        return not self.H.any() and bool(np.all(self.cones.sizes == 1))

    @property
    def fingerprint(self) -> str:
        matrices = [each.tocoo() for each in (self.A, self.cones.G)]
        parts: list[Any] = [self.H, self.c, [self.c0], self.b, self.cones.h, self.cones.sizes]
        parts += [each for matrix in matrices for each in (matrix.row, matrix.col, matrix.data)]
        text = ";".join(",".join(f"{x + 0.0:.10g}" for x in part) for part in parts)
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def violation(self, x: np.ndarray) -> float:
        rows = sparse.vstack([self.A, self.cones.G])
        return check.of_cones(rows, x, np.r_[-self.b, self.cones.h], self.cones.sizes).size

    def solve(self, cost_unit: float = 1.0, **settings: Any) -> clarabel.Point:
        """Solve in Clarabel, which sees the cost in multiples of `cost_unit`."""
        point = clarabel.solve(
            sparse.diags_array(self.H / cost_unit),
            self.c / cost_unit,
            sparse.vstack([self.A, self.cones.G]),
            np.r_[-self.b, self.cones.h],
            self.cones.sizes,
            **settings,
        )
        return replace(point, pi=point.pi * cost_unit, y=point.y * cost_unit)


def cone_constraints(block: Any, index: Iterable) -> Callable[[Callable], Any]:
    """Like `@block.Constraint(index)`, for a rule that returns (head, *tail) of a cone.

    Any solver sees ‖tail‖² ≤ head²; `Compiler` sees the cone. The model must keep head ≥ 0.
    """

    def declare(rule: Callable) -> Any:
        def squared(owner: Any, *key: Any) -> Any:
            head, *tail = terms[key[0] if len(key) == 1 else key] = rule(owner, *key)
            return sum(term**2 for term in tail) <= head**2

        terms: dict[Any, Sequence] = {}
        constraint = pyo.Constraint(list(index), rule=squared)
        block.add_component(rule.__name__, constraint)
        constraint.cone_terms = terms
        return constraint

    return declare


class Compiler:
    """Reads a Pyomo model's active parts into a `Program`, and remembers what went where."""

    def __init__(self, model: Any) -> None:
        self.variables = [v for v in model.component_data_objects(pyo.Var) if not v.fixed]
        self.column = {id(variable): k for k, variable in enumerate(self.variables)}
        self.equality_row = ComponentMap()
        self.first_cone = ComponentMap()
        self._visitor = QuadraticRepnVisitor({})

        equalities: list[Affine] = []
        cones: list[list[Affine]] = []
        for k, variable in enumerate(self.variables):
            low, high = variable.bounds
            if low is not None and low == high:  # two pairs would leave no interior
                equalities.append(({k: 1.0}, -low))
            else:
                cones += _half_lines(({k: 1.0}, 0.0), low, high)
        for constraint in model.component_data_objects(pyo.Constraint, active=True):
            if constraint.equality:
                self.equality_row[constraint] = len(equalities)
                coefficients, constant = self._affine(constraint.body)
                equalities.append((coefficients, constant - constraint.ub))
            else:
                self.first_cone[constraint] = len(cones)
                cones += self._cones(constraint)

        H, c, c0 = np.zeros(len(self.variables)), np.zeros(len(self.variables)), 0.0
        for objective in model.component_data_objects(pyo.Objective, active=True):
            (linear, c0), squares = self._separable(int(objective.sense) * objective.expr)
            c[list(linear)] = list(linear.values())
            H[list(squares)] = [2 * weight for weight in squares.values()]
        A, minus_b = self._matrix(equalities)
        start = np.array([variable.value or 0.0 for variable in self.variables], dtype=float)
        self.program = Program(H, c, c0, A, -minus_b, self._stack(cones), start)

    def cones(self, constraints: Iterable) -> Cones:
        """Any inequalities of the model, active or not."""
        return self._stack([cone for each in constraints for cone in self._cones(each)])

    def columns(self, variables: Iterable) -> np.ndarray:
        return np.array([self.column[id(variable)] for variable in variables], dtype=int)

    def _cones(self, constraint: Any) -> list[list[Affine]]:
        if terms := getattr(constraint.parent_component(), "cone_terms", None):
            return [[self._affine(term) for term in terms[constraint.index()]]]
        low, body, high = constraint.to_bounded_expression(evaluate_bounds=True)
        (linear, constant), squares = self._separable(body)
        if not squares:
            return _half_lines((linear, constant), low, high)
        if low is not None or min(squares.values()) < 0:
            raise ValueError(f"{constraint.name} is not convex")
        # Σ a·x² ≤ r is the cone ((r + 1)/2; (r − 1)/2, √a·x).
        half, room = {k: -a / 2 for k, a in linear.items()}, (high - constant) / 2
        tail = [({k: math.sqrt(a)}, 0.0) for k, a in squares.items()]
        return [[(half, room + 0.5), (half, room - 0.5), *tail]]

    def _separable(self, expression: Any) -> tuple[Affine, dict[int, float]]:
        if isinstance(expression, int | float):
            return ({}, expression), {}
        terms, column = self._visitor.walk_expression(expression), self.column
        squares = {pair: a for pair, a in (terms.quadratic or {}).items() if a}
        if terms.nonlinear is not None or any(left != right for left, right in squares):
            raise ValueError("only linear terms, squares and declared cones compile to matrices")
        linear = {column[key]: a for key, a in terms.linear.items() if a}
        return (linear, terms.constant), {column[key]: a for (key, _), a in squares.items()}

    def _affine(self, expression: Any) -> Affine:
        affine, squares = self._separable(expression)
        if squares:
            raise ValueError("equalities and the terms of a cone must be linear")
        return affine

    def _matrix(self, rows: list[Affine]) -> tuple[sparse.csr_array, np.ndarray]:
        data = np.array([a for row, _ in rows for a in row.values()], dtype=float)
        columns = np.array([k for row, _ in rows for k in row], dtype=int)
        starts = np.cumsum([0, *(len(row) for row, _ in rows)])
        matrix = sparse.csr_array((data, columns, starts), (len(rows), len(self.variables)))
        return matrix, np.array([constant for _, constant in rows], dtype=float)

    def _stack(self, cones: list[list[Affine]]) -> Cones:
        G, h = self._matrix([row for cone in cones for row in cone])
        return Cones(G, h, np.array([len(cone) for cone in cones], dtype=int))


def solve_model(model: Any, **settings: Any) -> Outcome:
    """Solve a conic Pyomo model in Clarabel, and load the solution if there is one."""
    compiler = Compiler(model)
    point = compiler.program.solve(**settings)
    if point.outcome.has_point:
        for variable, value in zip(compiler.variables, point.x.tolist()):
            variable.set_value(value, skip_validation=True)
    return point.outcome


def _half_lines(body: Affine, low: float | None, high: float | None) -> list[list[Affine]]:
    linear, constant = body
    above = [] if low is None else [[(linear, constant - low)]]
    below = [] if high is None else [[({k: -a for k, a in linear.items()}, high - constant)]]
    return above + below
