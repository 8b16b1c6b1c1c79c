"""The cleared market as labelled tables, in MW and dollars."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bilevel.clearing.exact import Clearing
from bilevel.errors import InputError, whole
from bilevel.grid.network import Network
from bilevel.leaders.asset import largest
from bilevel.leaders.leader import Leader
from bilevel.leaders.portfolio import Portfolio
from bilevel.leaders.storage import Storage
from bilevel.markets.horizon import RESERVE, Horizon
from bilevel.results import accounts
from bilevel.results.limits import binding_limits
from bilevel.results.plain import FORMAT_VERSION, finite

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TABLES = (
    *("prices", "reactive_prices", "voltages", "generation", "flows", "loading"),
    *("binding", "revenues", "surplus", "reserves", "reserve_prices"),
    *("shed", "accepted", "shortfall"),
)


class Market:
    """The exact AC market, cleared with some fixed draws. Its tables are empty if it did not clear.

    Tables have a row for each period, from 1. With scenarios, they have ``scenario`` as a first
    level, and sums are expected values. A unit of the case that leads counts as a draw.
    """

    #: ``solved``, ``not_cleared`` if the draws are to blame, or another of :class:`Result`.
    status: str
    #: Why the status is not ``solved``.
    message: str

    def __init__(
        self,
        network: Network,
        horizon: Horizon,
        clearings: Sequence[Clearing],
        status: str = "solved",
        message: str = "",
        accepted: Mapping[int, np.ndarray] | None = None,  # by bus: MW in each market
        storages: Mapping[int, Storage] | None = None,
    ) -> None:
        self._accepted, self._storages = accepted or {}, storages or {}
        self._network, self._horizon, self._clearings = network, horizon, clearings
        self.status, self.message = status, message

    @property
    def solved(self) -> bool:
        """Whether the status is ``solved``."""
        return self.status == "solved"

    @property
    def expenses(self) -> float | None:
        """The cost of the generators and of any lost load, in dollars."""
        costs = [each.point.cost for each in self._clearings]
        return self._horizon.total(costs) if costs else None

    @cached_property
    def prices(self) -> pd.DataFrame:
        """In $/MWh, by bus number."""
        return self._by_bus([x.prices[:, 0] / self._network.base_mva for x in self._clearings])

    @cached_property
    def reactive_prices(self) -> pd.DataFrame:
        """In $/MVArh, by bus number."""
        return self._by_bus([x.prices[:, 1] / self._network.base_mva for x in self._clearings])

    @cached_property
    def voltages(self) -> pd.DataFrame:
        """In p.u., by bus number."""
        return self._by_bus([each.voltage for each in self._clearings])

    @cached_property
    def generation(self) -> pd.DataFrame:
        """In MW, by the row of the ``gen`` table, or by the name that a unit was added with."""
        rows, base = self._network.gen_labels, self._network.base_mva
        keys = [(g, 0) for g in range(len(rows))]
        return self._table([base * x.values("output", keys) for x in self._clearings], rows, "gen")

    @cached_property
    def shed(self) -> pd.DataFrame:
        """The MW of load that are not served, by bus number. Only ``lost_load`` allows any."""
        network = self._network
        mw = np.zeros((len(self._clearings), len(network.buses)))
        for g, unit in enumerate(network.units):
            if unit.follows == "load":
                mw[:, unit.bus] = [x.values("output", [(g, 0)])[0] for x in self._clearings]
        return self._by_bus((network.base_mva * mw).round(4).clip(0) + 0.0)

    @cached_property
    def accepted(self) -> pd.DataFrame:
        """With ``bids``: the MW that each bus was given to draw, by its number."""
        mw = np.transpose(list(self._accepted.values()))
        return self._table(mw, list(self._accepted), "bus")

    @cached_property
    def shortfall(self) -> pd.DataFrame:
        """The MWh of :attr:`accepted` that its storage cannot draw or, if negative, supply.

        The storage does all that its constraints allow, in the earlier periods first.
        """
        short, base = self.accepted.filter(self._storages, axis=1), self._network.base_mva
        days = replace(self._horizon, reserve_offers=())
        days = days if days.days else days.as_days()
        for bus, storage in self._storages.items() if len(short) else ():
            leader = Leader(Portfolio((storage,), self._network, days, reactive=False))
            mw = short[bus].to_numpy()
            mwh = days.length * (mw - base * leader.most_of(mw / base))
            short[bus] = np.where(np.abs(mwh) > 1e-4 * largest(storage.energy), mwh, 0.0)
        return short

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to take a second look: accepted bids that a storage may be unable to follow."""
        missed = self.shortfall.abs().sum()
        return tuple(
            f"the storage at bus {bus} cannot follow its accepted bids by {missed[bus]:,.4g} MWh, "
            "which are counted as paid all the same; see shortfall"
            if bus in missed
            else f"nothing has checked that the bids accepted at bus {bus} fit a battery; name it "
            "with storage, or with --bus and its flags"
            for bus in self._accepted
            if missed.get(bus, np.inf) > 0
        )

    @cached_property
    def reserves(self) -> pd.DataFrame:
        """With a :class:`Reserve`: the MW that each row of the ``gen`` table holds."""
        rows, base = self._network.gen_labels, self._network.base_mva
        held = [base * each.values("reserve", range(len(rows))) for each in self._clearings]
        return self._table(held, rows, "gen")

    @cached_property
    def reserve_prices(self) -> pd.Series:
        """With a :class:`Reserve`: dollars for each MW and hour."""
        unit = self._network.base_mva if self._network.reserve_offers else np.nan
        prices = [each.prices[0, RESERVE] / unit for each in self._clearings]
        return pd.Series(prices, self._index, float, "reserve_price_per_mw").sort_index()

    @cached_property
    def flows(self) -> pd.DataFrame:
        """MW that enter at the from end, by the row of the ``branch`` table."""
        mw = self._network.base_mva * self._flows[:, :, 0, 0]
        return self._table(mw, self._network.branch_rows, "branch")

    @cached_property
    def loading(self) -> pd.DataFrame:
        """MVA at a branch's busier end, as a share of its rating. NaN if it has none."""
        ratings = np.array([each.rating for each in self._network.branches])
        shares = np.linalg.norm(self._flows, axis=3).max(axis=2) / ratings
        return self._table(
            np.where(ratings < np.inf, shares, np.nan), self._network.branch_rows, "branch"
        )

    @cached_property
    def binding(self) -> pd.DataFrame:
        """A row for each limit that binds: its period, ``kind``, ``element`` and ``shadow_price``.

        The element is a bus number, a row or a name. The shadow price is the dollars an hour that
        one more ``unit`` of room would save.
        """
        found = binding_limits(self._network, self._clearings)
        periods = self._index[found.pop("market").to_numpy(int)].to_frame(index=False)
        return periods.join(found).sort_values(list(periods), kind="stable", ignore_index=True)

    @cached_property
    def revenues(self) -> pd.Series:
        """What the draws are paid, in dollars, by bus number."""
        found = dict.fromkeys(self._accepted, 0.0)
        found |= accounts.revenues(self._network, self._horizon, self._clearings)
        return pd.Series(found, name="revenue", dtype=float).rename_axis("bus").sort_index()

    @cached_property
    def surplus(self) -> pd.Series:
        """Who pays and who gains, in dollars.

        ``loads_bill`` is the sum of :attr:`expenses`, ``generators_profit``, ``network_rent`` and
        ``draws_revenue``. The rent is what branches, shunts and DC lines earn, by taking power
        at one price and giving it at another. Load that is shed is in the bill at its bus's price,
        and counts as a generator.
        """
        found = {}
        if self._clearings:
            found = accounts.surplus(self._network, self._horizon, self._clearings, self._flows)
            found["draws_revenue"] = self.revenues.sum()
        return pd.Series(found, name="dollars", dtype=float).rename_axis("party")

    def plot(self, period: int, scenario: int = 1) -> "Figure":
        """A map of one period: prices at the buses, flows, and the branches that bind."""
        from bilevel.results.maps import market_map

        if not self._clearings:
            raise InputError(f"there is no market to plot: {self.message}")
        lasts = self._horizon.market_index[-1]
        for name, number, last in zip(("scenario", "period"), (scenario, period), lasts):
            if whole(name, number, 1) > last:
                raise InputError(f"{name} must be from 1 to {last}, not {number}")
        several = self._index.nlevels > 1
        key = (scenario, period) if several else period
        limits = self.binding.set_index(self._index.names)
        rows = limits.element[limits.index.isin([key]) & limits.kind.str.startswith("branch")]
        title = f"{self._network.name}, {self._horizon.noun} {period}"
        title += f" of scenario {scenario}" if several else ""
        prices, flows = self.prices.loc[key].to_numpy(), self.flows.loc[key].to_numpy()
        return market_map(title, self._network, prices, flows, rows.tolist())

    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table by name, with its index as columns, as ``--out`` writes them."""
        absent = [] if self._network.reserve_offers else ["reserves", "reserve_prices"]
        absent += [] if self._horizon.lost_load else ["shed"]
        absent += [] if self._accepted else ["accepted"]
        absent += [] if self._storages else ["shortfall"]
        found = {name: getattr(self, name) for name in TABLES if name not in absent}
        return {name: x if name == "binding" else x.reset_index() for name, x in found.items()}

    def to_dict(self) -> dict[str, Any]:
        """Plain values, as ``bilevel clear --json`` prints them."""
        plain = {"format_version": FORMAT_VERSION, "case": self._network.name}
        plain |= {x: getattr(self, x) for x in ("status", "message", "warnings", "expenses")}
        return finite(plain | {name: x.to_dict("list") for name, x in self.tables().items()})

    def __repr__(self) -> str:
        rows = {"Status": f"{self.status}: {self.message}" if self.message else self.status}
        rows |= {"Case": self._network.name, "Day": self._horizon.reading}
        if self._clearings:
            labels = "Loads' bill", "Generators' profit", "Network's rent", "Draws' revenue"
            money = dict(zip(labels, self.surplus)) | {"Expenses": self.expenses}
            rows |= {label: f"{dollars:z,.2f} $" for label, dollars in money.items()}
            if self._horizon.lost_load:
                shed = self.shed.sum(axis=1)[self._index]
                rows["Load shed"] = f"{self._horizon.total(shed):,.2f} MWh"
        lines = [*rows.items(), *(("Warning", each) for each in self.warnings)]
        return "\n".join(f"{label:<23}{text}" for label, text in lines)

    @cached_property
    def _flows(self) -> np.ndarray:
        return accounts.branch_flows(self._network, self._clearings)

    @cached_property
    def _index(self) -> pd.Index:
        several = self._horizon.probabilities[1:]
        index = self._horizon.market_index if several else self._horizon.index
        return index[: len(self._clearings)]

    def _by_bus(self, values: Any) -> pd.DataFrame:
        return self._table(values, self._network.bus_numbers, "bus")

    def _table(self, values: Any, labels: Sequence, name: str) -> pd.DataFrame:
        values = np.reshape(values, (len(self._index), len(labels)))
        table = pd.DataFrame(values, self._index, pd.Index(labels, name=name))
        return table.sort_index()
