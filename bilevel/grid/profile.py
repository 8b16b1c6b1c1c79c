"""Hourly load factors, from a sequence, a Series or a CSV file."""

import os
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from numbers import Real
from pathlib import Path

import numpy as np
import pandas as pd

from bilevel.errors import InputError, positive
from bilevel.grid.spreadsheet import MAX_HOURS, read_factors

# IEEE RTS-96, winter weekday.
WINTER_WEEKDAY = (
    0.67, 0.63, 0.60, 0.59, 0.59, 0.60, 0.74, 0.86, 0.95, 0.96, 0.96, 0.95,
    0.95, 0.95, 0.93, 0.94, 0.99, 1.00, 1.00, 0.96, 0.91, 0.83, 0.73, 0.63,
)  # fmt: skip
MAX_FACTOR = 10.0

ProfileLike = str | os.PathLike[str] | Iterable[float] | None


def load_profile(profile: ProfileLike = None, lowest: float | None = None) -> tuple[float, ...]:
    """The factors that scale every bus's load, one for each hour."""
    factors = _read(profile)
    return factors if lowest is None else compressed(factors, lowest)


def compressed(factors: Sequence[float], lowest: float) -> tuple[float, ...]:
    """The same shape, between `lowest` and the same highest factor."""
    lowest, low, high = positive("lowest", lowest, or_zero=True), min(factors), max(factors)
    if lowest > high:
        raise InputError(f"lowest is {lowest:g}; give at most the highest load factor, {high:g}")
    if low == high > lowest:
        raise InputError(f"every load factor is {high:g}, so none can be {lowest:g}; drop lowest")
    return tuple(np.interp(factors, [low, high], [lowest, high]).round(12).tolist())


def _read(profile: ProfileLike) -> tuple[float, ...]:
    if profile is None:
        return WINTER_WEEKDAY
    if isinstance(profile, str | os.PathLike):
        return _checked(str(profile), read_factors(Path(profile)))
    if isinstance(profile, Mapping | set | bytes | pd.DataFrame) or not np.iterable(profile):
        raise InputError(
            "a profile is a CSV file's path, or one sequence or Series of load factors"
        )
    index = profile.index if isinstance(profile, pd.Series) else None
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex):
        times = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
        for step in (times[1:] - times[:-1]).unique():
            if step != pd.Timedelta(hours=1):
                raise InputError(
                    f"the profile's index has a step of {step}, and markets clear hourly; "
                    'use profile.resample("h").mean()'
                )
    values = enumerate(islice(profile, MAX_HOURS + 1), 1)
    return _checked("the profile", [(f"the profile, hour {t}", value) for t, value in values])


def _checked(source: str, placed: list[tuple[str, float]]) -> tuple[float, ...]:
    if not 0 < len(placed) <= MAX_HOURS:
        raise InputError(f"{source}: needs from 1 up to the limit of {MAX_HOURS:,} hours")
    for place, value in placed:
        if not isinstance(value, Real) or isinstance(value, bool) or not float(value) >= 0:
            raise InputError(f"{place}: {value!r} is no load factor; give a number, zero or more")
        if float(value) > MAX_FACTOR:
            raise InputError(
                f"{place}: {value:g} is over the limit of {MAX_FACTOR:g} for a load factor; "
                "divide MW by the case's load, or write percentages with a % sign"
            )
    return tuple(float(value) for _, value in placed)
