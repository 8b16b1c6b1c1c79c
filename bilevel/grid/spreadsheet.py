"""A CSV or xlsx file as a table of text, indexed by line. It is the header that is hard to find."""

import csv
import io
import re
import unicodedata
import zipfile
from collections import Counter
from pathlib import Path

import pandas as pd

from bilevel.errors import InputError
from bilevel.grid.text import decode, read_bytes
from bilevel.grid.times import is_time

MAX_MEGABYTES = 4
MAX_COLUMNS = 1000
MAX_HOURS = 20_000  # periods, of any length

_NUMBER = re.compile(r"'?[-+]?(?=[.,]?[0-9])[0-9.,]{1,40}(?:[eE][-+]?[0-9]{1,3})? ?%?")
_SPACED = re.compile(r"^-?\d{1,3}( \d{3})+([.,]\d+)?$")  # 12 345,6
_SPOILT = re.compile(
    r"(n/?[ae]|nan|null|none|[-+]?inf|[-–—?]*|#[a-z/0]+[!?]?)$|\S* ?\d*[.,]\d", re.I
)


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def read_table(path: Path, headed: bool = False) -> pd.DataFrame:
    """Without a header the columns' names are empty, unless the file must be `headed`."""
    data = read_bytes(path, MAX_MEGABYTES)
    delimiter, rows = _workbook(data, path) if data.startswith(b"PK") else _csv(data, path)
    rows = {n: "\0".join(map(str.strip, row)).rstrip("\0").split("\0") for n, row in rows.items()}
    rows = {
        n: [_SPACED.sub(lambda m: m[0].replace(" ", ""), x) for x in row] for n, row in rows.items()
    }
    if max(map(len, rows.values()), default=0) > (MAX_COLUMNS if len(rows) > 1 else MAX_HOURS):
        raise InputError(f"{path}: over the limit of {MAX_COLUMNS} columns; keep those you need")
    shapes = {
        n: tuple(k for k, x in enumerate(row) if is_number(x) or is_time(x))
        for n, row in rows.items()
    }
    if not any(shapes.values()):
        raise InputError(f"{path}: holds no numbers; give one row for each period")
    usual = Counter(filter(None, reversed(shapes.values()))).most_common(1)[0][0]
    lines = list(rows)
    first = next(k for k, n in enumerate(lines) if shapes[n] == usual)
    while first and _is_broken_data(rows[lines[first - 1]], usual):
        first -= 1  # it must be reported, and not taken for a header
    top = rows[lines[first]]
    # pandas heads an index with nothing, and columns with their numbers.
    first += bool(lines[first + 1 :]) and (
        (headed and not first) or (top[0] == "" and "".join(top).isdigit())
    )
    header, lines = rows[lines[first - 1]] if first else [], lines[first:]
    if not header and lines[1:] and top == ["0"]:
        raise InputError(
            f"{path}, line {lines[0]}: 0 may be pandas' header; remove it, or write 0.0"
        )
    if len(lines) == 1 and len(top) > 2 and not header[1:] and all(map(is_number, top)):
        return pd.DataFrame({"": top}, lines * len(top))  # one row of factors
    for n in (n for n in lines if len(rows[n]) > len(header) > 1):
        raise InputError(
            f"{path}, line {n}: has more cells than the header; name every column, and separate "
            "with semicolons if numbers have decimal commas"
        )
    width = max(len(rows[n]) for n in lines)
    table = pd.DataFrame([(rows[n] + [""] * width)[:width] for n in lines], lines, dtype=object)
    table.columns, table.attrs["delimiter"] = (header + [""] * width)[:width], delimiter
    return table


def _is_broken_data(cells: list[str], usual: tuple[int, ...]) -> bool:
    lead = next(filter(None, cells[usual[0] :]), "")[:60]
    return bool(cells[usual[0] :]) and bool(is_number(lead) or is_time(lead) or _SPOILT.match(lead))


def _refuse_over_limit(path: Path, rows: int) -> None:
    if rows > MAX_HOURS + 100:  # titles get some room; the exact count is checked later
        raise InputError(f"{path}: over the limit of {MAX_HOURS:,} rows; split it")


