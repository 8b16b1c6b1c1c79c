"""A portfolio as the markets and the engines see it: ports, and a convex set of plans."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from bilevel.conic.labels import as_array, index_of, rows_of
from bilevel.conic.program import Program, add_constraints, dot
from bilevel.grid.network import Network
from bilevel.leaders.portfolio import SPECK, Portfolio
from bilevel.markets.horizon import REACTIVE, Horizon, Ports
from bilevel.solvers.status import Status, Unsolved


@dataclass(frozen=True, eq=False)
class Leader:
    """A portfolio, less the plans that a search has ruled out."""

    portfolio: Portfolio
    limits: Mapping[tuple[int, int], tuple[float, float]] = field(default_factory=dict)  # on u
    closed: frozenset[tuple[int, int]] = frozenset()  # (pair, side) of `either`, held at zero
    # By periods (a, b): the most by which a's draw may exceed b's, which it may not fall below.
    spreads: Mapping[tuple[int, int], float] = field(default_factory=dict)

    @property
    def network(self) -> Network:
        return self.portfolio.network

    @property
    def horizon(self) -> Horizon:
        return self.portfolio.horizon

    @property
    def ports(self) -> Ports:
        return self.portfolio.ports

    @property
    def u(self) -> np.ndarray:
        """By period and port: where the draw is in z."""
        return self.portfolio.u

    @property
    def either(self) -> np.ndarray:
        """Where the pairs are in z of which only one may be above zero."""
        return self.portfolio.either

    @property
    def ranges(self) -> np.ndarray:
        """By port: the least and the most that it may draw in any period."""
        return self.portfolio.ranges

    @property
    def ratings(self) -> np.ndarray:
        """By port: the size of its largest draw, which is its scale."""
        return self.portfolio.ratings

    @cached_property
    def program(self) -> Program:
        """Its constraints and its own cost, in z."""
        program, low, high = self.portfolio.program.without_bounds()
        for key, (least, most) in self.limits.items():
            low[self.u[key]], high[self.u[key]] = least, most
        for key in self.closed:
            high[self.either[key]] = 0.0
        program = program.within(low, high)
        if self.spreads:
            first, second = self.u[np.transpose(list(self.spreads)), 0]
            eye = sparse.eye_array(len(low), format="csr")
            widest = np.array(list(self.spreads.values()))
            labels = as_array(("spread", *pair) for pair in self.spreads)
            program = program.with_rows(eye[first] - eye[second], 0 * first, widest, labels)
        return program

    @property
    def reactive_bids(self) -> bool:
        """Whether it has a port of reactive power that is not held."""
        ports = np.flatnonzero(self.ports.kinds == REACTIVE).tolist()
        limits = (self.limits.get((t, k), (0, 1)) for t in range(len(self.u)) for k in ports)
        return any(low < high for low, high in limits)

    def limited(self, limits: Mapping[tuple[int, int], tuple[float, float]]) -> "Leader":
        return replace(self, limits={**self.limits, **limits})

    def holding(self, u: np.ndarray, ports: np.ndarray) -> "Leader":
        """This leader with the marked ports drawing just what they do in u."""
        held = np.flatnonzero(ports).tolist()
        return self.limited({(t, k): (u[t, k], u[t, k]) for t in range(len(u)) for k in held})

    def closing(self, sides: Sequence[tuple[int, int]]) -> "Leader":
        return replace(self, closed=self.closed | set(sides))

    def add_to(self, model: Any) -> None:
        """Give an empty model the draws `u`, `own_cost` in dollars, and its constraints.

        Solvers see the assets' variables scaled to near 1. `asset` has them in their own units.
        """
        program, (periods, ports) = self.program, self.u.shape
        model.periods, model.ports = pyo.RangeSet(0, periods - 1), pyo.RangeSet(0, ports - 1)
        model.u = pyo.Var(model.periods, model.ports)
        own = {program.columns[j]: j for j in np.setdiff1d(np.arange(len(program.c)), self.u)}
        model.asset_scaled = pyo.Var(index_of(own))
        by_column = {j: model.asset_scaled[label] for label, j in own.items()}
        by_column |= {self.u[key]: draw for key, draw in model.u.items()}
        model._leader_z = z = [by_column[j] for j in range(len(program.c))]
        sizes = self.portfolio.sizes.tolist()
        model.asset = pyo.Expression(
            index_of(own), rule={k: sizes[j] * z[j] for k, j in own.items()}
        )
        self.load(program.start, model)
        model.leader = pyo.Block()
        add_constraints(model.leader, program, z)
        squares = dot(program.H / 2, [each**2 for each in z])
        model.own_cost = pyo.Expression(expr=program.c0 + dot(program.c, z) + squares)
        model._either = {program.columns[a]: (z[a], z[b]) for a, b in self.either}

    def load(self, z: np.ndarray, model: Any) -> None:
        """Put z into a model that this leader was added to."""
        for variable, value in zip(model._leader_z, z.tolist()):
            variable.set_value(value, skip_validation=True)

    def plan_in(self, model: Any) -> "Plan":
        return self.plan(np.array([variable.value for variable in model._leader_z], dtype=float))

    def plan(self, z: np.ndarray) -> "Plan":
        return Plan(self, self.portfolio.settled(z))

    def tidy(self, u: np.ndarray) -> np.ndarray:
        return np.where(np.abs(u) < SPECK * self.ratings, 0.0, u)

    def nearest(self, plan: "Plan | np.ndarray | None" = None) -> np.ndarray:
        """The feasible z that is nearest to a plan of these assets, to draws u, or to idling."""
        portfolio, program = self.portfolio, self.program
        target, weights = program.start.copy(), np.zeros(len(program.start))
        if isinstance(plan, np.ndarray):
            target[self.u], weights[self.u] = plan, self.ratings**-2
        else:
            target = target if plan is None else plan.z_for(self)
            if program.violation(target) < 1e-9:
                return target
            weights[portfolio.own_draws] = weights[self.either] = 1.0
        point = replace(program, H=weights, c=-weights * target).solve()
        if not point.outcome.has_point:
            message = "no schedule obeys the assets' own limits and those of the market"
            raise Unsolved(Status.INFEASIBLE, message)
        return point.x

    def most_of(self, draws: np.ndarray) -> np.ndarray:
        """As much of these draws at its first port as it can take, the earlier ones first.

        If taking less will not do, they are the nearest draws that it can take.
        """
        limits = {(t, 0): (min(x, 0), max(x, 0)) for t, x in enumerate(draws)}
        against = [(t, int(x > 0)) for t, x in enumerate(draws[: len(self.either)])]
        program = self.limited(limits).closing(against).program
        c = np.zeros(len(program.c))
        c[self.u[:, 0]] = -np.sign(draws) * np.linspace(2, 1, len(draws))
        point = replace(program, H=0 * c, c=c).solve()
        z = point.x if point.outcome.has_point else self.nearest(draws[:, None])
        return z[self.u[:, 0]]


@dataclass(frozen=True, eq=False)
class Plan:
    """What a leader does: a value for each of its variables."""

    leader: Leader
    z: np.ndarray

    @property
    def u(self) -> np.ndarray:
        return self.z[self.leader.u]

    @property
    def cost(self) -> float:
        return self.leader.program.cost(self.z)

    def profit(self, prices: Iterable[np.ndarray]) -> float:
        """Its revenue less its own cost, given each market's prices by bus and kind."""
        return self.profit_at(self.leader.horizon.expected(x[self.leader.ports] for x in prices))

    def profit_at(self, prices: np.ndarray) -> float:
        """The same, given the expected prices by period and port."""
        return self.leader.horizon.revenue(prices, self.u) - self.cost + 0.0

    def draws_for(self, leader: Leader) -> np.ndarray:
        """Its draws at another leader's ports, for the same assets with other kinds of bid."""
        own = dict(zip(zip(*self.leader.ports), self.u.T))
        nothing = np.zeros(len(self.u))
        return np.column_stack([own.get(port, nothing) for port in zip(*leader.ports)])

    def z_for(self, leader: Leader) -> np.ndarray:
        """Its variables as those of another leader with the same assets."""
        own, other = self.leader.portfolio, leader.portfolio
        if other is own:
            return self.z
        values = dict(zip(own.names, self.z * own.sizes))
        z = np.array([values.get(name, 0.0) for name in other.names]) / other.sizes
        z[leader.u] = self.draws_for(leader)
        return z

    @property
    def clash(self) -> int | None:
        """The pair of `either` that is most on both sides at once, if any is."""
        overlap = self.z[self.leader.either].min(axis=1)
        return int(overlap.argmax()) if overlap.max(initial=0.0) > 0 else None

    @property
    def lesser_sides(self) -> list[tuple[int, int]]:
        """The side of each pair that could be closed with the same effect on its asset."""
        portfolio = self.leader.portfolio
        flows = zip((self.z * portfolio.sizes)[portfolio.either], portfolio.pairs)
        return [(k, int(a * ratio > b)) for k, ((a, b), (_, _, ratio)) in enumerate(flows)]

    @property
    def unused_sides(self) -> list[tuple[int, int]]:
        """The lesser sides of the pairs that are not idle."""
        moving = self.z[self.leader.either].max(axis=1) > 0
        return [(k, side) for k, side in self.lesser_sides if moving[k]]


def add_binaries(model: Any) -> None:
    """(1.4)–(1.5): a binary variable opens one side of each pair of `either`."""
    model.first_side = pyo.Var(index_of(model._either), domain=pyo.Binary, initialize=0)
    rows = {}
    for label, (first, second) in model._either.items():
        rows[first.index()] = first <= first.ub * model.first_side[label]
        rows[second.index()] = second <= second.ub * (1 - model.first_side[label])
    model.one_side = rows_of(rows)
