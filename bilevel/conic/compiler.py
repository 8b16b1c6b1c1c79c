"""Read a convex Pyomo model into matrices: one `Program` for each market that it stands for."""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from scipy import sparse

from bilevel.conic.labels import Label, as_array, label_of
from bilevel.conic.polynomial import Expander, Polynomial
from bilevel.conic.program import Cones, Program
from bilevel.solvers.status import Outcome


class Rows:
    """Groups of affine rows. Each group is in some of the markets, and has numbers for each."""

    def __init__(self, width: int, markets: int) -> None:
        self.groups: list[list[Polynomial]] = []
        self._where: list[Any] = []
        self._labels: list[Label] = []
        self._width, self._markets = width, markets

    def add(
        self, group: list[Polynomial], origin: Any, where: Any = True, suffix: str = ""
    ) -> None:
        """Add a group that comes from a constraint, or from a variable's bounds."""
        if where if isinstance(where, bool) else where.any():
            self.groups.append(group)
            self._labels.append(label_of(origin, suffix))
            self._where.append(where)

    def _table(self, numbers: list) -> np.ndarray:
        table = np.empty((len(numbers), self._markets))
        for k, number in enumerate(numbers):
            table[k] = number
        return table.T

    @cached_property
    def where(self) -> np.ndarray:
        """By market and group."""
        return self._table(self._where) > 0

    def __iter__(self) -> Iterator[Cones]:
        rows = [row for group in self.groups for row in group]
        columns = np.array([key[0] for row in rows for key in row if key], dtype=int)
        owners = np.array([k for k, row in enumerate(rows) for key in row if key], dtype=int)
        entries = self._table([a for row in rows for key, a in row.items() if key])
        constants = self._table([row.get((), 0.0) for row in rows])
        sizes = np.array([len(group) for group in self.groups], dtype=int)
        labels = as_array(self._labels)
        for a, h, where in zip(entries, constants, self.where):
            present = np.repeat(where, sizes)
            kept = present[owners] & (a != 0)
            places = (present.cumsum() - 1)[owners[kept]], columns[kept]
            G = sparse.csr_array((a[kept], places), (int(present.sum()), self._width))
            yield Cones(G, h[present], sizes[where], labels[where])


