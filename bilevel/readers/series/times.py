"""Find a table's time columns, and put them together as a time for each row."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from bilevel.errors import InputError
from bilevel.readers.series.stamps import (
    ZONES,
    day_number,
    is_date,
    lacks_year,
    looks_like_time,
    read_stamp,
)
from bilevel.readers.series.table import Table, is_number

_NAME = re.compile(
    r"^(h|t|he|hr|year|month|day|when|tag|epoch|unix)$|^(min(ute)?|sec(ond)?)s?\b|hour|time|dat[eu]"
    r"|period|interval|step|stamp|snapshot|stunde|zeit|heure|hora|oper.?day|^day\b(?!.ahead)"
)
_HOURS = re.compile(r"^(h|he|hr)\b|hour|stunde|heure|hora")
_UNITS = {r"\bmin": 1 / 60, r"\bsec": 1 / 3600, "half": 0.5, "quarter": 0.25, r"^days?$": 24}
_COUNT = re.compile(r"'?[a-z]{0,8}[ _]?(\d+(?:[.,]\d*)?(?:e[-+]?\d+)?) ?(?:[abx*]|dst)?", re.I)
_ENDING = re.compile(r"(?<![a-z])(end|to|bis|he)\b|ending|end[a-z_]*(time|date)")
_LOCAL_ZONES = {"CET": "Europe/Berlin", "EET": "Europe/Helsinki", "EPT": "America/New_York"}


class Times(NamedTuple):
    """Each row's local time in hours: since 1970 if `dated`, or else since some midnight."""

    hours: np.ndarray
    dated: str = ""  # "year", or "day" if the dates have no year
    kind: str = "clock"  # or "elapsed" since any start, or "count" if the rows are only numbered
    east: np.ndarray | None = None  # each row's zone, where the file states it
    ending: bool = False  # the header says that these are the periods' ends
    zone: str = ""  # or what the header says of the zone


def time_columns(table: Table, never: Collection[int] = ()) -> list[int]:
    """Those that look like times, are named as times, or count the rows from the first column."""
    found, several = [], len(table.header) > 1
    for k, name in enumerate(map(str.lower, table.header)):
        cells = table.sample(k)
        if k in never or not cells:
            continue
        numeric = any(map(is_number, cells[:3])) and (several or "".join(cells).isdigit())
        coded = not numeric and any(map(_COUNT.fullmatch, cells[:3]))
        is_load = re.search("load|demand|factor|[km]w", name)
        named = _NAME.search(name) and not is_load
        if any(map(looks_like_time, cells[:3])) or (named and (numeric or _has_digits(cells))):
            found.append(k)
        elif k == 0 and several and (numeric or coded) and not is_load:
            found += [k] if _numbers_rows(_counts(cells), name) else []
    return found


def index_times(table: Table, levels: int) -> list[int]:
    """The same among the first columns, which were a pandas index. Its plain labels may skip."""
    found = time_columns(table, never=range(levels, len(table.header)))
    return [k for k in found if table.header[k] or not re.fullmatch(r"\d{1,7}", table.rows[0][k])]


def _has_digits(cells: list[str]) -> bool:
    return not any(map(is_number, cells)) and bool(re.search(r"\d", "".join(cells)))


def _numbers_rows(counts: np.ndarray, name: str) -> bool:
    by_one = len(counts) < 2 or np.median(np.diff(counts)) == 1
    return bool(counts[0] > 1e8 or (by_one and (not name or counts[0] <= 1)))


def _counts(cells: list[str]) -> np.ndarray:
    found = {cell: _COUNT.fullmatch(cell) for cell in set(cells)}
    values = {cell: float(m[1].replace(",", ".")) if m else np.nan for cell, m in found.items()}
    return np.array([values[cell] for cell in cells])


