"""A result's figures. They are not registered with pyplot, so each shows once and can be saved."""

import io
import math
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

# Okabe and Ito's palette, which stays distinct with any common colour blindness.
COLOURS = ["#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000", "#999999"]
BLUE, ORANGE, GREEN, RED, PINK, SKY, BLACK, GREY = COLOURS
PRICE = r"Price, \$/MWh"


class _NotebookFigure(Figure):
    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=130)
        return image.getvalue()


def panels(
    rows: int = 1, columns: int = 1, height: float = 3.6, **shared: Any
) -> tuple[Figure, list]:
    figure = _NotebookFigure(figsize=(6.4, height), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).ravel())
    for each in axes:
        each.grid(alpha=0.25)
        each.set_axisbelow(True)
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


class Shown(NamedTuple):
    name: str
    table: pd.DataFrame
    stored: list[float] | None  # MWh at the periods' edges
    prices: pd.DataFrame | None  # by scenario


def schedules(title: str, assets: list[Shown]) -> Figure:
    """One asset gets its three prices; several get a colour each."""
    stores = any(each.stored for each in assets)
    offers = "reserve_price_per_mw" in assets[0].table
    heights = [3, *([2] if stores else []), *([2] if offers else []), 3]
    figure, (power, *middle, price) = panels(
        len(heights), height=0.8 * sum(heights), sharex=True, height_ratios=heights
    )
    figure.suptitle(title, parse_math=False)
    edges, alone = np.arange(len(assets[0].table) + 1) + 0.5, len(assets) == 1
    reactive = any(each.table.q_mvar.any() for each in assets)
    for (name, table, stored, prices), colour in zip(assets, cycle(COLOURS)):
        line = {"color": colour, "lw": 2, "baseline": None}
        filled = {"color": colour, "fill": True, "label": "Active, MW"}
        power.stairs(table.p_mw, edges, **filled if alone else line | {"label": name})
        if reactive:
            style = {"color": ORANGE, "label": "Reactive, MVAr"} if alone else {"ls": ":"}
            power.stairs(table.q_mvar, edges, **line | style)
        if stored:
            middle[0].plot(edges, stored, color=GREEN if alone else colour, lw=2)
            middle[0].set_ylabel("Stored, MWh")
        if offers:
            middle[-1].stairs(table.reserve_mw, edges, **line | ({"color": PINK} if alone else {}))
            middle[-1].set_ylabel("Reserve, MW")
        idle = {"color": GREY, "lw": 1} if alone else {"lw": 1, "ls": "--"}
        hide = "" if table is assets[0].table else "_"  # the legend skips such labels
        price.stairs(table.idle_price_per_mwh, edges, label=f"{hide}Idle", **line | idle)
        if prices is not None and prices.shape[1] > 1:
            spread = {"baseline": prices.min(axis=1), "fill": True, "color": colour, "alpha": 0.2}
            price.stairs(prices.max(axis=1), edges, label=f"{hide}Range of scenarios", **spread)
        price.stairs(table.price_per_mwh, edges, label=f"{hide}Actual", **line)
    if offers:
        reserve = {"color": PINK, "label": "Of reserve"}
        price.stairs(table.reserve_price_per_mw, edges, **line | reserve)
    if alone:
        dotted = {"color": ORANGE, "ls": ":", "label": "Computed"}
        price.stairs(table.computed_price_per_mwh, edges, **line | dotted)
    if reactive or not alone:
        power.legend(fontsize=8)
    also = ", MVAr" if alone else "\n(dotted: MVAr)"
    power.set_ylabel(f"Power drawn, MW{also if reactive else ''}")
    price.set(xlabel=str(table.index.name).title(), ylabel=PRICE, xlim=edges[[0, -1]])
    price.xaxis.set_major_locator(MaxNLocator(integer=True))
    price.legend(fontsize=8)
    sizes = pd.concat(each.table[["price_per_mwh", "idle_price_per_mwh"]] for each in assets).abs()
    usual = max(sizes.median().max(), 1.0)
    if (
        sizes.max(axis=None) > 6 * usual
    ):  # a spike would flatten all other prices, negative ones too
        price.set_yscale("symlog", linthresh=10.0 ** round(math.log10(usual)))
        price.yaxis.set_major_formatter("{x:,.0f}")
    return figure


def price_curves(title: str, label: str, curves: pd.DataFrame, actual: pd.Series) -> Figure:
    hours = curves.number.unique()
    columns = min(len(hours), 4)
    rows = math.ceil(len(hours) / columns)
    figure, axes = panels(rows, columns, height=1.7 + 1.4 * rows, sharex=True, sharey=True)
    figure.suptitle(title, x=0.01, ha="left", parse_math=False)
    for each, hour in zip(axes, hours):
        curve = curves[curves.number == hour]
        each.plot(curve.p_mw, curve.price_per_mwh, color=BLUE, label=label)
        each.axvline(0, color=GREY, lw=0.8)
        each.plot(curve.bid_mw.iloc[0], actual[hour], "o", color=RED, label="Bid and actual price")
        each.set_title(f"{str(actual.index.name).title()} {hour}", fontsize=10)
    for unused in axes[len(hours) :]:
        unused.remove()
    figure.supxlabel("Active power drawn, MW", fontsize=10)
    figure.supylabel(PRICE, fontsize=10)
    figure.legend(
        handles=axes[0].get_legend_handles_labels()[0],
        loc="outside upper right",
        fontsize=8,
        frameon=False,
    )
    return figure
