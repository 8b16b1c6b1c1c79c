"""The problem that step 5 is given, and the solution that any engine gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bilevel.markets.convex import ConvexMarket
from bilevel.solvers.status import Outcome, Status, Unsolved
from bilevel.storage import Bidder


class PrimalDual(NamedTuple):
    """One hour's market variables, in dollars. w is the dual's own copy of x."""

    x: np.ndarray
    w: np.ndarray
    pi: np.ndarray
    y: np.ndarray


@dataclass(frozen=True)
class Solution:
    outcome: Outcome
    engine: str
    u: np.ndarray  # by hour: p, and q with reactive bids
    flows: np.ndarray  # by hour: charge and discharge
    prices: np.ndarray  # as the model computes them, shaped like u
    profit: float
    expenses: float
    merit: float  # what was maximised
    hours: list[PrimalDual] = field(default_factory=list)
    duality_gap_percent: float | None = None
    largest_slack: float | None = None
    warnings: tuple[str, ...] = ()


# Solves with each hour's charge and discharge capped, and raises Unsolved if nothing comes back.
Solver = Callable[[np.ndarray], Solution]


@dataclass(frozen=True)
class Problem:
    markets: list[ConvexMarket]  # by hour; equal hours share one
    bidder: Bidder
    bus: int  # a position

    def rows(self, t: int) -> np.ndarray:
        """The balances that the storage draws from in hour t."""
        return self.markets[t].balance_rows[self.bus, : self.bidder.bids]

    @property
    def price_unit(self) -> float:
        return self.markets[0].price_unit

    def idle_point(self, t: int) -> PrimalDual:
        """Hour t's market without the storage, by Clarabel."""
        point = self.markets[t].clear()
        if point.outcome.status is Status.INFEASIBLE:
            message = f"the convex market is infeasible in hour {t + 1}; try another market"
            raise Unsolved(Status.INFEASIBLE, message)
        return PrimalDual(point.x, point.x, point.pi, point.y)

    def with_broken_limits(self, solution: Solution) -> "Problem":
        """This problem with the left-out limits that a solution breaks; itself if none."""
        markets = [m.with_broken_limits(hour.x) for m, hour in zip(self.markets, solution.hours)]
        return self if markets == self.markets else replace(self, markets=markets)

    def with_all_limits(self) -> "Problem":
        complete = {market: market.with_all_limits() for market in set(self.markets)}
        return replace(self, markets=[complete[market] for market in self.markets])

    def solution(
        self,
        outcome: Outcome,
        engine: str,
        u: np.ndarray,
        flows: np.ndarray,
        hours: list[PrimalDual],
        profit: float,
    ) -> Solution:
        """Measure a primal-dual point: Ωp, Ωd and the slack of the relaxations."""
        prices = np.array([hour.pi[self.rows(t)] for t, hour in enumerate(hours)])
        pairs = list(zip(self.markets, hours))
        primal = sum(market.program.cost(hour.x) for market, hour in pairs)
        dual = sum(m.program.dual_value(h.w, h.pi, h.y) for m, h in pairs) + np.sum(prices * u)
        mean = abs(primal + dual) / 2
        return Solution(
            outcome, engine, u, flows, prices, profit, primal, profit, hours,
            duality_gap_percent=float(100 * (primal - dual) / mean) if mean else None,
            largest_slack=max(market.largest_slack(hour.x) for market, hour in pairs),
        )  # fmt: skip
