"""What a solve gives back: labelled numbers in MW, MWh and dollars."""

import html
import math
from dataclasses import asdict, dataclass, field, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from bilevel.errors import InputError
from bilevel.leaders.asset import Asset
from bilevel.leaders.listing import described
from bilevel.leaders.portfolio import title
from bilevel.leaders.storage import Storage
from bilevel.problem.optimality import Optimality
from bilevel.problem.options import Options
from bilevel.results.market import Market
from bilevel.results.plain import FORMAT_VERSION, finite

if TYPE_CHECKING:
    from collections.abc import Callable

    from matplotlib.figure import Figure

TABLES = ("schedules", "bids")  # that `--out` writes, beside the market's


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result:
    """A schedule and what it is worth. A figure that a failed solve did not reach is None.

    *Computed* figures come from the bilevel model; *actual* ones from clearing the exact AC
    market with the schedule fixed.
    """

    #: ``solved``, ``infeasible``, ``time_limit``, ``iteration_limit``, ``failed``,
    #: ``simultaneous`` (charges and discharges at once) or ``not_cleared`` (by the AC market).
    status: str
    #: Why the status is not ``solved``.
    message: str = ""
    #: Reasons to take a second look.
    warnings: tuple[str, ...] = ()
    #: If the market does not clear even when idle: a value of ``lowest`` with which it does.
    lowest_that_clears: float | None = None
    #: The network's name.
    case: str
    #: The leader's assets, as they were asked for.
    assets: tuple[Asset, ...]
    #: The options that ran. Defaults are filled in, and stand for whatever had no effect. The
    #: exact search has no ``technique``.
    options: Options
    #: What made the computed figures: ``reduced``, ``full`` or ``baseline``.
    engine: str
    #: The solver that chose the schedule.
    solver: str | None = None
    #: The profit that the method expects, in dollars. With ``refine``, it is Algorithm 1's.
    computed_profit: float | None = None
    #: What the exact market pays for ``schedules``, net of ``own_cost``.
    actual_profit: float | None = None
    #: The assets' own cost: fuel, wear and chosen sizes.
    own_cost: float | None = None
    #: The convex markets' cost, Ωp.
    computed_expenses: float | None = None
    #: The exact market's cost with ``schedules``. The leader's own cost is not in it.
    actual_expenses: float | None = None
    #: The exact market's cost without the leader.
    idle_expenses: float | None = None
    #: With ``refine``: the actual profit of Algorithm 1's own schedule.
    unrefined_profit: float | None = None
    #: 100·(Ωp − Ωd)/mean(Ωp, Ωd).
    duality_gap_percent: float | None = None
    #: The largest slack of a kept cone, in p.u. Far above ε², the model has left the physics.
    largest_slack: float | None = None
    #: How good the schedule is known to be, in the market that was searched. ``certified``: the
    #: bound is proven. ``global``: the search closed its gap on the sampled prices. ``local``: no
    #: bound is known. ``stopped``: a limit ended the search. None for a baseline or a failure.
    optimality: str | None = None
    #: How much more any schedule could earn by that bound, in percent of the profit, or of one
    #: dollar if that is more. None if there is no bound.
    optimality_gap_percent: float | None = None
    #: With ``certify``: no schedule earns more in the market that was solved last. For the exact
    #: one, that holds if its price never falls as the draw rises. None if it was seen to fall.
    upper_bound: float | None = None
    #: With ``certify``: how far the bound is above the schedule's worth in that market.
    certified_gap_percent: float | None = None
    #: With ``certify``: whether the search replaced the local method's schedule.
    improved_by_certificate: bool | None = None
    #: The solver's iterations; trust-region steps on the reduced engine.
    iterations: int | None = None
    #: Branch-and-bound nodes.
    nodes: int | None = None
    #: The gap that branch and bound left open.
    mip_gap_percent: float | None = None
    #: Time in ``total``, and in each step.
    seconds: dict[str, float]
    #: The length of a period.
    period_minutes: float = 60.0
    #: What was read: the profile's source and column, its periods and its scaling.
    reading: str = ""
    #: By scenario: probability, actual profit and expenses. All other figures are expected values.
    scenarios: pd.DataFrame = field(default_factory=pd.DataFrame)
    #: For each asset: the active price at its bus, by period and scenario.
    scenario_prices: list[pd.DataFrame] = field(default_factory=list)
    #: For each asset, by period: powers (positive when drawing), its own states and its prices.
    #: With ``foresight`` or ``curves``, by scenario and period.
    schedules: list[pd.DataFrame]
    #: With ``curves``: each period's draw ``p_mw``, at prices up to ``up_to_price_per_mwh``.
    bids: pd.DataFrame = field(default_factory=pd.DataFrame)
    #: For each asset: its sizes, chosen or given, such as ``{"energy": 212.0, "power": 60.0}``.
    sizes: list[dict[str, float]] = field(default_factory=list)
    #: Computed and actual profit in each iteration of Algorithm 1. Other methods have one row.
    history: pd.DataFrame
    _trace: "Callable[[list[int]], pd.DataFrame] | None" = None
    _optimality: Optimality | None = None
    _market: "Callable[[], Market]"

    @cached_property
    def market(self) -> Market:
        """The exact market with ``schedules`` drawn: every price, flow and voltage."""
        return self._market()

    @property
    def storage(self) -> Storage | None:
        """The first asset, if it is a storage."""
        return self.assets[0] if isinstance(self.assets[0], Storage) else None

    @property
    def schedule(self) -> pd.DataFrame:
        """The first asset's schedule."""
        return self.schedules[0]

    @property
    def solved(self) -> bool:
        """Whether the status is ``solved``."""
        return self.status == "solved"

    @property
    def decimals(self) -> int:
        """The decimals of a MW with which to write the schedule down, for it to be paid the same.

        They resolve a tenth of the margin. Without a margin, it may lie within a watt of a cliff.
        """
        keeps_margin = self.options.technique is None or self.options.refine
        margin_kw = keeps_margin * self.options.margin_kw
        return min(max(4 - math.floor(math.log10(margin_kw)), 2), 9) if margin_kw else 9

    @property
    def profit_error_percent(self) -> float | None:
        """100·(computed − actual)/actual."""
        if self.computed_profit is None or not self.actual_profit:
            return None
        return 100 * (self.computed_profit - self.actual_profit) / self.actual_profit

    def plot(self) -> "Figure":
        """A figure of the powers, the state of energy and the prices by hour."""
        from bilevel.results import plots

        if self.schedule.empty:
            raise InputError(f"there is no schedule to plot: {self.message}")
        foresight, shown = self.schedule.index.nlevels > 1, []
        for k, (asset, table) in enumerate(zip(self.assets, self.schedules)):
            stored = asset.energy_held(table, self.sizes[k])
            prices = self.scenario_prices[k] if self.scenario_prices and not foresight else None
            shown.append(plots.Shown(title(asset), _running(table), stored, prices))
        return plots.schedules(self._title(), shown)

    def plot_price_curves(self, hours: list[int] | None = None) -> "Figure":
        """Each hour's price against the power drawn, with the schedule on it.

        The curves are those of the convex market that was solved, or else of the exact one. With
        several assets, they are of the price and the power at the first one's bus.

        :param hours: numbered from 1; by default those, up to 24, with the largest bids.
        """
        from bilevel.results import plots

        table = _running(self.schedule)
        if self._trace is None:
            raise InputError(f"there is no schedule to draw price curves for: {self.message}")
        hours = sorted(table.p_mw.abs().nlargest(24).index) if hours is None else hours
        if not len(hours) or not set(hours) <= set(table.index):
            raise InputError(
                f"hours must be a list of numbers from 1 to {len(table)}, not {hours!r}"
            )
        curves = self._trace([int(hour) for hour in hours])
        exact = self.options.market == "ac"
        label = "Exact market" if exact else "Convex model"
        return plots.price_curves(self._title(), label, curves, table.price_per_mwh)

    def _title(self) -> str:
        kind = type(self.assets[0]).__name__.lower() if len(self.assets) == 1 else "assets"
        status = "" if self.solved else f" ({self.status})"
        return f"{self.case}, {kind} at {self._buses()}{status}"

    def _buses(self) -> str:
        buses = list(dict.fromkeys(str(asset.bus) for asset in self.assets))
        return f"{'buses' if buses[1:] else 'bus'} {', '.join(buses)}"

    def to_dict(self) -> dict[str, Any]:
        """Plain values, as ``bilevel solve --json`` prints them."""

        def columns(table: pd.DataFrame) -> dict:
            return table.reset_index().to_dict("list")

        own = {x.name: getattr(self, x.name) for x in fields(self) if not x.name.startswith("_")}
        plain = {
            "storage": self.storage and asdict(self.storage),
            "assets": list(map(described, self.assets)),
            "options": asdict(self.options),
            "schedule": columns(self.schedule),
            "schedules": list(map(columns, self.schedules)),
            "scenarios": columns(self.scenarios),
            "scenario_prices": [each.to_numpy().T.tolist() for each in self.scenario_prices],
            "bids": self.bids.to_dict("list"),
            "history": columns(self.history),
        }
        return finite({"format_version": FORMAT_VERSION} | own | plain)

    def tables(self) -> dict[str, pd.DataFrame]:
        """The schedules, any bids and the market's tables, as ``--out`` writes them."""
        keys = [(number, asset.bus) for number, asset in enumerate(self.assets, 1)]
        schedules = pd.concat(self.schedules, keys=keys, names=["asset", "bus"])
        bids = self.bids.assign(bus=self.assets[0].bus)[["bus", *self.bids]]
        own = zip(TABLES, (schedules.reset_index(), bids), strict=True)
        return {name: x for name, x in own if name != "bids" or len(x)} | self.market.tables()

    def _method(self) -> str:
        """What ran, in words."""
        options = self.options
        if options.technique is None:
            return f"{options.search} search of the exact market"
        words = [options.technique]
        words += [f"epsilon {options.epsilon:g}"] if options.epsilon else []
        words += [f"penalty {options.penalty:g}"] if options.penalty else []
        words += [f"{options.market} market", f"{self.engine} engine"]
        return ", ".join(words + ["refined"] * options.refine)

    def _summary(self) -> list[tuple[str, str]]:
        options = self.options
        bids = "active and reactive" if options.reactive else "active-only"
        bids += ", stepped" if options.curves else ""
        offers = ", with reserve" if "reserve_price_per_mw" in self.schedule else ""
        exact = options.market == "ac" or options.refine
        where = "if the price never falls as the draw rises" if exact else "in the convex market"
        rows = [
            ("Status", self.status + (f": {self.message}" if self.message else "")),
            ("Case", f"{self.case}, {self._buses()}, {bids} bids{offers}"),
            ("Day", self.reading),
            ("Method", self._method()),
        ]
        for label, value, spec in (
            ("Computed profit", self.computed_profit, "{:z,.2f} $"),
            ("Actual before refining", self.unrefined_profit, "{:z,.2f} $"),
            ("Actual profit", self.actual_profit, "{:z,.2f} $"),
            ("Own cost, included", self.own_cost or None, "{:z,.2f} $"),
            ("Optimality", self._optimality, "{}" + ("" if exact else ", in the convex market")),
            ("Upper bound", self.upper_bound, "{:z,.2f} $ " + where),
            ("Computed expenses", self.computed_expenses, "{:z,.2f} $"),
            ("Actual expenses", self.actual_expenses, "{:z,.2f} $"),
            ("Duality gap", self.duality_gap_percent, "{:.2g} %"),
            ("Largest cone slack", self.largest_slack, "{:.2g} p.u."),
            ("Solver iterations", self.iterations, "{}"),
            ("Nodes", self.nodes, "{}"),
            ("MIP gap", self.mip_gap_percent, "{:.3g} %"),
        ):
            rows += [] if value is None else [(label, spec.format(value))]
        for asset, sizes in zip(self.assets, self.sizes):
            if words := asset.chosen_in_words(sizes):
                rows.append((f"Size at bus {asset.bus}", words))
        for number, row in self.scenarios.iterrows() if len(self.scenarios) > 1 else ():
            paid = f"{row.actual_profit:z,.2f} $, with probability {row.probability:g}"
            rows.append((f"Scenario {number}", paid))
        time = f"{self.seconds['total']:.2f} s"
        if "single_level" in self.seconds and self.engine != "baseline":
            time += f"; step 5: {self.seconds['single_level']:.2f} s"
        rows.append(("Time", time))
        return rows + [("Warning", warning) for warning in self.warnings]

    def __repr__(self) -> str:
        return "\n".join(f"{label:<23}{text}" for label, text in self._summary())

    def _repr_html_(self) -> str:
        left = 'style="text-align: left"'
        rows = (
            f"<tr><th {left}>{label}</th><td {left}>{html.escape(text)}</td></tr>"
            for label, text in self._summary()
        )
        return f'<table class="dataframe tex2jax_ignore mathjax_ignore">{"".join(rows)}</table>'


@dataclass(frozen=True, eq=False, kw_only=True)
class OpfResult:
    """One hour's market at the case's own load."""

    #: ``solved``, or why not, as in :class:`Result`.
    status: str
    #: The solver's words, if not solved.
    message: str = ""
    #: Dollars per hour.
    cost: float | None = None
    #: By bus: ``price_per_mwh`` and, except in the DC market, ``price_per_mvarh``.
    prices: pd.DataFrame = field(default_factory=pd.DataFrame)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, as ``bilevel opf --json`` prints them."""
        prices = self.prices.rename_axis("bus").reset_index().to_dict("list")
        return finite({"format_version": FORMAT_VERSION, **vars(self), "prices": prices})


def _running(schedule: pd.DataFrame) -> pd.DataFrame:
    """A schedule with several days' periods numbered straight through."""
    name = schedule.index.names[-1]
    return schedule.set_axis(pd.RangeIndex(1, len(schedule) + 1, name=name))
