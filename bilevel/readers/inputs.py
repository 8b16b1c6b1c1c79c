"""Turn the profiles, series and scenarios that a user gives into a horizon."""

import datetime
import os
from collections.abc import Callable, Mapping, Sequence
from itertools import combinations, compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bilevel.errors import InputError, flag, look_like_shares, positive
from bilevel.grid.network import Network
from bilevel.markets.horizon import RESERVE, Conditions, Horizon, Ports, compressed
from bilevel.readers.reserve import Reserve, with_reserve
from bilevel.readers.scenarios import Scenario, read_scenarios
from bilevel.readers.series.draws import read_draws
from bilevel.readers.series.nodal import Series, read_series
from bilevel.readers.series.periods import Dates
from bilevel.readers.series.profile import (
    MAX_FACTOR,
    Profile,
    ProfileLike,
    read_profile,
)
from bilevel.readers.series.spreadsheet import read_table
from bilevel.readers.series.table import MAX_PERIODS

# IEEE RTS-96, winter weekday.
WINTER_WEEKDAY = (
    0.67, 0.63, 0.60, 0.59, 0.59, 0.60, 0.74, 0.86, 0.95, 0.96, 0.96, 0.95,
    0.95, 0.95, 0.93, 0.94, 0.99, 1.00, 1.00, 0.96, 0.91, 0.83, 0.73, 0.63,
)  # fmt: skip


class Inputs(NamedTuple):
    """What was read for one scenario."""

    profile: Profile | None
    loads: Series | None
    availability: Series | None
    draws: Series | None


def horizon_of(
    network: Network | None,
    *,
    peak: float | None = None,
    lowest: float | None = None,
    period_minutes: float | None = None,
    scenarios: Sequence[Scenario] | str | Path | None = None,
    foresight: bool = False,
    reserve: Reserve | None = None,
    lost_load: float | None = None,
    **shared: Any,
) -> Horizon:
    """The markets that a day's keywords describe. `shared` holds what a scenario can replace."""
    listed = read_scenarios(scenarios)
    if peak is not None and positive("peak", peak) > MAX_FACTOR:
        raise InputError(f"peak is {peak:g}; give a factor on the case's load, such as 0.95")
    minutes = None if period_minutes is None else positive("period_minutes", period_minutes)
    reader = _Reader(network, minutes, peak is not None)
    inputs, file = [], f"{scenarios}, " if isinstance(scenarios, str | Path) else ""
    for number, each in enumerate(listed, 1):
        try:
            inputs.append(reader.inputs(shared | _given(each)))
        except InputError as error:
            where = "" if scenarios is None else f"{file}scenario {number}: "
            raise InputError(f"{where}{error}") from None
        if number == 1 and inputs[0].profile:  # too many are refused before the rest are read
            _agreed_length([inputs[0].profile], len(listed))
    read = list(reader.known.values())
    minutes = _agreed_minutes(read, minutes)
    series = [x for each in inputs for x in (each.loads, each.availability) if x]
    profiles = [each.profile or _default_profile(minutes, series) for each in inputs]
    count = _agreed_length([*profiles, *series], len(listed))
    factors, scaling = _factors(profiles, peak, lowest)
    sources = ", ".join(dict.fromkeys(each.source for each in (*profiles, *read)))
    noun = "period" if count == 1 else "periods"
    reading = [f"{sources}: {count} {noun} of {minutes:g} minutes", scaling]
    reading += [f"in {Path(each.source).name} {note}" for each in read for note in each.notes]
    if network is None:
        days = [list(map(Conditions, own)) for own in factors]
    else:
        network, started = _with_units(network, inputs)
        reading += [f"availability puts gen row {_rows(started)} in service"] if started else []
        days = [_conditions(network, own, each) for own, each in zip(factors, inputs)]
    probabilities = np.array([each.probability for each in listed], dtype=float)
    weights = tuple((probabilities / probabilities.sum()).tolist())
    said = "; ".join(dict.fromkeys(reading))
    price = None if lost_load is None else positive("lost_load", lost_load)
    horizon = Horizon(tuple(zip(*days)), minutes / 60, weights, said, lost_load=price)
    if flag("foresight", foresight):
        horizon = horizon.as_days()
    if network:
        horizon = with_reserve(horizon, network, reserve)
    return _with_draws(horizon, network, [each.draws for each in inputs]) if network else horizon


