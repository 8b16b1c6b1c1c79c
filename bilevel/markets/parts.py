"""What the markets share: generators, their cost, nodal balances and branch limits.

One model stands for many markets of a network: `conditions` has an entry for each, and so has
every number that differs among them. A market supplies the power that enters each branch at its
start (side 0) and its end (side 1).
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.repn import generate_standard_repn

from bilevel.conic.labels import Position, positions, rows_of
from bilevel.conic.polynomial import by_market
from bilevel.conic.program import cone_constraints
from bilevel.grid.network import Network
from bilevel.grid.records import Branch, Cost, Coupling, Unit
from bilevel.grid.topology import topology
from bilevel.markets.horizon import Conditions
from bilevel.markets.reserves import SLIVER, add_reserves

SMALLEST_LOAD = 1e-3  # the factor below which a dispatchable load's cost shrinks no further
KINDS, SIDES = positions(["P", "Q"]), positions(["start", "end"])
MOST, LEAST = Position(1, "max"), Position(-1, "min")  # the signs of a limit


class Around(NamedTuple):
    """The exact solutions' arrays, each with a last axis for the market."""

    voltage: np.ndarray
    angle: np.ndarray
    prices: np.ndarray
    thermal_multipliers: np.ndarray

    @classmethod
    def of(cls, exact: Sequence[Any]) -> "Around":
        return cls(*(np.stack([getattr(x, name) for x in exact], -1) for name in cls._fields))

    def at(self, branch: Branch) -> list[np.ndarray]:
        """Vi, Vj, cos δ and sin δ, with Vi behind the transformer."""
        delta = self.angle[branch.start] - self.angle[branch.end] - branch.shift
        vi, vj = self.voltage[branch.start] / branch.tap, self.voltage[branch.end]
        return [vi, vj, np.cos(delta), np.sin(delta)]


def empty_model() -> Any:
    model = pyo.ConcreteModel()
    model.relaxations, model.only_in = [], ComponentMap()
    return model


def keep_in(model: Any, inequality: Any, markets: np.ndarray) -> None:
    """Keep an inequality in the marked markets alone."""
    if not markets.any():
        inequality.deactivate()
    elif not markets.all():
        model.only_in[inequality] = markets


def branch_ends(network: Network) -> list[tuple[int, int]]:
    return [(e, side) for e in positions(network.branch_rows) for side in SIDES]


def rotated(branch: Branch, cos: Any, sin: Any) -> tuple[Any, Any]:
    """The paper's cps and cms: the series admittance turned by an angle difference."""
    return branch.g * cos + branch.b * sin, branch.b * cos - branch.g * sin


def line_flows(branch: Branch, a: Any, c: Any, cos: Any, sin: Any) -> list[tuple[Any, Any]]:
    """The exact P and Q that enter at each side, from its voltages a and c and their angle."""
    flows = []
    for own, sign in ((a, 1), (c, -1)):
        cps, cms = rotated(branch, cos, sign * sin)
        p = branch.g * own**2 - a * c * cps
        q = -(branch.b + branch.half_charging) * own**2 + a * c * cms
        flows.append((p, q))
    return flows


def buses(network: Network) -> list[Position]:
    return positions(network.bus_numbers)


def units(network: Network) -> list[tuple[Position, Unit]]:
    """The numbered units. A generator goes by its row, and any other by its kind and its bus."""
    numbers, others = network.bus_numbers, []
    for n, end in enumerate(network.terminals):
        others.append(f"dc_line_{n // 2 + 1}_at_{numbers[end.bus]}")
    others += [f"lost_load_at_{numbers[unit.bus]}" for unit in network.demands]
    return list(zip(positions([*network.gen_rows, *others]), network.units))


def lines(network: Network) -> list[tuple[int, Branch]]:
    """The numbered branches that have an impedance, as closed switches have not."""
    switches, bus = topology(network).switches, buses(network)
    return [
        (e, branch._replace(start=bus[branch.start], end=bus[branch.end]))
        for e, branch in zip(positions(network.branch_rows), network.branches)
        if e not in switches
    ]


def add_angles(model: Any, network: Network, deviations: bool = False) -> None:
    start = [0.0 if deviations else angle for angle in topology(network).angles]
    model.angle = pyo.Var(buses(network), initialize=dict(enumerate(start)))
    for i, bus in enumerate(network.buses):
        if bus.reference_angle is not None:
            model.angle[i].fix()