class _Column:
    """Numbers that count, or stamps."""

    def __init__(self, table: Table, k: int) -> None:
        self.table, self.name, self.cells = table, table.header[k].lower(), table.column(k)
        self.counts = None if any(map(looks_like_time, table.sample(k))) else _counts(self.cells)
        texts = self.cells if self.counts is None else self._as_stamps(self.counts)
        self.dates: list[str] = []
        self.hours = self.east = np.full(len(self.cells), np.nan)
        if texts:
            known = {text: read_stamp(text) for text in set(texts)}
            dates, hours, east = zip(*map(known.__getitem__, texts))
            self.counts, self.hours, self.east = None, np.array(hours), np.array(east)
            self.dates = list(dates) if any(map(is_date, set(dates))) else []
        if not self.dates:
            self.refuse(np.isnan(self.hours if self.counts is None else self.counts))

    def refuse(self, unread: np.ndarray) -> None:
        for i in np.flatnonzero(unread).tolist():
            advice = "write it as 2031-01-14 10:15, or remove its column and give period_minutes"
            self.table.fail(i, f"the time {self.cells[i][:40]!r} cannot be read; {advice}")

    def _as_stamps(self, counts: np.ndarray) -> list[str]:
        """Times may be saved as 202601141015, as seconds since 1970 or as a spreadsheet's days."""
        self.refuse(np.isnan(counts))
        is_date = re.search("dat[eu]|day|time|stamp|zeit|when", self.name) or counts.min() > 1e7
        if not is_date or counts.min() < 20_000 or counts.max() > 5e18:
            return []
        digits = [f"{count:.0f}" for count in counts]
        compact = r"(19|20)\d\d(0\d|1[012])([012]\d|3[01])(([01]\d|2[0-4])([0-5]\d){0,2})?"
        in_seconds = len(digits[0]) == 10 and np.median(np.abs(np.diff([0, *counts]))) >= 60
        if all(re.fullmatch(compact, each) for each in digits) and not in_seconds:
            return digits
        if counts.max() < 80_000:
            stamps, zone = pd.to_datetime(counts, unit="D", origin="1899-12-30").round("min"), ""
        else:
            per_second = 1000 ** np.floor(np.log10(counts.min() / 1e8) / 3)
            self.refuse((counts / per_second > 5e9) | (per_second < 1))
            stamps, zone = pd.to_datetime(counts / per_second, unit="s").round("s"), "Z"
        return [f"{stamp}{zone}" for stamp in stamps.strftime("%Y-%m-%d %H:%M:%S")]

    @property
    def has_clock(self) -> bool:
        """A spreadsheet's dates all come with midnight."""
        return bool(np.any(self.hours > 0))

    def days(self, order: str, year: int) -> np.ndarray:
        days = np.array([day_number(date, order, year) for date in self.dates])
        if lacks_year(self.dates[0]):  # it may run past New Year
            days += 366 * np.r_[0, np.diff(days) == -365].cumsum()
            days += 365 * np.r_[0, np.diff(days) == -364].cumsum()
        return days

    def instants(self, year: int) -> dict[str, np.ndarray]:
        """In hours, for each order of day, month and year in which all its dates can be read."""
        orders = ("dmy", "ymd") if "." in self.dates[0][:3] else ("ymd", "mdy", "dmy")
        found = {order: 24 * self.days(order, year) + np.nan_to_num(self.hours) for order in orders}
        self.refuse(min(map(np.isnan, found.values()), key=np.sum) | (self.hours > 25))
        return {order: hours for order, hours in found.items() if not np.isnan(hours).any()}


def readings(table: Table, columns: list[int], minutes: float | None, year: int) -> list[Times]:
    """One for each way to read the dates. `year` is for those that have none."""
    every = [_Column(table, k) for k in columns]
    parts = {each.name: each for each in every if each.name in ("year", "month", "day")}
    if {"month", "day"} <= set(parts) and parts["day"].counts is not None:
        cells = (parts[name].cells for name in ("year", "month", "day") if name in parts)
        parts["day"].dates = ["-".join(x.removesuffix(".0") for x in row) for row in zip(*cells)]
    dated = [each for each in every if each.dates]
    rest = [each for each in every if not each.dates and each.name not in ("year", "month")]
    if not dated:
        return [_within_day(rest or every, False, minutes)]

    def rank(each: _Column) -> tuple[bool, ...]:
        return each.has_clock, "utc" not in each.name, not _ENDING.search(each.name)

    main = max(dated, key=rank)
    within = Times(np.zeros(len(table.rows)), ending=bool(_ENDING.search(main.name)))
    if rest and not main.has_clock:
        within = _within_day([each for each in rest if each.name != "day"] or rest, True, minutes)
    if main.name == "day" and main.counts is not None:
        instants = {"ymd": 24 * main.days("ymd", year)}
        main.refuse(np.isnan(instants["ymd"]))
    else:
        instants = main.instants(year)
    found = []
    for order, hours in instants.items():
        east = within.east if np.isnan(main.east).any() else main.east
        for other in dated:  # the same times in UTC give the zone
            if "utc" in other.name and rank(other)[::2] == rank(main)[::2] and main.has_clock:
                offsets = hours - other.instants(year).get(order, np.inf)
                east = offsets if np.abs(offsets).max() <= 14 else east
        precision = "day" if lacks_year(main.dates[0]) else "year"
        zone = " ".join(each.name for each in (main, *rest)).upper()
        found.append(Times(hours + within.hours, precision, within.kind, east, within.ending, zone))
    return found


