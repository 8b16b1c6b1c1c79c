"""The front page's figure."""

from typing import Any

import bilevel
from bilevel.studies.display import BLUE, GREY, ORANGE, Figure, panels


def findings(_: Any) -> dict[str, Any]:
    day = bilevel.solve("3_lmbd", bilevel.Storage(bus=3)).schedule
    figure, (bids, prices) = panels(1, 2, height=1.5)
    bids.bar(day.index, day.p_mw, color=BLUE)
    prices.plot(day.idle_price_per_mwh, "--", color=GREY, drawstyle="steps-mid", label="Without it")
    prices.plot(day.price_per_mwh, color=ORANGE, drawstyle="steps-mid", label="With it")
    bids.set(xlabel="Hour", ylabel="Bought, MW")
    prices.set(xlabel="Hour", ylabel=r"Price, \$/MWh")
    prices.legend(frameon=False, fontsize=8, handlelength=1, labelspacing=0.1, loc=(0.34, 0))
    title = "Figure 0.1. A battery's best day on three buses, and what it does to its price."
    alt = "The battery buys at night and sells at the peaks, which flattens the price at its bus."
    return {"day": Figure(title, figure, alt)}
