"""A load by period, from a sequence, a Series or a file: factors, or MW to be scaled."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from numbers import Real
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from bilevel.errors import InputError, positive
from bilevel.grid.spreadsheet import MAX_HOURS, is_number, numbers, read_table
from bilevel.grid.times import period_minutes, time_columns

# IEEE RTS-96, winter weekday.
WINTER_WEEKDAY = (
    0.67, 0.63, 0.60, 0.59, 0.59, 0.60, 0.74, 0.86, 0.95, 0.96, 0.96, 0.95,
    0.95, 0.95, 0.93, 0.94, 0.99, 1.00, 1.00, 0.96, 0.91, 0.83, 0.73, 0.63,
)  # fmt: skip
MAX_FACTOR = 10.0
_POWER = re.compile(r"(?<![a-z])[kmg](wh?|va)\b")

ProfileLike = str | os.PathLike[str] | Iterable[float] | None


class Profile(NamedTuple):
    source: str
    values: tuple[float, ...]
    minutes: float | None  # of a period, if times say it
    is_power: bool


def read_profile(
    profile: ProfileLike,
    column: str | None = None,
    minutes: float | None = None,
    scaled: bool = False,
) -> Profile:
    """With `scaled`, the user has given a peak, so values of any size will do."""
    if isinstance(profile, str | os.PathLike):
        return _from_file(Path(profile), column, minutes, scaled)
    if isinstance(profile, Mapping | set | bytes | pd.DataFrame) or not np.iterable(profile):
        raise InputError("a profile is a file's path, or one sequence or Series of loads")
    values = dict(enumerate(islice(profile, MAX_HOURS + 1), 1))
    step = minutes_of(profile.index, "the profile") if isinstance(profile, pd.Series) else None
    return _checked(
        "the profile", [(f"the profile, period {t}", x) for t, x in values.items()], step, scaled
    )


def minutes_of(index: pd.Index, source: str) -> float | None:
    if isinstance(index, pd.TimedeltaIndex):
        index = (pd.Timestamp(0) + index).tz_localize("UTC")
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if not isinstance(index, pd.DatetimeIndex) or len(index) > MAX_HOURS:
        return None
    stamps = pd.DataFrame({"time": [each.isoformat() for each in index]}, range(1, len(index) + 1))
    return period_minutes(stamps, f"{source}'s index", None)


def _from_file(path: Path, column: str | None, minutes: float | None, scaled: bool) -> Profile:
    table, source = read_table(path), str(path)
    times = time_columns(table)
    name, rows, k = _chosen(table, times, column, source)
    cells, header = rows.iloc[:, k], rows.columns[k].lower()
    power, signs = bool(_POWER.search(header)), cells.str.endswith("%").to_numpy(bool)
    step = period_minutes(rows.iloc[:, times], source, minutes)
    values = numbers(cells, source, table.attrs.get("delimiter", ""), power)
    percent = bool(re.search(r"%|per ?cent|pct", header))
    if percent and not signs.any() and 0 < values.max() <= 2:
        raise InputError(
            f"{source}, line {cells.index[0]}: the header says percent, but the values look like "
            "factors; write % after each value, or drop it from the header"
        )
    values = values.mask(signs | percent, [float(f"{x / 100:.15g}") for x in values])
    if not header and not scaled and values.median() > MAX_FACTOR:
        raise InputError(
            f"{source}: these are no factors; if they are MW, add a header or give peak=1"
        )
    placed = [(f"{source}, line {line}", x) for line, x in values.items()]
    return _checked(f"{path.name}, column {name!r}", placed, step, power or scaled)


def _chosen(
    table: pd.DataFrame, times: list[int], column: str | None, source: str
) -> tuple[str, pd.DataFrame, int]:
    """The load's name, rows and column. A file may stack several areas' rows at each time."""
    names = [name or f"column {k + 1}" for k, name in enumerate(table.columns)]
    others = [k for k in range(len(names)) if k not in times]
    numeric = [k for k in others if table.iloc[:, k].map(is_number).any()]
    areas = {"": table}
    if times and table.iloc[:, times].set_axis(times, axis=1).duplicated().mean() > 0.3:
        labels = max(
            (table.iloc[:, k] for k in others if k not in numeric),
            key=pd.Series.nunique,
            default=None,
        )
        if labels is not None and labels.nunique() > 1:
            areas = {label: table[(labels == label).to_numpy()] for label in labels.unique()}
    likely = [k for k in numeric if "factor" in names[k].lower()]
    if not likely:
        likely = [
            k
            for k in numeric
            if re.search(r"load|demand|profile|last|(?<![a-z])[kmg]w", names[k].lower())
        ]
        sizes = {k: pd.to_numeric(table.iloc[:, k], errors="coerce").mean() for k in numeric}
        rivals = [
            k
            for k in numeric
            for j in likely
            if MAX_FACTOR < sizes[j] / 2 < sizes[k] < 2 * sizes[j]
        ]
        likely = sorted({*likely, *rivals}) or numeric
    options = [
        (f"{area}: {names[k]}" if area else names[k], area, k) for area in areas for k in numeric
    ]
    fitting = [each for each in options if each[2] in likely]
    if column is not None:
        wanted = " ".join(str(column).lower().split())
        named = [
            each
            for each in options
            if wanted in (" ".join(each[0].lower().split()), names[each[2]].lower())
        ]
        if not (found := named or [each for each in fitting if each[1].lower() == wanted]):
            raise InputError(f"{source}: has no column {column!r}; choose from {_listed(options)}")
        fitting = found
    if not fitting:
        raise InputError(f"{source}: no column holds loads; head one 'load', and the times 'hour'")
    if fitting[1:]:
        same = len({name for name, _, _ in fitting}) == 1
        advice = "give them different names" if same else "choose one with column, or --column"
        raise InputError(f"{source}: {_listed(fitting)} could each be the load; {advice}")
    name, area, k = fitting[0]
    return name, areas[area], k


def _listed(options: list[tuple[str, str, int]]) -> str:
    return ", ".join(repr(name) for name, _, _ in options[:30]) + " and more" * bool(options[30:])


def _checked(
    source: str, placed: list[tuple[str, float]], minutes: float | None, power: bool
) -> Profile:
    if not 0 < len(placed) <= MAX_HOURS:
        raise InputError(f"{source}: needs from 1 up to the limit of {MAX_HOURS:,} periods")
    for place, value in placed:
        if not isinstance(value, Real) or isinstance(value, bool) or not 0 <= float(value) < 1e15:
            raise InputError(f"{place}: {value!r} is no load; give a number, zero or more")
    values = tuple(float(value) for _, value in placed)
    power = power or bool(np.median(values) > MAX_FACTOR)
    for place, value in (each for each in placed if each[1] > MAX_FACTOR and not power):
        raise InputError(
            f"{place}: {value:g} is over the limit of {MAX_FACTOR:g} for a load factor; mend it, "
            "or give peak=1 if the loads are MW"
        )
    return Profile(source, values, minutes, power)


def compressed(factors: Sequence[float], lowest: float) -> tuple[float, ...]:
    """The same shape, between `lowest` and the same highest factor."""
    lowest, low, high = positive("lowest", lowest, or_zero=True), min(factors), max(factors)
    if lowest > high:
        raise InputError(f"lowest is {lowest:g}; give at most the highest load factor, {high:g}")
    if low == high > lowest:
        raise InputError(f"every load factor is {high:g}, so none can be {lowest:g}; drop lowest")
    return tuple(np.interp(factors, [low, high], [lowest, high]).round(12).tolist())
