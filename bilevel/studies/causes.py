"""Experiments that can show why one of our figures differs from the published one."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd

from bilevel.markets.day import expenses_of, prices_at, profit_of
from bilevel.reduced.climb import Climber, Hour
from bilevel.reduced.engine import smoothed_hours
from bilevel.reduced.path import Point
from bilevel.reduced.step import StepProblem
from bilevel.solvers.status import Deadline
from bilevel.studies.task import Task

CAUSES = {
    "cliff": "A bid lands a few kW beyond a cliff. The second reading meets the published figure.",
    "on a cliff": "The schedule ends exactly on a cliff, where any price within the jump clears. "
    "Our computed figure is met, and the two readings lie further apart than we are from the "
    "paper.",
    "tie": "The model does not fix the schedule. Others with the same computed profit give actual "
    "figures that lie further apart than we are from the paper.",
    "other optimum": "Our wide search or our certificate ends at another local optimum, which "
    "meets "
    "the published figure.",
    "poorer optimum": "The paper's solver stopped lower. Our point passes the check of the same "
    "model, and has a higher objective.",
    "feasible": "The paper's solver found no point. Ours passes the check of the same model.",
    "unfinished": "Our solver or the paper's ended without converging, as the row's status shows.",
    "above a bound": "The published profit is above that of PD, which no schedule can exceed.",
    "fixed gap": "Smoothing's gap is ε² for each pair, which we count. The published gap is not, "
    "so "
    "it cannot come from a point that satisfies the smoothing equations.",
    "inconsistent": "The published median, mean and maximum cannot all be right: no numbers have "
    "them.",
}
TILT = 1e-3  # $/MWh: enough to break a tie, and too little to change a profit
TILTS = 3


@dataclass(frozen=True)
class _Tilted(Hour):
    tilt: np.ndarray | float = 0.0

    def at(self, u: np.ndarray, mu: float, near: Point | None = None) -> Point | None:
        point = super().at(u, mu, near)
        return (
            point
            if point is None or point is near
            else replace(point, price=point.price + self.tilt)
        )


@cache
def tied_schedules(task: Task) -> pd.DataFrame:
    """The figures of schedules that are best once the model's prices are tilted a little."""
    run, random, rows = task.run(), np.random.default_rng(0), []
    steps = StepProblem(run.bidder, run.bidder.caps)
    for _ in range(TILTS):
        tilt = TILT * task.network.base_mva * random.normal(size=steps.u.shape)
        if task.options.engine == "baseline":
            prices, c = prices_at(run.bus, run.day.idle)[:, :1], np.zeros(len(steps.program.c))
            c[steps.u] = prices + tilt
            u = replace(steps.program, c=c).solve(prices.max()).x[steps.u]
        else:
            hours = smoothed_hours(run.convex_problem(run.day.idle).with_all_limits())
            tilted: list[Hour] = [_Tilted(h.path, h.rows, None, t) for h, t in zip(hours, tilt)]
            climber = Climber(tilted, steps, steps.start(), Deadline())
            climber.descend(1.0, task.options.epsilon or 1e-3)
            climber.centre(task.options.epsilon or 1e-3)
            u, prices = climber.u, np.array([point.price for point in climber.points]) - tilt
        cleared = run.day.clear(run.bus, u)
        rows.append((-np.sum(prices * u), profit_of(run.bus, u, cleared), expenses_of(cleared)))
    return pd.DataFrame(rows, columns=["computed_profit", "actual_profit", "actual_expenses"])


@cache
def pairs(task: Task) -> int:
    """|ξ|, over the whole day."""
    run = task.run()
    return sum(len(each.program.cones.sizes) for each in run.convex_problem(run.day.idle).markets)
