"""Make a table's rows the periods of a horizon: the chosen dates, in order and without gaps."""

import datetime
import re
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from bilevel.errors import InputError
from bilevel.readers.series.columns import Columns, time_columns
from bilevel.readers.series.stamps import hours_east, stated_zone
from bilevel.readers.series.table import Table, refuse_periods
from bilevel.readers.series.times import Times, readings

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
    """Whether two starts can be the same moment, as far as both are stated."""
    shift = float(np.nan_to_num(a.east - b.east))
    precisions = {a.dated, b.dated}
    form = "%H:%M" if "" in precisions else "%m-%d %H:%M" if "day" in precisions else "%Y %j %H:%M"
    first, second = (pd.Timestamp(round(60 * x), unit="m") for x in (a.hours - shift, b.hours))
    return first.strftime(form) == second.strftime(form)


def periods_of(
    table: Table, known: list[int], values: list[int], minutes: float | None, dates: Dates | None
) -> tuple[Table, Timing]:
    """The rows that are periods, in order. `known` columns are no times, and `values` are read."""
    timing, columns = Timing(), time_columns(table, known)
    if columns.times:
        table, timing = _by_time(table, columns, values, minutes, dates)
    else:
        _refuse_empty_lines(table)
    refuse_periods(table.source, len(table.rows))
    return table, timing


def _refuse_empty_lines(table: Table) -> None:
    """Refuse an empty line in a table without times, where it may be a missing value."""
    double_spaced = len(table.lines) > 2 and set(np.diff(table.lines)) == {2}
    if table.empty_lines and not double_spaced:
        raise InputError(
            f"{table.source}, {table.noun} {min(table.empty_lines)}: the value is missing; give a "
            f"number there, or remove the empty {table.noun}"
        )


def _by_time(
    table: Table, found: Columns, values: list[int], minutes: float | None, dates: Dates | None
) -> tuple[Table, Timing]:
    """The rows in time order and their timing, under the most regular reading of the dates."""
    columns = found.times
    leap = any(re.match(r"0?2\D29\b|29\D0?2\b", row[columns[0]]) for row in table.rows)
    year = dates[0].year if dates else 2000 if leap else 2001
    every = [_Rows(table, times) for times in readings(table, found, minutes, year)]
    faults = [(len(each.irregular()), round(each.length, 3)) for each in every]
    likely = [each for each, own in zip(every, faults) if own == min(faults)]
    if dates and likely[0].times.dated:
        likely = _on_dates(likely, dates, columns)
    for each in likely:
        each.drop_blanks(values)
    rows, table = likely[0], likely[0].table
    for i in np.flatnonzero(rows.doubtful)[:1]:
        table.fail(i, "the rows' order on its date cannot be told; put them oldest first")
    for i in rows.irregular()[:1]:
        step = rows.steps()[i]
        cause = "is repeated" if abs(step) < CLOSE else f"moves by {step:.4g} h"
        table.fail(i + 1, f"the time {cause}; give one row for each period, without gaps")
    counted = rows.times.kind == "count" and not rows.times.dated
    if counted and rows.length != 1:
        table.fail(1, f"the time moves by {rows.length:g}; number the periods one by one")
    table = table.noting("the times were read as the periods' ends") if rows.lag else table
    stated = len(table.rows) > 1 and not counted
    starts = tuple(start for each in likely for start in each.starts())
    length = round(60 * rows.length, 1) if stated else None
    return table, Timing(length, starts, _written(table, 0, columns))


def _written(table: Table, position: int, columns: list[int]) -> str:
    return " ".join(table.rows[position][k] for k in columns)


