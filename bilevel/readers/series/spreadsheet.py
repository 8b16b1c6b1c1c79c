"""A CSV or xlsx file as a table. It is the header that is hard to find."""

import csv
import re
import unicodedata
from collections import Counter
from pathlib import Path

from bilevel.errors import InputError
from bilevel.readers.series.stamps import looks_like_time
from bilevel.readers.series.table import Table, is_number
from bilevel.readers.series.workbook import read_workbook
from bilevel.readers.text import decode, read_bytes

MAX_MEGABYTES = 200
MAX_ROWS = 2_000_000
MAX_COLUMNS = 20_000
TOP = 100  # the header is within this many rows

SPOILT = re.compile(
    r"(n/?[ae]|nan|null|none|[-+]?inf|[-–—?]*|#[a-z/0]+[!?]?)$|\S* ?\d*[.,]\d", re.I
)
_UNIT = re.compile(
    r"[\[(]?(|-|%|h|p\.?u\.?|(\S{1,4}/)?[kmg](wh?|var?h?)|units?|[-dhmy/:. ]+)[\])]?", re.I
)
_COMMENT = re.compile(r'\s*"?#(?![A-Z/0]+[!?]|N/A)')

Rows = dict[int, list[str]]  # by line


def read_table(path: Path, headed: bool = False) -> Table:
    """Without a header the columns' names are empty, unless the file must be `headed`."""
    data = read_bytes(path, MAX_MEGABYTES)
    if data.startswith(b"PK"):
        (every, note), delimiter, noun = read_workbook(data, path, MAX_ROWS), "", "row"
    else:
        (every, note, delimiter), noun = _csv(decode(data, path), path, headed), "line"
    rows = {n: cells for n, row in every.items() if (cells := _trimmed(row))}
    _refuse_size(path, len(every), max(map(len, rows.values()), default=0))
    notes = [note] if note else []
    if captions := _join_headers(rows):
        notes.append(f"captions, units and repeated headers were left out ({noun} {captions[0]})")
        every = {n: row for n, row in every.items() if n not in captions}
    lines, first = list(rows), _first_of_data(rows, path, headed)
    if first > 1:
        notes.append(f"the text above {noun} {lines[first - 1]} was left out")
    header, start = (rows[lines[first - 1]], lines[first - 1]) if first else ([], lines[0])
    lines, top = lines[first:], rows[lines[first]]
    if not header and lines[1:] and top == ["0"]:
        raise InputError(
            f"{path}, {noun} {lines[0]}: 0 may be pandas' header; remove it, or write 0.0"
        )
    if len(lines) == 1 and len(top) > 2 and not header[1:] and all(map(is_number, top)):
        across = [[cell] for cell in top]  # one row of factors
        return Table(str(path), [""], across, lines * len(top), noun, notes=tuple(notes))
    for n in (n for n in lines if len(rows[n]) > len(header) > 1):
        raise InputError(
            f"{path}, {noun} {n}: has more cells than the header; name every column, and separate "
            "with semicolons if numbers have decimal commas"
        )
    width = max(len(header), *(len(rows[n]) for n in lines))
    header += [""] * (width - len(header))
    body = [rows[n] + [""] * (width - len(rows[n])) for n in lines]
    empty = frozenset(n for n in every if n not in rows and start < n < lines[-1])
    return Table(str(path), header, body, lines, noun, delimiter, empty, tuple(notes))


def _refuse_size(path: Path, rows: int, columns: int = 0) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS:
        raise InputError(
            f"{path}: over the limit of {MAX_ROWS:,} rows or {MAX_COLUMNS:,} columns; keep those "
            "you need"
        )


def _join_headers(rows: Rows) -> list[int]:
    """Take out a row of units, the header's repeats, and the captions that go with a header.

    The units join the header's names. Returns the lines that were taken out.
    """
    lines = list(rows)
    first = next((k for k, n in enumerate(lines[:TOP]) if sum(map(_is_data, rows[n])) > 1), 0)
    above = [n for n in lines[:first] if sum(map(bool, rows[n])) > 1 and not _are_units(rows[n])]
    if not above or any(map(is_number, (header := rows[above[-1]])[1:])):
        return []
    under = [n for n in lines[:first] if n > above[-1]]
    units = next((rows[n] for n in under if _are_units(rows[n])), None)
    repeats = {k for k in range(first, len(lines)) if rows[lines[k]] in (header, units)}
    near = {*range(first), *(k + side for k in repeats for side in (-1, 1))}

    def is_caption(k: int, row: list[str]) -> bool:
        alone = len(row) == 1 and re.search(r"[^\W\d_]{3}", row[0])
        return bool(alone) and (k in near or not rows[lines[first]][0])

    out = [
        n
        for k, n in enumerate(lines)
        if n > above[-1] and (k in repeats or rows[n] == units or is_caption(k, rows[n]))
    ]
    for k, unit in enumerate((units or [])[: len(header)]):
        header[k] += f" [{unit.strip('[]()')}]" if re.search(r"w|va|%", unit, re.I) else ""
    for n in out:
        del rows[n]
    return out


