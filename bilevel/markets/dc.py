"""The DC market: active power alone, flat voltages and no losses."""

import math
from typing import Any

import pyomo.environ as pyo

from bilevel.grid.network import Network
from bilevel.markets import parts


def build(network: Network, load: float, around: object = None) -> Any:
    model = pyo.ConcreteModel()
    parts.add_angles(model, network)
    parts.add_generators(model, network, reactive=False)

    @model.Expression(parts.branch_ends(network))
    def p_flow(m: Any, e: int, side: int) -> Any:
        branch = network.branches[e]
        delta = m.angle[branch.start] - m.angle[branch.end] - branch.shift
        return (1 if side else -1) * branch.b * delta  # −b = x/(r² + x²)

    @model.Constraint([e for e, branch in enumerate(network.branches) if branch.rating < math.inf])
    def thermal_limit(m: Any, e: int) -> Any:
        return -network.branches[e].rating, m.p_flow[e, 0], network.branches[e].rating

    parts.add_angle_limits(model, network, lambda i: model.angle[i])
    model.angle_limit.deactivate()  # until a solution breaks one
    model.relaxations = []
    parts.add_balances(model, network, load, lambda i: 1, kinds=1)
    return model
