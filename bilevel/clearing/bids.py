"""Clear the exact market with bid curves."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from bilevel.clearing.diagnosis import diagnosed
from bilevel.clearing.exact import Clearing, ExactMarket
from bilevel.grid.network import Network
from bilevel.markets.horizon import ACTIVE, Conditions, Horizon, Ports
from bilevel.runtime.progress import progress
from bilevel.solvers.status import Status, Unsolved


class Bid(NamedTuple):
    """One period's curve, in p.u.: `draws[k]` at prices from the one before up to `prices[k]`."""

    prices: np.ndarray  # they rise, to infinity
    draws: np.ndarray  # they fall


class BidMarket(ExactMarket):
    """A market in which some buses bid steps. It is compiled once, for any curves that long."""

    def __init__(self, network: Network, buses: list[int], steps: int, **settings: Any) -> None:
        self._buses, self._keys = buses, list(product(buses, range(steps)))
        super().__init__(network, **settings)
        self._columns = [[self._places[x][key] for key in self._keys] for x in ("bought", "bid")]
        self._limits = np.zeros((2, 2, len(self._keys)))  # low and high, of those two variables

    def _model(self) -> Any:
        """The market with each step's draw `bought`, at a price `bid` that its bounds will fix."""
        model = super()._model()
        model.bought, model.bid = (
            pyo.Var(self._keys, bounds=(0, 1), initialize=0) for _ in range(2)
        )
        for bus in self._buses:
            balance = model.balances[bus][ACTIVE]
            balance.set_value(balance.body - sum(model.bought[bus, :]) == balance.ub)
        model.cost.expr -= sum(model.bid[key] * model.bought[key] for key in self._keys)
        return model

    def take(self, bids: list[Bid]) -> None:
        """Clear with these curves from now on. A last step is the draw that holds at any price."""
        limits = np.zeros((2, 2, len(bids), len(self._keys) // len(bids)))
        for k, (prices, draws) in enumerate(bids):
            limits[1, 0, k, : len(draws) - 1] = -np.diff(draws)
            limits[:, 1, k, : len(draws) - 1] = prices[:-1]
            limits[:, 0, k, -1] = draws[-1]
        self._limits = limits.reshape(2, 2, -1)
        self._twice_cleared.clear()

    def _sides(self, conditions: Conditions) -> tuple[np.ndarray, np.ndarray]:
        shift, bounds = super()._sides(conditions)
        bounds[:, self._columns] = self._limits
        return shift, bounds

    def accepted(self, clearing: Clearing) -> tuple[Clearing, np.ndarray]:
        """A solution whose cost leaves out what the bids are worth, and each bus's draw."""
        bought, bid = clearing.point.x[self._columns]
        point = replace(clearing.point, cost=clearing.point.cost + bought @ bid)
        return replace(clearing, point=point), bought.reshape(len(self._buses), -1).sum(axis=1)


def clear_bids(
    network: Network, horizon: Horizon, bids: Mapping[int, list[Bid]], **ipopt: Any
) -> tuple[Horizon, list[Clearing], np.ndarray]:
    """The horizon with the accepted draws, its solutions, and those draws by market and bus.

    `bids` has a curve for each period of a day, by the position of its bus.
    """
    ports = Ports(np.array(list(bids)), np.zeros(len(bids), dtype=int))
    steps = max(len(bid.draws) for own in bids.values() for bid in own)
    market, near = BidMarket(network, list(bids), steps, **ipopt), None
    found: dict[int, tuple[Clearing, np.ndarray]] = {}
    for t in progress(range(horizon.periods_a_day), "clearing the bids"):
        market.take([own[t] for own in bids.values()])
        for n in np.flatnonzero(horizon.period_of % horizon.periods_a_day == t).tolist():
            near = clearing = market.clear(horizon.markets[n], near)
            if not clearing.point.outcome.has_point:
                least = np.array(
                    [np.clip(0, own[t].draws[-1], own[t].draws[0]) for own in bids.values()]
                )
                _, cause = diagnosed(
                    network, horizon.markets[n].drawing(ports, least), clearing.point.outcome
                )
                when = horizon.name(horizon.period_of[n])
                message = f"the AC market cannot clear the bids in {when} ({cause})"
                raise Unsolved(Status.NOT_CLEARED, f"{message}; mend them, or give lost_load")
            found[n] = market.accepted(clearing)
    clearings, draws = zip(*(found[n] for n in sorted(found)))
    drawn = [each.drawing(ports, u) for each, u in zip(horizon.markets, draws)]
    periods = tuple(tuple(drawn[horizon.within(t)]) for t in range(len(horizon)))
    return replace(horizon, periods=periods), list(clearings), np.array(draws)
