"""Fixed draws: MW by bus as in any series, or whole schedules."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bilevel.errors import InputError, whole
from bilevel.markets.horizon import ACTIVE, REACTIVE, RESERVE
from bilevel.readers.series.nodal import Names, Series, read_series
from bilevel.readers.series.periods import Dates, Timing
from bilevel.readers.series.table import Table, plain

# A schedule's columns that are draws, each with its kind and its sign.
DRAWN = {"p_mw": (ACTIVE, 1), "q_mvar": (REACTIVE, 1), "reserve_mw": (RESERVE, -1)}


def read_draws(given: Any, names: Names, minutes: float | None, dates: Dates | None) -> Series:
    """Fixed draws by (bus, kind), from any form that users give them in."""
    if isinstance(given, Table):
        if "p_mw" in (header := list(map(plain, given.header))):
            return _summed(given.source, _listed(replace(given, header=header)), header)
    elif isinstance(given, Mapping):
        tables = [x for x in given.values() if isinstance(x, pd.DataFrame | pd.Series)]
        nouns = [x.index.names[-1] for x in tables if "p_mw" in pd.DataFrame(x)]
        return _summed("draws", [_schedule(*each, names) for each in given.items()], nouns)
    elif not isinstance(given, pd.DataFrame) or "p_mw" in given:
        raise InputError(
            "draws must say where each is drawn; give a dict such as {3: result.schedule}, or a "
            "DataFrame or a file with a column for each bus"
        )
    series = read_series(given, "draws", names, minutes, dates)
    return series._replace(mw={(bus, ACTIVE): mw for bus, mw in series.mw.items()})


def _schedule(bus: Any, values: Any, names: Names) -> tuple[int, Table]:
    named = [number for number, name in names if name == bus]
    bus = named[0] if len(named) == 1 else whole("the bus of a draw", bus, 0)
    source = f"draws, bus {bus}"
    if isinstance(values, pd.DataFrame | Mapping) and "p_mw" in values:
        return bus, Table.of(source, [(x, np.ravel(values[x])) for x in DRAWN if x in values])
    if np.ndim(np.array(values, dtype=object)) != 1:
        raise InputError(f"{source}: give MW for each period, or a schedule with a column p_mw")
    return bus, Table.of(source, [("p_mw", values)])


def _listed(table: Table) -> list[tuple[int, Table]]:
    """Each bus and schedule of a table with one under another, as `--out` writes them."""
    if "bus" not in table.header:
        raise InputError(f"{table.source}: has p_mw but does not say where; add a column bus")
    for name in (x for x in DRAWN if table.header.count(x) > 1):
        raise InputError(f"{table.source}: has several columns {name}; keep one")
    labels = [x for x in ("asset", "bus", "scenario", "hour", "period") if x in table.header]
    rows = pd.DataFrame({x: table.numbers(table.header.index(x)) for x in labels})
    for i in np.flatnonzero(rows.bus % 1).tolist():
        table.fail(i, f"{rows.bus[i]:g} is no bus; give its number")
    found = []
    for _, own in rows.groupby(labels[: labels.index("bus") + 1]):
        for day in own.groupby(own.get("scenario", 0 * own.bus)).groups.values():
            for _, periods in own.loc[day].filter(["hour", "period"]).items():
                for i in periods.index[periods.diff().fillna(1) != 1]:
                    table.fail(i, "the periods of a schedule must follow one another; mend them")
        in_order = own.sort_values("scenario", kind="stable") if "scenario" in own else own
        found.append((int(own.bus.iloc[0]), table.take(in_order.index)))
    return found


def _summed(source: str, schedules: list[tuple[int, Table]], nouns: list) -> Series:
    """The schedules' sums by bus and kind of power, by `hour` only if the periods are hours."""
    lengths = {len(table.rows): bus for bus, table in schedules}
    longest = max(lengths, default=0)
    if any(count == 0 or longest % count for count in lengths.keys() - {longest}):
        found = " and ".join(f"{count} at bus {bus}" for count, bus in lengths.items())
        raise InputError(f"{source}: the periods number {found}; give all the same length")
    mw: dict[tuple[int, int], Any] = {}
    for bus, table in schedules:
        for name, (kind, sign) in DRAWN.items():
            if name in table.header:
                values = table.numbers(table.header.index(name), large=True)
                mw[bus, kind] = mw.get((bus, kind), 0.0) + sign * np.resize(values, longest)
    by_period = "period" in nouns
    timing = Timing(60.0 if "hour" in nouns and not by_period else None, unstated=by_period)
    return Series(source, mw, timing, (), tuple(lengths))
