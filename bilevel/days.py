"""Turn the profiles, series and scenarios that a user gives into a horizon."""

import tomllib
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from bilevel.errors import InputError, positive, unknown
from bilevel.grid.network import Network
from bilevel.grid.profile import (
    MAX_FACTOR,
    MAX_HOURS,
    WINTER_WEEKDAY,
    Profile,
    ProfileLike,
    compressed,
    read_profile,
)
from bilevel.grid.series import Series, SeriesLike, read_series
from bilevel.grid.text import read_text
from bilevel.markets.horizon import Conditions, Horizon
from bilevel.options import DAY_KEYWORDS


@dataclass(frozen=True, eq=False)
class Scenario:
    """One way that the day may turn out. What it does not give, it takes from :func:`solve`.

    :param probability: those of all scenarios sum to 1.
    """

    probability: float
    _: KW_ONLY
    profile: ProfileLike = None
    column: str | None = None
    loads: SeriesLike = None
    availability: SeriesLike = None

    def __post_init__(self) -> None:
        positive("a scenario's probability", self.probability)


def split(given: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keywords that describe the day, and the rest."""
    day = {name: value for name, value in given.items() if name in DAY_KEYWORDS}
    return day, {name: value for name, value in given.items() if name not in day}


def horizon_of(
    network: Network | None,
    *,
    peak: float | None = None,
    lowest: float | None = None,
    period_minutes: float | None = None,
    scenarios: Sequence[Scenario] | str | Path | None = None,
    **shared: Any,
) -> Horizon:
    """`shared` holds what a `Scenario` can replace. Only series need the network."""
    listed = _scenarios(scenarios)
    if peak is not None and positive("peak", peak) > MAX_FACTOR:
        raise InputError(f"peak is {peak:g}; give a factor on the case's load, such as 0.95")
    minutes = None if period_minutes is None else positive("period_minutes", period_minutes)
    known: dict[tuple, Any] = {}

    def read(scenario: Scenario, name: str) -> Any:
        given, column = (
            shared.get(n) if getattr(scenario, n) is None else getattr(scenario, n)
            for n in (name, "column")
        )
        if name == "profile" and column is not None and not isinstance(given, str | Path):
            raise InputError("column chooses among the columns of a profile's file; drop it")
        if (key := (name, id(given), column)) not in known and given is not None:
            noun = "bus" if name == "loads" else "row"
            known[key] = (
                read_profile(given, column, minutes, peak is not None)
                if name == "profile"
                else read_series(given, name, noun, minutes)
            )
        return known.get(key)

    parts = [[read(each, name) for name in ("profile", "loads", "availability")] for each in listed]
    minutes = _agreed_minutes(list(known.values()), minutes)
    profiles = [profile or _default_profile(minutes) for profile, _, _ in parts]
    count = _agreed_length([*profiles, *known.values()], len(listed))
    factors, scaling = _factors(profiles, peak, lowest)
    days = [
        _conditions(network, own, loads, units) for own, (_, loads, units) in zip(factors, parts)
    ]
    sources = ", ".join(dict.fromkeys(each.source for each in (*profiles, *known.values())))
    reading = f"{sources}: {count} periods of {minutes:g} minutes; {scaling}"
    probabilities = np.array([each.probability for each in listed], dtype=float)
    return Horizon(
        tuple(zip(*days)),
        minutes / 60,
        tuple((probabilities / probabilities.sum()).tolist()),
        reading,
    )


def load_profile(profile: ProfileLike = None, lowest: float | None = None) -> tuple[float, ...]:
    """The factors alone."""
    return tuple(each.load for each in horizon_of(None, profile=profile, lowest=lowest).markets)


def _scenarios(given: Any) -> list[Scenario]:
    if given is None:
        return [Scenario(1)]
    listed = _from_toml(Path(given)) if isinstance(given, str | Path) else given
    if not isinstance(listed, list | tuple) or not all(isinstance(x, Scenario) for x in listed):
        raise InputError("scenarios must be a list of Scenario, or a TOML file's path")
    if abs((total := sum(each.probability for each in listed)) - 1) > 1e-6:
        raise InputError(f"the scenarios' probabilities sum to {total:.7g}; make them sum to 1")
    return list(listed)


def _from_toml(path: Path) -> list[Scenario]:
    """Each `[[scenario]]` has the arguments of `Scenario`. Paths start at the file's folder."""
    try:
        content = tomllib.loads(read_text(path, 4))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: {error}; mend the TOML") from None
    tables, names, found = content.pop("scenario", None), [f.name for f in fields(Scenario)], []
    if content or not isinstance(tables, list) or not all(isinstance(t, dict) for t in tables):
        raise InputError(f"{path}: put each scenario under a line [[scenario]]")
    for number, table in enumerate(tables, 1):
        files = {
            k: path.parent / v for k, v in table.items() if isinstance(v, str) and k != "column"
        }
        try:
            for name in sorted(set(table) - set(names)):
                raise unknown("setting", name, names)
            found.append(Scenario(**{"probability": None} | table | files))  # type: ignore[arg-type]
        except InputError as error:
            raise InputError(f"{path}, scenario {number}: {error}") from None
    return found


def _agreed_minutes(read: list[Profile | Series], given: float | None) -> float:
    stated = {each.minutes: each.source for each in read if each.minutes}
    stated |= {given: "period_minutes"} if given else {}
    if len(stated) > 1:
        found = " and ".join(
            f"{minutes:g} minutes in {source}" for minutes, source in stated.items()
        )
        raise InputError(f"periods last {found}; make them agree, or drop period_minutes")
    return next(iter(stated), 60.0)


def _agreed_length(read: list[Profile | Series], scenarios: int) -> int:
    counts = {
        len(each.values) if isinstance(each, Profile) else each.periods: each.source
        for each in read
    }
    if len(counts) > 1:
        found = " and ".join(f"{count} in {source}" for count, source in counts.items())
        raise InputError(
            f"the periods number {found}; give all the same length, with a profile of your own if "
            "need be"
        )
    if (count := next(iter(counts))) * scenarios > MAX_HOURS:
        raise InputError(
            f"{count} periods in {scenarios} scenarios are over the limit of {MAX_HOURS:,} "
            "markets; use fewer"
        )
    return count


def _default_profile(minutes: float) -> Profile:
    if (count := 1440 / minutes) % 1 or count > MAX_HOURS:
        raise InputError(
            f"the default day does not divide into periods of {minutes:g} minutes; give a profile"
        )
    values = tuple(WINTER_WEEKDAY[int(t * minutes // 60)] for t in range(int(count)))
    return Profile("the winter weekday", values, None, False)


def _factors(profiles: list[Profile], peak: float | None, lowest: float | None) -> tuple[list, str]:
    """Scenarios share one scale, so that a lower day stays lower."""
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
        values, scaling = (
            values / top * (peak or 1),
            f"its peak of {top:.6g} is {peak or 1:g} times the case's load",
        )
    if lowest is not None:
        values = np.reshape(compressed(values.ravel().tolist(), lowest), values.shape)
        scaling += f", compressed to a lowest factor of {lowest:g}"
    return values.tolist(), scaling


def _conditions(
    network: Network | None, factors: list[float], loads: Series | None, units: Series | None
) -> list[Conditions]:
    if network is None:
        return list(map(Conditions, factors))
    by_bus: dict[int, list[float]] = {}
    by_row: dict[int, list[float]] = {}
    for series, check, found in (
        (loads, network.position, by_bus),
        (units, network.generator_at, by_row),
    ):
        for number, mw in series.mw.items() if series else ():
            assert series
            try:
                place = check(number)
            except InputError as error:
                raise InputError(f"{series.source}, column {number}: {error}") from None
            if series is units and min(mw) < 0:
                raise InputError(
                    f"{series.source}, row {number}, period {np.argmin(mw) + 1}: give MW of zero "
                    "or more"
                )
            found[place if found is by_bus else number] = np.divide(mw, network.base_mva).tolist()
    return [
        Conditions(
            factor, *(tuple((k, found[k][t]) for k in sorted(found)) for found in (by_bus, by_row))
        )
        for t, factor in enumerate(factors)
    ]
