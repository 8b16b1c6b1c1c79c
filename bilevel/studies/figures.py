"""The book's figures."""

from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from bilevel.errors import InputError, whole
from bilevel.markets.horizon import Ports
from bilevel.reduced.convex_periods import smoothed_periods
from bilevel.results.plots import BLACK, BLUE, COLOURS, GREEN, GREY, ORANGE, PRICE, RED, panels
from bilevel.results.result import Result
from bilevel.search.curve import trace
from bilevel.studies import tables
from bilevel.sweeps.task import Task

MARKERS = "osD^vP*X"
LINES = ["-", "--", "-.", ":"]


def price_curve(task: Task, hour: int, epsilon: float = 1e-3) -> tuple[np.ndarray, np.ndarray]:
    """MW and $/MWh along an hour's central path."""
    run, base = task.run(), task.network.base_mva
    if whole("hour", hour, 1) > len(task.horizon):
        raise InputError(f"hour must be at most {len(task.horizon)}, not {hour}")
    market = smoothed_periods(run.idle_problem().with_all_limits())[hour - 1]
    p, price = np.transpose(trace(market, np.zeros(1), run.leader.ranges[0], epsilon**2, 150))
    return p * base, price / base


def exact_price_curve(task: Task, hour: int) -> tuple[np.ndarray, np.ndarray]:
    """MW and $/MWh in the exact AC market."""
    run, base = task.run(), task.network.base_mva
    ports = run.leader.ports
    draws = np.linspace(-1, 1, 121) * run.leader.ratings[0]
    cleared = [run.day.exact.clear(task.horizon.markets[hour - 1].drawing(ports, p)) for p in draws]
    prices = [c.prices[ports][0] if c.point.outcome.has_point else np.nan for c in cleared]
    return draws * base, np.array(prices) / base


def problem(task: Task, hour: int) -> Figure:
    """The two levels, and the price curve through which the lower one answers the upper."""
    figure, (sketch, axes) = panels(1, 2, height=3.2)
    sketch.set_axis_off()
    for height, text, colour in (
        (0.85, "Storage\nmaximises its profit", BLUE),
        (0.15, "AC market\nminimises the cost", GREEN),
    ):
        box = {"boxstyle": "round,pad=0.7", "fc": "white", "ec": colour, "lw": 2}
        sketch.text(0.5, height, text, ha="center", va="center", bbox=box)
    for x, start, end, text, side in (
        (0.4, 0.7, 0.3, "bids  ", "right"),
        (0.6, 0.3, 0.7, "  prices", "left"),
    ):
        sketch.annotate("", (x, end), (x, start), arrowprops={"arrowstyle": "-|>", "color": BLACK})
        sketch.text(x, 0.5, text, ha=side, va="center")
    axes.plot(*price_curve(task, hour, 1e-3), color=BLUE, lw=2)
    axes.set(xlabel="Power drawn, MW", ylabel=PRICE)
    axes.set_title(f"{task.network.name}, bus {task.assets[0].bus}, hour {hour}", fontsize=10)
    return figure


