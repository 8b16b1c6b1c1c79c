"""One seeded random bus of every PGLib case up to 1,000 buses, straight on the exact market."""

import re

import pandas as pd
from matplotlib.figure import Figure

from bilevel.results.plots import BLUE, GREEN, ORANGE, RED, panels


def size(case: str) -> int:
    return int(re.split(r"\D", case)[0])


def described(runs: pd.DataFrame) -> pd.DataFrame:
    """Adds the variant, and the time in AC days."""
    names = runs.case.str.partition("__")
    return runs.assign(
        message=runs.message.astype("string").fillna(""),
        warnings=runs.warnings.astype("string").fillna(""),
        variant=names[2].replace("", "typical"),
        ac_days=runs.total_seconds / runs.ac_day_seconds,
    )


def table(runs: pd.DataFrame) -> pd.DataFrame:
    columns = {
        "case": "Network",
        "bus": "Bus",
        "lowest": "lowest",
        "status": "Status",
        "actual_profit": "Actual profit, $",
        "total_seconds": "Seconds",
        "ac_days": "AC days",
    }
    said = runs.message + runs.warnings
    return runs[list(columns)].rename(columns=columns).assign(Remarks=said)


def figure(runs: pd.DataFrame) -> Figure:
    figure, (axes,) = panels(1, height=3.4)
    solved = runs.status == "solved"
    for variant, colour, marker in (
        ("typical", BLUE, "o"),
        ("api", ORANGE, "^"),
        ("sad", GREEN, "s"),
    ):
        own = runs[solved & (runs.variant == variant)]
        axes.plot(own.case.map(size), own.ac_days, marker, color=colour, mfc="none", label=variant)
    if len(lost := runs[~solved]):
        axes.plot(lost.case.map(size), lost.ac_days.fillna(0), "x", color=RED, label="not solved")
    axes.set(xscale="log", xlabel="Buses", ylabel="Whole solve, AC days", ylim=(0, None))
    axes.legend(frameon=False)
    return figure


def failures(runs: pd.DataFrame) -> str:
    """Sentences that name what was not solved."""
    lost = runs[runs.status != "solved"]
    if lost.empty:
        return ""
    idle = lost.idle_expenses.isna()
    groups = {"The market does not clear even without the storage": idle, "The solve fails": ~idle}
    return " ".join(
        f"{what} on {', '.join(f'`{case}`' for case in lost.case[which])}."
        for what, which in groups.items()
        if which.any()
    )
