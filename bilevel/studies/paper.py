"""The paper's cases, and its figures to compare with. No solver reads this module's tables."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bilevel.clearing.day import Day
from bilevel.grid.network import Network
from bilevel.markets.horizon import Horizon
from bilevel.readers.series import profile

WINTER_WEEKDAY = profile.WINTER_WEEKDAY
NETWORKS = [
    "3_lmbd", "5_pjm", "14_ieee", "24_ieee_rts", "30_as", "30_fsr", "30_ieee", "39_epri", "57_ieee",
]  # fmt: skip

# The rows of Tables I and II, as options.
MODELS: dict[str, dict[str, str]] = {
    "CPSOTA": {},
    "Jabr": {"market": "jabr"},
    "DC": {"market": "dc"},
    "Centralized": {"technique": "centralized"},
    "Fixed prices, interior point": {"technique": "fixed-interior"},
    "Fixed prices, simplex": {"technique": "fixed-simplex"},
}
# What defines a row of Tables VI–VIII.
SETTINGS = [
    "table",
    "case",
    "bus",
    "reactive",
    "exclusive",
    "technique",
    "epsilon",
    "penalty",
    "engine",
    "literal",
]
TWO_FORMS = ["SD", "CS", "CS-A", "SM1", "SM2"]  # as the paper writes them, and as suits Ipopt
TIME_LIMIT = 1800.0  # seconds
NONZERO_PRICE = 1e-3  # $ per p.u. and hour


def published(name: str) -> pd.DataFrame:
    """accuracy (Tables I–III), errors (IV), ratios (V), techniques (VI–VIII) or claims (the text).

    From Šepetanc, Pandžić and Capuder, arXiv:2207.01509.
    """
    return pd.read_csv(Path(__file__).parent / "published" / f"{name}.csv")


@cache
def _idle_prices(network: Network, loads: tuple[float, ...]) -> np.ndarray:
    return np.array([each.prices for each in Day(network, Horizon.of(loads)).idle])


def reactive_buses(network: Network, loads: tuple[float, ...]) -> list[int]:
    """The buses whose reactive price is not zero in some hour of the idle market."""
    highest = np.abs(_idle_prices(network, loads)[:, :, 1]).max(axis=0)
    return [number for number, price in zip(network.bus_numbers, highest) if price > NONZERO_PRICE]


def only_sells(task: Any) -> bool:
    """Whether the idle prices at a storage's bus are too flat to pay for a round trip."""
    (storage,), loads = task.assets, tuple(each.load for each in task.horizon.markets)
    prices = _idle_prices(task.network, loads)[:, task.network.position(storage.bus), 0]
    return bool(prices.min() >= storage.round_trip * prices.max())
