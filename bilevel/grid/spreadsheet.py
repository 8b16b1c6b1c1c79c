"""Find the column of load factors in a CSV file as spreadsheets save it. Never guess."""

import csv
import re
import unicodedata
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

from bilevel.errors import InputError
from bilevel.grid.text import read_text
from bilevel.grid.times import check_hourly, is_time

MAX_MEGABYTES = 4
MAX_COLUMNS = 200
MAX_HOURS = 20_000

_NUMBER = re.compile(r"'?([-+]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][-+]?[0-9]{1,3})?) ?(%?)")
_MISSING = re.compile(r"n/?a|nan|null|none|[-+]?inf|[-–—?]+|#[a-z/0]+[!?]?", re.IGNORECASE)
_TIME_NAME = re.compile(r"^[ht]$|hour|^hr|time|date|period|step|^min|^sec|stunde|zeit|heure|hora")
_LOAD_NAME = re.compile(r"load|factor|demand|profile")
_NOT_HOURS = re.compile(
    r"(?<![a-z])(min(ute)?s?|sec(ond)?s?|days?|weeks?|months?|quarters?|half)\b"
)
_POWER_UNIT = re.compile(r"(?<![a-z])[kmg](wh?|va)\b")


class Line(NamedTuple):
    number: int
    cells: list[str]


def read_factors(path: Path) -> list[tuple[str, float]]:
    """Each factor, with the place that it came from."""
    header, lines = _table(path, read_text(path, MAX_MEGABYTES))
    width = max(len(line.cells) for line in lines)
    _refuse_over_limit(path, width)
    if len(lines) == 1 and width > 2 and all(map(_number, lines[0].cells)):
        header, width = header[:0], 1  # one row of factors
        lines = [Line(lines[0].number, [cell]) for cell in lines[0].cells]
    if width > MAX_COLUMNS:
        raise InputError(f"{path}: over the limit of {MAX_COLUMNS} columns; keep time and load")
    if len(header) > 1 and width > len(header):
        wide = next(line for line in lines if len(line.cells) > len(header))
        raise InputError(
            f"{path}, line {wide.number}: has more cells than the header; name every column, "
            "and separate with semicolons if numbers have decimal commas"
        )
    names = [name.lower() for name in header] + [""] * width
    places = [f"{path}, line {line.number}" for line in lines]
    columns = [[(*line.cells, "")[min(k, len(line.cells))] for line in lines] for k in range(width)]

    filled = [k for k in range(width) if any(columns[k])]
    times = [k for k in filled if _holds_time(names[k], columns[k], k == filled[0], len(filled))]
    numeric = [k for k in filled if k not in times and any(map(_number, columns[k]))]
    named = [k for k in numeric if _LOAD_NAME.search(names[k])]
    if len(chosen := named or numeric) != 1:
        found = ", ".join(repr(names[k]) if names[k] else f"column {k + 1}" for k in chosen)
        cause = f"{found} could each be the load factor" if chosen else "no column holds factors"
        raise InputError(
            f"{places[0]}: {cause}; head one column 'load factor', and the time column 'hour'"
        )
    load = chosen[0]
    if _POWER_UNIT.search(names[load]):
        raise InputError(f"{path}: {names[load]!r} is a power; divide it by the case's load")
    for k in times:
        if _NOT_HOURS.search(names[k]) and _number(columns[k][0]) and len(times) == 1:
            raise InputError(f"{path}: {names[k]!r} does not count hours; give one row per hour")
    check_hourly([columns[k] for k in times], places)
    return list(zip(places, _factors(columns[load], names[load], places)))


def _refuse_over_limit(path: Path, count: int) -> None:
    """Before the cells are read. Titles get some room; the exact count is checked later."""
    if count > MAX_HOURS + 100:
        raise InputError(f"{path}: over the limit of {MAX_HOURS:,} hours; split the profile")


def _number(cell: str) -> re.Match | None:
    return _NUMBER.fullmatch(cell) if len(cell) < 50 else None