def _workbook(data: bytes, path: Path) -> tuple[str, dict[int, list[str]]]:
    try:
        size = sum(each.file_size for each in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if size > 4 * MAX_MEGABYTES * 2**20:
            raise ValueError(f"it unpacks to over {4 * MAX_MEGABYTES} MB")
        sheet = pd.read_excel(
            io.BytesIO(data), header=None, dtype=str, na_filter=False, engine="openpyxl"
        )
    except Exception as error:  # openpyxl has no one error for a damaged file
        raise InputError(f"{path}: not a readable .xlsx file ({error}); save it as CSV") from None
    _refuse_over_limit(path, len(sheet))
    return "", {n: row for n, row in enumerate(sheet.to_numpy().tolist(), 1) if any(row)}


def _csv(data: bytes, path: Path) -> tuple[str, dict[int, list[str]]]:
    text = unicodedata.normalize("NFKC", decode(data, path)).replace("\u2212", "-")
    _refuse_over_limit(path, len(re.findall(r"\S.*", text)))
    rows = {
        n: row
        for n, row in enumerate(text.split("\n"), 1)
        if (row.strip(' \t;,|"') or row == '""')  # "" is how one column's missing value is saved
        and not re.match(r'"?#(?![A-Z/0]+[!?]|N/A)|"?sep=', row.lstrip())
    }
    mark = _delimiter(path, list(rows.values()))
    try:
        return mark, {
            n: next(csv.reader([row], delimiter=mark, skipinitialspace=True))
            for n, row in rows.items()
        }
    except csv.Error as error:
        raise InputError(f"{path}: {error}; save it again as CSV") from None


def _delimiter(path: Path, rows: list[str]) -> str:
    """Sniffers take a decimal comma, or the bar in a zone's name, for a delimiter."""
    data = [re.sub(r'"[^"]*"', '""', row).strip(" ") for row in rows if re.search(r"[0-9]", row)][
        -50:
    ]
    bars = "|" * (not any(re.search(r"[^0-9],|,[^0-9]", row) for row in data))
    for mark in ";\t" + bars:
        if sum(mark in row for row in data) > len(data) / 2:
            return mark
    if data and all(re.fullmatch(r"[0-9:.,]*[0-9]( +[0-9.,]+%?)+", row) for row in data[-3:]):
        return " "
    # "0,67" is one number with a decimal comma, or an hour and a whole number.
    bare = [row.strip() for row in rows if re.match(r" *[-+]?[0-9]", row)]
    if not any("," in row for row in bare) or not all(
        re.fullmatch(r"-?\d+(,\d+)? ?%?", row) for row in bare
    ):
        return ","
    if any(re.fullmatch(r"[^,]*,\S[^,]*", row) for row in rows[: -len(bare)][-1:]):
        return ","  # the header has two names
    leads = [row.split(",")[0] for row in bare]
    if len(leads) > 2 and leads == [str(int(leads[0].strip(" %")) + k) for k in range(len(leads))]:
        raise InputError(
            f"{path}: {bare[1]!r} could be a decimal number, or an hour and a load; add a header "
            "row such as 'hour,load'"
        )
    return ";"


def numbers(cells: pd.Series, source: str, delimiter: str = ",", large: bool = False) -> pd.Series:
    """A column's values, with a point or a comma for decimals and the other between thousands."""
    bare, readings = cells.str.strip("' %"), []
    for point, group in (".,", ",."):
        whole = rf"[-+]?([1-9]\d{{0,2}}(\{group}\d{{3}})+|\d*)"
        valid = bare.str.fullmatch(rf"{whole}(\{point}\d*)?([eE][-+]?\d+)?").astype(bool)
        plain = bare.str.replace(group, "", regex=False).str.replace(point, ".", regex=False)
        readings.append(pd.to_numeric(plain.where(valid), errors="coerce").astype(float))
    readings.sort(key=lambda each: (each.isna().sum(), each.abs().sum()))
    values, grouped = readings
    for line, cell in cells[values.isna().to_numpy()].items():
        what = f"{cell[:30]!r} is not a number" if cell else "the value is missing"
        raise InputError(f"{source}, line {line}: {what}; give a number there")
    if grouped.isna().any() or grouped.equals(values):
        return values
    if delimiter == "," and bare.str.contains(",").any() and (large or values.max() > 10):
        return grouped
    if delimiter in (";", "\t") and (values[(values == grouped).to_numpy()] >= 100).any():
        line, cell = next(iter(cells[(values != grouped).to_numpy()].items()))
        raise InputError(
            f"{source}, line {line}: {cell!r} may have decimals or thousands; save it without "
            "thousands' marks"
        )
    return values
