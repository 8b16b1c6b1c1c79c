"""A list of assets, built once in Pyomo and compiled to matrices that are free of their units."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from bilevel.conic.admission import admit, name_in, refuse_clashes
from bilevel.conic.compiler import Compiler
from bilevel.conic.convexity import standardised
from bilevel.conic.labels import positions, rows_of
from bilevel.conic.scaling import scaled, variable_sizes
from bilevel.errors import InputError
from bilevel.grid.network import Network
from bilevel.leaders.asset import Asset, offers_reserve
from bilevel.leaders.days import shared_by_days
from bilevel.leaders.generator import Generator
from bilevel.markets.horizon import ACTIVE, REACTIVE, RESERVE, Horizon, Ports
from bilevel.runtime.digest import digest
from bilevel.solvers.check import TOLERANCE
from bilevel.solvers.status import Status

SPECK = 1e-7  # of a variable's size: what interior-point methods leave where there should be zero

# A schedule has these beside the asset's own variables.
_COLUMNS = (
    *("hour", "period", "scenario", "load_factor", "p_mw", "q_mvar", "price_per_mwh"),
    *("price_per_mvarh", "computed_price_per_mwh", "idle_price_per_mwh"),
)
_OF_RESERVE = ("reserve_mw", "reserve_price_per_mw")


class Part(NamedTuple):
    """One asset on one day."""

    asset: Asset
    block: Any
    draws: dict[int, Any]  # its variables p, q and r, by port
    constraints: list  # as its author wrote them
    cost: Any
    day: int
    offer: Any  # its variable r, if it has one


class Portfolio:
    """The leader's assets as one scaled program in z. u[t, k] is port k's draw in period t."""

    def __init__(
        self, assets: tuple[Asset, ...], network: Network, horizon: Horizon, reactive: bool
    ) -> None:
        self.assets, self.network, self.horizon, self.reactive = assets, network, horizon, reactive
        self.ports = Ports(*np.array(list(dict.fromkeys(chain(*map(self._ports_of, assets))))).T)
        self._signs = np.where(self.ports.kinds == RESERVE, -1, 1).tolist()  # to offer is to supply
        self._days = horizon.days or (1.0,)  # their weights

        model = self._model = pyo.ConcreteModel()
        model.u = pyo.Var(range(len(horizon)), range(len(self._signs)), initialize=0)
        model.asset = pyo.Block(positions(_names(assets, len(self._days))))
        blocks = iter(model.asset.values())
        self._by_asset = [self._parts_of(asset, blocks) for asset in assets]
        self.parts = list(chain(*self._by_asset))
        self._add_draws(model)
        self._add_shared_sizes(model)
        model.cost = pyo.Objective(expr=sum(self._days[x.day] * x.cost for x in self.parts))

        self._compiler = compiler = Compiler(model)
        self.u = compiler.columns(model.u.values()).reshape(len(horizon), -1)
        self.pairs = [pair for part in self.parts for pair in part.block.either]
        self.either = compiler.columns(x for pair in self.pairs for x in pair[:2]).reshape(-1, 2)
        self.own_draws = compiler.columns(x for _, _, x in self._draws() if not x.fixed)
        self.ranges = self._scale_by_ranges()
        self.ratings = np.abs(self.ranges).max(axis=1).clip(1e-9)

    def _parts_of(self, asset: Asset, blocks: Iterator) -> list[Part]:
        """An asset on each day, built in the next of these blocks."""
        every, count = list(zip(*self.ports)), self.horizon.periods_a_day
        ports = [every.index(port) for port in self._ports_of(asset)]
        return [self._part(asset, next(blocks), ports, d, count) for d in range(len(self._days))]

    def _add_draws(self, model: Any) -> None:
        """Make each port's draw, in p.u., the sum of the assets' MW there."""

        @model.Constraint(list(model.u))
        def drawn(m: Any, t: int, k: int) -> Any:
            day, period = divmod(t, self.horizon.periods_a_day)
            powers = (own[day].draws[k][period] for own in self._by_asset if k in own[day].draws)
            return m.u[t, k] == sum(x / (self._signs[k] * self.network.base_mva) for x in powers)

    def _add_shared_sizes(self, model: Any) -> None:
        """Tie each asset's sizes on later days to those on the first."""
        rows = {}
        for first, *later in self._by_asset:
            shared = shared_by_days(first.block, partial(self._built, first)) if later else {}
            for part in later:
                for name, variable in shared.items():
                    rows[part.block.index(), name] = variable == part.block.find_component(name)
        model.shared = rows_of(rows)

    def _scale_by_ranges(self) -> np.ndarray:
        """Scale the program by what each asset can draw. Returns each port's least and most."""
        network, base = self.network, self.network.base_mva
        self._scale(np.full(len(self.own_draws), base))  # finding the ranges needs a scale too
        # Beyond what any market could take, a range is only a poor scale.
        supply = sum(max(unit.p_max, -unit.p_min) for unit in network.units)
        most = 100 * base * (supply + sum(abs(bus.p_load) for bus in network.buses))
        ranges = [
            {port: np.clip(ends, -most, most) for port, ends in self._ranges(part).items()}
            for part in self.parts
        ]
        reach = [np.abs(ranges[n][port]).max() for n, port, x in self._draws() if not x.fixed]
        self._scale(np.where(reach, reach, base))

        totals = np.zeros((len(self._days), len(self._signs), 2))
        for part, own in zip(self.parts, ranges):
            for port, ends in own.items():
                totals[part.day, port] += np.sort(np.divide(ends, self._signs[port] * base))
        return np.column_stack([totals.min(axis=0)[:, 0], totals.max(axis=0)[:, 1]])

    def _ports_of(self, asset: Asset) -> list[tuple[int, int]]:
        """The (bus, kind) of each balance that an asset draws from."""
        bus = self.network.position(asset.bus)
        ports = [(bus, ACTIVE)] + ([(bus, REACTIVE)] if self.reactive and asset.reactive else [])
        if self.horizon.reserve_offers and offers_reserve(asset):
            ports.append((0, RESERVE))  # all buses have the same
        return ports

    def _built(self, part: Part, periods: int) -> Any:
        """A new Pyomo block of a part's asset, for a day of that many periods."""
        return self._part(part.asset, pyo.ConcreteModel(), list(part.draws), 0, periods).block

    def _part(self, asset: Asset, block: Any, ports: list[int], day: int, periods: int) -> Part:
        """Build one asset for one day in a block, and check what it has built."""
        kinds = self.ports.kinds[ports].tolist()
        block.periods = pyo.RangeSet(0, periods - 1)
        block.hours = self.horizon.length
        block.p = pyo.Var(block.periods, initialize=0)
        block.reactive_periods = pyo.Set(
            initialize=list(block.periods) if REACTIVE in kinds else []
        )
        block.q = pyo.Var(block.reactive_periods, initialize=0)
        block.either = []
        names = "periods", "hours", "p", "reactive_periods", "q"
        given = {name: getattr(block, name) for name in names}
        offer = self._add_offer(block, RESERVE in kinds) if offers_reserve(asset) else None
        given |= {"r": offer} if RESERVE in kinds else {}
        cost = asset.build(block)
        cost = 0.0 if cost is None else cost
        if RESERVE in kinds and isinstance(asset, Generator) and asset.row:
            cost += self._as_its_row_offers(block, asset.row)
        constraints = list(block.component_data_objects(pyo.Constraint, active=True))
        draws = {k: (block.p, block.q, offer)[kind] for k, kind in zip(ports, kinds)}
        try:
            refuse_clashes(block, given, self._columns_taken(block))
            admit(block, given, cost)
            return Part(asset, block, draws, constraints, standardised(block, cost), day, offer)
        except InputError as error:
            raise InputError(f"{title(asset)}: {error}") from None

    def _columns_taken(self, block: Any) -> list[str]:
        """The names in an asset's block that the library needs for itself."""
        ours = _COLUMNS + (_OF_RESERVE if self.horizon.reserve_offers else ())
        named = (x for x in block.component_objects(pyo.Var) if x.local_name in ours)
        taken = [x.local_name for x in named if list(x) == list(range(self.horizon.periods_a_day))]
        pairs = isinstance(block.either, list) and all(isinstance(x, tuple) for x in block.either)
        return taken if pairs else [*taken, "either"]  # a storage lists its pairs there

    def _add_offer(self, block: Any, bought: bool) -> Any:
        """Give a block its variable of reserve, which is zero unless the market buys some."""
        block.reserve_periods = list(block.periods) if bought else []
        block.reserve_hours = self.horizon.reserve_hours
        block.r = pyo.Var(block.periods, bounds=(0, None), initialize=0)
        if not bought:
            block.r.fix()
        return block.r

    def _as_its_row_offers(self, block: Any, row: int) -> Any:
        """Cap the block's reserve at its gen row's offer, and return that reserve's cost."""
        _, cost, most = self.horizon.reserve_offers[row - 1]
        for each in block.r.values():
            each.setub(min(each.ub, most * self.network.base_mva))
        return block.hours * cost / self.network.base_mva * sum(block.r.values())

    def _draws(self) -> Iterator[tuple[int, int, Any]]:
        """Each variable of a draw, after its part's number and its port."""
        for n, part in enumerate(self.parts):
            for k, variables in part.draws.items():
                yield from ((n, k, variable) for variable in variables.values())

    def _scale(self, of_draws: np.ndarray) -> None:
        """Find each variable's size from those of the draws, and scale the program by them."""
        written, parabolas = self._compiler.program, self._compiler.parabolas
        known = np.full(len(written.c), np.nan)
        known[self.u], known[self.own_draws] = 1.0, of_draws
        self.sizes = variable_sizes(written, parabolas, known)
        self.program = scaled(written, parabolas, self.sizes)

    def _ranges(self, part: Part) -> dict[int, tuple[float, float]]:
        """By port: the least and the most MW that it may draw in any period."""
        if known := part.asset.draw_ranges():
            by_kind = *known, (0.0, known[ACTIVE][1] - known[ACTIVE][0])
            return {k: by_kind[self.ports.kinds[k]] for k in part.draws}
        return {k: (-self._most(part, k, -1), self._most(part, k, 1)) for k in part.draws}

    def _most(self, part: Part, port: int, sign: int) -> float:
        """The most that an asset can draw at a port in any period, or supply if `sign` is −1."""
        most = -np.inf
        for variable in part.draws[port].values():
            bound = variable.ub if sign > 0 else variable.lb
            if variable.fixed:
                most = max(most, sign * variable.value)
            elif bound is None or sign * bound > most:
                c, (j,) = np.zeros(len(self.sizes)), self._compiler.columns([variable])
                c[j] = -sign
                point = replace(self.program, H=0 * c, c=c).solve()
                if point.outcome.status is Status.INFEASIBLE:
                    raise InputError(NO_SCHEDULE)
                if not point.outcome.has_point:
                    raise InputError(
                        f"{title(part.asset)}: nothing limits {variable.local_name} from "
                        f"{'above' if sign > 0 else 'below'}; give it a bound or a constraint"
                    )
                most = max(most, round(sign * point.x[j] * self.sizes[j], 6))
        return most

    @property
    def fingerprint(self) -> str:
        """A digest of all that the assets have built."""
        ratios = [ratio for _, _, ratio in self.pairs]
        own = self.names, self.either, ratios, [each.draw_ranges() for each in self.assets]
        return digest(self._compiler.program.fingerprint, *own)

    @cached_property
    def names(self) -> list[str]:
        return [variable.name for variable in self._compiler.variables]

    def load(self, z: np.ndarray) -> list[Part]:
        """Put z into the assets' own variables."""
        for variable, value in zip(self._compiler.variables, (z * self.sizes).tolist()):
            variable.set_value(value, skip_validation=True)
        return self.parts

    def _values(self) -> np.ndarray:
        """The z that the assets' own variables hold."""
        z = np.array([variable.value for variable in self._compiler.variables]) / self.sizes
        z[self.u], by_day = 0.0, self.u.reshape(-1, self.horizon.periods_a_day, self.u.shape[1])
        for part in self.parts:
            for k, variables in part.draws.items():
                mw = np.array([each.value for each in variables.values()])
                z[by_day[part.day, :, k]] += self._signs[k] * mw / self.network.base_mva
        return z

    def settled(self, z: np.ndarray) -> np.ndarray:
        """A copy of z with tiny flows set to zero, and each asset's `settle_values` applied."""
        z, flows = z.copy(), np.r_[self.own_draws, self.either.ravel()]
        z[flows] = np.where(np.abs(z[flows]) < SPECK, 0.0, z[flows])
        self.load(z)
        z = self._values()
        allowed = max(TOLERANCE, self.program.violation(z))
        for part in self.parts:
            part.asset.settle_values(part.block)
            # A subclass may have other equations than those that its parent settles by.
            if self.program.violation(plainer := self._values()) <= allowed:
                z = plainer
            else:
                self.load(z)
        return z

    def tables(self, z: np.ndarray) -> list[tuple[pd.DataFrame, dict[str, float]]]:
        """Each asset's columns, in MW and MWh and one day after another, and its sizes."""
        self.load(z)
        return [
            (pd.concat(map(self._columns, own)), own[0].asset.chosen_sizes(own[0].block))
            for own in self._by_asset
        ]

    def _columns(self, part: Part) -> pd.DataFrame:
        """One asset's schedule on one day."""
        block, own = part.block, part.asset.schedule_columns(part.block)
        p, q = ([each.value for each in drawn.values()] for drawn in (block.p, block.q))
        offered: Any = 0.0
        if part.offer is not None and part.offer is block.r:
            own = {name: column for name, column in own.items() if name != "r"}
            offered = [each.value for each in block.r.values()]
        reserve = {"reserve_mw": offered} if self.horizon.reserve_offers else {}
        return pd.DataFrame({"p_mw": p, "q_mvar": q or 0.0} | reserve | own)

    def costs_by_day(self, z: np.ndarray) -> np.ndarray:
        """The assets' own cost on each day."""
        self.load(z)
        return np.sum([[pyo.value(part.cost) for part in own] for own in self._by_asset], axis=0)

    def breach(self, z: np.ndarray) -> str:
        """A message that names the first bound or constraint that z violates, if there is one."""
        for part in self.load(z):
            variables = part.block.component_data_objects(pyo.Var)
            for rule in (*variables, *part.constraints):
                body = rule.body if rule.ctype is pyo.Constraint else rule
                value, low, high = pyo.value(body), rule.lb, rule.ub
                excess = max(0 if low is None else low - value, 0 if high is None else value - high)
                if excess > 0 and excess > 10 * TOLERANCE * self._size_of(body):
                    what = "" if rule.ctype is pyo.Constraint else "the bounds of "
                    what += name_in(part.block, rule)
                    return f"the schedule of {title(part.asset)} breaks {what} by {excess:.2g}"
        return ""

    def _size_of(self, expression: Any) -> float:
        """The sum of its terms, with each variable at its typical size."""
        terms = generate_standard_repn(expression, quadratic=True)
        products = [(a, [x]) for a, x in zip(terms.linear_coefs, terms.linear_vars)]
        products += zip(terms.quadratic_coefs, terms.quadratic_vars)
        sizes = (abs(a) * self.sizes[self._compiler.columns(xs)].prod() for a, xs in products)
        return float(sum(sizes)) or max(1.0, abs(terms.constant))


NO_SCHEDULE = "no schedule obeys the assets' own limits; loosen them"


def _names(assets: tuple[Asset, ...], days: int) -> Iterator[str]:
    """A name for each asset on each day, such as storage_3, or storage_3_2_day_1 for a second."""
    counts = Counter[str]()
    for asset in assets:
        name = f"{type(asset).__name__.lower()}_{asset.bus}"
        counts[name] += 1
        name += f"_{counts[name]}" if counts[name] > 1 else ""
        yield from (f"{name}_day_{day + 1}" if days > 1 else name for day in range(days))


def title(asset: Asset) -> str:
    return f"{type(asset).__name__} at bus {asset.bus}"
