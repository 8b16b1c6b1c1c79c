"""Find a table's time columns, and the length of period that they give."""

import re
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

from bilevel.errors import InputError

_DATE = re.compile(
    r"""\d{1,4} [-/.\ ]+ (\d{1,2}|[a-z]{3,9}) [-/.,\ ]+ \d{2,4}
    | \d{4} [-/] \d{1,2} [-/] \d
    | [a-z]{3,9} \.? \s \d{1,2} ,? \s \d{4}""",
    re.I | re.X,
)
_CLOCK = re.compile(
    r"(\d{1,4})(?::(\d\d)(?::(\d\d)(?:\.\d+)?)?|(?= ?[ap]\.?m)| ?h\b)"  # hour, minute, second
    r" ?([ap])?\.?m?\.?( ?[-–].*| [A-Z]{2,5})?",  # a.m. or p.m., then an interval's end or a zone
    re.I,
)
_NAME = re.compile(
    r"^(h|t|he|hr|year|month|day)$|^min|^sec|hour|time|date|period|interval|step"
    r"|stunde|zeit|heure|hora"
)
_HAS_CLOCK = re.compile(r"\d:(?!00:00$)\d|[ap]\.?m\b|\dT\d", re.I)
_UNITS = {"min": 1 / 60, "sec": 1 / 3600, "day": 24, "half": 0.5, "quarter": 0.25}
_CLOCK_CHANGES = ("Europe/London", "America/New_York", "Australia/Sydney", "Pacific/Auckland")


def is_time(cell: str) -> bool:
    return len(cell) < 80 and bool(_DATE.match(cell) or _CLOCK.fullmatch(cell))


def time_columns(table: pd.DataFrame) -> list[int]:
    """Stamps, and numbers that are named as times or that count the rows in the first column."""
    found, several = [], table.shape[1] > 1
    for k, name in enumerate(table.columns.str.lower()):
        cells = table.iloc[:, k]
        named = _NAME.search(name) and not re.search("load|demand|factor|mw", name)
        counts = pd.to_numeric(cells.str.replace(",", "."), errors="coerce")
        index = not name or (not name.isdigit() and counts.diff().median() == 1)
        numeric = counts.notna().any() and (several or cells.str.isdigit().all())
        if _mostly(cells, is_time) or (numeric and (named or (index and several and k == 0))):
            found.append(k)
    return found


def _mostly(cells: pd.Series, test: Callable[[str], object]) -> bool:
    """The first few cells tell a column's kind. A bad one further down is reported by its line."""
    return any(map(test, cells.iloc[:3]))


def period_minutes(times: pd.DataFrame, source: str, given: float | None) -> float | None:
    """None if the columns only count. A gap or a repeated time is refused with its line."""
    if times.shape[1] == 0 or len(times) < 2:
        return None
    names = times.columns.str.lower()
    columns = {f"{name} {k}": times.iloc[:, k].astype(str) for k, name in enumerate(names)}
    columns |= {n: _as_dates(c) for n, c in columns.items() if re.search("dat[eu]|day|time", n)}
    if "year" in names:
        order = [n for part in ("year", "month", "day") for n in columns if n.split()[0] == part]
        year, *others = map(columns.pop, order)
        columns["date"] = year.str.cat(others, sep="-") if others else year
    dates = {n: c for n, c in columns.items() if _mostly(c, _DATE.match)}
    rest = {n: c for n, c in columns.items() if n not in dates}
    name = max(dates, key=lambda n: (dates[n].nunique() > len(times) / 2, "utc" in n), default=None)
    hours, stated = np.zeros(len(times)), True
    if rest and not (name and _mostly(dates[name], _HAS_CLOCK.search)):
        finest = max(reversed(rest), key=lambda n: is_time(rest[n].iloc[0]))
        hours, stated = _within_day(finest, rest.pop(finest), name is not None, given, source)
        for n, cells in rest.items():  # hours and minutes may have a column each
            if n.startswith(("hour", "hr") if finest.startswith("min") else "min"):
                counts = pd.to_numeric(cells, errors="coerce").to_numpy()
                hours = hours + counts / (60 if n.startswith("min") else 1)
    if name is None:
        step = np.diff(hours)
        readings = [np.where((step < 0) & (hours[1:] <= 1) & (hours[:-1] <= 24), step + 24, step)]
    else:
        fixed = "utc" in name or dates[name].str.contains(r"Z$|UTC|:\d\d ?[-+]\d\d:?\d\d$").any()
        readings = [
            _steps(_stamps(dates[name], first), hours, fixed, not stated) for first in (False, True)
        ]
    wrong, length, steps = min(map(_irregular, readings), key=lambda each: (len(each[0]), each[1]))
    for row in wrong[:1]:
        step = steps[row]
        cause = "is repeated" if step == 0 else f"moves by {step:.4g} h"
        cause = "cannot be read" if np.isnan(step) else cause
        raise InputError(
            f"{source}, line {times.index[row + 1]}: the time {cause}; give one row for each "
            "period, in order and without gaps"
        )
    return round(60 * length, 1) if stated or name or length != 1 else None


