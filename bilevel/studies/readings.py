"""A second reading of the actual profit, for bids that land within a solver's tolerance of a cliff.

A verifying solver that accepts a residual of a few kW can settle such a bid at the price of the
near side. That is a likely account of some published figures, and not a proven one.
"""

import numpy as np
import pandas as pd

from bilevel.clearing.day import Day
from bilevel.markets.horizon import Conditions, Ports
from bilevel.results.report import report
from bilevel.sweeps.task import Record, Task

TOLERANCE_KW = 5.0
JUMP = 0.01  # of the price


def tolerant_profit(day: Day, bus: int, schedule: pd.DataFrame, kw: float = TOLERANCE_KW) -> float:
    """Clear each hour again with p nearer zero, and where the price jumps, take that one."""
    base, profit = day.network.base_mva, 0.0
    for hour in schedule.itertuples():
        bid = np.array([hour.p_mw, hour.q_mvar])
        prices = np.array([hour.price_per_mwh, hour.price_per_mvarh])
        if abs(hour.p_mw) > kw / 1000:
            nearer = bid - [np.sign(hour.p_mw) * kw / 1000, 0]
            there = day.exact.clear(
                Conditions(hour.load_factor).drawing(Ports.at(bus), nearer / base)
            )
            jump = abs(there.prices[bus, 0] / base - prices[0])
            if there.point.outcome.has_point and jump > JUMP * abs(prices[0]):
                prices = there.prices[bus] / base
        profit -= prices @ bid
    return float(profit) * day.horizon.length


def solve_and_read(task: Task) -> Record:
    """A sweep's record, with the second reading. Refined schedules keep away from cliffs."""
    run = task.run()
    result, second = report(run, run.execute()), None
    plain = not (task.options.refine or task.options.certify or task.options.market == "ac")
    if result.actual_profit is not None and plain:
        second = tolerant_profit(run.day, run.leader.ports.buses[0], result.schedule) - (
            result.own_cost or 0.0
        )
    return task.record(result.to_dict()) | {"readings": {"tolerant_profit": second}}