def smoothing(task: Task, hour: int, epsilons: list[float]) -> Figure:
    """What ε does to one pair, and to the price that all pairs make together."""
    figure, (pair, price) = panels(1, 2)
    most = 3 * max(epsilons)
    pair.plot([0, 0, most], [most, 0, 0], color=BLACK, lw=3, label="ε = 0")
    price.plot(*price_curve(task, hour, 1e-3), color=BLACK, lw=2)
    for epsilon, colour, line in zip(epsilons, cycle(COLOURS), cycle(LINES[1:])):
        s = np.geomspace(epsilon**2 / most, most, 200)
        pair.plot(s, epsilon**2 / s, color=colour, ls=line, lw=2, label=f"ε = {epsilon:g}")
        price.plot(*price_curve(task, hour, epsilon), color=colour, ls=line, lw=2)
    pair.set(xlabel="Slack s, p.u.", ylabel=r"Multiplier y, \$ per p.u.")
    price.set(xlabel="Power drawn, MW", ylabel=PRICE)
    pair.legend()
    return figure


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
    """How far each computed profit is from what the exact market pays, in the looser clearing."""
    family, cases = tables.families(rows), list(rows.case.unique())
    miss = tables.error(tables.second_reading(rows)).abs().clip(lower=1e-4)
    figure, axes = panels(1, len(cases), height=4.6, sharey=True)
    for name, colour, marker in zip(sorted(family.unique()), cycle(COLOURS), cycle(MARKERS)):
        for each, case in zip(axes, cases):
            shown = (family == name) & (rows.case == case)
            label = name if each is axes[0] else None
            seconds = tables.step_5_seconds(rows)[shown]
            each.scatter([], [], color=colour, marker=marker, label=label)
            faces = [colour if status == "solved" else "none" for status in rows.status[shown]]
            each.scatter(seconds, miss[shown], marker=marker, facecolors=faces, edgecolors=colour)
    for each, case in zip(axes, cases):
        each.set(xscale="log", yscale="log", xlabel="Time for steps 3–5, s", title=case)
        each.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        each.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        each.tick_params(which="minor", labelbottom=False, labelleft=False)
    axes[0].set_ylabel("Error in computed profit, %")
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


def cliff(task: Task, results: dict[str, Result]) -> Figure:
    """The exact price, kW by kW, in the hour where the first result is most surprised by it."""
    first = next(iter(results.values())).schedule
    hour = ((first.price_per_mwh - first.computed_price_per_mwh) * first.p_mw).abs().idxmax()
    run, base, centre = task.run(), task.network.base_mva, first.loc[hour]
    bids = {label: result.schedule.loc[hour] for label, result in results.items()}
    reach = max(2.0, *(1300 * abs(bid.p_mw - centre.p_mw) for bid in bids.values()))
    offsets = np.linspace(-reach, reach, 81)
    draws = [np.array([centre.p_mw + kw / 1000, centre.q_mvar]) / base for kw in offsets]
    ports, conditions = Ports.at(run.leader.ports.buses[0]), task.horizon.markets[hour - 1]
    prices = [run.day.exact.clear(conditions.drawing(ports, u)).prices[ports][0] for u in draws]
    figure, (axes,) = panels()
    axes.plot(offsets, np.array(prices) / base, color=GREY, lw=2, label="Exact market")
    for (label, bid), colour, marker in zip(bids.items(), (RED, BLUE, GREEN), MARKERS):
        kw = 1000 * (bid.p_mw - centre.p_mw)
        axes.plot(kw, bid.price_per_mwh, marker, color=colour, ms=8, label=label)
    axes.set(xlabel=f"Power drawn in hour {hour}, kW from {centre.p_mw:.3f} MW", ylabel=PRICE)
    axes.legend()
    return figure


def cycling(result: Result, refined: Result) -> Figure:
    figure, (axes,) = panels()
    axes.plot(result.history.computed_profit, "s--", color=ORANGE, label="Computed")
    axes.plot(result.history.actual_profit, "o-", color=BLUE, label="Actual")
    axes.axhline(refined.actual_profit, color=GREEN, ls=":", lw=2, label="Actual, refined")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="Iteration of Algorithm 1", ylabel=r"Profit, \$")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def slack_against_error(sweep: pd.DataFrame) -> Figure:
    figure, (axes,) = panels()
    for reactive, colour, marker, label in (
        (False, BLUE, "o", "Active only"),
        (True, ORANGE, "^", "With reactive bids"),
    ):
        rows = sweep[sweep.reactive == reactive]
        errors = tables.error(rows).abs().clip(lower=1e-5)
        axes.scatter(rows.largest_slack, errors, s=16, color=colour, marker=marker, label=label)
    axes.set(xscale="log", yscale="log")
    axes.set(xlabel="Largest slack of a kept cone, p.u.", ylabel="Error in profit, %")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure
