"""Put a table's columns of times together as one time for each row."""

import re
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pandas as pd

from bilevel.errors import InputError
from bilevel.readers.series.columns import Columns, unit_of
from bilevel.readers.series.stamps import day_number, parts_of, read_stamp
from bilevel.readers.series.table import Table

_ENDING = re.compile(r"(?<![a-z])(end|to|bis|he)\b|ending|end[a-z_]*(time|date)")


class Times(NamedTuple):
    """Each row's local time in hours: since 1970 if `dated`, or else since some midnight."""

    hours: np.ndarray
    dated: str = ""  # "year", or "day" if the dates have no year
    kind: str = "clock"  # or "elapsed" since any start, or "count" if the rows are only numbered
    east: np.ndarray | None = None  # each row's zone, where the file states it
    ending: bool = False  # the header or a time of 24:00 says that these are the periods' ends
    zone: str = ""  # or what the header says of the zone


class _Stamps:
    """A column of dates, of times of day or of both."""

    def __init__(self, table: Table, k: int, cells: list[str]) -> None:
        self.table, self.k, self.name = table, k, table.header[k].lower()
        known = {text: read_stamp(text) for text in set(cells)}
        dates, hours, east = zip(*map(known.__getitem__, cells))
        self.dates = list(dates) if any(map(parts_of, set(dates))) else []  # a weekday is none
        self.hours, self.east = np.array(hours), None if np.isnan(east).any() else np.array(east)
        self.has_clock = bool(np.any(self.hours > 0))  # a spreadsheet's dates come with midnight
        self.ending = bool(_ENDING.search(self.name)) or (24 in hours and 0 not in hours)
        _refuse(table, k, np.isnan(self.hours) & (not self.dates or self.has_clock))

    def instants(self, year: int) -> dict[str, np.ndarray]:
        """Its hours since 1970, for each order of day, month and year that reads all its dates."""
        found = {}
        for order in ("dmy", "ymd") if "." in self.dates[0][:3] else ("ymd", "mdy", "dmy"):
            days = np.array([day_number(date, order, year) for date in self.dates])
            if len(parts_of(self.dates[0])) == 2:  # without a year, it may run past New Year
                days += np.r_[0, np.where(np.diff(days) < -363, 1 - np.diff(days), 0)].cumsum()
            found[order] = 24 * days + np.nan_to_num(self.hours)
        unread = min(map(np.isnan, found.values()), key=np.sum)
        _refuse(self.table, self.k, unread | (self.hours > 25))
        return {order: hours for order, hours in found.items() if not np.isnan(hours).any()}


def _refuse(table: Table, k: int, unread: np.ndarray) -> None:
    """Refuse the first of a column's times that cannot be read."""
    for i in np.flatnonzero(unread).tolist():
        advice = "write it as 2031-01-14 10:15, or remove its column and give period_minutes"
        table.fail(i, f"the time {table.rows[i][k][:40]!r} cannot be read; {advice}")


def readings(table: Table, columns: Columns, minutes: float | None, year: int) -> list[Times]:
    """The rows' times, in each way that their dates can be read. `year` is for dates without."""
    stamps = [_Stamps(table, *each) for each in columns.stamps.items()]
    dated = [each for each in stamps if each.dates]
    # Of several columns of dates, the one with the local time at which each period starts.
    main = max(dated, key=lambda x: (x.has_clock, "utc" not in x.name, not x.ending), default=None)
    if main and main.has_clock:
        within = Times(np.zeros(len(table.rows)), east=main.east, ending=main.ending)
    elif clocks := [each for each in stamps if not each.dates]:
        clock = min(clocks, key=lambda each: each.ending)
        within = Times(clock.hours, east=clock.east, ending=clock.ending)
    else:
        within = _counted(table, columns.counts, main.dates if main else [], minutes)
    if main is None:
        return [within]
    found, zone = [], " ".join(x.name for x in stamps if x is main or not x.dates).upper()
    for order, hours in main.instants(year).items():
        east = within.east
        for other in dated if main.has_clock else ():  # the same times in UTC give the zone
            if "utc" in other.name and other.has_clock and other.ending == main.ending:
                offsets = hours - other.instants(year).get(order, np.inf)
                east = offsets if np.abs(offsets).max() <= 14 else east
        dates = "day" if len(parts_of(main.dates[0])) == 2 else "year"
        found.append(within._replace(hours=hours + within.hours, dated=dates, east=east, zone=zone))
    return found