def _with_draws(horizon: Horizon, network: Network, by_scenario: list[Series | None]) -> Horizon:
    """The horizon with fixed draws. With foresight, one day's draws repeat on each."""
    draws = by_scenario[0]
    if draws is None or not draws.mw:
        return horizon
    if any(each and each.timing != draws.timing for each in by_scenario):
        raise InputError(f"{draws.source}: scenarios share their draws; give a file without dates")
    for periods in {draws.periods, *draws.lengths} - {horizon.periods_a_day, len(horizon)}:
        raise InputError(
            f"{draws.source}: has {periods} periods, and the day has "
            f"{horizon.periods_a_day}; give one value for each"
        )
    offered = any(kind == RESERVE and mw.any() for (_, kind), mw in draws.mw.items())
    if offered and not horizon.reserve_offers:
        raise InputError(f"{draws.source}: offers reserve; give reserve too, or drop reserve_mw")
    try:
        ports = Ports(*np.array([(network.position(bus), kind) for bus, kind in draws.mw]).T)
    except InputError as error:
        raise InputError(f"{draws.source}: {error}") from None
    u = np.column_stack([np.resize(mw, len(horizon)) for mw in draws.mw.values()])
    return horizon.drawing(ports, u / network.base_mva)


def _sheets(given: dict[str, Any]) -> dict[str, str]:
    """By the keyword of each workbook: the sheet that is asked of it."""
    if (sheet := given.get("sheet")) is None:
        return {}
    files = {
        name: x for name in Inputs._fields if isinstance(x := given.get(name), str | os.PathLike)
    }
    books = [name for name, path in files.items() if Path(path).suffix.lower().startswith(".xls")]
    sheets = dict(sheet) if isinstance(sheet, Mapping) else dict.fromkeys(books, sheet)
    if not sheets or sheets.keys() - set(books):
        raise InputError(f"sheet is {sheet!r}, but there is no such workbook to read; drop it")
    return sheets


def _given(scenario: Scenario) -> dict[str, Any]:
    return {name: value for name, value in vars(scenario).items() if value is not None}


class _Reader:
    """A reader of scenarios' series, which reads what they share only once."""

    def __init__(self, network: Network | None, minutes: float | None, scaled: bool) -> None:
        self.minutes, self.scaled = minutes, scaled
        self.buses = network.bus_names if network else ()
        self.units = network.generator_names if network else ()
        self.known: dict[tuple, Any] = {}

    def inputs(self, given: dict[str, Any]) -> Inputs:
        column, dates, found = given.get("column"), read_dates(given.get("dates")), []
        if column is not None and not isinstance(given.get("profile"), str | Path):
            raise InputError("column chooses among the columns of a profile's file; drop it")
        sheets = _sheets(given)
        for name in Inputs._fields:
            source = given.get(name)
            key = name, id(source), column, dates, sheets.get(name)
            if source is not None and key not in self.known:
                if isinstance(source, str | os.PathLike):
                    whole = dates is None and name != "draws"
                    source = read_table(Path(source), name != "profile", whole, sheets.get(name))
                self.known[key] = self._read(name, source, column, dates)
            found.append(self.known.get(key))
        read = [each for each in found if each]
        if dates and not any(start.dated for each in read for start in each.timing.starts):
            raise InputError("dates chooses from files with dates, and none has any; drop it")
        for one, other in combinations(read, 2):
            if not one.timing.agrees_with(other.timing):
                raise InputError(
                    f"{one.source} starts at {one.timing.first!r} and {other.source} at "
                    f"{other.timing.first!r}; give both the same times and zone, or choose a day "
                    "that both have with dates"
                )
        return Inputs(*found)

    def _read(self, name: str, source: Any, column: str | None, dates: Dates | None) -> Any:
        if name == "profile":
            return read_profile(source, column, self.minutes, dates, self.scaled)
        if name == "draws":
            return read_draws(source, self.buses, self.minutes, dates)
        names = self.buses if name == "loads" else self.units
        return read_series(source, name, names, self.minutes, dates)


def read_dates(given: Any) -> Dates | None:
    """The first and the last day that the keyword `dates` gives."""
    if given is None:
        return None
    try:
        ends = list(given) if isinstance(given, list | tuple) else str(given).split("..")
        texts = [str(each).strip().removesuffix(" 00:00:00") for each in ends]
        first, last = map(datetime.date.fromisoformat, texts * 2 if len(texts) == 1 else texts)
        if first <= last:
            return first, last
    except ValueError:
        pass
    raise InputError(
        f"dates is {given!r}; give a day such as 2030-03-05, or a first and a last one such as "
        "2030-03-05..2030-03-11"
    )


def load_profile(profile: ProfileLike = None, lowest: float | None = None) -> tuple[float, ...]:
    """The factors alone."""
    return tuple(each.load for each in horizon_of(None, profile=profile, lowest=lowest).markets)


def _agreed_minutes(read: list[Profile | Series], given: float | None) -> float:
    stated = {each.timing.minutes: each.source for each in read if each.timing.minutes}
    stated |= {given: "period_minutes"} if given else {}
    if len(stated) > 1:
        found = " and ".join(
            f"{minutes:g} minutes in {source}" for minutes, source in stated.items()
        )
        raise InputError(f"periods last {found}; make them agree, or drop period_minutes")
    for each in (x for x in read if x.timing.unstated and not stated):
        raise InputError(
            f"{each.source}: goes by periods that are not hours; give their length with "
            "period_minutes, or --period-minutes"
        )
    return next(iter(stated), 60.0)


