"""The paper's cases, and its figures to compare with. No solver reads this module's tables."""

from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bilevel.clearing.day import Day
from bilevel.grid.named import NetworkLike, load_network
from bilevel.grid.network import Network
from bilevel.markets.horizon import Horizon
from bilevel.readers import inputs
from bilevel.solvers.status import Unsolved
from bilevel.techniques import TECHNIQUES

WINTER_WEEKDAY = inputs.WINTER_WEEKDAY
NETWORKS = [
    "3_lmbd", "5_pjm", "14_ieee", "24_ieee_rts", "30_as", "30_fsr", "30_ieee", "39_epri", "57_ieee",
]  # fmt: skip

# The rows of Tables I–III, as variants of a sweep with and without reactive bids.
MODELS: dict[str, dict[str, Any]] = {
    "CPSOTA": {"market": "cpsota"},
    "Jabr": {"market": "jabr"},
    "DC": {"market": "dc", "reactive": False},
    "Centralized": {"technique": "centralized"},
    "Fixed prices, interior point": {"technique": "fixed-interior", "reactive": False},
    "Fixed prices, simplex": {"technique": "fixed-simplex", "reactive": False},
    "Second iteration": {"market": "cpsota", "iterations": 2},
}
# The options of a row of Tables VI–VIII.
SETTINGS = ["reactive", "exclusive", "technique", "epsilon", "penalty", "engine", "literal"]
TWO_FORMS = ["SD", "CS", "CS-A", "SM1", "SM2"]  # as the paper writes them, and as suits Ipopt
LEAST_TIME, TIME_LIMIT = 120.0, 1800.0  # seconds: ours, and the paper's
NONZERO_PRICE = 1e-3  # $ per p.u. and hour


def published(name: str) -> pd.DataFrame:
    """The paper's accuracy (Tables I–III), errors (IV), ratios (V), techniques or claims.

    From Šepetanc, Pandžić and Capuder, arXiv:2207.01509.
    """
    return pd.read_csv(Path(__file__).parent / "published" / f"{name}.csv")


def benefits(networks: list[str]) -> pd.DataFrame:
    """The points of Figures 1 and 2 that the paper's text and its Table II give, by site."""
    said = published("claims").set_index("claim").value.filter(regex="^gain_")
    sites = [name.removeprefix("gain_").rsplit("_", 1) for name in said.index]
    gains = said.set_axis(pd.MultiIndex.from_tuples([(case, int(bus)) for case, bus in sites]))
    rows = published("accuracy").query("table == 'II' and model == 'CPSOTA'")
    expenses = rows.pivot(index=["case", "bus"], columns="reactive", values="actual_expenses")
    savings = (expenses[False] - expenses[True]).dropna().round(2)
    both = pd.DataFrame({"paper_gain_percent": gains, "paper_saving": savings})
    return both.reset_index(names=["case", "bus"]).query("case in @networks")


def is_papers(network: Network) -> bool:
    """Whether a network has the data of one of the paper's, and not just its name."""
    name = network.name
    return name in NETWORKS and network.fingerprint == load_network(name).fingerprint


def forms() -> pd.DataFrame:
    """Tables VI–VIII, with a row for each form and engine, and twice the paper's time for it."""
    rows = published("techniques").assign(engine="full", literal=False)
    rows["time_limit"] = np.ceil(2 * rows.seconds).clip(LEAST_TIME, TIME_LIMIT)
    # The binaries of Table VIII change nothing until the first node is solved.
    literal = rows[rows.technique.isin(TWO_FORMS) & ~rows.exclusive].assign(literal=True)
    reduced = rows[rows.technique.str.startswith("SM")].assign(engine="reduced")
    every = pd.concat([literal, rows, reduced]).sort_index(kind="stable", ignore_index=True)
    return every.set_axis([f"Table {name}, {k}" for k, name in every.table.items()])


def beside_models(rows: pd.DataFrame, networks: list[str]) -> pd.DataFrame:
    """A sweep of `MODELS`, with the paper's figures for these networks in `paper_` columns."""
    rows = rows.assign(model=rows.variant.replace("Second iteration", "CPSOTA"))
    theirs = published("accuracy").query("case in @networks").add_prefix("paper_")
    ours = ["case", "bus", "reactive", "model", "asked_iterations"]
    return rows.merge(theirs, "left", left_on=ours, right_on=list(theirs.columns[1:6]))


def beside_techniques(rows: pd.DataFrame, networks: list[str]) -> pd.DataFrame:
    """A sweep of `variants`, with the paper's figures for these networks in `paper_` columns."""
    theirs = forms().reindex(rows.variant).set_axis(rows.index)
    known = theirs.where(theirs.case.isin(networks)).assign(table=theirs.table)
    return rows.join(known.add_prefix("paper_"))


def variants(
    techniques: Any,
    networks: Iterable[NetworkLike],
    buses: list[int] | None,
    time_limit: float | None = None,
) -> dict[str, dict[str, Any]]:
    """The rows of a comparison, for `sweep`. Those of the paper have their names in `forms`.

    A technique stands for the paper's rows of it at each site. Where there are none it gets its
    defaults. A dict gives a row's options. Both get the kinds of bid that the paper used there,
    unless the dict says `reactive`.
    """
    found, every = {}, forms()
    limit = {} if time_limit is None else {"time_limit": time_limit}
    for network in map(load_network, networks):
        own = every[(every.case == network.name) & is_papers(network)]
        for bus in np.atleast_1d(network.bus_numbers if buses is None else buses).tolist():
            site, rows = {"networks": network, "buses": bus}, own[own.bus == bus]
            asked = techniques or list(rows.technique.unique()) or list(TECHNIQUES)
            asked = asked if isinstance(asked, list) else [asked]
            names = [x.upper() if isinstance(x, str) else None for x in asked]
            for name, row in rows[rows.technique.isin(names)].iterrows():
                found[name] = site | row[[*SETTINGS, "time_limit"]].dropna().to_dict() | limit
            kinds = sorted(set(rows.reactive)) or [False]
            for each in (x for x, name in zip(asked, names) if name not in set(rows.technique)):
                given = dict(each) if isinstance(each, Mapping) else {"technique": each}
                for kind in [given["reactive"]] if "reactive" in given else kinds:
                    usual = {"time_limit": LEAST_TIME, "reactive": kind}
                    found[f"Own, {len(found)}"] = site | usual | limit | given
    return found


@cache
def _idle_prices(network: Network, horizon: Horizon) -> np.ndarray:
    """By market, bus and kind. A day that does not clear has none, and gets NaN."""
    try:
        return np.array([each.prices for each in Day(horizon.equipped(network), horizon).idle])
    except Unsolved:
        return np.full((1, len(network.buses), 2), np.nan)


def reactive_buses(network: Network, horizon: Horizon) -> list[int]:
    """The buses whose reactive price is not known to be zero in every hour of the idle market."""
    zero = np.abs(_idle_prices(network, horizon)[:, :, 1]).max(axis=0) <= NONZERO_PRICE
    return [number for number, left_out in zip(network.bus_numbers, zero) if not left_out]


def only_sells(task: Any) -> bool:
    """Whether the idle prices at a storage's bus are too flat to pay for a round trip."""
    (storage,), network = task.assets, task.network
    prices = _idle_prices(network, task.horizon)[:, network.position(storage.bus), 0]
    return bool(prices.min() >= storage.round_trip * prices.max())
