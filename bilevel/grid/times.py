"""Check that a profile's time columns advance by one hour a row."""

import re
import warnings

import numpy as np
import pandas as pd

from bilevel.errors import InputError

_DATE = re.compile(r"[0-9]{1,4}[-/. ]+(?:[0-9]{1,2}|[A-Za-z]{3,9})[-/., ]+[0-9]{2,4}")
_NAMED_DATE = re.compile(r"[A-Za-z]{3,9}\.? [0-9]{1,2},? [0-9]{4}")
_CLOCK = re.compile(
    r"([0-9]{1,4})(?::([0-9]{2})(?::([0-9]{2})(?:\.0+)?)?|(?= ?[ap]m)| ?h\b) ?([ap]m)?"
    r"(?: ?[-–] ?[0-9: apm]+)?",
    re.IGNORECASE,
)


def _is_date(cell: str) -> bool:
    return bool(_DATE.match(cell) or _NAMED_DATE.match(cell))


def is_time(cell: str) -> bool:
    return len(cell) < 60 and (_is_date(cell) or bool(_CLOCK.fullmatch(cell)))


def check_hourly(columns: list[list[str]], places: list[str]) -> None:
    """A date and a time of day may be in columns of their own."""
    if not columns or len(places) < 2:
        return
    dates = [column for column in columns if _is_date(column[0])]
    hours = [_hours(column, places) for column in columns if not _is_date(column[0])]
    if dates:
        readings = [_stamps(dates[0], day_first) for day_first in (False, True)]
        readings += [reading + each for reading in readings for each in hours]
        steps = [np.diff(reading) for reading in readings]
    else:
        # Hours of the day start again at midnight. Other columns may be row counters, so the
        # finest-looking one decides: a clock, or else the last.
        clocks = [_hours(column, places) for column in columns if is_time(column[0])]
        counted = (clocks or hours)[-1]
        step = np.diff(counted)
        steps = [np.where((step == -23) & (counted[1:] <= 1), 1, step)]
        if not clocks and not all(cell.isdigit() for cell in columns[-1]):
            steps.append(24 * step)  # spreadsheets keep times as fractions of a day
    wrong = [~(np.abs(step - 1) < 5e-3) for step in steps]
    best = int(np.argmin([each.sum() for each in wrong]))
    if wrong[best].any():
        row = int(wrong[best].argmax())
        step = steps[best][row]
        cause = "this time cannot be read" if np.isnan(step) else f"the time moves by {step:.4g} h"
        raise InputError(
            f"{places[row + 1]}: {cause}, and markets clear hourly; give one row for each hour, "
            "in order"
        )


def _hours(cells: list[str], places: list[str]) -> np.ndarray:
    hours = []
    for cell, place in zip(cells, places):
        if clock := _CLOCK.fullmatch(cell):
            hour, minute, second = (int(part or 0) for part in clock.groups()[:3])
            if clock[4]:
                hour = hour % 12 + 12 * (clock[4].lower() == "pm")
            hours.append(hour + minute / 60 + second / 3600)
        else:
            try:
                hours.append(float(cell.lstrip("'").replace(",", ".")))
            except ValueError:
                raise InputError(f"{place}: {cell[:30]!r} is not a time; mend the row") from None
    return np.array(hours)


def _stamps(cells: list[str], day_first: bool) -> np.ndarray:
    """Hours since 1970; NaN where a cell does not read."""
    midnight = np.array([" 24:00" in cell for cell in cells])
    cells = [cell[:60].replace(" 24:00", " 00:00") for cell in cells]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stamps = pd.to_datetime(
            cells, format="mixed", dayfirst=day_first, utc=True, errors="coerce"
        )
    since = stamps - pd.Timestamp(0, tz="UTC")
    return (since / pd.Timedelta(hours=1)).to_numpy() + 24 * midnight