def nearest_shift(angles: Sequence[float], branch: Branch) -> float:
    """Of the shifts that differ by whole turns, the one that fits the angles of its buses."""
    turns = round((angles[branch.start] - angles[branch.end] - branch.shift) / math.tau)
    return branch.shift + turns * math.tau


def add_flows(
    model: Any,
    network: Network,
    flows: Mapping[tuple[int, int], Sequence],
    across: Callable[[Branch], Sequence],
    v_squared: Callable[[int], Any],
    count: int = 2,  # of the kinds of power
) -> None:
    """`flow[e, side, k]`: the lines' `flows`, and whatever a closed switch has to carry.

    A switch holds at zero the differences of voltage and angle that are `across` it.
    """
    _, tree, switches, _ = topology(network)
    kinds, closed = KINDS[:count], [e for e in positions(network.branch_rows) if e in switches]
    model.through = pyo.Var(closed, kinds, initialize=0)
    held: dict[tuple, Any] = {}
    ends: dict[tuple, Any] = {(*end, k): flows[end][k] for end in flows for k in kinds}
    for e in closed:
        branch = network.branches[e]
        if e in tree:
            for what, difference in zip(("voltage", "angle"), across(branch)):
                if not pyo.is_fixed(difference):
                    held[e, what] = difference == 0
        elif branch.rating == math.inf:  # it closes a loop of switches, which can do without it
            model.through[e, :].fix(0)
        for side, bus, sign, tap in ((0, branch.start, 1, branch.tap), (1, branch.end, -1, 1)):
            ends |= {(e, side, k): sign * model.through[e, k] for k in kinds}
            if count > 1:
                ends[e, side, 1] -= branch.half_charging * v_squared(bus) / tap**2
    model.closed_switch = rows_of(held)
    model.flow = pyo.Expression(sorted(ends), initialize=ends)


def add_generators(
    model: Any,
    network: Network,
    conditions: Sequence[Conditions],
    reactive: bool = True,
    exact: bool = False,
) -> None:
    """Add `output[g, k]`, active for k = 0 and reactive for k = 1, and the cost to minimise."""
    offers: dict[tuple[int, int], tuple[Any, Any, Cost]] = {}
    limits = np.stack([each.outputs(network) for each in conditions], axis=-1)
    islands = topology(network).islands
    unloaded = {i for x in islands if not any(network.buses[j].p_load for j in x) for i in x}
    (P, Q), numbered = KINDS, units(network)
    for (g, unit), (low, high) in zip(numbered, limits):
        if islands[1:] and unit.bus in unloaded:  # it has no buyer, and so would have no interior
            low = np.where((low == 0) & (high > 0), -SLIVER, low)
        offers[g, P] = by_market(low), by_market(high), unit.p_cost
        if reactive:
            offers[g, Q] = unit.q_min, unit.q_max, unit.q_cost
    model.output = pyo.Var(list(offers))
    for key, (low, high, _) in offers.items():
        model.output[key] = float(np.clip(0.0, pyo.value(low), pyo.value(high)).min())
        model.output[key].bounds = low, high
    power_factors = [
        Coupling(((g, 1, 1.0), (g, 0, -unit.q_per_p)), 0.0, 0.0)
        for g, unit in enumerate(network.units)
        if unit.q_per_p
    ]
    coupled, counts = {}, Counter[int]()
    for terms, low, high in (*power_factors, *network.couplings):
        if all((g, k) in offers for g, k, _ in terms):
            total = sum(factor * model.output[g, k] for g, k, factor in terms)
            g = numbered[terms[0][0]][0]  # it is named after its first unit
            counts[g] += 1
            coupled[g, counts[g]] = total == low if low == high else (low, total, high)
    model.coupling = rows_of(coupled)

    costs = {key: cost for key, (_, _, cost) in offers.items()}
    total = _add_costs(model, costs, _load_sizes(model, network, conditions, exact))
    total += add_reserves(model, network, conditions) if network.reserve_offers else 0
    model.cost, model.price_unit = pyo.Objective(expr=total), network.price_unit


def _load_sizes(
    model: Any, network: Network, conditions: Sequence[Conditions], exact: bool
) -> dict:
    """By dispatchable load: the factor a on its size, and 1/a. Its cost f(x) becomes a·f(x/a)."""
    loads = [g for g, unit in enumerate(network.units) if unit.follows == "profile"]
    factors = np.array([max(each.load, SMALLEST_LOAD) for each in conditions])
    if not (loads and exact):
        return dict.fromkeys(loads, (by_market(factors), by_market(1 / factors)))
    # The exact market is compiled once, and only its right-hand sides and bounds can change.
    model.load_factor = pyo.Var(initialize=1)
    model.load_factor_is = pyo.Constraint(expr=model.load_factor == factors[0])
    return dict.fromkeys(loads, (model.load_factor, 1 / model.load_factor))