def _agreed_length(read: list[Profile | Series], scenarios: int) -> int:
    counts = {each.periods: each.source for each in read}
    if len(counts) > 1:
        found = " and ".join(f"{count} in {source}" for count, source in counts.items())
        raise InputError(
            f"the periods number {found}; give all the same length, with a profile of your own if "
            "need be"
        )
    if (count := next(iter(counts))) * scenarios > MAX_PERIODS:
        raise InputError(
            f"{count} periods in {scenarios} scenarios are over the limit of {MAX_PERIODS:,} "
            "markets; use fewer"
        )
    return count


def _default_profile(minutes: float, series: list[Series]) -> Profile:
    """The winter weekday: at the series' times of day if they have any, or else from midnight."""
    for each in (x for x in series if x.timing.starts):
        first = round(60 * min(start.hours % 24 for start in each.timing.starts))
        hours = (first + minutes * np.arange(each.periods)) // 60 % 24
        return Profile("the winter weekday", tuple(WINTER_WEEKDAY[int(x)] for x in hours))
    if (count := 1440 / minutes) % 1 or count > MAX_PERIODS:
        raise InputError(
            f"the default day does not divide into periods of {minutes:g} minutes; give a profile"
        )
    values = tuple(WINTER_WEEKDAY[int(t * minutes // 60)] for t in range(int(count)))
    return Profile("the winter weekday", values)


def _factors(profiles: list[Profile], peak: float | None, lowest: float | None) -> tuple[list, str]:
    """The load factors, and their scaling in words. All scenarios share one scale."""
    values, scaling = np.array([each.values for each in profiles]), "factors on the case's load"
    if peak is not None or any(each.is_power for each in profiles):
        if peak is None and not all(each.is_power for each in profiles):
            raise InputError(
                "some scenarios' profiles are in MW and some are factors; use one kind"
            )
        if not (top := values.max()):
            raise InputError(
                f"{profiles[0].source}: every load is zero, so there is no peak to scale"
            )
        values = values / top * (peak or 1)
        scaling = f"its peak of {top:.6g} is {peak or 1:g} times the case's load"
    if lowest is not None:
        values = np.reshape(compressed(values.ravel().tolist(), lowest), values.shape)
        scaling += f", compressed to a lowest factor of {lowest:g}"
    return values.tolist(), scaling


def _with_units(network: Network, inputs: list[Inputs]) -> tuple[Network, list[int]]:
    """The network with every unit in service that has an availability, and those that were not."""
    given = [set(each.availability.mw if each.availability else ()) for each in inputs]
    started = sorted(set().union(*given) & dict(network.standby).keys())
    if partly := [row for row in started if not all(row in own for own in given)]:
        raise InputError(
            f"gen row {_rows(partly)} is out of service, and only some scenarios give its "
            "availability; give it in each, with zeros if need be"
        )
    return network.with_units_in_service(started), started


def _rows(rows: list[int]) -> str:
    return ", ".join(map(str, rows))


def _conditions(network: Network, factors: list[float], inputs: Inputs) -> list[Conditions]:
    """Each period's market in one scenario."""

    def load(number: int) -> tuple[int, float]:
        i = network.position(number)
        return i, network.buses[i].p_load

    def unit(row: int) -> tuple[int, float]:
        own = network.generators[network.generator_at(row)]
        return row, -own.p_min if own.follows else own.p_max

    def at(t: int, series: dict[int, list[float]]) -> tuple:
        return tuple((k, own[t]) for k, own in series.items())

    loads = _in_per_unit(inputs.loads, load, network.base_mva)
    available = _in_per_unit(inputs.availability, unit, network.base_mva)
    return [Conditions(factor, at(t, loads), at(t, available)) for t, factor in enumerate(factors)]


def _in_per_unit(
    series: Series | None, find: Callable[[int], tuple[int, float]], base: float
) -> dict[int, list[float]]:
    """A series' columns in p.u. `find` gives each one's key, and the case's own figure for it."""
    if series is None:
        return {}
    found, unlabelled = {}, {}
    for number, values in series.mw.items():
        try:
            key, size = find(number)
        except InputError as error:
            raise InputError(f"{series.source}, column {number}: {error}") from None
        found[key] = (values * size if series.units[number] == "share" else values / base).tolist()
        if not series.units[number]:
            unlabelled[number] = np.abs(values).max(), abs(size) * base
    doubts = look_like_shares(*zip(*unlabelled.values())) if unlabelled else []
    for number in compress(unlabelled, doubts):
        raise InputError(
            f"{series.source}, column {number}: its values may be MW, or shares of the case's "
            f"{unlabelled[number][1]:g} MW; head it '{number} MW' or '{number} share'"
        )
    return dict(sorted(found.items()))
