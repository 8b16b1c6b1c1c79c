"""Make a table's rows the periods of a horizon: the chosen dates, in order and without gaps."""

import datetime
import re
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bilevel.errors import InputError
from bilevel.readers.series.stamps import looks_like_time
from bilevel.readers.series.table import Table, is_number
from bilevel.readers.series.times import Times, readings, stated_zone

MAX_PERIODS = 20_000
CLOSE = 0.005  # hours
_CLOCK_CHANGES = ("Europe/London", "America/New_York", "Australia/Sydney", "Pacific/Auckland")

Dates = tuple[datetime.date, datetime.date]  # the first and the last


class Start(NamedTuple):
    hours: float
    east: float
    dated: str


class Timing(NamedTuple):
    minutes: float | None = None  # of a period, if times say it
    starts: tuple[Start, ...] = ()  # each way in which the first time can be read
    first: str = ""  # as it is written
    unstated: bool = False  # the periods are not hours, and nothing here says what they are

    def agrees_with(self, other: "Timing") -> bool:
        pairs = list(product(self.starts, other.starts))
        return not pairs or any(_same(*pair) for pair in pairs)


def _same(a: Start, b: Start) -> bool:
    shift = float(np.nan_to_num(a.east - b.east))
    precisions = {a.dated, b.dated}
    form = "%H:%M" if "" in precisions else "%m-%d %H:%M" if "day" in precisions else "%Y %j %H:%M"
    first, second = (pd.Timestamp(round(60 * x), unit="m") for x in (a.hours - shift, b.hours))
    return first.strftime(form) == second.strftime(form)


def read_dates(given: Any) -> Dates | None:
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


def periods_of(
    table: Table, times: list[int], values: list[int], minutes: float | None, dates: Dates | None
) -> tuple[Table, Timing]:
    """`times` and `values` are columns."""
    timing = Timing()
    if times:
        table, timing = _by_time(_without_footer(table, times), times, values, minutes, dates)
    else:
        _refuse_empty_lines(table)
    if not 0 < len(table.rows) <= MAX_PERIODS:
        raise InputError(
            f"{table.source}: has {len(table.rows):,} periods, and needs from 1 up to the limit of "
            f"{MAX_PERIODS:,}; choose some days with dates, or --dates"
        )
    return table, timing


def _refuse_empty_lines(table: Table) -> None:
    """Without times, nothing tells an empty line from a missing value."""
    double_spaced = len(table.lines) > 2 and set(np.diff(table.lines)) == {2}
    if table.empty_lines and not double_spaced:
        raise InputError(
            f"{table.source}, {table.noun} {min(table.empty_lines)}: the value is missing; give a "
            f"number there, or remove the empty {table.noun}"
        )


def _without_footer(table: Table, times: list[int]) -> Table:
    def is_footer(row: list[str]) -> bool:
        lead, stamps = next(filter(None, row), ""), [row[k] for k in times]
        shapes = [re.sub(r"\d+", "0", each[times[0]]) for each in (row, table.rows[0])]
        timed = any(is_number(cell) or looks_like_time(cell) for cell in (lead, *stamps))
        return not timed and lead[:1].isalpha() and shapes[0] != shapes[1]

    count = len(table.rows)
    while count > 1 and is_footer(table.rows[count - 1]):
        count -= 1
    if count == len(table.rows):
        return table
    which = "the last row was" if count + 1 == len(table.rows) else "the last rows were"
    note = f"{which} left out, having no time ({table.noun} {table.lines[count]})"
    return table.take(range(count)).noting(note)


def _by_time(
    table: Table, columns: list[int], values: list[int], minutes: float | None, dates: Dates | None
) -> tuple[Table, Timing]:
    leap = any(re.match(r"0?2\D29\b|29\D0?2\b", row[columns[0]]) for row in table.rows)
    year = dates[0].year if dates else 2000 if leap else 2001
    every = [_Rows(table, times) for times in readings(table, columns, minutes, year)]
    faults = [(len(each.irregular()), round(each.length, 3)) for each in every]
    likely = [each for each, own in zip(every, faults) if own == min(faults)]
    if dates and likely[0].times.dated:
        likely = _on_dates(likely, dates, columns)
    for each in likely:
        each.drop_blanks(values)
    rows, table = likely[0], likely[0].table
    for i in rows.irregular()[:1]:
        step = rows.steps()[i]
        cause = "is repeated" if abs(step) < CLOSE else f"moves by {step:.4g} h"
        table.fail(
            i + 1, f"the time {cause}; give one row for each period, in order and without gaps"
        )
    counted = rows.times.kind == "count" and not rows.times.dated
    if counted and rows.length != 1:
        table.fail(1, f"the time moves by {rows.length:g}; number the periods one by one")
    stated = len(table.rows) > 1 and not counted
    starts = tuple(start for each in likely for start in each.starts())
    length = round(60 * rows.length, 1) if stated else None
    return table, Timing(length, starts, _written(table, 0, columns))


def _written(table: Table, position: int, columns: list[int]) -> str:
    return " ".join(table.rows[position][k] for k in columns)


