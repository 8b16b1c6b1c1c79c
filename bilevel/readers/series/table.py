"""A user's series as a table of text, and the numbers in it."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from bilevel.errors import InputError

MAX_PERIODS = 20_000
_NUMBER = re.compile(r"'?[-+]?(?=[.,]?[0-9])[0-9.,]{1,40}(?:[eE][-+]?[0-9]{1,3})? ?%?")
_SPACED = re.compile(r"-?\d{1,3}( \d{3})+([.,]\d+)?")  # 12 345,6
# With a point for decimals and commas between thousands, and the other way round.
_SPELLINGS = [
    (
        re.compile(rf"[-+]?([1-9]\d{{0,2}}([{group} ]\d{{3}})+|\d*)(\{point}\d*)?([eE][-+]?\d+)?"),
        str.maketrans(point, ".", f"{group} "),
    )
    for point, group in (".,", ",.")
]


def refuse_periods(source: str, count: int, about: str = "") -> None:
    """Refuse a series with no period, or with too many."""
    if not 0 < count <= MAX_PERIODS:
        raise InputError(
            f"{source}: has {about}{count:,} periods, and needs from 1 up to the limit of "
            f"{MAX_PERIODS:,}; choose some days with dates, or --dates"
        )


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _SPACED.fullmatch(cell))


def plain(name: object) -> str:
    return " ".join(str(name).lower().split())


@dataclass(frozen=True)
class Table:
    source: str
    header: list[str]  # empty names if the file has none
    rows: list[list[str]]
    lines: list[int]  # where each row came from
    noun: str = "line"  # what those numbers count
    delimiter: str = ""
    empty_lines: frozenset[int] = frozenset()  # between the header and the last row
    notes: tuple[str, ...] = ()  # on what was left out or rearranged

    @classmethod
    def of(cls, source: str, columns: Iterable[tuple[Any, Iterable]]) -> "Table":
        """The table of named columns in memory."""
        names, cells = [], []
        for name, values in columns:
            names.append(str(name))
            cells.append(["" if pd.isna(x) is True else str(x) for x in values])
        if len(set(map(len, cells))) != 1:
            raise InputError(f"{source}: needs one or more columns, and all of one length")
        rows = list(map(list, zip(*cells)))
        return cls(source, names, rows, list(range(1, len(rows) + 1)), "period")

    def column(self, k: int) -> list[str]:
        return [row[k] for row in self.rows]

    def sample(self, k: int) -> list[str]:
        """Enough cells to tell a column's kind. A bad one further down is reported by its line."""
        return [row[k] for row in self.rows[:24] if row[k]]

    def take(self, positions: Iterable[int]) -> "Table":
        kept = list(positions)
        return replace(self, rows=[self.rows[i] for i in kept], lines=[self.lines[i] for i in kept])

    def noting(self, note: str) -> "Table":
        return replace(self, notes=(*self.notes, note))

    def fail(self, position: int, cause: str) -> NoReturn:
        raise InputError(f"{self.source}, {self.noun} {self.lines[position]}: {cause}")

    def numbers(self, k: int, large: bool = False) -> np.ndarray:
        """A column's values. `large` says that they may well have a mark between thousands."""
        cells = self.column(k)
        bare = [cell.strip("' %") for cell in cells]
        readings = [np.array([_read(cell, *each) for cell in bare]) for each in _SPELLINGS]
        values, grouped = sorted(readings, key=lambda x: (np.isnan(x).sum(), np.nansum(np.abs(x))))
        for i in np.flatnonzero(~(np.abs(values) < 1e15)).tolist():
            what = f"{cells[i][:30]!r} is not a number" if cells[i] else "the value is missing"
            self.fail(i, f"{what}; give a number there")
        differ = values != grouped
        if np.isnan(grouped).any() or not differ.any():
            return values
        if self.delimiter == "," and "," in "".join(bare) and (large or values.max() > 10):
            return grouped
        if self.delimiter in (";", "\t") and (values[~differ] >= 100).any():
            i = int(differ.argmax())
            self.fail(
                i, f"{cells[i]!r} may have decimals or thousands; save it without thousands' marks"
            )
        return values


def _read(cell: str, valid: re.Pattern, plain: dict) -> float:
    """A cell's number in one spelling, or NaN."""
    return float(cell.translate(plain)) if valid.fullmatch(cell) and is_number(cell) else np.nan


def index_columns(index: pd.Index) -> list[tuple[Any, Iterable]]:
    """A pandas index's levels as named columns, without unnamed row numbers."""
    if isinstance(index, pd.TimedeltaIndex):
        return [("seconds", index.total_seconds())]
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    levels = map(index.get_level_values, range(index.nlevels))
    return [(x.name or "", x) for x in levels if x.name or x.dtype != int or x.max() > 1e7]
