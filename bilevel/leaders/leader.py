"""A list of assets, as the markets and the engines see it: ports, and a convex set of plans.

u[t, k] is what all assets together draw at port k, in p.u. z is every variable of the leader.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo

from bilevel.compiler import Compiler
from bilevel.conic import Program
from bilevel.errors import InputError
from bilevel.grid.network import Network
from bilevel.leaders.asset import Asset
from bilevel.leaders.convexity import standardised
from bilevel.markets.horizon import Horizon, Ports
from bilevel.solvers.status import Status, Unsolved


@dataclass(frozen=True, eq=False)
class Leader:
    assets: tuple[Asset, ...]
    network: Network
    horizon: Horizon
    reactive: bool
    limits: Mapping[tuple[int, int], tuple[float, float]] = field(default_factory=dict)  # on u
    closed: frozenset[tuple[int, int]] = frozenset()  # (pair, side) of `either`, held at zero

    @cached_property
    def _port_of(self) -> list[list[int]]:
        """By asset: its active port, and its reactive one if it has one."""
        numbers: dict[tuple[int, int], int] = {}
        return [
            [
                numbers.setdefault((asset.bus, kind), len(numbers))
                for kind in range(2 if self.reactive and asset.reactive else 1)
            ]
            for asset in self.assets
        ]

    @cached_property
    def ports(self) -> Ports:
        found = {
            port: (self.network.position(asset.bus), kind)
            for asset, own in zip(self.assets, self._port_of)
            for kind, port in enumerate(own)
        }
        return Ports(*np.array([found[port] for port in sorted(found)]).T)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.horizon), len(self.ports.buses)

    @property
    def sawtooth(self) -> bool:
        """Whether its revenue has so many cliffs in reach that a climb alone will not do."""
        uncertain = any(len(set(markets)) > 1 for markets in self.horizon.periods)
        return uncertain or any(asset._sawtooth for asset in self.assets)

    def add_to(self, model: Any) -> None:
        """Give an empty model `u`, `own_cost` in dollars, the list `z` and the pairs `either`."""
        model.periods = pyo.RangeSet(0, len(self.horizon) - 1)
        model.ports = pyo.RangeSet(0, self.shape[1] - 1)
        model.u = pyo.Var(model.periods, model.ports, initialize=0)
        model.asset = pyo.Block(range(len(self.assets)))
        costs, draws = [], {key: 0 for key in model.u}  # noqa: C420
        for block, asset, own in zip(model.asset.values(), self.assets, self._port_of):
            block.periods, block.hours = pyo.RangeSet(0, len(self.horizon) - 1), self.horizon.length
            block.p = pyo.Var(block.periods, initialize=0)
            block.reactive_periods = pyo.Set(initialize=list(block.periods) if own[1:] else [])
            block.q = pyo.Var(block.reactive_periods, initialize=0)
            costs.append(standardised(block, asset.build(block), _name(asset)))
            for port, drawn in zip(own, (block.p, block.q)):
                for t in block.periods:
                    draws[t, port] += drawn[t] / self.network.base_mva
        model.drawn = pyo.Constraint(list(draws), rule=lambda m, t, k: m.u[t, k] == draws[t, k])
        model.own_cost = pyo.Expression(expr=sum(costs))
        model.either = [
            pair for each in model.asset.values() for pair in getattr(each, "either", [])
        ]
        for key, bounds in self.limits.items():
            model.u[key].bounds = bounds
        for pair, side in self.closed:
            model.either[pair][side].setub(0)
        model.z = [each for each in model.component_data_objects(pyo.Var) if not each.fixed]
        for variable in model.z:
            variable.set_value(variable.value or 0.0, skip_validation=True)

    @cached_property
    def _compiled(self) -> tuple[Any, Compiler]:
        model = pyo.ConcreteModel()
        self.add_to(model)
        model.objective = pyo.Objective(expr=model.own_cost)
        return model, Compiler(model)

    @property
    def program(self) -> Program:
        """Its constraints and its own cost, in z."""
        return self._compiled[1].program

    @cached_property
    def u(self) -> np.ndarray:
        """Where u is in z."""
        model, compiler = self._compiled
        return compiler.columns(model.u.values()).reshape(self.shape)

    @cached_property
    def either(self) -> np.ndarray:
        """Where the pairs are in z of which only one may be above zero."""
        model, compiler = self._compiled
        return compiler.columns(each for pair in model.either for each in pair[:2]).reshape(-1, 2)

    @cached_property
    def ranges(self) -> np.ndarray:
        """By port: the least and the most that it may draw in any period."""
        ranges = np.zeros((self.shape[1], 2))
        for asset, own in zip(self.assets, self._port_of):
            known = asset._ranges() or Leader((asset,), *self._setting)._solved_ranges()
            ranges[own] += np.array(known)[: len(own)] / self.network.base_mva
        return ranges

    @property
    def _setting(self) -> tuple[Network, Horizon, bool]:
        return self.network, self.horizon, self.reactive

    def _solved_ranges(self) -> Sequence:
        program, ends = self.program, np.zeros((*self.shape, 2))
        self.nearest()  # raises if there is no plan at all
        for t, k, side in np.ndindex(ends.shape):
            c = np.zeros(len(program.c))
            c[self.u[t, k]] = -1 if side else 1
            point = replace(program, H=0 * c, c=c).solve()
            if not point.outcome.has_point:
                raise InputError(
                    f"{_name(self.assets[0])}: nothing limits {'pq'[k]}[{t}] from "
                    f"{'above' if side else 'below'}; give it a bound or a constraint"
                )
            ends[t, k, side] = round(point.x[self.u[t, k]] * self.network.base_mva, 6)
        return list(zip(ends[..., 0].min(axis=0), ends[..., 1].max(axis=0)))

    @cached_property
    def ratings(self) -> np.ndarray:
        """By port: the size of its largest draw, which is its scale."""
        return np.abs(self.ranges).max(axis=1).clip(1e-9)

    def tidy(self, u: np.ndarray) -> np.ndarray:
        """Without the specks that interior-point methods leave in idle periods."""
        return np.where(np.abs(u) < 1e-7 * self.ratings, 0.0, u)

    def limited(self, limits: Mapping[tuple[int, int], tuple[float, float]]) -> "Leader":
        return self._changed(limits={**self.limits, **limits})

    def closing(self, sides: Sequence[tuple[int, int]]) -> "Leader":
        return self._changed(closed=self.closed | set(sides))

    def _changed(self, **changes: Any) -> "Leader":
        changed = replace(self, **changes)
        vars(changed)["ranges"] = self.ranges  # they can take many solves
        return changed

    def load(self, z: np.ndarray, model: Any = None) -> Any:
        """Put z into a model that this leader was added to; by default, into its own."""
        model = self._compiled[0] if model is None else model
        for variable, value in zip(model.z, z.tolist()):
            variable.set_value(value, skip_validation=True)
        return model

    def plan_in(self, model: Any) -> "Plan":
        return self.plan(np.array([variable.value for variable in model.z], dtype=float))

    def plan(self, z: np.ndarray) -> "Plan":
        """A solver's z, cleaned up."""
        model, u, base = self.load(z), np.zeros(self.shape), self.network.base_mva
        for block, asset, own in zip(model.asset.values(), self.assets, self._port_of):
            for port, drawn in zip(own, (block.p, block.q)):
                for t, variable in drawn.items():
                    if abs(variable.value) < 1e-7 * self.ratings[port] * base:
                        variable.set_value(0.0, skip_validation=True)
                    u[t, port] += variable.value / base
            asset._settle(block)
        z = np.array([variable.value for variable in model.z], dtype=float)
        z[self.u] = u
        return Plan(self, z)

    def nearest(self, plan: "Plan | np.ndarray | None" = None) -> np.ndarray:
        """The feasible z that is nearest to a plan of these assets, to draws u, or to idling."""
        (model, compiler), program = self._compiled, self.program
        target, weights = program.start.copy(), np.zeros(len(program.start))
        if isinstance(plan, np.ndarray):
            target[self.u], weights[self.u] = plan, self.ratings**-2
        else:
            if plan is not None:
                values = {each.name: each.value for each in plan.leader.load(plan.z).z}
                target = np.array([values.get(each.name, 0.0) for each in model.z])
                target[self.u] = plan.draws_for(self)
            if program.violation(target) < 1e-9:
                return target
            blocks = model.asset.values()
            own = [x for b in blocks for x in (*b.p.values(), *b.q.values()) if not x.fixed]
            weights[compiler.columns(own)] = weights[self.either] = self.network.base_mva**-2
        point = replace(program, H=weights, c=-weights * target).solve()
        if not point.outcome.has_point:
            message = "no schedule obeys the assets' own limits and those of the market"
            raise Unsolved(Status.INFEASIBLE, message)
        return point.x


