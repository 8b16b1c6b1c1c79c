"""One hour's convex market as matrices, with the limits that were left out kept at hand."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet
from scipy import sparse

from bilevel.conic.compiler import Compiler, Rows
from bilevel.conic.program import Cones, Program
from bilevel.grid.network import Network
from bilevel.markets.formulation import Formulation, is_ours, market_of
from bilevel.markets.horizon import Ports
from bilevel.solvers import clarabel

BROKEN = 1e-6  # p.u. or radians beyond a limit


@dataclass(frozen=True, eq=False)
class ConvexMarket:
    """A leader adds its draw u to `program.b` at its ports' `balance_rows`."""

    program: Program
    balance_rows: np.ndarray  # by bus: active, and reactive and reserve if the market has them
    left_out: Cones
    relaxations: np.ndarray  # the cones that are exact only while tight
    price_unit: float

    @classmethod
    def of(
        cls, formulation: Formulation, network: Network, conditions: list, exact: list
    ) -> list["ConvexMarket"]:
        """A market for each of the conditions. `exact` has their solutions, if it is expanded."""
        size, markets = len(conditions) if is_ours(formulation) else 1, []
        for n in range(0, len(conditions), size):
            model = market_of(formulation, network, conditions[n : n + size], exact[n : n + size])
            markets += cls.compile(model, size)
        return markets

    @classmethod
    def compile(cls, model: Any, markets: int = 1) -> list["ConvexMarket"]:
        """The markets of one model. An inequality that one lacks is a limit left out, or a term."""
        compiler, terms = Compiler(model, markets), ComponentSet(model.relaxations)
        left_out = Rows(len(compiler.variables), markets)
        for limit in model.component_data_objects(pyo.Constraint, descend_into=False):
            if not limit.active or (limit in model.only_in and limit not in terms):
                compiler.add(left_out, limit, not limit.active or ~model.only_in[limit])
        balances, relaxations = (
            (rows.where.cumsum(axis=1) - 1)[:, [compiler.group[each] for each in constraints]]
            for rows, constraints in (
                (compiler.equalities, [each for own in model.balances for each in own]),
                (compiler.cones, terms),
            )
        )
        kept = compiler.cones.where[:, [compiler.group[each] for each in terms]]
        buses = len(model.balances)
        found = [
            cls(own, balances[n].reshape(buses, -1), out, relaxations[n, kept[n]], model.price_unit)
            for n, (own, out) in enumerate(zip(compiler.programs, left_out))
        ]
        return [each._without_unused() for each in found]

    def _without_unused(self) -> "ConvexMarket":
        """This market without the variables of terms that only other markets have."""
        old, used = self.program, (self.program.c != 0) | (self.program.H != 0)
        for matrix in (old.A, old.cones.G, self.left_out.G):
            used[matrix.indices] = True
        if used.all():
            return self
        cones, left_out = (replace(each, G=each.G[:, used]) for each in (old.cones, self.left_out))
        by_column = {name: getattr(old, name)[used] for name in ("H", "c", "start", "columns")}
        program = replace(old, A=old.A[:, used], cones=cones, **by_column)
        return replace(self, program=program, left_out=left_out)

    def clear(self, ports: Ports | None = None, draw: Any = 0.0) -> clarabel.Point:
        b = self.program.b.copy()
        if ports is not None:
            b[self.balance_rows[ports]] += draw
        return replace(self.program, b=b).solve(self.price_unit)

    def power_range(self, balance: tuple[int, ...], most: float) -> tuple[float, float]:
        """The least and the most, within ±most, that can be drawn from one (bus, kind)."""
        program, cones = self.program, self.program.cones
        draw = sparse.csr_array(([-1.0], ([self.balance_rows[balance]], [0])), (len(program.b), 1))
        rows = sparse.block_array([[program.A, draw], [cones.G, None], [None, [[1.0], [-1.0]]]])
        offset, sizes = np.r_[-program.b, cones.h, most, most], np.r_[cones.sizes, 1, 1]
        n = rows.shape[1]
        ends = []
        for sign in (-1, 1):
            c = np.r_[np.zeros(n - 1), -sign]
            point = clarabel.solve(sparse.csc_array((n, n)), c, rows, offset, sizes)
            ends.append(float(point.x[-1]) if point.outcome.has_point else sign * most)
        return ends[0], ends[1]

    def with_broken_limits(self, x: np.ndarray) -> "ConvexMarket":
        """This market with the left-out limits that x breaks; itself if there are none."""
        broken = self.left_out.margins(self.left_out.G @ x + self.left_out.h) < -BROKEN
        return self._with_limits(broken) if broken.any() else self

    def with_all_limits(self) -> "ConvexMarket":
        return self._with_limits(np.full(len(self.left_out.sizes), True))

    def _with_limits(self, chosen: np.ndarray) -> "ConvexMarket":
        program = replace(self.program, cones=self.program.cones + self.left_out.select(chosen))
        return replace(self, program=program, left_out=self.left_out.select(~chosen))

    def largest_slack(self, x: np.ndarray) -> float:
        """The largest s₀² − ‖s̄‖² among the relaxations."""
        cones = self.program.cones
        slacks = np.bincount(cones.owner, cones.signs * (cones.G @ x + cones.h) ** 2)
        return float(slacks[self.relaxations].max(initial=0.0))
