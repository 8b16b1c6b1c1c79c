"""The DC market: active power alone, flat voltages and no losses."""

import math
from collections.abc import Sequence
from typing import Any

from bilevel.grid.network import Branch, Network
from bilevel.grid.topology import topology
from bilevel.markets import parts
from bilevel.markets.horizon import Conditions


def build(network: Network, conditions: Sequence[Conditions], around: object = None) -> Any:
    model = parts.empty_model()
    parts.add_angles(model, network)
    parts.add_generators(model, network, conditions, reactive=False)

    unloaded = topology(network).angles

    def across(branch: Branch) -> list:
        shift = parts.nearest_shift(unloaded, branch)
        return [model.angle[branch.start] - model.angle[branch.end] - shift]

    flows = {
        (e, side): [sign * branch.b * across(branch)[0]]  # −b = x/(r² + x²)
        for e, branch in parts.lines(network)
        for side, sign in ((0, -1), (1, 1))
    }
    parts.add_flows(model, network, flows, across)

    @model.Constraint([e for e, branch in enumerate(network.branches) if branch.rating < math.inf])
    def thermal_limit(m: Any, e: int) -> Any:
        return -network.branches[e].rating, m.flow[e, 0, 0], network.branches[e].rating

    parts.add_angle_limits(model, network, lambda i: model.angle[i])
    model.angle_limit.deactivate()  # until a solution breaks one
    parts.add_balances(model, network, conditions, lambda i: 1, kinds=1)
    return model