def _holds_time(name: str, cells: list[str], first: bool, columns: int) -> bool:
    if is_time(cells[0]):
        return True
    if not _number(cells[0]) or _LOAD_NAME.search(name):
        return False
    named, counts = bool(_TIME_NAME.search(name)), all(map(str.isdigit, cells))
    return (named and counts) if columns == 1 else named or (first and (counts or not name))


def _table(path: Path, text: str) -> tuple[list[str], list[Line]]:
    """The last row above the data, and the rows from the first one of data on."""
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    _refuse_over_limit(path, len(re.findall(r"\S.*", text)))
    rows = [
        (number, row)
        for number, row in enumerate(text.split("\n"), 1)
        if (row.strip(' \t;,|"') or row == '""')  # "" is how one column's missing value is saved
        and not re.match(r'"?#(?![A-Z/0]+[!?]|N/A)|"?sep=', row.lstrip())
    ]
    delimiter = _delimiter(path, [row for _, row in rows])
    lines = []
    for number, row in rows:
        try:
            cells = next(csv.reader([row], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"{path}, line {number}: {error}; save it again as CSV") from None
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        lines.append(Line(number, cells))

    def numbers(line: Line) -> list[int]:
        return [k for k, cell in enumerate(line.cells) if _number(cell)]

    # Data rows have their numbers where the last row has; a title may hold a number elsewhere.
    usual = next((found for line in reversed(lines) if (found := numbers(line))), None)
    if usual is None:
        raise InputError(f"{path}: holds no numbers; give one load factor per row")
    first = next(k for k, line in enumerate(lines) if usual[-1] in numbers(line))
    while first and _looks_like_data(lines[first - 1].cells, len(lines[first].cells)):
        first -= 1  # a broken first row must be reported, not taken for a header
    first += lines[first].cells == ["", "0"] and first + 1 < len(lines)  # pandas' own header
    return lines[first - 1].cells if first else [], lines[first:]


def _looks_like_data(cells: list[str], width: int) -> bool:
    lead = next(filter(None, cells), "")[:60]
    spoilt = not lead or _MISSING.fullmatch(lead) or re.match(r"\S* ?[0-9]*[.,][0-9]", lead)
    return len(cells) <= width and bool(_number(lead) or is_time(lead) or spoilt)


def _delimiter(path: Path, rows: list[str]) -> str:
    data = [row for row in rows if re.search(r"[0-9]", row)][-50:]
    for delimiter in ";\t|":
        if sum(delimiter in row.strip(" ") for row in data) > len(data) / 2:
            return delimiter
    if data and all(re.fullmatch(r" *[0-9:.,]*[0-9]( +[0-9.,]+%?)+ *", row) for row in data[-3:]):
        return " "
    # "0,67" is one number with a decimal comma, or an hour and a whole number.
    bare = [row.strip() for row in rows if re.match(r" *[-+]?[0-9]", row)]
    if any("," in row for row in bare) and all(_number(row) and "." not in row for row in bare):
        if any(
            row.count(",") == 1 and _TIME_NAME.search(row.lower()) for row in rows[: -len(bare)]
        ):
            return ","
        leads = [row.split(",")[0] for row in bare]
        if len(leads) > 2 and leads == [str(int(leads[0]) + k) for k in range(len(leads))]:
            raise InputError(
                f"{path}: {bare[1]!r} could be a decimal number, or an hour and a factor; "
                "add a header row such as 'hour,load factor'"
            )
        return ";"
    return ","


def _factors(cells: list[str], name: str, places: list[str]) -> list[float]:
    values, signs = [], []
    for cell, place in zip(cells, places):
        if not (match := _number(cell)):
            what = f"{cell[:30]!r} is not a number" if cell else "the load factor is missing"
            raise InputError(f"{place}: {what}; give a factor such as 0.95, or remove the row")
        values.append(Decimal(match[1].replace(",", ".")))
        signs.append(bool(match[2]))
    headed = bool(re.search(r"%|per ?cent|pct", name))
    if headed and not any(signs) and 0 < max(values) <= 2:
        raise InputError(
            f"{places[0]}: the header says percent, but the values look like factors; "
            "write % after each value, or drop it from the header"
        )
    return [float(value / 100 if sign or headed else value) for value, sign in zip(values, signs)]
