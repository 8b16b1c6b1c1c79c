"""A convex model as matrices, which know nothing of power systems.

min ½xᵀHx + cᵀx + c₀   s.t.   Ax = b  (π),   s = Gx + h ∈ K  (y ∈ K)
"""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from bilevel.solvers import check, clarabel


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
