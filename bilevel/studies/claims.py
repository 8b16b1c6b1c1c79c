"""The figures in the paper's text, each with a verdict."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from bilevel.studies import causes, paper, tables
from bilevel.studies.cells import MET, NO_TEST, Cause, Cell, if_met, judge
from bilevel.studies.display import figure_of
from bilevel.studies.study import task_of

ROUNDING = 0.05  # of a limit that is printed with two digits


def of_sweep(sweep: pd.DataFrame) -> dict[str, float]:
    """Our figure for each claim about the paper's whole sweep."""
    benefit = tables.reactive_benefit(sweep)
    profit, expenses = (tables.error(sweep, what).abs() for what in ("profit", "expenses"))
    gains = benefit.set_index(["case", "bus"]).gain_percent
    # The paper itself sets this bus apart from its range, and names these three networks.
    top = gains.drop(("39_epri", 30)).groupby("case").max()[["5_pjm", "39_epri", "57_ieee"]]
    return {
        "active_cases": (~sweep.reactive).sum(),
        "reactive_cases": sweep.reactive.sum(),
        "active_profit": profit[~sweep.reactive].max(),
        "active_expenses": expenses[~sweep.reactive].max(),
        "reactive_profit": profit.max(),
        "reactive_expenses": expenses.max(),
        "reactive_profit_fsr": profit[(sweep.case == "30_fsr") & (sweep.bus == 9)].max(),
        "networks_over_1": sweep.case[profit >= 1].nunique(),
        "duality_gap": sweep.duality_gap_percent.max(),
        **{f"gain_5_pjm_{bus}": gains["5_pjm", bus] for bus in (1, 2, 3)},
        "gain_39_epri_30": gains["39_epri", 30],
        "top_gain_low": top.min(),
        "top_gain_high": top.drop("5_pjm").max(),  # the paper gives that one a lower figure
        "usual_gain": gains.median(),
        "dearer_buses": (benefit.saving[benefit.case == "30_fsr"] < 0).sum(),
    }


def claims(
    sweeps: dict[str, pd.DataFrame],
    small: pd.DataFrame,
    again: pd.DataFrame,
    compared: pd.DataFrame,
) -> Iterator[Cell]:
    """`again` is the second iteration of the paper's worst active and worst reactive case."""
    figures = {name: of_sweep(rows) for name, rows in sweeps.items()}
    ours, sweep = figures.pop("ours"), sweeps["ours"]
    timed = tables.like_the_papers(compared).query("paper_table == 'VII'")
    seconds = tables.step_5_seconds(timed).groupby([timed.technique.str[:2], timed.reactive]).mean()
    other_steps = sweep.seconds_total - tables.step_5_seconds(sweep)
    for k, bids in enumerate(("active", "reactive")):
        for what in ("profit", "expenses"):
            ours[f"{bids}_{what}_again"] = abs(tables.error(again, what)[k])
    ours["table_3"] = tables.error(small[small.paper_table == "III"]).abs().max()
    ours["smoothing_seconds"] = seconds["SM"].mean()
    ours["penalty_over_smoothing"] = seconds["PF", True] / seconds["SM", True]
    ours["other_steps_seconds"] = other_steps[sweep.case == "57_ieee"].median()

    for name, text, value, percent in paper.published("claims").itertuples(index=False):

        def experiments(meets: Callable[[float], bool], name: str = name) -> Iterator[Cause]:
            yield from if_met(meets, {c: each[name] for c, each in figures.items() if name in each})
            if name == "duality_gap":
                worst = sweep.loc[sweep.duality_gap_percent.idxmax()]
                fixed = 100 * worst.epsilon**2 * causes.pairs(task_of(worst)) / worst.idle_expenses
                if not meets(fixed):
                    yield "fixed gap", f"ε²|ξ| is {figure_of(fixed)} % on {worst.case}"

        if np.isnan(percent):  # an upper limit, which anything from zero up to it meets
            half = (1 + ROUNDING) * value / 2
            cell = judge(name, text, ours[name], half, half, experiments)
            cell = cell._replace(verdict=MET, evidence="") if cell.verdict == NO_TEST else cell
            yield cell._replace(paper=value, allowed=np.nan)
        else:
            yield judge(name, text, ours[name], value, percent / 100 * value, experiments)
