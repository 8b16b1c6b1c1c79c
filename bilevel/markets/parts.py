"""What the markets share: generators, their cost, nodal balances and branch limits.

A market supplies `p_flow[e, side]` and `q_flow[e, side]`, the power that enters branch e at its
start (side 0) or its end (side 1).
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import pyomo.environ as pyo

from bilevel.conic import cone_constraints
from bilevel.grid.network import Branch, Cost, Network


def branch_ends(network: Network) -> list[tuple[int, int]]:
    return [(e, side) for e in range(len(network.branches)) for side in (0, 1)]


def rotated(branch: Branch, cos: Any, sin: Any) -> tuple[Any, Any]:
    """The paper's cps and cms: the series admittance turned by an angle difference."""
    return branch.g * cos + branch.b * sin, branch.b * cos - branch.g * sin


def add_angles(model: Any, network: Network, deviations: bool = False) -> None:
    model.angle = pyo.Var(range(len(network.buses)), initialize=0)
    for i, bus in enumerate(network.buses):
        if bus.reference_angle is not None:
            model.angle[i].fix(0 if deviations else bus.reference_angle)


def add_generators(model: Any, network: Network, reactive: bool = True) -> None:
    """`output[g, k]`, active for k = 0 and reactive for k = 1, and the cost to minimise."""
    offers: dict[tuple[int, int], tuple[float, float, Cost]] = {}
    for g, unit in enumerate(network.generators):
        offers[g, 0] = unit.p_min, unit.p_max, unit.p_cost
        if reactive:
            offers[g, 1] = unit.q_min, unit.q_max, unit.q_cost
    model.output = pyo.Var(
        list(offers),
        bounds={key: offer[:2] for key, offer in offers.items()},
        initialize={key: min(max(0.0, low), high) for key, (low, high, _) in offers.items()},
    )
    ratios = {g: unit.q_per_p for g, unit in enumerate(network.generators) if unit.q_per_p}

    @model.Constraint(list(ratios) if reactive else [])
    def power_factor(m: Any, g: int) -> Any:
        return m.output[g, 1] == ratios[g] * m.output[g, 0]

    lines = {key: cost.lines for key, (_, _, cost) in offers.items() if cost.lines}
    # A piecewise cost is counted in multiples of its steepest slope, so it scales like a power.
    steepest = {key: max(abs(slope) for slope, _ in lines[key]) for key in lines}
    model.piecewise = pyo.Var(list(lines), initialize=0)

    @model.Constraint([(*key, n) for key in lines for n in range(len(lines[key]))])
    def above_cost_line(m: Any, g: int, k: int, n: int) -> Any:
        slope, intercept = lines[g, k][n]
        return m.piecewise[g, k] >= (slope * m.output[g, k] + intercept) / steepest[g, k]

    model.cost = pyo.Objective(
        expr=sum(
            cost.quadratic * model.output[key] ** 2
            + cost.linear * model.output[key]
            + cost.constant
            for key, (_, _, cost) in offers.items()
        )
        + sum(steepest[key] * model.piecewise[key] for key in lines)
    )


def add_balances(
    model: Any, network: Network, load: float, v_squared: Callable[[int], Any], kinds: int = 2
) -> None:
    """`balance[i, k]`: what is left at bus i meets its load, so the multiplier is the price."""
    units: list[list[int]] = [[] for _ in network.buses]
    ends: list[list[tuple[int, int]]] = [[] for _ in network.buses]
    for g, unit in enumerate(network.generators):
        units[unit.bus].append(g)
    for e, branch in enumerate(network.branches):
        ends[branch.start].append((e, 0))
        ends[branch.end].append((e, 1))

    @model.Constraint(range(len(network.buses)), range(kinds))
    def balance(m: Any, i: int, k: int) -> Any:
        bus = network.buses[i]
        flow, shunt, demand = (
            (m.q_flow, -bus.b_shunt, bus.q_load) if k else (m.p_flow, bus.g_shunt, bus.p_load)
        )
        supply = sum(m.output[g, k] for g in units[i])
        leaving = sum(flow[end] for end in ends[i]) + (shunt * v_squared(i) if shunt else 0)
        return supply - leaving == load * demand


def add_thermal_limits(model: Any, network: Network) -> None:
    rated = [end for end in branch_ends(network) if network.branches[end[0]].rating < math.inf]

    @cone_constraints(model, rated)
    def thermal_limit(m: Any, e: int, side: int) -> Sequence:
        return network.branches[e].rating, m.p_flow[e, side], m.q_flow[e, side]


def angle_limits(network: Network) -> dict[tuple[int, int], float]:
    """(branch, sign) → limit, meaning sign·(θ_start − θ_end) ≤ limit."""
    return {
        (e, sign): limit
        for e, branch in enumerate(network.branches)
        for sign, limit in ((1, branch.angle_max), (-1, -branch.angle_min))
        if limit < math.inf
    }


def add_angle_limits(model: Any, network: Network, angle: Callable[[int], Any]) -> None:
    limits = angle_limits(network)

    @model.Constraint(list(limits))
    def angle_limit(m: Any, e: int, sign: int) -> Any:
        branch = network.branches[e]
        return sign * (angle(branch.start) - angle(branch.end)) <= limits[e, sign]
