"""A case as the text of a MATPOWER file."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from bilevel.grid.cases import columns, edits
from bilevel.grid.cases.case import Case
from bilevel.grid.cases.matlab import Unquoted


def as_text(case: Case, name: str, comments: Iterable[str]) -> str:
    """A function of this name that returns the case, under some lines of comment."""
    name = re.sub(r"[^A-Za-z0-9]", "_", name)
    lines = [f"function mpc = {name if name[:1].isalpha() else 'case' + name}"]
    lines += [f"% {' '.join(each.split())}" for each in comments]
    taken: set[str] = set()
    for field, value in _flattened(edits.plain(case).fields):
        if (text := _value(value)) is None:
            lines.append(f"% {field} was left out, being neither text nor a table")
            continue
        if text[0] in "[{" and len(value) and field not in columns.TABLES:
            words = _headings(field, case.headings.get(field, []), np.shape(value[0]), taken)
            lines.append(f"%column_names% {' '.join(words)}")
        lines.append(f"mpc.{field} = {text};")
    return "\n".join(lines) + "\n"


def _flattened(fields: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each field by its dotted name, those of structs too."""
    for name, value in fields.items():
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            value = {each: value[each].item() for each in value.dtype.names}
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _headings(field: str, given: list[str], shape: tuple, taken: set[str]) -> list[str]:
    """An extra table's column names. PowerModels joins gen_… to gen, so none may stand twice."""
    owner, _, own = field.replace(".", "_").rpartition("_")
    width = shape[0] if shape else 1
    words = given or ([own] if width == 1 else [f"{own}_{k + 1}" for k in range(width)])
    words = [f"{own}_{word}" if f"{owner}.{word}" in taken else word for word in words]
    taken |= {f"{owner}.{word}" for word in words}
    return words


def _value(value: Any) -> str | None:
    """Text, a cell array or a matrix, as MATLAB writes it. None for anything else."""
    if isinstance(value, str):
        quoted = "'" + " ".join(value.splitlines()).replace("'", "''") + "'"
        return value.strip() if isinstance(value, Unquoted) else quoted
    if isinstance(value, list) and value and isinstance(value[0], list):
        rows = ["\t".join(_value(cell) or "''" for cell in row) for row in value]
        return "{\n" + "".join(f"\t{row};\n" for row in rows) + "}"
    if (matrix := np.atleast_2d(value)).dtype.kind not in "biuf" or matrix.ndim > 2:
        return None
    rows = ["\t".join(map(_number, row)) for row in matrix.astype(float).tolist()]
    return rows[0] if matrix.size == 1 else "[\n" + "".join(f"\t{row};\n" for row in rows) + "]"


def _number(value: float) -> str:
    return repr(value).removesuffix(".0").replace("inf", "Inf").replace("nan", "NaN")
