"""MW by period for single buses or generators, from a DataFrame or a file."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bilevel.errors import InputError
from bilevel.readers.series.columns import time_columns
from bilevel.readers.series.periods import Dates, Timing, periods_of
from bilevel.readers.series.table import Table, index_columns, plain

SeriesLike: TypeAlias = pd.DataFrame | Mapping | str | os.PathLike[str] | None
Names = tuple[tuple[int, str], ...]  # the case's, by bus number or by row

IDLE_DRAW = 0.05  # of its largest output: the most that a plant at rest is taken to consume
_NUMBERED = re.compile(r"(?:bus|gen|generator|unit|row)?[ _]?([0-9]{1,15})(?:\.0)?")
_UNIT = re.compile(r"(.+?)[ _]*[ _(\[](mw|share)[)\]]?", re.IGNORECASE)


class Series(NamedTuple):
    source: str
    mw: dict[Any, np.ndarray]  # by bus number or generator row; draws go by (number, kind)
    timing: Timing
    notes: tuple[str, ...]
    lengths: tuple[int, ...] = ()  # of the schedules that were repeated to make it
    units: Mapping[int, str] = {}  # "mw" or "share", by the number of each column that says so

    @property
    def periods(self) -> int:
        return len(next(iter(self.mw.values())))


def read_series(
    given: SeriesLike | Table, what: str, names: Names, minutes: float | None, dates: Dates | None
) -> Series:
    """The series that the keyword `what` gives: loads, draws or availability."""
    noun, index = "row" if what == "availability" else "bus", []
    if isinstance(given, Table):
        table = given
    elif isinstance(given, pd.DataFrame | Mapping):
        index = index_columns(given.index) if isinstance(given, pd.DataFrame) else []
        columns = [(name, np.ravel(values).tolist()) for name, values in given.items()]
        table = Table.of(what, index + columns)
    else:
        raise InputError(
            f"{what} must be a DataFrame or a file's path, with a column for each {noun}"
        )
    numbers = _numbers(table, len(index), names, noun)
    times = time_columns(table, numbers).taken
    others = sorted(set(range(len(index), len(table.header))) - times - numbers.keys())
    if strays := ", ".join(repr(table.header[k]) for k in others if any(table.column(k))):
        known = ", ".join([repr(name) for _, name in names if name][:20])
        raise InputError(
            f"{table.source}, column {strays}: head each column with its own {noun} number"
            + (f" or with a name of the case's ({known})" if known else "")
            + ", or remove it"
        )
    if not numbers:
        raise InputError(f"{table.source}: has no column of MW; head one with a {noun} number")
    table, timing = periods_of(table, list(numbers), list(numbers), minutes, dates)
    mw = {}
    for k, number in numbers.items():
        own = replace(table, source=f"{table.source}, {noun} {number}")
        mw[number] = own.numbers(k, large=True)
        if noun == "row" and -IDLE_DRAW * mw[number].max() <= mw[number].min() < 0:
            table = table.noting(f"row {number}'s small negative readings were taken for zero")
            mw[number] = mw[number].clip(0)
        for i, (cell, value) in enumerate(zip(own.column(k), mw[number])):
            if cell.endswith("%") or (noun == "row" and value < 0):
                own.fail(i, f"give MW{' of zero or more' if value < 0 else ''}, not {cell!r}")
    units = {number: _split(table.header[k], names)[1] for k, number in numbers.items()}
    if what == "draws" and "share" in units.values():
        raise InputError(f"{table.source}: a draw is no share of anything; give MW")
    return Series(table.source, mw, timing, table.notes, units=units)


def _split(head: str, names: Names) -> tuple[str, str]:
    """A heading without its unit, and that unit, if it has one that is no part of a name."""
    found = _UNIT.fullmatch(head)
    if not found or any(plain(head) == plain(name) for _, name in names):
        return head, ""
    return found[1], found[2].lower()


def _numbers(table: Table, first: int, names: Names, noun: str) -> dict[int, int]:
    """By column: the bus or the row that heads it."""
    by_name: dict[str, set[int]] = {}
    for number, name in names:
        by_name.setdefault(plain(name), set()).add(number)
    known, found = dict(names), {}  # type: ignore[var-annotated]
    for k in range(first, len(table.header)):
        head, _ = _split(table.header[k], names)
        meant = set(by_name.get(plain(head), ())) if head else set()
        numbered = _NUMBERED.fullmatch(plain(head))
        if numbered and (not meant or int(numbered[1]) in known):
            meant = {int(numbered[1])} | (meant if not head.isdigit() else set())
        if len(meant) > 1 or meant & found.keys():
            raise InputError(
                f"{table.source}, column {head!r}: may be {noun} "
                f"{' or '.join(map(str, sorted(meant)))}; head each column with its own "
                f"{noun} number"
            )
        found |= dict.fromkeys(meant, k)
    return {k: number for number, k in found.items()}
