"""One sheet of an xlsx workbook, as the text that its cells show."""

import datetime
import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

import openpyxl

from bilevel.errors import InputError
from bilevel.readers.series.table import plain

MAX_UNPACKED_MEGABYTES = 1000


def read_workbook(
    data: bytes, path: Path, most_rows: int, sheet: str | None
) -> dict[int, list[str]]:
    """By number, the rows of the named sheet, or else of the only one that shows anything."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            size = sum(each.file_size for each in zipfile.ZipFile(io.BytesIO(data)).infolist())
            if size > MAX_UNPACKED_MEGABYTES * 2**20:
                raise ValueError(f"it unpacks to over {MAX_UNPACKED_MEGABYTES} MB")
            rows, formulas = _rows(_sheet(data, path, sheet, stored_values=False), most_rows)
            if formulas:
                rows, _ = _rows(_sheet(data, path, sheet, stored_values=True), most_rows)
    except InputError:
        raise
    except Exception as error:  # openpyxl has no one error for a damaged file
        raise InputError(f"{path}: not a readable .xlsx file ({error}); save it as CSV") from None
    for k, numbers in formulas.items():
        # Libraries that write formulas store nothing for them, or zeros.
        if numbers[1:] and all(rows[n][k] == "0" for n in numbers):
            unsaved = numbers
        else:
            unsaved = [n for n in numbers if not rows[n][k]]
        if unsaved:
            raise InputError(
                f"{path}, row {unsaved[0]}: the formula in column {k + 1} has no stored value; "
                "open the workbook in a spreadsheet and save it first"
            )
    return rows


def _sheet(data: bytes, path: Path, name: str | None, stored_values: bool) -> Any:
    sheets = openpyxl.load_workbook(io.BytesIO(data), True, data_only=stored_values).worksheets
    for each in sheets:
        each.reset_dimensions()  # some programs state them wrongly
    shown = [x for x in sheets if x.sheet_state == "visible" and any(map(any, x.values))]
    fitting = [x for x in sheets if plain(x.title) == plain(name)] if name else shown or sheets[:1]
    if len(fitting) != 1:
        listed = ", ".join(repr(each.title) for each in shown)
        raise InputError(f"{path}: has the sheets {listed}; name one with sheet, or --sheet")
    return fitting[0]


def _rows(sheet: Any, most: int) -> tuple[dict[int, list[str]], dict[int, list[int]]]:
    """A sheet's rows as text, and by column the rows that hold formulas."""
    rows, formulas = {}, {}  # type: ignore[var-annotated]
    for n, cells in zip(range(1, most + 2), sheet.iter_rows()):
        rows[n] = list(map(_text, cells))
        for k, cell in enumerate(cells):
            if cell.data_type == "f":
                formulas.setdefault(k, []).append(n)
    return rows, formulas


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return " " if cell.data_type == "str" else ""  # a formula may give empty text
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
    if isinstance(value, datetime.datetime) and value.year <= 1900:  # how 24:00 is kept
        value -= datetime.datetime(1899, 12, 31)
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, float | int) and cell.number_format.endswith("%"):
        return f"{100 * value:.15g}%"
    return " ".join(str(value).split())
