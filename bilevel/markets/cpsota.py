"""CPSOTA: the convex polar second-order Taylor approximation around an exact solution."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from bilevel.conic.polynomial import by_market
from bilevel.conic.program import cone_constraints
from bilevel.grid.network import Branch, Network
from bilevel.markets import parts
from bilevel.markets.horizon import Conditions

PUSHED_TIGHT = 1e-5  # the least multiplier that keeps a term, in $ per p.u. and hour
LOADED = 0.85  # of the squared rating
BINDING_ANGLE = 1e-6  # radians


class Around(NamedTuple):
    """The exact solutions' arrays, each with a last axis for the market."""

    voltage: np.ndarray
    angle: np.ndarray
    prices: np.ndarray
    thermal_multipliers: np.ndarray

    def at(self, branch: Branch) -> list[np.ndarray]:
        """a, c, cos δ and sin δ."""
        delta = self.angle[branch.start] - self.angle[branch.end] - branch.shift
        a, c = self.voltage[branch.start] / branch.tap, self.voltage[branch.end]
        return [a, c, np.cos(delta), np.sin(delta)]


class Kept(NamedTuple):
    """For each, whether each market keeps it."""

    voltage_terms: dict[int, np.ndarray]  # by branch
    cosine_terms: dict[tuple[int, int], np.ndarray]  # by bus pair
    thermal_limits: dict[tuple[int, int], np.ndarray]  # by branch end


def choose_terms(network: Network, around: Around) -> Kept:
    """Step 2: keep a term where cost pushes it tight, and a limit where it is near."""
    voltage_push: dict[int, Any] = defaultdict(float)
    cosine_push: dict[tuple[int, int], Any] = defaultdict(float)
    thermal_limits = {}
    for e, branch in parts.lines(network):
        a, c, cos, sin = around.at(branch)
        flows = parts.line_flows(branch, a, c, cos, sin)
        for side, bus, sign in ((0, branch.start, 1), (1, branch.end, -1)):
            (p, q), (cps, cms) = flows[side], parts.rotated(branch, cos, sign * sin)
            alpha_p = around.prices[bus, 0] + 2 * around.thermal_multipliers[e, side] * p
            alpha_q = around.prices[bus, 1] + 2 * around.thermal_multipliers[e, side] * q
            voltage_push[e] += alpha_p / 2 * (branch.g > 0)
            cosine_push[branch.pair] += a * c * (cps * alpha_p - cms * alpha_q)
            thermal_limits[e, side] = p**2 + q**2 > LOADED * branch.rating**2
    return Kept(_pushed(voltage_push), _pushed(cosine_push), thermal_limits)


def _pushed(pushes: dict) -> dict:
    return {key: push > PUSHED_TIGHT for key, push in pushes.items() if push.max() > PUSHED_TIGHT}


def build(network: Network, conditions: Sequence[Conditions], exact: Sequence[Any]) -> Any:
    """Each of the `exact` solutions has the fields of `Around`."""
    around = Around(*(np.stack([getattr(x, name) for x in exact], -1) for name in Around._fields))
    kept, model = choose_terms(network, around), parts.empty_model()
    voltage, angle = (list(map(by_market, each)) for each in (around.voltage, around.angle))
    room = {i: (b.v_min - voltage[i], b.v_max - voltage[i]) for i, b in enumerate(network.buses)}
    model.voltage = pyo.Var(list(room), bounds=room)  # ΔV
    parts.add_angles(model, network, deviations=True)  # Δθ
    parts.add_generators(model, network, conditions)
    model.C = pyo.Var(list(kept.cosine_terms), initialize=1)
    model.W = pyo.Var(list(kept.voltage_terms), initialize=0)
    # In a market that does not keep its term, C is 1 and W is 0.
    C = {pair: 1 + by_market(on) * (model.C[pair] - 1) for pair, on in kept.cosine_terms.items()}
    W = {e: by_market(on) * model.W[e] for e, on in kept.voltage_terms.items()}

    def v_squared(i: int) -> Any:
        return voltage[i] ** 2 + 2 * voltage[i] * model.voltage[i]

    def across(branch: Branch) -> tuple[Any, Any]:
        drop = model.voltage[branch.start] / branch.tap - model.voltage[branch.end]
        return drop, model.angle[branch.start] - model.angle[branch.end]

    flows = {}
    for e, branch in parts.lines(network):
        a, c, cos, sin = map(by_market, around.at(branch))
        da, dc = model.voltage[branch.start] / branch.tap, model.voltage[branch.end]
        _, ddelta = across(branch)
        M = a * c * C.get(branch.pair, 1) + c * da + a * dc
        for side, square, sign in ((0, a * a + 2 * a * da, 1), (1, c * c + 2 * c * dc, -1)):
            cps, cms = parts.rotated(branch, cos, sign * sin)
            turn = sign * a * c * ddelta
            p = branch.g * square + W.get(e, 0) / 2 - cps * M - cms * turn
            q = -(branch.b + branch.half_charging) * square + cms * M - cps * turn
            flows[e, side] = p, q
    parts.add_flows(model, network, flows, across, v_squared)

    @cone_constraints(model, kept.cosine_terms)
    def cosine_term(m: Any, i: int, j: int) -> Sequence:
        return 5 / 4 - m.C[i, j], (m.angle[i] - m.angle[j]) / math.sqrt(2), m.C[i, j] - 3 / 4

    @cone_constraints(model, kept.voltage_terms)
    def voltage_term(m: Any, e: int) -> Sequence:
        branch = network.branches[e]
        (cos, sin), root = map(by_market, around.at(branch)[2:]), math.sqrt(branch.g)
        da, dc = m.voltage[branch.start] / branch.tap, m.voltage[branch.end]
        along, across = root * (cos * da - dc), root * sin * da
        return (1 + m.W[e]) / 2, (1 - m.W[e]) / 2, along, across

    model.relaxations = [*model.cosine_term.values(), *model.voltage_term.values()]
    parts.add_balances(model, network, conditions, v_squared)
    parts.add_thermal_limits(model, network)
    parts.add_angle_limits(model, network, lambda i: angle[i] + model.angle[i])
    for constraints, where in (
        (model.voltage_term, kept.voltage_terms),
        (model.cosine_term, kept.cosine_terms),
        (model.thermal_limit, kept.thermal_limits),
    ):
        for key in where.keys() & constraints.keys():
            parts.keep_in(model, constraints[key], where[key])
    for (e, sign), limit in parts.angle_limits(network).items():
        apart = around.angle[network.branches[e].start] - around.angle[network.branches[e].end]
        parts.keep_in(model, model.angle_limit[e, sign], limit - sign * apart <= BINDING_ANGLE)
    return model
