"""CPSOTA: the convex polar second-order Taylor approximation around an exact solution."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from bilevel.conic.polynomial import by_market
from bilevel.conic.program import cone_constraints
from bilevel.grid.network import Network
from bilevel.grid.records import Branch
from bilevel.markets import parts
from bilevel.markets.formulation import Formulation
from bilevel.markets.parts import Around

PUSHED_TIGHT = 1e-5  # the least multiplier that keeps a term, in $ per p.u. and hour
LOADED = 0.85  # of the squared rating
BINDING_ANGLE = 1e-6  # radians


class Kept(NamedTuple):
    """The terms and the limits, each with a flag for every market that says if it is kept there."""

    voltage_terms: dict[int, np.ndarray]  # by branch
    cosine_terms: dict[tuple[int, int], np.ndarray]  # by bus pair
    thermal_limits: dict[tuple[int, int], np.ndarray]  # by branch end


def choose_terms(network: Network, around: Around) -> Kept:
    """Step 2: keep a term where cost pushes it tight, and a limit where it is near."""
    voltage_push: dict[int, Any] = defaultdict(float)
    cosine_push: dict[tuple[int, int], Any] = defaultdict(float)
    thermal_limits = {}
    for e, branch in parts.lines(network):
        vi, vj, cos, sin = around.at(branch)
        flows = parts.line_flows(branch, vi, vj, cos, sin)
        for side, bus, sign in ((0, branch.start, 1), (1, branch.end, -1)):
            (p, q), (cps, cms) = flows[side], parts.rotated(branch, cos, sign * sin)
            alpha_p = around.prices[bus, 0] + 2 * around.thermal_multipliers[e, side] * p
            alpha_q = around.prices[bus, 1] + 2 * around.thermal_multipliers[e, side] * q
            voltage_push[e] += alpha_p / 2 * (branch.g > 0)
            cosine_push[branch.pair] += vi * vj * (cps * alpha_p - cms * alpha_q)
            thermal_limits[e, side] = p**2 + q**2 > LOADED * branch.rating**2
    return Kept(_pushed(voltage_push), _pushed(cosine_push), thermal_limits)


def _pushed(pushes: dict) -> dict:
    return {key: push > PUSHED_TIGHT for key, push in pushes.items() if push.max() > PUSHED_TIGHT}


def build(model: Any) -> dict:
    """The variables are the deviations ΔV and Δθ, and the second-order terms C and W."""
    model.kept = kept = choose_terms(model.network, model.around)
    model.C = pyo.Var(list(kept.cosine_terms), initialize=1)
    model.W = pyo.Var(list(kept.voltage_terms), initialize=0)
    for term, where in ((cosine_term, kept.cosine_terms), (voltage_term, kept.voltage_terms)):
        for key, cone in cone_constraints(model, where)(term).items():
            parts.keep_in(model, cone, where[key])
            model.relaxations.append(cone)
    return {e: flows(model, e) for e in model.lines}


def deviations(model: Any, branch: Branch) -> tuple[Any, Any, Any]:
    """ΔVi behind the transformer, ΔVj and Δδ."""
    start, end = branch.start, branch.end
    turn = model.angle[start] - model.angle[end]
    return model.voltage[start] / branch.tap, model.voltage[end], turn


def flows(model: Any, e: int) -> list[tuple[Any, Any]]:
    """Fᴾ = γ·N + W/2 − cps·M − cms·T and Fᵠ = −(β + βᶜ)·N + cms·M − cps·T at each end, with

    N = Vi² + 2·Vi·ΔVi, M = Vi·Vj·C + Vj·ΔVi + Vi·ΔVj and T = Vi·Vj·Δδ.
    """
    line, kept = model.lines[e], model.kept
    vi, vj, cos, sin = map(by_market, model.around.at(line))
    dvi, dvj, ddelta = deviations(model, line)
    C, W = 1, 0  # in a market that does not keep the term
    if line.pair in kept.cosine_terms:
        C = 1 + by_market(kept.cosine_terms[line.pair]) * (model.C[line.pair] - 1)
    if e in kept.voltage_terms:
        W = by_market(kept.voltage_terms[e]) * model.W[e]
    M, ends = vi * vj * C + vj * dvi + vi * dvj, []
    for N, sign in ((vi * vi + 2 * vi * dvi, 1), (vj * vj + 2 * vj * dvj, -1)):
        cps, cms = parts.rotated(line, cos, sign * sin)
        turn = sign * vi * vj * ddelta  # T
        p = line.g * N + W / 2 - cps * M - cms * turn
        q = -(line.b + line.half_charging) * N + cms * M - cps * turn
        ends.append((p, q))
    return ends


def cosine_term(model: Any, i: int, j: int) -> Sequence:
    """C ≤ 1 − Δδ²/2. As a cone: (5/4 − C)² − (C − 3/4)² is 1 − C."""
    C, ddelta = model.C[i, j], model.angle[i] - model.angle[j]
    return 5 / 4 - C, ddelta / math.sqrt(2), C - 3 / 4


def voltage_term(model: Any, e: int) -> Sequence:
    """W ≥ γ·(ΔVi² + ΔVj² − 2·cos δ·ΔVi·ΔVj). As a cone: ((1 + W)/2)² − ((1 − W)/2)² is W."""
    line, W = model.lines[e], model.W[e]
    (cos, sin), root = map(by_market, model.around.at(line)[2:]), math.sqrt(line.g)
    dvi, dvj, _ = deviations(model, line)
    return (1 + W) / 2, (1 - W) / 2, root * (cos * dvi - dvj), root * sin * dvi


class Cpsota(Formulation):
    reactive = expanded = True
    build = staticmethod(build)

    def add_voltages(self, model: Any) -> None:
        at = zip(model.buses, model.network.buses, map(by_market, model.around.voltage))
        room = {i: (bus.v_min - v, bus.v_max - v) for i, bus, v in at}
        model.voltage = pyo.Var(list(room), bounds=room)  # ΔV
        parts.add_angles(model, model.network, deviations=True)  # Δθ

    def v_squared(self, model: Any, i: int) -> Any:
        v = by_market(model.around.voltage[i])
        return v**2 + 2 * v * model.voltage[i]

    def across(self, model: Any, switch: Branch) -> Sequence:
        dvi, dvj, ddelta = deviations(model, switch)
        return dvi - dvj, ddelta

    def add_limits(self, market: Any, model: Any) -> None:
        """Each is left out of the markets in which it is far from binding."""
        network, angle, near = model.network, model.around.angle, model.kept.thermal_limits
        parts.add_thermal_limits(market, network)
        for end in near.keys() & market.thermal_limit.keys():
            parts.keep_in(market, market.thermal_limit[end], near[end])
        parts.add_angle_limits(market, network, lambda i: by_market(angle[i]) + model.angle[i])
        for (e, sign), limit in parts.angle_limits(network).items():
            apart = angle[model.lines[e].start] - angle[model.lines[e].end]
            parts.keep_in(
                market, market.angle_limit[e, sign], limit - sign * apart <= BINDING_ANGLE
            )