def _within_day(columns: list[_Column], dated: bool, given: float | None) -> Times:
    if clocks := [each for each in columns if each.counts is None]:
        clock = min(clocks, key=lambda each: bool(_ENDING.search(each.name)))
        east = None if np.isnan(clock.east).any() else clock.east
        return Times(clock.hours, east=east, ending=bool(_ENDING.search(clock.name)))
    named = {each.name: each.counts for each in columns if each.counts is not None}
    units = {name: next((h for x, h in _UNITS.items() if re.search(x, name)), 0) for name in named}
    hour = next((name for name in named if _HOURS.search(name) and not units[name]), None)
    finest = next((name for name in named if 0 < units[name] < 1), None)
    finest = finest or next((name for name in reversed(named) if not units[name]), list(named)[-1])
    counts, unit, table = named[finest], units[finest], columns[0].table
    if hour is not None and finest != hour and np.any(np.diff(named[hour]) == 0):  # an hour's parts
        within = counts * unit if 0 < unit < 0.1 else (counts - counts.min()) / (np.ptp(counts) + 1)
        return Times(_hours_from_zero(named[hour], hour) + within)
    if hour is not None and not (unit and np.ptp(counts)):
        finest, counts, unit = hour, named[hour], 0
    step = np.median(np.abs(np.diff(counts))) if len(counts) > 1 else 1
    if unit:
        return Times((counts - (unit > 0.1 and counts.min() > 0)) * unit, kind="elapsed")
    if np.any(counts % 1 > 0):  # spreadsheets keep times as fractions of a day
        return Times(counts * (24 if finest != hour and step < 0.05 else 1), kind="elapsed")
    if step >= 5 and 100 <= counts.max() <= 2400 and np.all(counts % 100 < 60):  # 1015 for 10:15
        return Times(counts // 100 + counts % 100 / 60, ending=bool(_ENDING.search(finest)))
    if finest == hour and (dated or step > 1):
        return Times(_hours_from_zero(counts, hour), kind="count" if step <= 1 else "elapsed")
    if step > 1 and not given:
        raise InputError(
            f"{table.source}: the column {finest!r} moves by {step:g}, in no known unit; head it "
            "'minute' or 'hour', or give period_minutes"
        )
    if not dated:
        return Times(counts / max(step, 1), kind="count")
    periods = (counts - min(counts.min(), 1)) / max(step, 1)
    minutes = given or _usual_minutes(periods.max() + 1, finest, table.source)
    return Times(periods * minutes / 60, kind="count")


def _hours_from_zero(counts: np.ndarray, name: str) -> np.ndarray:
    ending = _ENDING.search(name) or counts.min() == 1 or counts.max() >= 24
    return counts - 1 if ending and counts.min() > 0 else counts


def _usual_minutes(most: float, name: str, source: str) -> float:
    if "settlement" in name and most <= 50:
        return 30
    for minutes in (60, 30, 15, 10, 5, 1):
        if most < 23 or 23 <= most * minutes / 60 <= 25:
            return minutes
    raise InputError(
        f"{source}: {most:g} periods in a day have no usual length; give period_minutes"
    )


def stated_zone(header: str, local: float) -> float:
    """Hours east of Greenwich at a local time, if the header in capitals names a zone; or NaN."""
    if offset := re.search(r"(?:UTC|GMT) ?([-+]\d\d?)(?::(\d\d))?", header):
        return float(np.copysign(abs(int(offset[1])) + int(offset[2] or 0) / 60, float(offset[1])))
    for word in re.findall("UTC|[A-Z]{3,4}", header.replace("UTC", " UTC ")):
        if word in _LOCAL_ZONES:
            at = pd.Timestamp(local * 3600, unit="s")
            there = at.tz_localize(_LOCAL_ZONES[word], ambiguous=True, nonexistent="shift_forward")
            return there.utcoffset().total_seconds() / 3600
        if word in ZONES and re.search(rf"(?<![A-Z]){word}(?![A-Z])|UTC", header):
            return ZONES[word]
    return np.nan
