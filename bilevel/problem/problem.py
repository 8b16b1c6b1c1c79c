"""The problem that step 5 is given, and the solution that any engine gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bilevel.clearing.convex import ConvexMarket
from bilevel.leaders.leader import Leader, Plan
from bilevel.markets.horizon import Horizon
from bilevel.problem.optimality import Optimality
from bilevel.solvers.status import Outcome, Status, Unsolved


class PrimalDual(NamedTuple):
    """One market's variables, in dollars an hour. w is the dual's own copy of x."""

    x: np.ndarray
    w: np.ndarray
    pi: np.ndarray
    y: np.ndarray


@dataclass(frozen=True)
class Solution:
    outcome: Outcome
    engine: str
    plan: Plan
    prices: np.ndarray  # as the model expects them, by period and port
    profit: float
    expenses: float | None
    merit: float  # what was maximised
    markets: list[PrimalDual] = field(default_factory=list)
    duality_gap_percent: float | None = None
    largest_slack: float | None = None
    warnings: tuple[str, ...] = ()
    optimality: Optimality = field(default_factory=Optimality)

    @property
    def worth(self) -> float:
        """What its plan earns at its prices."""
        return self.plan.profit_at(self.prices)


# Solves for a leader, perhaps one with some options closed. Raises Unsolved if nothing comes back.
Solver = Callable[[Leader], Solution]


@dataclass(frozen=True)
class Problem:
    markets: list[ConvexMarket]  # in the horizon's order; equal ones are shared
    leader: Leader
    centre: np.ndarray  # the prices at the operating point, by period and port

    @property
    def horizon(self) -> Horizon:
        return self.leader.horizon

    def rows(self, n: int) -> np.ndarray:
        """The balances of market n that the leader draws from."""
        return self.markets[n].balance_rows[self.leader.ports]

    @property
    def price_unit(self) -> float:
        return self.leader.network.price_unit

    def idle_point(self, n: int) -> PrimalDual:
        """Market n without the leader, by Clarabel."""
        point = self.markets[n].clear()
        if point.outcome.status is Status.INFEASIBLE:
            when = self.horizon.name(self.horizon.period_of[n])
            message = f"the convex market is infeasible in {when}; try another market"
            raise Unsolved(Status.INFEASIBLE, message)
        return PrimalDual(point.x, point.x, point.pi, point.y)

    def room(self, t: int, port: int) -> tuple[float, float]:
        """The least and the most that period t's markets let one port draw, up to its rating."""
        balance, most = tuple(each[port] for each in self.leader.ports), self.leader.ratings[port]
        ends = [
            each.power_range(balance, 2 * most) for each in self.markets[self.horizon.within(t)]
        ]
        return max(low for low, _ in ends), min(high for _, high in ends)

    def with_broken_limits(self, solution: Solution) -> "Problem":
        """This problem with the left-out limits that a solution breaks; itself if none."""
        markets = [m.with_broken_limits(at.x) for m, at in zip(self.markets, solution.markets)]
        return self if markets == self.markets else replace(self, markets=markets)

    def with_all_limits(self) -> "Problem":
        complete = {market: market.with_all_limits() for market in set(self.markets)}
        return replace(self, markets=[complete[market] for market in self.markets])

    def solution(
        self, outcome: Outcome, engine: str, plan: Plan, points: list[PrimalDual], profit: float
    ) -> Solution:
        """Measure a primal-dual point: Ωp, Ωd and the slack of the relaxations."""
        horizon, pairs = self.horizon, list(zip(self.markets, points))
        prices = horizon.expected(at.pi[self.rows(n)] for n, at in enumerate(points))
        primal = horizon.total(market.program.cost(at.x) for market, at in pairs)
        dual = horizon.total(m.program.dual_value(at.w, at.pi, at.y) for m, at in pairs)
        dual -= horizon.revenue(prices, plan.u)
        mean = abs(primal + dual) / 2
        return Solution(
            outcome,
            engine,
            plan,
            prices,
            profit,
            primal,
            profit,
            points,
            duality_gap_percent=float(100 * (primal - dual) / mean) if mean else None,
            largest_slack=max(market.largest_slack(at.x) for market, at in pairs),
        )