def _on_dates(likely: list["_Rows"], dates: Dates, columns: list[int]) -> list["_Rows"]:
    """The readings that have these dates, cut down to them."""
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
        self.table, self.times, self.doubtful = table, times, np.zeros(len(table.rows), bool)
        cyclic = times.kind == "clock" and not times.dated
        steps = np.diff(times.hours)
        if np.sum(steps % 24 > 12 if cyclic else steps < 0) > 0.9 * len(steps):
            self.keep(np.arange(len(table.rows))[::-1])
        self.length = _usual(np.diff(np.unique(times.hours)))
        # Some files write the midnight that ends a day with that day's date.
        hours, steps = self.times.hours, np.diff(self.times.hours)
        late = np.r_[False, (np.abs(steps + 24 - self.length) < CLOSE) & (hours[1:] % 24 == 0)]
        late &= bool(times.dated) and times.kind == "clock" and np.all((steps >= -1) | late[1:])
        self.times = self.times._replace(hours=hours + 24 * late)
        if self.irregular() and (times.dated or len(set(hours)) == len(hours)):
            self._sort()
        if self.table.lines != table.lines:
            self.table = self.table.noting("the rows were put oldest first")
        if times.kind == "order" and self.table.lines != table.lines:
            self.doubtful[:] = self.length < 24
        # Times that begin one period after a midnight and reach the next one end their periods.
        first = self.times.hours[0] % 24
        whole_day = abs(first - self.length) < CLOSE and np.any(self.times.hours % 24 == 0)
        ends = times.ending or (times.kind == "clock" and (whole_day or late.any()))
        # From a period's start to its time.
        self.lag = self.length if ends and self.length < 24 else 0.0

    def _sort(self) -> None:
        """Sort by time. An hour that the clocks repeat keeps the order that its date has."""
        hours, east = self.times.hours, self.times.east
        key = hours.copy() if east is None else hours - east
        twice = pd.Series(key).duplicated(keep=False).to_numpy() & (east is None)
        for day in np.unique(hours[twice] // 24):
            rows = np.flatnonzero(hours // 24 == day)
            rows = rows[::-1] if hours[rows[0]] > hours[rows[-1]] else rows
            if np.sum(np.diff(hours[rows]) < 0) > 1:
                self.doubtful[rows] = twice[rows] & _clocks_change(day, -1)
            else:
                key[rows] = 24 * day + np.linspace(0, 23, len(rows))
        self.keep(np.argsort(key, kind="stable"))

    def keep(self, rows: np.ndarray) -> None:
        """Keep these rows, in this order."""
        east, self.doubtful = self.times.east, self.doubtful[rows]
        east = None if east is None else east[rows]
        self.times = self.times._replace(hours=self.times.hours[rows], east=east)
        self.table = self.table.take(rows.tolist())

    def drop_blanks(self, values: list[int]) -> None:
        """Leave out rows without a value, if they come regularly or are only the last."""
        table, count = self.table, len(self.table.rows)
        filled = np.flatnonzero([any(row[k] for k in values) for row in table.rows])
        if not (self.times.kind == "clock" or self.times.dated) or not 1 < len(filled) < count:
            return
        stride = filled[1] - filled[0]
        if (end := len(filled)) == filled[-1] + 1:
            rows = "row was" if end == count - 1 else f"{count - end} rows were"
            note = f"the last {rows} left out, having no value ({table.noun} {table.lines[end]})"
        elif np.array_equal(filled, np.arange(0, count, stride)) and stride * self.length <= 1:
            note = f"only one row in {stride} has a value, and the others were left out"
        else:
            return
        self.keep(filled)
        self.table, self.length = self.table.noting(note), self.length * stride

    def steps(self) -> np.ndarray:
        """The hours from each row to the next, without the jump of a change of the clocks."""
        hours, dated, kind, east, _, zone = self.times
        steps = np.diff(hours if east is None else hours - east)
        if not dated:  # a clock starts again at midnight
            return np.where((steps < 0) & (hours[1:] <= 1) & (hours[:-1] <= 24), steps + 24, steps)
        jumps = np.flatnonzero(np.abs(np.abs(steps - self.length) - 1) < CLOSE)
        changed = set()
        for i in jumps[:200] if east is None and "UTC" not in zone else ():
            day, jump = hours[i] // 24, round(steps[i] - self.length)
            day = day if kind == "clock" or jump > 0 else (hours[i + 1] - 1) // 24
            at_night = hours[i] % 24 <= 4 or (kind != "clock" and hours[i + 1] % 24 == 0)
            if at_night and day not in changed and _clocks_change(day, jump):
                steps[i] = self.length
                changed.add(day)
        return steps

    def irregular(self) -> list[int]:
        return np.flatnonzero(np.abs(self.steps() - self.length) > CLOSE).tolist()

    def starts(self) -> list[Start]:
        """Each moment at which the first period may start."""
        hours, dated, kind, east, ending, zone = self.times
        if not dated and kind != "clock":
            return []
        own = stated_zone(zone, hours[0]) if east is None else east[0]
        return [Start(hours[0] - lag, own, dated) for lag in {self.lag, self.lag if ending else 0}]


def _usual(steps: np.ndarray) -> float:
    """The commonest of the steps between times, in hours."""
    usual = pd.Series(steps[steps > 1e-3]).round(3).mode()
    return float(np.mean(steps[np.abs(steps - usual[0]) < CLOSE])) if len(usual) else 1.0


def _clocks_change(day: float, jump: int) -> bool:
    """Whether clocks somewhere move by this many hours on a day."""
    changes = (hours_east(x, 24 * day + 12) - hours_east(x, 24 * day) for x in _CLOCK_CHANGES)
    return jump in changes
