"""A load by period, from a sequence, a Series or a file: factors, or MW to be scaled."""

import os
import re
from collections.abc import Iterable, Mapping, Sized
from dataclasses import replace
from itertools import islice
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bilevel.errors import InputError
from bilevel.readers.series.columns import Columns, time_columns, unit_of
from bilevel.readers.series.periods import Dates, Timing, periods_of
from bilevel.readers.series.stamps import read_stamp
from bilevel.readers.series.table import (
    MAX_PERIODS,
    Table,
    index_columns,
    is_number,
    plain,
    refuse_periods,
)

MAX_FACTOR = 10.0
_NAMED = re.compile(r"(total|actual|system|integrated|scal(e|ing))?(load|demand|(load)?factor)")
_UNITS = re.compile(r"[\[(].*|(?<![a-z])[kmg](wh?|va)$|[\W_]")
# By the number of values in a row: the periods of a day, which one long day a year exceeds.
_DAYS_WORTH = {24: 24, 25: 24, 48: 48, 50: 48, 96: 96, 100: 96, 144: 144, 288: 288}
_OF_TIME = re.compile(r"day|date|week|month|year|period|interval|tag|jour|d[ií]a")
_POWER = re.compile(r"(?<![a-z])[kmg](wh?|va)\b")

ProfileLike = str | os.PathLike[str] | Iterable[float] | None


class Profile(NamedTuple):
    source: str
    values: tuple[float, ...]
    is_power: bool = False
    timing: Timing = Timing()
    notes: tuple[str, ...] = ()

    @property
    def periods(self) -> int:
        return len(self.values)


def read_profile(
    profile: Any, column: str | int | None, minutes: float | None, dates: Dates | None, scaled: bool
) -> Profile:
    """A profile. With `scaled`, the user has given a peak, so values of any size will do."""
    if isinstance(profile, Table):
        name, table, k, known = _chosen(profile, "" if column is None else plain(column))
        source = f"{Path(profile.source).name}, column {name!r}"
    else:
        source, table = "the profile", _in_memory(profile, dates)
        known = [k := len(table.header) - 1]
    table, timing = periods_of(table, known, [k], minutes, dates)
    values, is_power = _loads(table, k, scaled)
    return Profile(source, tuple(values.tolist()), is_power, timing, table.notes)


def _in_memory(profile: ProfileLike, dates: Dates | None) -> Table:
    """The table of a sequence or a Series."""
    if isinstance(profile, Mapping | set | bytes | pd.DataFrame) or not np.iterable(profile):
        raise InputError("a profile is a file's path, or one sequence or Series of loads")
    index = index_columns(profile.index) if isinstance(profile, pd.Series) else []
    values: list = list(profile if isinstance(profile, Sized) else islice(profile, MAX_PERIODS + 1))
    if not (index and dates):
        refuse_periods("the profile", len(values), "" if isinstance(profile, Sized) else "over ")
    for t, value in enumerate(values, 1):
        if not isinstance(value, Real) or isinstance(value, bool):
            raise InputError(f"the profile, period {t}: {value!r} is no load; give a number")
    return Table.of("the profile", [*index, ("load", map(float, values))])


def _chosen(table: Table, column: str) -> tuple[str, Table, int, list[int]]:
    """The load's name, its rows, its column, and all the columns of values."""
    heads = list(map(plain, table.header))
    named = [k for k, head in enumerate(heads) if _NAMED.fullmatch(_UNITS.sub("", head))]
    asked = [k for k, x in enumerate(heads) if column and column in (x, x.partition(" [")[0])]
    times = time_columns(table, asked or named)
    rest = [k for k in range(len(heads)) if k not in times.taken]
    # A column that is named as the load is meant even if it holds no number.
    values = [k for k in rest if k in named or any(is_number(row[k]) for row in table.rows)]
    if not asked and (days := _by_period(table, times, values)):
        return _chosen(days, column)
    if not values:
        raise InputError(f"{table.source}: no column holds loads; head one 'load'")
    series = _series(table, times, {*(asked or named or values[-1:])}, values)
    if column and not asked:  # it is a column's number, a label, or both as "label: column"
        labels = {plain(x) for own in series for x in (*own, ", ".join(own))}
        label, _, own = (f"{column}: " if column in labels else column).rpartition(": ")
        asked = [k for k in values if own and own in (heads[k], str(k + 1))]
        series = {x: y for x, y in series.items() if label in map(plain, ("", *x, ", ".join(x)))}
        if (own and not asked) or not series:
            mend = "If they are garbled, give the column's number, or save the file as UTF-8"
            listed = _listed(table, values, [()])
            raise InputError(f"{table.source}: has no column {column!r}, only {listed}. {mend}")
    k, *others = fitting = asked or (named[:1] if _agree(table, named) else values)
    if others or len(series) > 1:
        listed, mend = _listed(table, fitting, series), "choose one with column, or --column"
        raise InputError(f"{table.source}: {listed} could each be the load; {mend}")
    ((chosen, rows),) = series.items()
    return _name(chosen, table.header[k] or f"column {k + 1}"), table.take(rows), k, values


