"""Jabr's second-order cone relaxation, in V², VV·cos and VV·sin, without extra cuts."""

import math
from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo

from bilevel.conic.program import cone_constraints
from bilevel.grid.network import Branch, Network
from bilevel.grid.topology import topology
from bilevel.markets import parts
from bilevel.markets.horizon import Conditions


def build(network: Network, conditions: Sequence[Conditions], around: object = None) -> Any:
    model = parts.empty_model()
    limits = {i: (bus.v_min**2, bus.v_max**2) for i, bus in enumerate(network.buses)}
    flat = {i: min(max(1.0, low), high) for i, (low, high) in limits.items()}
    pairs = list(dict.fromkeys(branch.pair for _, branch in parts.lines(network)))
    angle = topology(network).angles
    model.vv = pyo.Var(list(limits), bounds=limits, initialize=flat)
    model.vv_cos = pyo.Var(pairs, initialize=lambda _, i, j: math.cos(angle[i] - angle[j]))
    model.vv_sin = pyo.Var(pairs, initialize=lambda _, i, j: math.sin(angle[i] - angle[j]))
    parts.add_generators(model, network, conditions)

    def product(branch: Branch, shift: float) -> tuple[Any, Any]:
        """VV·cos and VV·sin of θ_start − θ_end − shift."""
        cos = model.vv_cos[branch.pair]
        sin = model.vv_sin[branch.pair] * (1 if branch.start < branch.end else -1)
        cos_shift, sin_shift = math.cos(shift), math.sin(shift)
        return cos * cos_shift + sin * sin_shift, sin * cos_shift - cos * sin_shift

    def across(branch: Branch) -> list:
        return [model.vv[branch.start] / branch.tap**2 - model.vv[branch.end]]

    flows = {}
    for e, branch in parts.lines(network):
        cos, sin = product(branch, branch.shift)
        squares = model.vv[branch.start] / branch.tap**2, model.vv[branch.end]
        for side, sign in ((0, 1), (1, -1)):
            cps, cms = parts.rotated(branch, cos / branch.tap, sign * sin / branch.tap)
            p = branch.g * squares[side] - cps
            q = -(branch.b + branch.half_charging) * squares[side] + cms
            flows[e, side] = p, q
    parts.add_flows(model, network, flows, across, lambda i: model.vv[i])

    @cone_constraints(model, pairs)
    def product_term(m: Any, i: int, j: int) -> Sequence:
        return (m.vv[i] + m.vv[j]) / 2, (m.vv[i] - m.vv[j]) / 2, m.vv_cos[i, j], m.vv_sin[i, j]

    # A limit over a quarter turn from the shift is no half-plane here, so it is relaxed away.
    angles = {
        (e, sign): limit
        for (e, sign), limit in parts.angle_limits(network).items()
        if abs(limit - sign * parts.nearest_shift(angle, network.branches[e])) < math.pi / 2
    }

    @model.Constraint(list(angles))
    def angle_limit(m: Any, e: int, sign: int) -> Any:
        return sign * product(network.branches[e], sign * angles[e, sign])[1] <= 0

    model.angle_limit.deactivate()  # until a solution breaks one
    model.relaxations = list(model.product_term.values())
    parts.add_balances(model, network, conditions, lambda i: model.vv[i])
    parts.add_thermal_limits(model, network)
    return model