def _add_costs(model: Any, costs: Mapping[tuple[int, int], Cost], sizes: Mapping) -> Any:
    """Add the variables of piecewise costs, and return the cost of all outputs."""
    pieces = {key: cost.lines for key, cost in costs.items() if cost.lines}
    # A piecewise cost is counted in multiples of its steepest slope, so it scales like a power.
    steepest = {key: max(abs(slope) for slope, _ in pieces[key]) or 1.0 for key in pieces}
    model.piecewise = pyo.Var(list(pieces), initialize=0)

    @model.Constraint([(*key, n) for key in pieces for n in range(len(pieces[key]))])
    def above_cost_line(m: Any, g: int, k: int, n: int) -> Any:
        (slope, intercept), (size, _) = pieces[g, k][n], sizes.get(g, (1, 1))
        return m.piecewise[g, k] >= (slope * m.output[g, k] + size * intercept) / steepest[g, k]

    def polynomial(g: int, k: int) -> Any:
        cost, x, (size, inverse) = costs[g, k], model.output[g, k], sizes.get(g, (1, 1))
        return cost.quadratic * inverse * x**2 + cost.linear * x + size * cost.constant

    stepped = sum(steepest[key] * model.piecewise[key] for key in pieces)
    return sum(polynomial(*key) for key in costs) + stepped


def add_balances(
    model: Any,
    network: Network,
    conditions: Sequence[Conditions],
    v_squared: Callable[[int], Any],
    kinds: int = 2,
) -> None:
    """`balance[i, k]`: what is left at bus i meets its load, so the multiplier is the price."""
    demand = np.stack([each.demand(network) for each in conditions], axis=-1)
    at_bus: list[list[int]] = [[] for _ in network.buses]
    ends: list[list[tuple[int, int]]] = [[] for _ in network.buses]
    for g, unit in enumerate(network.units):
        at_bus[unit.bus].append(g)
    for e, branch in enumerate(network.branches):
        ends[branch.start].append((e, 0))
        ends[branch.end].append((e, 1))

    @model.Constraint(buses(network), KINDS[:kinds])
    def balance(m: Any, i: int, k: int) -> Any:
        bus = network.buses[i]
        shunt = -bus.b_shunt if k else bus.g_shunt
        supply = sum(m.output[g, k] for g in at_bus[i])
        leaving = sum(m.flow[*end, k] for end in ends[i]) + (shunt * v_squared(i) if shunt else 0)
        return supply - leaving == by_market(demand[i, k])

    shared = [model.reserve_balance] if network.reserve_offers else []
    by_bus = [[model.balance[i, k] for k in range(kinds)] for i in range(len(network.buses))]
    model.balances = [own + shared for own in by_bus]  # what a port indexes


def add_thermal_limits(model: Any, network: Network, reactive: bool = True) -> None:
    """P² + Q² ≤ F̄² at each end. Without losses or reactive power, one end says it all."""
    rated = [end for end in branch_ends(network) if network.branches[end[0]].rating < math.inf]
    if reactive:

        @cone_constraints(model, rated)
        def thermal_limit(m: Any, e: int, side: int) -> Sequence:
            return network.branches[e].rating, m.flow[e, side, 0], m.flow[e, side, 1]

        return

    def lossless(e: int) -> bool:
        loss = generate_standard_repn(model.flow[e, 0, 0] + model.flow[e, 1, 0])
        return loss.is_constant() and not loss.constant

    @model.Constraint([(e, side) for e, side in rated if not side or not lossless(e)])
    def active_limit(m: Any, e: int, side: int) -> Any:
        return -network.branches[e].rating, m.flow[e, side, 0], network.branches[e].rating


def angle_limits(network: Network) -> dict[tuple[int, int], float]:
    """(branch, sign) → limit, meaning sign·(θ_start − θ_end) ≤ limit."""
    return {
        (e, sign): limit
        for e, branch in lines(network)
        for sign, limit in ((MOST, branch.angle_max), (LEAST, -branch.angle_min))
        if limit < math.inf
    }


def add_angle_limits(model: Any, network: Network, angle: Callable[[int], Any]) -> None:
    limits = angle_limits(network)

    @model.Constraint(list(limits))
    def angle_limit(m: Any, e: int, sign: int) -> Any:
        branch = network.branches[e]
        return sign * (angle(branch.start) - angle(branch.end)) <= limits[e, sign]
