"""A result's figures. They are not registered with pyplot, so each shows once and can be saved."""

import io
import math
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bilevel.errors import InputError

if TYPE_CHECKING:
    from bilevel.result import Result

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


def _title(figure: Figure, result: "Result") -> None:
    status = "" if result.solved else f" ({result.status})"
    figure.suptitle(f"{result.case}, storage at bus {result.storage.bus}{status}", parse_math=False)


def schedule(result: "Result") -> Figure:
    table = result.schedule
    if table.empty:
        raise InputError(f"there is no schedule to plot: {result.message}")
    figure, (power, energy, price) = panels(3, height=6.4, sharex=True, height_ratios=[3, 2, 3])
    _title(figure, result)
    edges = np.arange(len(table) + 1) + 0.5
    power.stairs(table.p_mw, edges, fill=True, color=BLUE, label="Active, MW")
    if result.options.reactive:
        power.stairs(table.q_mvar, edges, baseline=None, color=ORANGE, lw=2, label="Reactive, MVAr")
        power.legend()
    power.set_ylabel("Power drawn, MW" + ", MVAr" * result.options.reactive)
    energy.plot(edges, [result.storage.energy_at_start, *table.soe_mwh], color=GREEN, lw=2)
    energy.set_ylabel("Stored, MWh")
    for column, label, style in (
        ("idle_price_per_mwh", "Storage idle", {"color": GREY}),
        ("price_per_mwh", "Actual", {"color": BLUE, "lw": 2}),
        ("computed_price_per_mwh", "Computed", {"color": ORANGE, "lw": 2, "ls": ":"}),
    ):
        price.stairs(table[column], edges, baseline=None, label=label, **style)
    price.set(xlabel="Hour", ylabel=PRICE, xlim=edges[[0, -1]])
    price.xaxis.set_major_locator(MaxNLocator(integer=True))
    price.legend()
    return figure


def price_curves(result: "Result", hours: list[int] | None) -> Figure:
    table = result.schedule
    if result._trace is None:
        raise InputError("price curves need a schedule from a convex market; this result has none")
    if hours is None:
        hours = sorted(table.p_mw.abs().nlargest(24).index)
    if not len(hours) or not set(hours) <= set(table.index):
        raise InputError(f"hours must be a list of numbers from 1 to {len(table)}, not {hours!r}")
    curves, columns = result._trace([int(hour) for hour in hours]), min(len(hours), 4)
    rows = math.ceil(len(hours) / columns)
    figure, axes = panels(rows, columns, height=1.7 + 1.4 * rows, sharex=True, sharey=True)
    _title(figure, result)
    for each, hour in zip(axes, hours):
        curve, chosen = curves[curves.hour == hour], table.loc[hour]
        each.plot(curve.p_mw, curve.price_per_mwh, color=BLUE, label="Convex model")
        each.axvline(0, color=GREY, lw=0.8)
        each.plot(chosen.p_mw, chosen.price_per_mwh, "o", color=RED, label="Bid and actual price")
        each.set_title(f"Hour {hour}", fontsize=10)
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
