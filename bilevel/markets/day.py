"""A network's markets over a horizon. What does not depend on the storage is done once."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from bilevel.grid.network import Network
from bilevel.markets import CONVEX_MARKETS
from bilevel.markets.convex import ConvexMarket
from bilevel.markets.diagnosis import explain
from bilevel.markets.exact import Clearing, ExactMarket
from bilevel.progress import progress
from bilevel.solvers.status import Status, Unsolved


class NotCleared(Unsolved):
    def __init__(self, hours: list[int], why: str) -> None:
        super().__init__(
            Status.NOT_CLEARED,
            f"the AC market cannot clear the schedule in hour {hours[0] + 1} ({why}); "
            "try refine, or a smaller storage",
        )
        self.hours = hours


class Day:
    def __init__(self, network: Network, loads: Sequence[float]) -> None:
        self.network, self.loads = network, loads
        self._idle_markets: dict[str, list[ConvexMarket]] = {}
        self._refusal: Unsolved | None = None

    @cached_property
    def exact(self) -> ExactMarket:
        return ExactMarket(self.network)

    @cached_property
    def idle(self) -> list[Clearing]:
        """The exact market of each hour, without a storage."""
        if self._refusal:  # every bus of a sweep asks
            raise self._refusal
        loads = dict.fromkeys(self.loads)
        by_load = {each: self.exact.clear(each) for each in progress(loads, "the idle market")}
        outcomes = {load: clearing.point.outcome for load, clearing in by_load.items()}
        if not all(outcome.has_point for outcome in outcomes.values()):
            self._refusal = explain(self.exact, self.loads, outcomes)
            raise self._refusal
        return [by_load[load] for load in self.loads]

    def clear(self, bus: int, u: np.ndarray) -> list[Clearing]:
        """The exact market of each hour, with a storage drawing u[t] at a bus."""
        clearings = list(self.idle)
        for t in progress(np.flatnonzero(u.any(axis=1)).tolist(), "clearing the exact market"):
            clearings[t] = self.exact.clear(self.loads[t], bus, u[t])
        if refused := [t for t, each in enumerate(clearings) if not each.point.outcome.has_point]:
            raise NotCleared(refused, clearings[refused[0]].point.outcome.message)
        return clearings

    def convex(self, market: str, around: list[Clearing]) -> list[ConvexMarket]:
        """Each hour's convex market, expanded around an exact solution if it needs one."""
        if around is self.idle and market in self._idle_markets:
            return self._idle_markets[market]
        built: dict[int, ConvexMarket] = {}
        for load, clearing in zip(self.loads, progress(around, "building the convex markets")):
            if id(clearing) not in built:
                model = CONVEX_MARKETS[market](self.network, load, clearing)
                built[id(clearing)] = ConvexMarket.compile(model)
        markets = [built[id(clearing)] for clearing in around]
        if around is self.idle:
            self._idle_markets[market] = markets
        return markets


def prices_at(bus: int, clearings: list[Clearing]) -> np.ndarray:
    """By hour: the active and the reactive price."""
    return np.array([clearing.prices[bus] for clearing in clearings])


def profit_of(bus: int, u: np.ndarray, clearings: list[Clearing]) -> float:
    return float(-np.sum(prices_at(bus, clearings)[:, : u.shape[1]] * u)) + 0.0


def expenses_of(clearings: list[Clearing]) -> float:
    return sum(clearing.point.cost for clearing in clearings)
