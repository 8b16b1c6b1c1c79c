"""The book's figures."""

from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from bilevel.errors import InputError, whole
from bilevel.reduced.convex_periods import smoothed_periods
from bilevel.reduced.trace import trace
from bilevel.results.plots import BLACK, BLUE, COLOURS, ORANGE, panels
from bilevel.studies import paper, tables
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


def descending(benefits: dict[str, pd.DataFrame], column: str, label: str) -> Figure:
    """The paper's Figure 1 or 2, a panel for each method. A published value is at our rank."""
    figure, each = panels(len(benefits), height=1 + 2.6 * len(benefits), sharex=True, sharey=True)
    networks = pd.concat(benefits.values()).case.unique()
    styles = dict(zip(networks, zip(cycle(COLOURS), cycle(MARKERS))))
    for axes, (title, rows) in zip(each, benefits.items()):
        rows = rows.dropna(subset=column).sort_values(column, ascending=False)
        rank, theirs = rows.groupby("case").cumcount() + 1, rows[f"paper_{column}"]
        for case, (colour, marker) in styles.items():
            own = rows.case == case
            axes.plot(rank[own], rows[column][own], color=colour, marker=marker, ms=4, label=case)
        if theirs.notna().any():
            axes.plot(rank, theirs, "o", color=BLACK, mfc="none", ms=11, label="The paper's")
        for k in rows.index[:1]:  # a logarithmic scale hides how far the top is from the paper's
            words = f"{rows[column][k]:,.4g}" + (
                f" (paper: {theirs[k]:g})" if theirs[k] > 0 else ""
            )
            axes.annotate(words, (1, rows[column][k]), (12, -3), textcoords="offset points")
        axes.set(title=title, ylabel=label)
    if pd.concat(benefits.values())[column].abs().max() > 20:
        axes.set_yscale("symlog", linthresh=1)
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    axes.autoscale_view()
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set_xlabel("Buses, in descending order")
    figure.legend(
        *each[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    return figure


def gap_and_time(rows: pd.DataFrame) -> Figure:
    """By network and family of techniques: each row's duality gap and time, beside the paper's."""
    rows = rows.assign(family=tables.families(rows), gap=rows.duality_gap_percent.abs())
    rows = rows.assign(seconds=tables.step_5_seconds(rows))
    count, lines = rows.case.nunique(), len(rows.drop_duplicates(["case", "family"]))
    figure, each = panels(
        count, 2, height=1 + 0.6 * count + 0.35 * lines, sharex="col", sharey="row"
    )
    sources = (
        ("Ours", ["gap", "seconds", "status"], BLUE, -0.17),
        (
            "The paper's",
            ["paper_duality_gap_percent", "paper_seconds", "paper_status"],
            ORANGE,
            0.17,
        ),
    )
    for k, (case, own) in enumerate(rows.groupby("case", sort=False)):
        names = list(own.groupby("family").gap.median().sort_values(ascending=False).index)
        for label, (*columns, status), colour, shift in sources:
            faces = [colour if x == "solved" else "none" for x in own[status]]
            for axes, column in zip(each[2 * k :], columns):
                values = own[column].astype(float).clip(lower=1e-10)
                if values.notna().any():
                    heights = own.family.map(names.index) + shift
                    axes.scatter(
                        values, heights, 24, facecolors=faces, edgecolors=colour, label=label
                    )
                    axes.set_xscale("log")
        each[2 * k].set_yticks(range(len(names)), names, parse_math=False)
        each[2 * k].set(ylim=(len(names) - 0.5, -0.5))
        each[2 * k].set_title(case, loc="left", parse_math=False)
    for axes, label in zip(each[-2:], ("Duality gap, %", "Time, s")):
        axes.set_xlabel(label)
    figure.legend(
        *each[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False
    )
    return figure


def errors_by_group(rows: pd.DataFrame, group: pd.Series, published: bool = False) -> Figure:
    """Each solved case's error in profit, a line of points for each group."""
    figure, (axes,) = panels(height=1.4 + 0.33 * group.nunique())
    names, errors = list(group.unique()), tables.error(rows).abs().clip(lower=1e-4)
    errors, claims = errors.where(rows.status == "solved"), paper.published("claims")
    for reactive, colour, marker, shift in ((False, BLUE, "o", -0.15), (True, ORANGE, "^", 0.15)):
        shown = rows.reactive == reactive
        label = "With reactive bids" if reactive else "Active only"
        if published:
            largest = claims.set_index("claim").value[
                "reactive_profit" if reactive else "active_profit"
            ]
            axes.axvline(largest, color=colour, ls="--", lw=1)
        heights = group[shown].map(names.index).astype(float) + shift
        axes.scatter(
            errors[shown], heights, 22, color=colour, marker=marker, alpha=0.8, label=label
        )
    axes.set_yticks(range(len(names)), names, parse_math=False)
    axes.set(xlabel="Error in profit, %", ylim=(len(names) - 0.5, -0.5))
    if errors.notna().any():
        axes.set_xscale("log")
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure
