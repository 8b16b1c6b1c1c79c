"""CPSOTA: the convex polar second-order Taylor approximation around an exact solution."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import pyomo.environ as pyo

from bilevel.conic import cone_constraints
from bilevel.grid.network import Branch, Network
from bilevel.grid.topology import topology
from bilevel.markets import parts
from bilevel.markets.exact import Clearing
from bilevel.markets.horizon import Conditions

PUSHED_TIGHT = 1e-5  # the least multiplier that keeps a term, in $ per p.u. and hour
LOADED = 0.85  # of the squared rating
BINDING_ANGLE = 1e-6  # radians


class Kept(NamedTuple):
    voltage_terms: list[int]  # branches
    cosine_terms: list[tuple[int, int]]  # bus pairs
    thermal_limits: set[tuple[int, int]]  # branch ends


def _operating_point(branch: Branch, around: Clearing) -> tuple[float, float, float]:
    """a, c and δ."""
    i, j = branch.start, branch.end
    delta = float(around.angle[i] - around.angle[j]) - branch.shift
    return float(around.voltage[i]) / branch.tap, float(around.voltage[j]), delta


def choose_terms(network: Network, around: Clearing) -> Kept:
    """Step 2: keep a term where cost pushes it tight, and a limit where it is near."""
    voltage_terms = []
    thermal_limits = {(e, side) for e in topology(network).switches for side in (0, 1)}
    cosine_push: dict[tuple[int, int], float] = defaultdict(float)
    for e, branch in parts.lines(network):
        a, c, delta = _operating_point(branch, around)
        voltage_push = 0.0
        for side, bus, own, sign in ((0, branch.start, a, 1), (1, branch.end, c, -1)):
            cps, cms = parts.rotated(branch, math.cos(delta), sign * math.sin(delta))
            p = branch.g * own**2 - a * c * cps
            q = -(branch.b + branch.half_charging) * own**2 + a * c * cms
            alpha_p = around.prices[bus, 0] + 2 * around.thermal_multipliers[e, side] * p
            alpha_q = around.prices[bus, 1] + 2 * around.thermal_multipliers[e, side] * q
            voltage_push += alpha_p / 2
            cosine_push[branch.pair] += a * c * (cps * alpha_p - cms * alpha_q)
            if p**2 + q**2 > LOADED * branch.rating**2:
                thermal_limits.add((e, side))
        if branch.g > 0 and voltage_push > PUSHED_TIGHT:
            voltage_terms.append(e)
    cosine_terms = [pair for pair, push in cosine_push.items() if push > PUSHED_TIGHT]
    return Kept(voltage_terms, cosine_terms, thermal_limits)


def build(network: Network, conditions: Conditions, around: Clearing | None) -> Any:
    assert around is not None
    kept = choose_terms(network, around)
    voltage, angle = around.voltage.tolist(), around.angle.tolist()
    model = pyo.ConcreteModel()
    room = {i: (b.v_min - voltage[i], b.v_max - voltage[i]) for i, b in enumerate(network.buses)}
    model.voltage = pyo.Var(list(room), bounds=room)  # ΔV
    parts.add_angles(model, network, deviations=True)  # Δθ
    parts.add_generators(model, network, conditions)
    model.C = pyo.Var(kept.cosine_terms, initialize=1)
    model.W = pyo.Var(kept.voltage_terms, initialize=0)

    def v_squared(i: int) -> Any:
        return voltage[i] ** 2 + 2 * voltage[i] * model.voltage[i]

    def across(branch: Branch) -> tuple[Any, Any]:
        drop = model.voltage[branch.start] / branch.tap - model.voltage[branch.end]
        return drop, model.angle[branch.start] - model.angle[branch.end]

    flows = {}
    for e, branch in parts.lines(network):
        a, c, delta = _operating_point(branch, around)
        da, dc = model.voltage[branch.start] / branch.tap, model.voltage[branch.end]
        _, ddelta = across(branch)
        C = model.C[branch.pair] if branch.pair in model.C else 1  # noqa: SIM401
        W = model.W[e] if e in model.W else 0  # noqa: SIM401
        M = a * c * C + c * da + a * dc
        for side, square, sign in ((0, a * a + 2 * a * da, 1), (1, c * c + 2 * c * dc, -1)):
            cps, cms = parts.rotated(branch, math.cos(delta), sign * math.sin(delta))
            turn = sign * a * c * ddelta
            p = branch.g * square + W / 2 - cps * M - cms * turn
            q = -(branch.b + branch.half_charging) * square + cms * M - cps * turn
            flows[e, side] = p, q
    parts.add_flows(model, network, flows, across, v_squared)

    @cone_constraints(model, kept.cosine_terms)
    def cosine_term(m: Any, i: int, j: int) -> Sequence:
        return 5 / 4 - m.C[i, j], (m.angle[i] - m.angle[j]) / math.sqrt(2), m.C[i, j] - 3 / 4

    @cone_constraints(model, kept.voltage_terms)
    def voltage_term(m: Any, e: int) -> Sequence:
        branch = network.branches[e]
        delta, root = _operating_point(branch, around)[2], math.sqrt(branch.g)
        da, dc = m.voltage[branch.start] / branch.tap, m.voltage[branch.end]
        along, across = root * (math.cos(delta) * da - dc), root * math.sin(delta) * da
        return (1 + m.W[e]) / 2, (1 - m.W[e]) / 2, along, across

    model.relaxations = [*model.cosine_term.values(), *model.voltage_term.values()]
    parts.add_balances(model, network, conditions, v_squared)
    parts.add_thermal_limits(model, network)
    parts.add_angle_limits(model, network, lambda i: angle[i] + model.angle[i])
    for end, limit in model.thermal_limit.items():
        if end not in kept.thermal_limits:
            limit.deactivate()
    for limit in model.angle_limit.values():
        if limit.uslack() > BINDING_ANGLE:
            limit.deactivate()
    return model