def _name(asset: Asset) -> str:
    return f"{type(asset).__name__} at bus {asset.bus}"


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
        """Net of its own cost, given each market's prices by bus and kind."""
        horizon = self.leader.horizon
        paid = horizon.expected(each[self.leader.ports] for each in prices) * self.u
        return float(-horizon.length * paid.sum()) - self.cost + 0.0

    def draws_for(self, leader: Leader) -> np.ndarray:
        """u at the ports of the same assets, which may bid other kinds of power."""
        own = dict(zip(zip(*self.leader.ports), self.u.T))
        nothing = np.zeros(len(self.u))
        return np.column_stack([own.get(port, nothing) for port in zip(*leader.ports)])

    @property
    def clash(self) -> int | None:
        """The pair of `either` that is most on both sides at once, if any is."""
        overlap = self.z[self.leader.either].min(axis=1)
        return int(overlap.argmax()) if overlap.max(initial=0.0) > 0 else None

    @property
    def lesser_sides(self) -> list[tuple[int, int]]:
        """Of each pair, the side that could be closed with the same effect on its asset."""
        pairs = self.leader.load(self.z).either
        return [(k, int(a.value * ratio > b.value)) for k, (a, b, ratio) in enumerate(pairs)]

    def by_asset(self) -> list[tuple[dict[str, Any], dict[str, float]]]:
        """Each asset's columns by period, in MW and MWh, and its sizes."""
        found = []
        for block, asset in zip(self.leader.load(self.z).asset.values(), self.leader.assets):
            p, q = ([each.value for each in drawn.values()] for drawn in (block.p, block.q))
            found.append(
                ({"p_mw": p, "q_mvar": q or 0.0} | asset._columns(block), asset._sizes(block))
            )
        return found


def add_binaries(model: Any) -> None:
    """(1.4)–(1.5): a binary variable opens one side of each pair of `either`."""
    model.first_side = pyo.Var(range(len(model.either)), domain=pyo.Binary, initialize=0)

    @model.Constraint(range(len(model.either)), [0, 1])
    def one_side(m: Any, k: int, side: int) -> Any:
        flow = m.either[k][side]
        return flow <= flow.ub * (1 - m.first_side[k] if side else m.first_side[k])
