"""Find a table's time columns, and the length of period that they give."""

import re
import warnings

import numpy as np
import pandas as pd

from bilevel.errors import InputError

_DATE = re.compile(
    r"\d{1,4}[-/. ]+(\d{1,2}|[a-z]{3,9})[-/., ]+\d{2,4}|[a-z]{3,9}\.? \d{1,2},? \d{4}", re.I
)
_CLOCK = re.compile(
    r"(\d{1,4})(?::(\d\d)(?::(\d\d)(?:\.\d+)?)?|(?= ?[ap]\.?m)| ?h\b) ?([ap])?\.?m?\.?( ?[-–].*| "
    r"[A-Z]{2,5})?",
    re.I,
)
_NAME = re.compile(
    r"^(h|t|he|hr)$|hour|time|date|period|interval|step|^min|^sec|^(year|month|day)$|stunde|zeit|heure|hora"
)
_UNITS = {"min": 1 / 60, "sec": 1 / 3600, "day": 24, "half": 0.5, "quarter": 0.25}
_CLOCK_CHANGES = ("Europe/London", "America/New_York", "Australia/Sydney", "Pacific/Auckland")


def is_time(cell: str) -> bool:
    return len(cell) < 80 and bool(_DATE.match(cell) or _CLOCK.fullmatch(cell))


def time_columns(table: pd.DataFrame) -> list[int]:
    """Stamps, and numbers that are named as times or that count the rows in the first column."""
    found = []
    for k, name in enumerate(table.columns.str.lower()):
        cells, named = (
            table.iloc[:, k],
            _NAME.search(name) and not re.search("load|demand|factor|mw", name),
        )
        counts = pd.to_numeric(cells.str.replace(",", "."), errors="coerce")
        leading = (
            k == 0
            and table.shape[1] > 1
            and not name.isdigit()
            and (not name or counts.diff().median() == 1)
        )
        numeric = counts.notna().any() and (table.shape[1] > 1 or cells.str.isdigit().all())
        found += (
            [k] if cells.iloc[:3].map(is_time).any() or (numeric and (named or leading)) else []
        )
    return found


def period_minutes(times: pd.DataFrame, source: str, given: float | None) -> float | None:
    """None if the columns only count. A gap or a repeated time is refused with its line."""
    if times.shape[1] == 0 or len(times) < 2:
        return None
    columns = {
        f"{name.lower()} {k}": times.iloc[:, k].astype(str) for k, name in enumerate(times.columns)
    }
    parts = [
        columns.pop(n)
        for part in ("year", "month", "day")
        for n in list(columns)
        if n.split()[0] == part and "year" in times.columns.str.lower()
    ]
    columns |= {"date": parts[0].str.cat(parts[1:], sep="-")} if parts else {}
    dates = {n: c for n, c in columns.items() if c.iloc[:3].str.match(_DATE).any()}
    rest = {n: c for n, c in columns.items() if n not in dates}
    name = max(dates, key=lambda n: (dates[n].nunique() > len(times) / 2, "utc" in n), default=None)
    hours, stated = np.zeros(len(times)), True
    if rest and (
        name is None
        or not dates[name].iloc[:3].str.contains(r"(?i)\d:(?!00:00$)\d|[ap]\.?m\b|\dT\d").any()
    ):
        finest = max(reversed(rest), key=lambda n: is_time(rest[n].iloc[0]))
        hours, stated = _within_day(finest, rest[finest], name is not None, given, source)
        minutes = [c for n, c in rest.items() if n.startswith("min") and n != finest]
        if finest.startswith("min") and (
            whole := [c for n, c in rest.items() if n.startswith(("hour", "hr"))]
        ):
            hours = hours + pd.to_numeric(whole[0], errors="coerce").to_numpy()
        hours = hours + sum(pd.to_numeric(c, errors="coerce").to_numpy() / 60 for c in minutes)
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
        cause = (
            "cannot be read"
            if np.isnan(step)
            else "is repeated"
            if step == 0
            else f"moves by {step:.4g} h"
        )
        raise InputError(
            f"{source}, line {times.index[row + 1]}: the time {cause}; give one row for each "
            "period, in order and without gaps"
        )
    return round(60 * length, 1) if stated or name or length != 1 else None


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
    if cells.iloc[:3].map(is_time).any():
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
    whole_day = [m for m in (60, 30, 15, 10, 5) if 23 <= most * m / 60 <= 25]
    usual = (
        30
        if "settlement" in name and most <= 50
        else whole_day[0]
        if whole_day
        else 60 * (most < 23)
    )
    if not (minutes := given or usual):
        raise InputError(
            f"{source}: {most:g} periods in a day have no usual length; give period_minutes"
        )
    return (counts - 1) * minutes / 60, False


def _stamps(cells: pd.Series, day_first: bool) -> pd.Series:
    """Of an interval, its start. Zones' names are dropped, since the clock changes are known."""
    cells = cells.str[:80].str.replace(
        r" [-–] .*|(?<=\d)Z$| \(?(?![AP]M\b)[A-Z]{2,5}\)?$", "", regex=True
    )
    cells = cells.str.replace(r"(?i)([ap])\.m\.", r"\1m", regex=True)
    with warnings.catch_warnings(action="ignore"):
        at = pd.to_datetime(
            cells.str.replace(r"(?<=[ T])24:00", "00:00", regex=True),
            format="mixed",
            dayfirst=day_first,
            utc=True,
            errors="coerce",
        )
    return at.dt.tz_localize(None) + pd.Timedelta(days=1) * cells.str.contains(r"[ T]24:00").astype(
        int
    )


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
        if (
            real
            and day not in changed
            and (since[row] % 24 <= 3 or (counted and stamps.iloc[row + 1] > day))
        ):
            steps[row] = length
            changed.add(day)
    return steps