def _on_dates(likely: list["_Rows"], dates: Dates, columns: list[int]) -> list["_Rows"]:
    first, last = ((each - datetime.date(1970, 1, 1)).days for each in dates)
    table, found = likely[0].table, {}
    for each in likely:
        days = (each.times.hours - each.lag + CLOSE) // 24
        if first in days and last in days:
            found[each] = np.flatnonzero((first <= days) & (days <= last))
    if not found:
        raise InputError(
            f"{table.source}: runs from {_written(table, 0, columns)!r} to "
            f"{_written(table, -1, columns)!r}, and lacks "
            f"{' or '.join(map(str, sorted(set(dates))))}; choose dates that it has"
        )
    if len({tuple(rows) for rows in found.values()}) > 1:
        table.fail(0, "its dates may have the day or the month first; write them as 2031-01-14")
    for each, rows in found.items():
        each.keep(rows)
    return list(found)


class _Rows:
    """A table under one reading of its times, oldest first."""

    def __init__(self, table: Table, times: Times) -> None:
        self.table, self.times = table, times
        steps = np.diff(times.hours)
        falling = steps < 0 if times.dated or times.kind != "clock" else steps % 24 > 12
        if falling.sum() > len(steps) / 2:
            self.keep(np.arange(len(table.rows))[::-1])
            self.table = self.table.noting("the rows were put oldest first")
        hours = self.times.hours.copy()
        steps = np.diff(hours)
        length = _usual(steps % 24 if times.kind == "clock" and not times.dated else steps)
        # Some files write the midnight that ends a day with that day's date.
        late = np.flatnonzero((np.abs(steps + 24 - length) < CLOSE) & (hours[1:] % 24 == 0)) + 1
        hours[late] += 24 if times.dated else 0
        self.times, self.length = self.times._replace(hours=hours), length
        whole_days = abs(hours[0] % 24 - length) < CLOSE and hours[-1] % 24 == 0
        ends = times.ending or (
            times.kind == "clock" and (whole_days or (times.dated and late.size))
        )
        self.lag = length if ends and length < 24 else 0.0  # from a period's start to its time

    def keep(self, rows: np.ndarray) -> None:
        east = None if self.times.east is None else self.times.east[rows]
        self.times = self.times._replace(hours=self.times.hours[rows], east=east)
        self.table = self.table.take(rows.tolist())

    def drop_blanks(self, values: list[int]) -> None:
        """Operators list times for which they have no value: between the others, or at the end."""
        table, count = self.table, len(self.table.rows)
        filled = np.flatnonzero([any(row[k] for k in values) for row in table.rows])
        if self.times.kind != "clock" or not 2 < len(filled) < count:
            return
        stride = filled[1] - filled[0]
        if np.array_equal(filled, np.arange(count - 1)):
            note = f"the last row was left out, having no value ({table.noun} {table.lines[-1]})"
        elif np.array_equal(filled, np.arange(0, count, stride)) and stride * self.length <= 1:
            note = f"only one row in {stride} has a value, and the others were left out"
        else:
            return
        self.keep(filled)
        self.table, self.length = self.table.noting(note), self.length * stride

    def steps(self) -> np.ndarray:
        hours, dated, kind, east, _, zone = self.times
        steps = np.diff(hours if east is None else hours - east)
        if not dated:  # a clock starts again at midnight
            return np.where((steps < 0) & (hours[1:] <= 1) & (hours[:-1] <= 24), steps + 24, steps)
        jumps = np.flatnonzero(np.abs(np.abs(steps - self.length) - 1) < CLOSE)
        changed = set()
        for i in jumps[:200] if east is None and "UTC" not in zone else ():
            day, jump = hours[i] // 24, round(steps[i] - self.length)
            day = day if kind != "count" or jump > 0 else (hours[i + 1] - 1) // 24
            at_night = hours[i] % 24 <= 4 or (kind == "count" and hours[i + 1] % 24 == 0)
            if at_night and day not in changed and _clocks_change(day, jump):
                steps[i] = self.length
                changed.add(day)
        return steps

    def irregular(self) -> list[int]:
        return np.flatnonzero(np.abs(self.steps() - self.length) > CLOSE).tolist()

    def starts(self) -> list[Start]:
        hours, dated, kind, east, ending, zone = self.times
        if not dated and kind != "clock":
            return []
        own = stated_zone(zone, hours[0]) if east is None else east[0]
        return [Start(hours[0] - lag, own, dated) for lag in {self.lag, self.lag if ending else 0}]


def _usual(steps: np.ndarray) -> float:
    usual = pd.Series(steps[steps > 1e-3]).round(3).mode()
    return float(np.mean(steps[np.abs(steps - usual[0]) < CLOSE])) if len(usual) else 1.0


def _clocks_change(day: float, jump: int) -> bool:
    midnight, noon = (pd.Timestamp(24 * day + hours, unit="h") for hours in (0, 12))
    return any(
        noon.tz_localize(zone).utcoffset() - midnight.tz_localize(zone).utcoffset()
        == pd.Timedelta(hours=jump)
        for zone in _CLOCK_CHANGES
    )
