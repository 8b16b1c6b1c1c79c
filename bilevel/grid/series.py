"""MW by period for single buses or generators, from a DataFrame or a file."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bilevel.errors import InputError
from bilevel.grid.profile import minutes_of
from bilevel.grid.spreadsheet import numbers, read_table
from bilevel.grid.times import period_minutes, time_columns

SeriesLike: TypeAlias = pd.DataFrame | Mapping | str | os.PathLike[str] | None


class Series(NamedTuple):
    source: str
    mw: dict[int, list[float]]  # by bus number or generator row
    minutes: float | None

    @property
    def periods(self) -> int:
        return len(next(iter(self.mw.values())))


def read_series(given: SeriesLike, what: str, noun: str, minutes: float | None) -> Series:
    """`what` is the keyword, and `noun` what its columns are numbered by."""
    if isinstance(given, str | os.PathLike):
        source, table = str(given), read_table(Path(given), headed=True)
        times, mark = time_columns(table), table.attrs.get("delimiter", "")
        step = period_minutes(table.iloc[:, times], source, minutes)
        columns = [
            (table.columns[k], numbers(table.iloc[:, k], source, mark))
            for k in range(table.shape[1])
            if k not in times
        ]
    elif isinstance(given, pd.DataFrame | Mapping):
        source, step = (
            what,
            minutes_of(given.index, what) if isinstance(given, pd.DataFrame) else None,
        )
        columns = [
            (name, pd.to_numeric(pd.Series(np.ravel(values)), errors="coerce"))
            for name, values in given.items()
        ]
    else:
        raise InputError(
            f"{what} must be a DataFrame or a file's path, with a column for each {noun}"
        )
    mw: dict[int, list[float]] = {}
    for name, values in columns:
        match = re.fullmatch(r"(?:bus|gen|generator|row)?[ _]?([0-9]+)(?:\.0)?", str(name).lower())
        if not match or int(match[1]) in mw:
            raise InputError(
                f"{source}, column {name!r}: head each column with its own {noun} number"
            )
        for t in np.flatnonzero(~(np.abs(values.to_numpy(float, na_value=np.nan)) < 1e15)):
            raise InputError(
                f"{source}, {noun} {match[1]}, period {t + 1}: the value is missing; give MW"
            )
        mw[int(match[1])] = values.astype(float).tolist()
    if len({len(values) for values in mw.values()}) != 1:
        raise InputError(f"{source}: needs a column for each {noun}, and all of one length")
    return Series(source, mw, step)