def _is_data(cell: str) -> bool:
    return is_number(cell) or looks_like_time(cell)


def _are_units(row: list[str]) -> bool:
    return all(map(_UNIT.fullmatch, row))


def _trimmed(row: list[str]) -> list[str]:
    cells = list(map(str.strip, row))
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _first_of_data(rows: Rows, path: Path, headed: bool) -> int:
    """The data start at the first row whose numbers and times are in the usual places."""
    top = list(rows.values())[:TOP]
    shapes = [tuple(k for k, cell in enumerate(row) if _is_data(cell)) for row in top]
    if not any(shapes):
        raise InputError(
            f"{path}: holds no numbers; give one row for each period, on a workbook's first sheet"
        )
    counts = Counter(filter(None, shapes))
    usual = max(reversed(counts), key=lambda shape: (counts[shape], len(shape)))
    first = shapes.index(usual)
    while first and _is_broken_data(top[first - 1], usual):
        first -= 1  # it must be reported, and not taken for a header
    # pandas heads an index with nothing, and columns with their numbers.
    numbered = top[first][0] == "" and "".join(top[first]).isdigit()
    numbered &= not first or len(top[first - 1]) != len(top[first])  # or that is the header
    # Where the header is all numbers, a line of words above it is a title.
    titled = len(top[first - 1]) == 1 and not re.fullmatch(r"\w*\W*\d*", top[first - 1][0])
    return first + (first + 1 < len(top) and (numbered or (headed and (titled or not first))))


def _is_broken_data(cells: list[str], usual: tuple[int, ...]) -> bool:
    lead = next(filter(None, cells[usual[0] :]), "")[:60]
    if not cells[usual[0] :] or (cells[0] == "" and "".join(cells).isdigit()):
        return False
    return bool(_is_data(lead) or SPOILT.match(lead))


def _csv(text: str, path: Path, headed: bool) -> tuple[Rows, str, str]:
    """The rows, a note if there are comments, and the delimiter."""
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    _refuse_size(path, text.rstrip().count("\n") + 1)
    lines = dict(enumerate(text.rstrip("\n").split("\n"), 1))
    comments = [n for n, line in lines.items() if _COMMENT.match(line)]
    for n in comments + [1] * lines[1].lstrip('"').startswith("sep="):
        del lines[n]
    mark = _delimiter(path, [line for line in lines.values() if line.strip(' \t;,|"')], headed)
    try:
        rows = {
            n: next(csv.reader([line], delimiter=mark, skipinitialspace=True))
            for n, line in lines.items()
        }
    except csv.Error as error:
        raise InputError(f"{path}: {error}; save it again as CSV") from None
    for n in (n for n, line in lines.items() if line == '""'):  # as pandas saves NaN
        raise InputError(f"{path}, line {n}: the value is missing; give a number there")
    return rows, "the lines that start with # were left out" if comments else "", mark


def _delimiter(path: Path, rows: list[str], headed: bool) -> str:
    """Sniffers take a decimal comma, or the bar in a zone's name, for a delimiter."""
    data = [re.sub(r'"[^"]*"', '""', row).strip(" ") for row in rows[-50:] if re.search(r"\d", row)]
    bars = "" if any(re.search(r"[^0-9],|,[^0-9]", row) for row in data) else "|"
    for mark in ";\t" + bars:
        if sum(mark in row for row in data) > len(data) / 2:
            return mark
    if data and all(re.fullmatch(r"[0-9:.,]*[0-9]( +[0-9.,]+%?)+", row) for row in data[-3:]):
        return " "
    # "0,67" is one number with a decimal comma, or an hour and a whole number.
    bare = [row.strip() for row in rows if re.match(r" *[-+]?[0-9]", row)]
    plain = all(re.fullmatch(r"-?\d+(,\d+)? ?%?", row) for row in bare)
    if not plain or not any("," in row for row in bare):
        return ","
    titles = rows[: -len(bare)]
    if titles and re.fullmatch(r"[^,]*,\S[^,]*", titles[-1]):
        return ","  # the header has two names
    if headed and "," in bare[0] and not (titles and re.fullmatch(r"\D*\d+", titles[-1])):
        return ","  # or two numbers
    leads = [row.split(",")[0].strip(" %") for row in bare]
    if len(leads) > 2 and leads == [str(int(leads[0]) + k) for k in range(len(leads))]:
        raise InputError(
            f"{path}: {bare[1]!r} could be a decimal number, or an hour and a load; add a header "
            "row such as 'hour,load'"
        )
    return ";"
