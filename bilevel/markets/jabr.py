"""Jabr's second-order cone relaxation, in V², VV·cos and VV·sin, without extra cuts."""

import math
from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo

from bilevel.conic.program import cone_constraints
from bilevel.grid.records import Branch
from bilevel.grid.topology import topology
from bilevel.markets import parts
from bilevel.markets.formulation import Formulation


class Jabr(Formulation):
    reactive = True

    def add_voltages(self, model: Any) -> None:
        buses = zip(model.buses, model.network.buses)
        limits = {i: (bus.v_min**2, bus.v_max**2) for i, bus in buses}
        flat = {i: min(max(1.0, low), high) for i, (low, high) in limits.items()}
        pairs = list(dict.fromkeys(line.pair for line in model.lines.values()))
        angle = topology(model.network).angles
        model.vv = pyo.Var(list(limits), bounds=limits, initialize=flat)
        model.vv_cos = pyo.Var(pairs, initialize=lambda _, i, j: math.cos(angle[i] - angle[j]))
        model.vv_sin = pyo.Var(pairs, initialize=lambda _, i, j: math.sin(angle[i] - angle[j]))
        model.has_angles = False

    def v_squared(self, model: Any, i: int) -> Any:
        return model.vv[i]

    def build(self, model: Any) -> dict:
        @cone_constraints(model, model.vv_cos)
        def product_term(m: Any, i: int, j: int) -> Sequence:
            """(VV·cos)² + (VV·sin)² ≤ Vi²·Vj²."""
            return (m.vv[i] + m.vv[j]) / 2, (m.vv[i] - m.vv[j]) / 2, m.vv_cos[i, j], m.vv_sin[i, j]

        model.relaxations = list(model.product_term.values())
        return {e: flows(model, line) for e, line in model.lines.items()}

    def add_limits(self, market: Any, model: Any) -> None:
        """A limit over a quarter turn from the shift is no half-plane here, so it is dropped."""
        network, unloaded = model.network, topology(model.network).angles
        angles = {
            (e, sign): limit
            for (e, sign), limit in parts.angle_limits(network).items()
            if abs(limit - sign * parts.nearest_shift(unloaded, model.lines[e])) < math.pi / 2
        }

        @market.Constraint(list(angles))
        def angle_limit(_: Any, e: int, sign: int) -> Any:
            return sign * products(model, model.lines[e], sign * angles[e, sign])[1] <= 0

        market.angle_limit.deactivate()  # until a solution breaks one
        parts.add_thermal_limits(market, network)


def products(model: Any, line: Branch, shift: float) -> tuple[Any, Any]:
    """VV·cos and VV·sin of θ_start − θ_end − shift."""
    cos = model.vv_cos[line.pair]
    sin = model.vv_sin[line.pair] * (1 if line.start < line.end else -1)
    cos_shift, sin_shift = math.cos(shift), math.sin(shift)
    return cos * cos_shift + sin * sin_shift, sin * cos_shift - cos * sin_shift


def flows(model: Any, line: Branch) -> list[tuple[Any, Any]]:
    """The exact flows, which are linear in these variables."""
    cos, sin = products(model, line, line.shift)
    ends = []
    for square, sign in ((model.vv[line.start] / line.tap**2, 1), (model.vv[line.end], -1)):
        cps, cms = parts.rotated(line, cos / line.tap, sign * sin / line.tap)
        ends.append((line.g * square - cps, -(line.b + line.half_charging) * square + cms))
    return ends