def _counted(table: Table, counts: dict, dates: list[str], minutes: float | None) -> Times:
    """The times of day of rows that have no clock: by their counts, or else by their order."""
    for k, own in counts.items():
        _refuse(table, k, np.isnan(own))
    if not counts:
        runs = [date for date, _ in groupby(dates)]
        if len(runs) != len(set(runs)):
            raise InputError(
                f"{table.source}: a date's rows lie apart; add a column of their hours"
            )
        places = pd.Series(dates).groupby(dates).cumcount().to_numpy()
        return Times(places * _length(table, places, dates, minutes), kind="order")

    # On one date, an index is a count too. It stands first, and has no unit in its heading.
    if dates and len(counts) > 1 and not unit_of(table.header[0]):
        counts = {j: own for j, own in counts.items() if j}
    k = max(counts, key=lambda j: (unit_of(table.header[j]) == 1, len(set(counts[j])), j))
    own, name, unit = counts[k], table.header[k].lower(), unit_of(table.header[k])
    step = np.diff(np.unique(own)).min(initial=np.inf) if np.ptp(own) else 1
    first = 1 if own.min() > 0 and (_ENDING.search(name) or own.min() == 1 or own.max() > 23) else 0
    for j, part in counts.items():
        parts = np.unique(part)  # of an hour, unless they are areas with numbers for names
        named = unit_of(table.header[j]) or re.search("interval|period", table.header[j].lower())
        if j > k and np.ptp(own) < 25 and len(parts) > 1 and (named or parts[1] - parts[0] >= 5):
            size = 60 if parts[1] - parts[0] >= 5 or unit_of(table.header[j]) == 1 / 60 else 0
            within = part / size if size else (part - parts[0]) / (np.ptp(parts) + 1)
            return Times(own - first + within)
    if step >= 5 and 100 <= own.max() <= 2400 and np.all(own % 100 < 60) and unit in (0, 1):
        return Times(own // 100 + own % 100 / 60, ending=bool(_ENDING.search(name)))  # 1015
    if np.any(own % 1) and unit in (0, 1):  # a spreadsheet keeps times as fractions of a day
        return Times(own * (24 if not unit and step < 0.05 else 1), kind="elapsed")
    if 0 < unit < 1 or (unit and step > 1):
        return Times((own - (unit > 0.1 and own.min() == 1)) * unit, kind="elapsed")
    if step > 1 and not (minutes or dates):
        raise InputError(
            f"{table.source}: the column {name!r} moves by {step:g}, in no known unit; head it "
            "'minute' or 'hour', or give period_minutes"
        )
    if not dates:
        return Times(own / step, kind="count")
    if unit and own.max() <= 25:
        return Times(own - first, kind="count")
    places = own / step - min(own.min() / step, 1)
    return Times(places * _length(table, places, dates, minutes), kind="count")


def _length(table: Table, places: np.ndarray, dates: list[str], minutes: float | None) -> float:
    """The hours in a period, from how many of them each date has. `places` count from 0."""
    rows = pd.Series(places + 1).groupby(dates).max()
    most = rows.mode().max()
    whole = [x for x in (60, 30, 20, 15, 10, 5, 1) if 23 <= most * x / 60 <= 25]
    if minutes or whole:
        return (minutes or whole[0]) / 60
    if len(rows) > 1 and 1440 % most == 0:
        return 24 / most
    if most < 23 and most not in (8, 12):  # those could be a whole day too
        return 1.0
    raise InputError(
        f"{table.source}: {most:g} periods on a date do not tell their length; give period_minutes"
    )
