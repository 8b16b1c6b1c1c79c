"""A CSV or xlsx file as a table. It is the header that is hard to find."""

import csv
import re
import unicodedata
from collections import Counter
from functools import partial
from itertools import takewhile, zip_longest
from pathlib import Path

from bilevel.errors import InputError
from bilevel.readers.series.stamps import looks_like_time
from bilevel.readers.series.table import MAX_PERIODS, Table, is_number, refuse_periods
from bilevel.readers.series.workbook import read_workbook
from bilevel.runtime.text import decode, read_bytes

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


def read_table(
    path: Path, headed: bool = False, whole: bool = False, sheet: str | None = None
) -> Table:
    """A file's table. Without a header the columns' names are empty, unless it must be `headed`.

    `whole` says that no dates will be chosen from it, so that too many rows are refused at once.
    """
    data = read_bytes(path, MAX_MEGABYTES)
    if data.startswith(b"PK"):
        every, note, delimiter, noun = read_workbook(data, path, MAX_ROWS, sheet), "", "", "row"
    else:
        (every, note, delimiter), noun = _csv(decode(data, path), path, headed, whole), "line"
    rows = {n: cells for n, row in every.items() if (cells := _trimmed(row))}
    _refuse_size(path, len(every), max(map(len, rows.values()), default=0))
    rows, beside = _without_notes_beside(rows)
    lines, first = list(rows), _first_of_data(rows, path, headed)
    start, header, captions = _header(rows, first)
    kept, top = [n for n in lines[first:] if n not in captions], rows[lines[first]]
    footer = list(takewhile(lambda n: _is_footer(rows[n], top), kept[:0:-1]))
    kept = kept[: len(kept) - len(footer)]
    notes = [note] if note else []
    for what, left_out in (
        ("captions, units and repeated headers were", sorted(captions)),
        ("what stands beside the table was", beside),
        ("the text above the header was", [n for n in lines if n < start]),
        ("the last row was" if len(footer) == 1 else "the last rows were", footer[::-1]),
    ):
        notes += [f"{what} left out ({noun} {left_out[0]})"] if left_out else []

    if not header and kept[1:] and top == ["0"]:
        raise InputError(f"{path}, {noun} {start}: 0 may be pandas' header; drop it, or write 0.0")
    if len(kept) == 1 and len(top) > 2 and not header[1:] and all(map(is_number, top)):
        across = [[cell] for cell in top]  # one row of factors
        return Table(str(path), [""], across, kept * len(top), noun, notes=tuple(notes))
    for n in (n for n in kept if len(rows[n]) > len(header) > 1):
        raise InputError(
            f"{path}, {noun} {n}: has more cells than the header; name every column, and separate "
            "with semicolons if numbers have decimal commas"
        )
    width = max(len(header), *(len(rows[n]) for n in kept))
    header += [""] * (width - len(header))
    body = [rows[n] + [""] * (width - len(rows[n])) for n in kept]
    # pandas saves a missing value of one column as "", which is an empty row too.
    empty = (n for n in every if n not in rows and (start < n < kept[-1] or every[n] == [""]))
    return Table(str(path), header, body, kept, noun, delimiter, frozenset(empty), tuple(notes))


def _refuse_size(path: Path, rows: int, columns: int = 0) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS:
        raise InputError(
            f"{path}: over the limit of {MAX_ROWS:,} rows or {MAX_COLUMNS:,} columns; keep those "
            "you need"
        )


def _without_notes_beside(rows: Rows) -> tuple[Rows, list[int]]:
    """The rows less what a few have beyond an empty column, and the lines of those few."""
    ((width, _),) = Counter(map(len, rows.values())).most_common(1) or [(0, 0)]
    longer = [n for n, cells in rows.items() if len(cells) > width]
    if 2 * len(longer) > len(rows) or any(rows[n][width] for n in longer):
        return rows, []
    return {n: kept for n, cells in rows.items() if (kept := _trimmed(cells[:width]))}, longer


