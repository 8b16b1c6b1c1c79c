"""A problem's convex markets as central paths, and their points as the full model's."""

from typing import cast

import numpy as np

from bilevel.clearing.convex import ConvexMarket
from bilevel.markets.horizon import Horizon, Ports
from bilevel.problem.problem import PrimalDual, Problem
from bilevel.reduced.lagrangian import ConicLagrangian
from bilevel.reduced.path import CentralPath
from bilevel.reduced.period import Period, PeriodPoint


def smoothed_periods(problem: Problem) -> list[Period]:
    return periods_of(problem.markets, problem.horizon, problem.leader.ports)


def periods_of(every: list[ConvexMarket], horizon: Horizon, ports: Ports) -> list[Period]:
    paths = {x: CentralPath(ConicLagrangian(x.program, x.price_unit)) for x in dict.fromkeys(every)}
    groups = [
        (tuple(every[horizon.within(t)]), tuple(horizon.weights[horizon.within(t)]))
        for t in range(len(horizon))
    ]
    periods = {
        (markets, weights): Period(
            [paths[market] for market in markets],
            np.array(weights),
            [market.balance_rows[ports] for market in markets],
            [None] * len(markets),
        )
        for markets, weights in dict.fromkeys(groups)
    }
    return [periods[group] for group in groups]


def primal_duals(period: Period, point: PeriodPoint) -> list[PrimalDual]:
    lagrangians = [cast(ConicLagrangian, path.lagrangian) for path in period.paths]
    found = [own.conic_point(each.v) for own, each in zip(lagrangians, point.points)]
    return [PrimalDual(x, x, pi, y) for x, pi, y in found]
