"""A load by period, from a sequence, a Series or a file: factors, or MW to be scaled."""

import os
import re
from collections.abc import Iterable, Mapping, Sized
from dataclasses import replace
from itertools import islice
from numbers import Real
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from bilevel.errors import InputError
from bilevel.readers.series.periods import MAX_PERIODS, Dates, Timing, periods_of
from bilevel.readers.series.spreadsheet import SPOILT, read_table
from bilevel.readers.series.table import Table, index_columns, is_number, plain
from bilevel.readers.series.times import index_times, time_columns

# IEEE RTS-96, winter weekday.
WINTER_WEEKDAY = (
    0.67, 0.63, 0.60, 0.59, 0.59, 0.60, 0.74, 0.86, 0.95, 0.96, 0.96, 0.95,
    0.95, 0.95, 0.93, 0.94, 0.99, 1.00, 1.00, 0.96, 0.91, 0.83, 0.73, 0.63,
)  # fmt: skip
MAX_FACTOR = 10.0
MAX_HOURS = MAX_PERIODS  # its name in released notebooks
_LOAD = re.compile(r"load|demand|factor|profile|last|(?<![a-z])[kmg]w")
_FACTOR = re.compile(r"((load|demand|scaling|scale)[ _-]?)?factor( ?[\[(].*)?")
_NO_LOAD = re.compile(
    r"wind|solar|(?<![a-z])pv|hydro|generation|capacity|power.?factor|cos.?phi|loss|emission|co2"
)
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
    profile: ProfileLike,
    column: str | None,
    minutes: float | None,
    dates: Dates | None,
    scaled: bool,
) -> Profile:
    """With `scaled`, the user has given a peak, so values of any size will do."""
    if isinstance(profile, str | os.PathLike):
        table = _one_row_a_period(read_table(Path(profile)), column)
        times = time_columns(table)
        name, table, k = _chosen(table, times, column)
        source = f"{Path(profile).name}, column {name!r}"
    else:
        source, table = "the profile", _in_memory(profile)
        k = len(table.header) - 1
        times = [] if k == 0 else index_times(table, k)
    table, timing = periods_of(table, times, [k], minutes, dates)
    values, is_power = _loads(table, k, scaled)
    return Profile(source, tuple(values.tolist()), is_power, timing, table.notes)


def _in_memory(profile: ProfileLike) -> Table:
    if isinstance(profile, Mapping | set | bytes | pd.DataFrame) or not np.iterable(profile):
        raise InputError("a profile is a file's path, or one sequence or Series of loads")
    index = index_columns(profile.index) if isinstance(profile, pd.Series) else []
    values: list = list(profile if isinstance(profile, Sized) else islice(profile, MAX_PERIODS + 1))
    if len(values) > MAX_PERIODS and not isinstance(profile, Sized):  # it may never end
        raise InputError(f"the profile has over {MAX_PERIODS:,} periods, the limit; give fewer")
    for t, value in enumerate(values, 1):
        if not isinstance(value, Real) or isinstance(value, bool):
            raise InputError(f"the profile, period {t}: {value!r} is no load; give a number")
    return Table.of("the profile", [*index, ("load", map(float, values))])


def _one_row_a_period(table: Table, column: str | None) -> Table:
    """A file may have a row for each day, and a column for each of its periods."""
    heads = [re.fullmatch(r"[a-z]{0,4}[ _]?(\d+)(:\d\d.*)?", x.lower()) for x in table.header]
    wide = [k for k, head in enumerate(heads) if head]
    if len(wide) not in (24, 25, 48, 96, 288) or column in [table.header[k] for k in wide]:
        return table
    rest = [k for k in range(len(heads)) if k not in wide]
    labels = [head[0] if head[2] else head[1] for head in heads if head]
    names = [table.header[k] for k in rest] + ["hour" if len(wide) < 48 else "period", "load"]
    rows, lines = [], []
    for row, line in zip(table.rows, table.lines):
        for k, label in zip(wide, labels):
            if row[k] or label != "25":  # that hour comes once a year
                rows.append([row[j] for j in rest] + [label, row[k]])
                lines.append(line)
    unfolded = replace(table, header=names, rows=rows, lines=lines)
    return unfolded.noting(f"each row was read as a day of {len(wide)} periods")


def _chosen(table: Table, times: list[int], column: str | None) -> tuple[str, Table, int]:
    """The load's name, rows and column."""
    names = [name or f"column {k + 1}" for k, name in enumerate(table.header)]
    others = [k for k in range(len(names)) if k not in times]
    # A column that is named as the load is meant even if it holds no number.
    numeric = [k for k in others if any(is_number(row[k]) for row in table.rows)]
    blank = [k for k in others if k not in numeric and all(map(SPOILT.match, table.sample(k)))]
    spoilt = [k for k in blank if _LOAD.search(names[k].lower())]
    areas = _areas(table, times, [k for k in others if k not in numeric])
    likely = _likely(table, numeric + spoilt, names)
    options = [
        (f"{area}: {names[k]}" if area else names[k], area, k)
        for area in areas
        for k in numeric + spoilt
    ]
    fitting = [each for each in options if each[2] in likely]
    if column is not None:
        wanted = plain(column)
        named = [each for each in options if wanted in (plain(each[0]), plain(names[each[2]]))]
        named = named or [x for x in options if plain(names[x[2]]).startswith(f"{wanted} [")]
        fitting = named or [each for each in fitting if plain(each[1]) == wanted]
        if not fitting:
            raise InputError(
                f"{table.source}: has no column {column!r}; choose from {_listed(options)}"
            )
    if not fitting:
        raise InputError(
            f"{table.source}: no column holds loads; head one 'load', and the times 'hour'"
        )
    if fitting[1:]:
        same = len({name for name, _, _ in fitting}) == 1
        advice = "give them different names" if same else "choose one with column, or --column"
        raise InputError(f"{table.source}: {_listed(fitting)} could each be the load; {advice}")
    name, area, k = fitting[0]
    return name, table.take(areas[area]), k


def _areas(table: Table, times: list[int], labels: list[int]) -> dict[str, list[int]]:
    """Each area's rows, in a file that stacks several areas at each time."""
    count, areas = len(table.rows), {}  # type: ignore[var-annotated]
    stacked = times and len(set(zip(*map(table.column, times)))) < 0.7 * count
    cells = max(map(table.column, labels), key=lambda each: len(set(each)), default=[])
    for position, label in enumerate(cells if stacked else []):
        areas.setdefault(label, []).append(position)
    return areas if len(areas) > 1 else {"": list(range(count))}


def _likely(table: Table, columns: list[int], names: list[str]) -> list[int]:
    """Those that are named as loads, and any others of about their size."""
    if factors := [k for k in columns if _FACTOR.fullmatch(names[k].lower())]:
        return factors
    named = [k for k in columns if _LOAD.search(names[k].lower())]
    loads = [k for k in named if not _NO_LOAD.search(names[k].lower())]
    samples = {k: pd.to_numeric(pd.Series(table.sample(k)), errors="coerce") for k in columns}
    sizes = {k: each.mean() for k, each in samples.items()}
    alike = [
        k for k in columns for j in loads if MAX_FACTOR < sizes[j] / 2 < sizes[k] < 2 * sizes[j]
    ]
    return sorted({*loads, *alike}) or columns


def _listed(options: list[tuple[str, str, int]]) -> str:
    listed = ", ".join(repr(name) for name, _, _ in options[:30])
    return f"{listed} and more" if options[30:] else listed


def _loads(table: Table, k: int, scaled: bool) -> tuple[np.ndarray, bool]:
    """Also whether they are powers, and not factors."""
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
