"""One reserve requirement for the whole network, as in MATPOWER's `runopf_w_res`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from bilevel.conic.labels import positions
from bilevel.conic.polynomial import by_market
from bilevel.grid.network import Network
from bilevel.markets.horizon import RESERVE, Conditions

SLIVER = 1e-6  # p.u.; the room that keeps an interior where a unit's availability leaves none


def ceilings(network: Network, conditions: Conditions) -> np.ndarray:
    """By unit: the most of output and reserve together."""
    least, most = conditions.outputs(network).T
    return np.maximum(most, least + SLIVER).clip(max=1e3)


def add_reserves(model: Any, network: Network, conditions: Sequence[Conditions]) -> Any:
    """Give `reserve[g]` to each generator that has a range to offer, and return their cost."""
    by_row = {each.row: each for each in network.reserve_offers}
    offers = {
        g: by_row[g.name]
        for g, unit in zip(positions(network.gen_rows), network.generators)
        if unit.p_min < unit.p_max and by_row[g.name].most > 0
    }
    ceiling = np.stack([ceilings(network, each) for each in conditions], axis=-1)
    required = by_market([each.demand(network)[0, RESERVE] for each in conditions])
    model.reserve = pyo.Var(list(offers), bounds=lambda _, g: (0, offers[g].most), initialize=0)
    model.spare_reserve = pyo.Var(bounds=(0, None), initialize=0)

    @model.Constraint(list(offers))
    def headroom(m: Any, g: int) -> Any:
        return m.output[g, 0] + m.reserve[g] <= by_market(ceiling[g])

    # An equality, so that it is a balance like any other, and its multiplier is the price.
    held = sum(model.reserve.values())
    model.reserve_balance = pyo.Constraint(expr=held - model.spare_reserve == required)
    return sum(offer.cost * model.reserve[g] for g, offer in offers.items())