def _header(rows: Rows, first: int) -> tuple[int, list[str], set[int]]:
    """The header's line and names, with any row of units joined in, and the lines of captions."""
    lines = list(rows)
    above = [n for n in lines[:first] if sum(map(bool, rows[n])) > 1 and not _are_units(rows[n])]
    if not above or len(rows[lines[first]]) == 1:
        return (lines[first - 1], rows[lines[first - 1]], set()) if first else (lines[0], [], set())
    start = above[-1]
    between = [n for n in lines[:first] if n > start]
    units = next((rows[n] for n in between if _are_units(rows[n])), [])
    repeats = {k for k in range(first, len(lines)) if rows[lines[k]] in (rows[start], units)}
    # A caption is a word by itself: beside a repeated header, or in a column that the data lack.
    captions = {
        k
        for k in range(first, len(lines))
        if len(rows[lines[k]]) == 1 and re.search(r"[^\W\d_]{3}", rows[lines[k]][0])
        if {k - 1, k + 1} & repeats or not rows[lines[first]][0]
    }
    header = [
        f"{name} [{unit.strip('[]()')}]" if re.search("w|va|%", unit, re.I) else name
        for name, unit in zip_longest(rows[start], units, fillvalue="")
    ]
    return start, header, {*between, *(lines[k] for k in repeats | captions)}


def _is_footer(row: list[str], top: list[str]) -> bool:
    """Whether a row has a word, such as Total, where the first row has a time or a count."""
    k = next(k for k, cell in enumerate(top) if _is_data(cell))
    lead, own = next(filter(None, row)), "".join(row[k : k + 1])
    timed = len(top) > 1 and (looks_like_time(top[k]) or top[k] in ("0", "1", "01"))
    return timed and lead[:1].isalpha() and not _is_data(own) and not SPOILT.match(lead)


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
    """The position of the first row whose numbers and times are in the usual places."""
    top = list(rows.values())[:TOP]
    shapes = [tuple(k for k, cell in enumerate(row) if _is_data(cell)) for row in top]
    if not any(shapes):
        raise InputError(f"{path}: holds no numbers; give one row for each period")
    counts = Counter(filter(None, shapes))
    usual = max(reversed(counts), key=lambda shape: (counts[shape], len(shape)))
    first = shapes.index(usual)
    while first and _is_broken_data(top[first - 1], usual):
        first -= 1  # it must be reported, and not taken for a header
    under_header = first > 1 and len(top[first - 2]) == len(top[first])
    if under_header and len(shapes[first - 1]) > len(usual) / 2:
        first -= 1  # the row before is mostly numbers too

    # That row may itself be a header of numbers: pandas' own, or buses' with at most a title above.
    row, above = top[first], top[:first]
    by_pandas = not row[0] and "".join(row).isdigit() and all(len(x) != len(row) for x in above)
    titled = not above or len(above[-1]) == 1 < len(row)
    return first + 1 if (by_pandas or (headed and titled)) and top[first + 1 :] else first


def _is_broken_data(cells: list[str], usual: tuple[int, ...]) -> bool:
    lead = next(filter(None, cells[usual[0] :]), "")[:60]
    if not cells[usual[0] :] or (cells[0] == "" and "".join(cells).isdigit()):
        return False
    if cells[1:] and _are_units(cells):
        return False
    return bool(_is_data(lead) or SPOILT.match(lead))


def _csv(text: str, path: Path, headed: bool, whole: bool) -> tuple[Rows, str, str]:
    """The rows, a note if there are comments, and the delimiter."""
    every = unicodedata.normalize("NFKC", text).replace("\u2212", "-").rstrip("\n").split("\n")
    _refuse_size(path, len(every))
    if whole and len(every) > 5 * MAX_PERIODS:  # some rows may be blank, or of other areas
        sample = (re.split("[,;\t]", line) for line in every[TOP : -TOP : len(every) // 997])
        columns = zip_longest(*sample, fillvalue="")
        areas = max(len({x for x in own if not _is_data(x.strip('" '))}) for own in columns)
        if (count := len(every) // max(1, areas)) > 5 * MAX_PERIODS:
            refuse_periods(str(path), count, "about ")
    lines = {n: line for n, line in enumerate(every, 1) if not _COMMENT.match(line)}
    note = "the lines that start with # were left out" if len(lines) < len(every) else ""
    if every[0].lstrip('"').startswith("sep="):
        del lines[1]
    mark = _delimiter(path, [line for line in lines.values() if line.strip(' \t;,|"')], headed)
    read = partial(csv.reader, delimiter=mark, skipinitialspace=True)
    try:
        return {n: next(read([line])) for n, line in lines.items()}, note, mark
    except csv.Error as error:
        raise InputError(f"{path}: {error}; save it again as CSV") from None


def _delimiter(path: Path, rows: list[str], headed: bool) -> str:
    """The mark between cells, which is not a decimal comma or the bar in a zone's name."""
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