def _as_dates(cells: pd.Series) -> pd.Series:
    """A date may be saved as 20260114, or as a spreadsheet's count of days."""
    if cells.str.fullmatch(r"(19|20)\d{6}").all():
        return cells.str.replace(r"(....)(..)(..)", r"\1-\2-\3", regex=True)
    days = pd.to_numeric(cells.str.replace(",", "."), errors="coerce")
    if not days.between(20_000, 80_000).all():
        return cells
    return pd.to_datetime(days, unit="D", origin="1899-12-30").dt.round("min").astype(str)


def _irregular(steps: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    length = _usual(steps)
    return np.flatnonzero(~(np.abs(steps - length) < 0.005)), length, steps


def _usual(steps: np.ndarray) -> float:
    usual = pd.Series(steps[steps > 1e-3]).round(3).mode()
    return float(np.mean(steps[np.abs(steps - usual[0]) < 0.005])) if len(usual) else 1.0


def _within_day(
    name: str, cells: pd.Series, dated: bool, given: float | None, source: str
) -> tuple[np.ndarray, bool]:
    """Hours since midnight, and whether the column states them or only counts."""
    if _mostly(cells, is_time):
        clock = cells.str.extract(f"^{_CLOCK.pattern}$", flags=re.I)
        hour, minute, second = (clock[k].astype(float) for k in range(3))
        hour = hour.mask(clock[3].notna(), hour % 12 + 12 * clock[3].isin(["p", "P"]))
        return (hour + minute.fillna(0) / 60 + second.fillna(0) / 3600).to_numpy(), True
    counts = pd.to_numeric(cells.str.lstrip("'").str.replace(",", "."), errors="coerce").to_numpy()
    if unit := next((hours for word, hours in _UNITS.items() if word in name), None):
        return counts * unit, True
    if np.any(counts % 1 > 0):  # spreadsheets keep times as fractions of a day
        return counts * (24 if "hour" not in name and _usual(np.diff(counts)) < 0.05 else 1), True
    if not dated or "hour" in name:
        return counts, False
    most = np.nanmax(counts)
    lengths = [30] * int("settlement" in name and most <= 50)
    lengths += [m for m in (60, 30, 15, 10, 5) if 23 <= most * m / 60 <= 25] + [60] * int(most < 23)
    if not (minutes := given or next(iter(lengths), None)):
        raise InputError(
            f"{source}: {most:g} periods in a day have no usual length; give period_minutes"
        )
    return (counts - 1) * minutes / 60, False


def _stamps(cells: pd.Series, day_first: bool) -> pd.Series:
    """Of an interval, its start. Zones' names are dropped, since the clock changes are known."""
    tail = r" [-–] .*|(?<=\d)Z$| \(?(?![AP]M\b)[A-Z]{2,5}\)?$"
    cells = cells.str[:80].str.replace(tail, "", regex=True)
    cells = cells.str.replace(r"(?i)([ap])\.m\.", r"\1m", regex=True)
    plain = cells.str.replace(r"(?<=[ T])24:00", "00:00", regex=True)
    with warnings.catch_warnings(action="ignore"):
        at = pd.to_datetime(plain, format="mixed", dayfirst=day_first, utc=True, errors="coerce")
    return at.dt.tz_localize(None) + pd.to_timedelta((plain != cells).astype(int), unit="D")


def _steps(stamps: pd.Series, hours: np.ndarray, fixed: bool, counted: bool) -> np.ndarray:
    """In hours. A local clock may jump once, by an hour, on a night when clocks really change."""
    since = ((stamps - pd.Timestamp(0)) / pd.Timedelta(hours=1)).to_numpy() + hours
    steps, changed = np.diff(since), set()
    length = _usual(steps)
    for row in np.flatnonzero(np.abs(np.abs(steps - length) - 1) < 0.005)[: 0 if fixed else 50]:
        day, jump = stamps.iloc[row].normalize(), round(steps[row] - length)
        offsets = [
            [(day + pd.Timedelta(hours=h)).tz_localize(zone).utcoffset() for h in (0, 12)]
            for zone in _CLOCK_CHANGES
        ]
        real = any(after - before == pd.Timedelta(hours=jump) for before, after in offsets)
        at_night = since[row] % 24 <= 3 or (counted and stamps.iloc[row + 1] > day)
        if real and at_night and day not in changed:
            steps[row] = length
            changed.add(day)
    return steps