def _name(labels: tuple, heading: str) -> str:
    return f"{', '.join(labels)}: {heading}" if labels else heading


def _agree(table: Table, named: list[int]) -> bool:
    """Whether there is one named column, or several that give the same factors."""
    if len(named) < 2 or not all(is_number(row[k]) for row in table.rows for k in named):
        return len(named) == 1
    loads = [_loads(table, k, False) for k in named]
    factors = [own / (own.max() or 1) if is_power else own for own, is_power in loads]
    return all(np.allclose(each, factors[0], 1e-9) for each in factors)


def _by_period(table: Table, times: Columns, values: list[int]) -> Table | None:
    """The table with a row for each period, if each of its rows is a date and a day's values."""
    stamps = [cells for k, cells in sorted(times.stamps.items())]
    if len(stamps) != 1 or any(read_stamp(cell).hours > 0 for cell in stamps[0]):
        return None
    after = [k for k in range(max(times.stamps), len(table.header)) if k not in times.stamps]
    after = [k for k in after if k not in times.others and any(map(is_number, table.sample(k)))]
    numbered = [k for k in after if re.search(r"\d", table.header[k])]  # and not a total, say
    wide = numbered if len(numbered) in _DAYS_WORTH else after
    if np.all(np.diff([int(re.sub(r"\D", "", table.header[k]) or 0) for k in wide]) < 0):
        wide = wide[::-1]
    labels = [k for k in range(len(table.header)) if k not in {*values, *wide, *times.taken}]
    days = set(zip(stamps[0], *map(table.column, labels)))
    if len(wide) not in _DAYS_WORTH or len(days) < len(table.rows):
        return None
    count, rows, lines = _DAYS_WORTH[len(wide)], [], []
    for row, date, line in zip(table.rows, stamps[0], table.lines):
        for number, k in enumerate(wide, 1):
            if row[k] or number <= count:
                rows.append([date, str(number), row[k], *(row[j] for j in labels)])
                lines.append(line)
    names = ["date", "period", "load", *(table.header[k] for k in labels)]
    unfolded = replace(table, header=names, rows=rows, lines=lines)
    return unfolded.noting(f"each row was read as a day of {count} periods")


def _series(table: Table, times: Columns, loads: set[int], values: list[int]) -> dict:
    """By their labels, such as an area's name: the rows of each series that has the same times."""
    frame, heads = pd.DataFrame(table.rows), list(map(plain, table.header))
    keys = times.times
    if not times.stamps and any(unit_of(heads[k]) for k in keys):  # other counts may be labels
        keys = [k for k in keys if unit_of(heads[k]) or _OF_TIME.search(heads[k])]
    repeats = frame.groupby(keys).size().max() if keys else 1
    free = [k for k in frame if k not in {*keys, *loads, *times.others} and repeats > 1]
    free = [k for k in free if k not in values or frame[k].nunique() <= repeats]
    labels: list[int] = []
    while free:
        left = {k: frame.duplicated([*keys, *labels, k]).sum() for k in free}
        best = min(free, key=lambda k: (left[k], k in values))
        told_apart = frame.duplicated([*keys, *labels]).sum() - left[best]
        # A zone's name tells apart the hour that the clocks repeat, and no more.
        if told_apart <= (0.1 * len(frame) if times.stamps else 0):
            break
        labels = sorted([*labels, best])
    groups = frame.groupby(labels, sort=False) if labels else [((), frame)]
    return {own: rows.index.tolist() for own, rows in groups}


def _listed(table: Table, columns: list[int], series: Iterable[tuple]) -> str:
    """The columns' numbers and names, as text for a message."""
    numbered = not any(table.header[k].isdigit() for k in columns)
    names = [(k, _name(labels, table.header[k])) for labels in series for k in columns]
    listed = [f"({k + 1}) {name!r}" if numbered else repr(name) for k, name in names]
    return ", ".join(listed[:30]) + (" and more" if listed[30:] else "")


def _loads(table: Table, k: int, scaled: bool) -> tuple[np.ndarray, bool]:
    """A column's loads, and whether they are powers and not factors."""
    header = table.header[k].lower()
    power, percent = bool(_POWER.search(header)), bool(re.search(r"%|per ?cent|pct", header))
    values, signs = table.numbers(k, power), np.char.endswith(table.column(k), "%")
    if percent and not signs.any() and 0 < values.max() <= 2:
        table.fail(
            0,
            "the header says percent, but the values look like factors; write % after each value, "
            "or drop it from the header",
        )
    values = np.where(signs | percent, [float(f"{x / 100:.15g}") for x in values], values)
    large = np.median(values) > MAX_FACTOR
    if large and not header and not scaled:
        raise InputError(
            f"{table.source}: these are no factors; if they are MW, add a header or give peak=1"
        )
    power = power or scaled or bool(large)
    for i, value in enumerate(values):
        if value < 0:
            table.fail(i, f"{value:g} is no load; give a number, zero or more")
        if value > MAX_FACTOR and not power:
            table.fail(
                i,
                f"{value:g} is over the limit of {MAX_FACTOR:g} for a load factor; mend it, or "
                "give peak=1 if the loads are MW",
            )
    return values, power
