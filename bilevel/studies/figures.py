"""The book's figures."""

from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, StrMethodFormatter

from bilevel.errors import InputError, whole
from bilevel.reduced.convex_periods import smoothed_periods
from bilevel.reduced.trace import trace
from bilevel.results.plots import BLACK, BLUE, COLOURS, ORANGE, panels
from bilevel.studies import tables
from bilevel.sweeps.task import Task

MARKERS = "osD^vP*X"


def price_curve(task: Task, hour: int, epsilon: float = 1e-3) -> tuple[np.ndarray, np.ndarray]:
    """MW and $/MWh along an hour's central path."""
    run, base = task.run(), task.network.base_mva
    if whole("hour", hour, 1) > len(task.horizon):
        raise InputError(f"hour must be at most {len(task.horizon)}, not {hour}")
    market = smoothed_periods(run.idle_problem().with_all_limits())[hour - 1]
    p, price = np.transpose(trace(market, np.zeros(1), run.leader.ranges[0], epsilon**2, 150))
    return p * base, price / base


def exact_price_curve(task: Task, hour: int, count: int = 121) -> tuple[np.ndarray, np.ndarray]:
    """MW and $/MWh in the exact AC market."""
    run, base = task.run(), task.network.base_mva
    ports = run.leader.ports
    draws = np.linspace(-1, 1, count) * run.leader.ratings[0]
    markets = [task.horizon.markets[hour - 1].drawing(ports, p) for p in draws]
    cleared = run.day.exact.clear_in_turn(dict.fromkeys(markets))
    prices = [c.prices[ports][0] if c.point.outcome.has_point else np.nan for c in cleared]
    return draws * base, np.array(prices) / base


def descending(
    benefit: pd.DataFrame, column: str, label: str, published: dict | None = None
) -> Figure:
    """The paper's Figures 1 and 2. A published value stands at our rank of its bus."""
    figure, (axes,) = panels(height=4.2)
    for (case, group), colour, marker in zip(
        benefit.groupby("case", sort=False), cycle(COLOURS), cycle(MARKERS)
    ):
        values = group[column].dropna().sort_values(ascending=False)
        axes.plot(range(1, len(values) + 1), values, color=colour, marker=marker, ms=4, label=case)
        for rank, bus in enumerate(group.bus[values.index], 1):
            if theirs := (published or {}).get((case, bus)):
                axes.plot(rank, theirs, "o", color=colour, mfc="none", ms=11)
    if published:
        axes.plot([], [], "o", color=BLACK, mfc="none", ms=11, label="The paper's")
    axes.set_yscale("symlog", linthresh=1)
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="Buses, in descending order", ylabel=label)
    if len(benefit):
        figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def error_against_time(rows: pd.DataFrame) -> Figure:
    """For each family of techniques: its errors in the looser clearing, and its times."""
    family = tables.families(rows)
    names, misses = list(family.unique()), tables.error(tables.second_reading(rows)).abs()
    figure, both = panels(1, 2, height=1.5 + 0.33 * len(names), sharey=True)
    for k, (case, own) in enumerate(rows[misses.notna()].groupby("case", sort=False)):
        colour, marker = COLOURS[k % len(COLOURS)], MARKERS[k % len(MARKERS)]
        heights = family[own.index].map(names.index) + 0.3 * (k % 2) - 0.15
        faces = [colour if status == "solved" else "none" for status in own.status]
        for axes, x in zip(both, (misses[own.index].clip(lower=1e-4), tables.step_5_seconds(own))):
            axes.scatter(x, heights, 24, marker=marker, facecolors=faces, edgecolors=colour)
        both[0].scatter([], [], color=colour, marker=marker, label=case)
    for axes, label in zip(both, ("Error in profit, %", "Steps 3–5, s")):
        axes.set(xscale="log", xlabel=label, ylim=(len(names) - 0.5, -0.5))
        axes.xaxis.set_major_locator(LogLocator(numticks=3))
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.tick_params(which="minor", bottom=False, labelbottom=False)
    both[0].set_yticks(range(len(names)), names, parse_math=False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def errors_by_group(rows: pd.DataFrame, group: pd.Series) -> Figure:
    """Each case's error in profit, a line of points for each group."""
    figure, (axes,) = panels(height=1.4 + 0.33 * group.nunique())
    names, errors = list(group.unique()), tables.error(rows).abs().clip(lower=1e-4)
    for reactive, colour, marker, shift in ((False, BLUE, "o", -0.15), (True, ORANGE, "^", 0.15)):
        shown, label = (
            rows.reactive == reactive,
            "With reactive bids" if reactive else "Active only",
        )
        heights = group[shown].map(names.index).astype(float) + shift
        axes.scatter(
            errors[shown], heights, 22, color=colour, marker=marker, alpha=0.8, label=label
        )
    axes.set_yticks(range(len(names)), names, parse_math=False)
    axes.set(xscale="log", xlabel="Error in profit, %", ylim=(len(names) - 0.5, -0.5))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure
