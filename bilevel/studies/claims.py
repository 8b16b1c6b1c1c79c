"""Our figures for those in the paper's text."""

import pandas as pd

from bilevel.studies import tables


def of_runs(sweep: pd.DataFrame, again: pd.DataFrame, third: pd.DataFrame) -> dict[str, float]:
    """By claim, from the whole sweep, its two worst cases in the paper iterated, and Table III."""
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
        **{
            f"{bids}_{what}_again": abs(tables.error(again, what)[k])
            for k, bids in enumerate(("active", "reactive"))
            for what in ("profit", "expenses")
        },
        "table_3": tables.error(third).abs().max(),
        "networks_over_1": sweep.case[profit >= 1].nunique(),
        **{f"gain_5_pjm_{bus}": gains["5_pjm", bus] for bus in (1, 2, 3)},
        "gain_39_epri_30": gains["39_epri", 30],
        "top_gain_low": top.min(),
        "top_gain_high": top.drop("5_pjm").max(),  # the paper gives that one a lower figure
        "dearer_buses": (benefit.saving[benefit.case == "30_fsr"] < 0).sum(),
    }
