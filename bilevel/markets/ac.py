"""The exact AC market, in polar form."""

from typing import Any

import pyomo.environ as pyo

from bilevel.grid.network import Network
from bilevel.markets import parts


def build(network: Network, load: float) -> Any:
    model = pyo.ConcreteModel()
    limits = {i: (bus.v_min, bus.v_max) for i, bus in enumerate(network.buses)}
    flat = {i: min(max(1.0, low), high) for i, (low, high) in limits.items()}
    model.voltage = pyo.Var(list(limits), bounds=limits, initialize=flat)
    parts.add_angles(model, network)
    parts.add_generators(model, network)

    p_flow, q_flow = {}, {}
    for e, branch in enumerate(network.branches):
        a, c = model.voltage[branch.start] / branch.tap, model.voltage[branch.end]
        delta = model.angle[branch.start] - model.angle[branch.end] - branch.shift
        for side, own, sign in ((0, a, 1), (1, c, -1)):
            cps, cms = parts.rotated(branch, pyo.cos(delta), sign * pyo.sin(delta))
            p_flow[e, side] = branch.g * own**2 - a * c * cps
            q_flow[e, side] = -(branch.b + branch.half_charging) * own**2 + a * c * cms
    model.p_flow = pyo.Expression(list(p_flow), initialize=p_flow)
    model.q_flow = pyo.Expression(list(q_flow), initialize=q_flow)

    parts.add_balances(model, network, load, lambda i: model.voltage[i] ** 2)
    parts.add_thermal_limits(model, network)
    parts.add_angle_limits(model, network, lambda i: model.angle[i])
    return model
