"""A convex model as matrices, which know nothing of power systems.

min ½xᵀHx + cᵀx + c₀   s.t.   Ax = b  (π),   s = Gx + h ∈ K  (y ∈ K)
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from bilevel.conic.labels import Label, index_of, rows_of
from bilevel.runtime.digest import digest
from bilevel.solvers import check, clarabel


@dataclass(frozen=True, eq=False)
class Cones:
    """Gx + h ∈ K. A cone's rows are its head, then its tail; one row alone is a half-line."""

    G: sparse.csr_array
    h: np.ndarray
    sizes: np.ndarray
    labels: np.ndarray  # by cone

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

    @property
    def row_labels(self) -> list[Label]:
        """By row: its cone's label and, if that has a tail, its entry's number from 0."""
        cones = zip(self.labels, self.sizes.tolist())
        return [(*label, n) if size > 1 else label for label, size in cones for n in range(size)]

    def margins(self, s: np.ndarray) -> np.ndarray:
        """s₀ − ‖s̄‖ for each cone: negative outside it."""
        tails = np.bincount(self.owner, s * s * (self.signs < 0), len(self.sizes))
        return s[self.heads] - np.sqrt(tails)

    def select(self, chosen: np.ndarray) -> "Cones":
        rows = chosen[self.owner]
        return Cones(self.G[rows], self.h[rows], self.sizes[chosen], self.labels[chosen])

    def __add__(self, other: "Cones") -> "Cones":
        G = sparse.vstack([self.G, other.G], format="csr")
        sizes, labels = np.r_[self.sizes, other.sizes], np.r_[self.labels, other.labels]
        return Cones(G, np.r_[self.h, other.h], sizes, labels)


@dataclass(frozen=True, eq=False)
class Program:
    H: np.ndarray  # the diagonal
    c: np.ndarray
    c0: float
    A: sparse.csr_array
    b: np.ndarray
    cones: Cones
    start: np.ndarray
    columns: np.ndarray  # the labels of x
    equalities: np.ndarray  # those of the rows of A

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
        """A digest of its numbers."""
        matrices = [(x.row, x.col, x.data) for x in (self.A.tocoo(), self.cones.G.tocoo())]
        return digest(self.H, self.c, self.c0, self.b, self.cones.h, self.cones.sizes, matrices)

    def violation(self, x: np.ndarray) -> float:
        rows = sparse.vstack([self.A, self.cones.G])
        return check.of_cones(rows, x, np.r_[-self.b, self.cones.h], self.cones.sizes).size

    def without_bounds(self) -> tuple["Program", np.ndarray, np.ndarray]:
        """The rest of the program, and the least and the most that its rows of one term allow."""
        low, high = np.full(len(self.c), -np.inf), np.full(len(self.c), np.inf)
        cones, fixing = self.cones, np.diff(self.A.indptr) == 1
        bounding = (cones.sizes == 1) & (np.diff(cones.G.indptr)[cones.heads] == 1)
        bounds, A, b = cones.select(bounding), self.A[fixing], self.b[fixing]
        for G, h in ((bounds.G, bounds.h), (A, -b), (-A, b)):
            ends, rising = -h / G.data, G.data > 0
            np.maximum.at(low, G.indices[rising], ends[rising])
            np.minimum.at(high, G.indices[~rising], ends[~rising])
        A, b, equalities = self.A[~fixing], self.b[~fixing], self.equalities[~fixing]
        rest = replace(self, A=A, b=b, equalities=equalities, cones=cones.select(~bounding))
        return rest, low, high

    def within(self, low: np.ndarray, high: np.ndarray) -> "Program":
        """This program with these bounds on x."""
        return self.with_rows(sparse.eye_array(len(low), format="csr"), low, high, self.columns)

    def with_rows(
        self, rows: Any, low: np.ndarray, high: np.ndarray, labels: np.ndarray
    ) -> "Program":
        """This program with low ≤ rows·x ≤ high. Equal sides, with no interior, are an equality."""
        fixed = np.isclose(low, high, 1e-12, 1e-12)
        above, below = ~fixed & (low > -np.inf), ~fixed & (high < np.inf)
        G = sparse.vstack([rows[above], -rows[below]], format="csr")
        h, sizes = np.r_[-low[above], high[below]], np.ones(G.shape[0], dtype=int)
        cones = Cones(G, h, sizes, np.r_[labels[above], labels[below]]) + self.cones
        A, b = sparse.vstack([self.A, rows[fixed]], format="csr"), np.r_[self.b, low[fixed]]
        equalities = np.r_[self.equalities, labels[fixed]]
        return replace(self, A=A, b=b, equalities=equalities, cones=cones)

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
        constraint = pyo.Constraint(index_of(index), rule=squared)
        block.add_component(rule.__name__, constraint)
        constraint.cone_terms = terms
        return constraint

    return declare


def dot(numbers: np.ndarray, variables: Sequence) -> Any:
    return sum(a * variable for a, variable in zip(numbers.tolist(), variables) if a)


def times(matrix: Any, variables: Sequence) -> list:
    rows = sparse.lil_array(matrix)
    return [sum(a * variables[j] for j, a in zip(*row)) for row in zip(rows.rows, rows.data)]


def add_constraints(block: Any, program: Program, x: Sequence) -> None:
    """State a feasible program's constraints in Pyomo, on the variables x."""
    rest, low, high = program.without_bounds()
    for variable, least, most in zip(x, low.tolist(), high.tolist()):
        variable.bounds = least, most
    cones = rest.cones
    s = [row + constant for row, constant in zip(times(cones.G, x), cones.h.tolist())]
    equalities = zip(rest.equalities, times(rest.A, x), rest.b.tolist())
    block.equality = rows_of(
        {name: row == b for name, row, b in equalities if not pyo.is_constant(row)}
    )
    heads = zip(cones.labels, (s[head] for head in cones.heads))
    block.limit = rows_of({name: head >= 0 for name, head in heads if not pyo.is_constant(head)})
    varying = np.intersect1d(cones.owner[cones.G.nonzero()[0]], np.flatnonzero(cones.sizes > 1))
    terms = {cones.labels[k]: s[cones.heads[k] : cones.heads[k] + cones.sizes[k]] for k in varying}

    @cone_constraints(block, terms)
    def cone(_: Any, *label: Any) -> Sequence:
        return terms[label]