class Compiler:
    """A Pyomo model as matrices. `model.only_in` may say which markets have an inequality."""

    def __init__(self, model: Any, markets: int = 1) -> None:
        self.variables = [v for v in model.component_data_objects(pyo.Var) if not v.fixed]
        self.column = {id(variable): k for k, variable in enumerate(self.variables)}
        self.group = ComponentMap()  # a constraint's, among the equalities or the cones
        self.parabolas: dict[int, float] = {}  # the cones for Σ a·x² ≤ r, and r's constant term
        self.equalities, self.cones = (Rows(len(self.variables), markets) for _ in range(2))
        self._expand, self._model = Expander(self.column), model

        for k, variable in enumerate(self.variables):
            low, high = self._ends(variable.lower, variable.upper)
            # Two pairs would leave no interior.
            self.equalities.add([{(k,): 1.0, (): -low}], variable, low == high, "_fixed")
            self._half_lines(self.cones, variable, {(k,): 1.0}, low, high, low != high)
        only_in = getattr(model, "only_in", ComponentMap())
        for constraint in model.component_data_objects(pyo.Constraint, active=True):
            if constraint.equality:
                self.group[constraint] = len(self.equalities.groups)
                self.equalities.add([self._affine(constraint.body - constraint.upper)], constraint)
            else:
                self.group[constraint] = len(self.cones.groups)
                self.add(self.cones, constraint, only_in.get(constraint, True))

    @cached_property
    def programs(self) -> list[Program]:
        """Each market's program."""
        equalities, count = list(self.equalities), len(self.variables)
        H, c = np.zeros((2, len(equalities), count))
        c0 = np.zeros(len(equalities))
        for objective in self._model.component_data_objects(pyo.Objective, active=True):
            linear, squares = self._separable(int(objective.sense) * objective.expr)
            c0[:] = linear.pop((), 0.0)
            for (k,), weight in linear.items():
                c[:, k] = weight
            for k, weight in squares.items():
                H[:, k] = 2 * weight
        start = np.array([variable.value or 0.0 for variable in self.variables], dtype=float)
        columns = as_array(map(label_of, self.variables))
        return [
            Program(
                H[n], c[n], float(c0[n]), equal.G, -equal.h, cones, start, columns, equal.labels
            )
            for n, (equal, cones) in enumerate(zip(equalities, self.cones))
        ]

    @property
    def program(self) -> Program:
        return self.programs[0]

    def columns(self, variables: Iterable) -> np.ndarray:
        return np.array([self.column[id(variable)] for variable in variables], dtype=int)

    def add(self, rows: Rows, inequality: Any, where: Any) -> None:
        if terms := getattr(inequality.parent_component(), "cone_terms", None):
            cone = [self._affine(term) for term in terms[inequality.index()]]
            return rows.add(cone, inequality, where)
        lower, body, upper = inequality.to_bounded_expression()
        (linear, squares), (low, high) = self._separable(body), self._ends(lower, upper)
        if not squares:
            return self._half_lines(rows, inequality, linear, low, high, where)
        if low > -math.inf or min(squares.values()) < 0:
            raise ValueError(f"{inequality.name} is not convex")
        # Σ a·x² ≤ r is the cone ((r + 1)/2; (r − 1)/2, √a·x).
        half, room = {k: -a / 2 for k, a in linear.items()}, (high - linear.get((), 0.0)) / 2
        self.parabolas[len(rows.groups)] = 2 * room
        tail: list[Polynomial] = [{(k,): math.sqrt(a)} for k, a in squares.items()]
        return rows.add(
            [half | {(): room + 0.5}, half | {(): room - 0.5}, *tail], inequality, where
        )

    def _ends(self, low: Any, high: Any) -> tuple[Any, Any]:
        return (
            -math.inf if low is None else self._expand(low)[()],
            math.inf if high is None else self._expand(high)[()],
        )

    def _half_lines(
        self, rows: Rows, origin: Any, body: Polynomial, low: Any, high: Any, where: Any
    ) -> None:
        constant, has_low, has_high = body.get((), 0.0), low > -math.inf, high < math.inf
        # A constraint with just one side needs no more than its own name.
        two_sided = origin.ctype is pyo.Var or (np.any(has_low) and np.any(has_high))
        least, most = ("_min", "_max") if two_sided else ("", "")
        rows.add([body | {(): constant - low}], origin, where & has_low, least)
        below = {key: -a for key, a in body.items()} | {(): high - constant}
        rows.add([below], origin, where & has_high, most)

    def _separable(self, expression: Any) -> tuple[Polynomial, dict[int, float]]:
        terms = self._expand(expression)
        higher = {key: a for key, a in terms.items() if key[1:] and np.any(a)}
        if any(key[1:] != key[:1] for key in higher):
            raise ValueError("only linear terms, squares and declared cones compile to matrices")
        linear = {key: a for key, a in terms.items() if not key[1:]}
        return linear, {key[0]: a for key, a in higher.items()}

    def _affine(self, expression: Any) -> Polynomial:
        affine, squares = self._separable(expression)
        if squares:
            raise ValueError("equalities and the terms of a cone must be linear")
        return affine


def solve_model(model: Any, **settings: Any) -> Outcome:
    """Solve a conic Pyomo model in Clarabel, and load the solution if there is one."""
    compiler = Compiler(model)
    point = compiler.program.solve(**settings)
    if point.outcome.has_point:
        for variable, value in zip(compiler.variables, point.x.tolist()):
            variable.set_value(value, skip_validation=True)
    return point.outcome
