"""A MATPOWER case as raw tables that remember where each row came from."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from bilevel.errors import InputError
from bilevel.grid.cases import matfile, matlab
from bilevel.grid.cases.formats import refuse_other_formats
from bilevel.runtime.text import decode, read_bytes

MAX_MEGABYTES = 64
VERSION_1_OUTPUTS = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")
_ONE = {"version": "1"}
_ADD_COSTS = 'a market needs generator costs, so add it (in pandapower, export with mode="opf")'


@dataclass(frozen=True)
class Row:
    values: list[float]
    columns: Mapping[str, int]
    place: str

    def fail(self, cause: str) -> NoReturn:
        raise InputError(f"{self.place}: {cause}")

    def limit(self, column: str) -> float:
        """A value that may be infinite. Optional columns that are absent read as zero."""
        number = self.columns[column]
        value = self.values[number - 1] if number <= len(self.values) else 0.0
        if math.isnan(value):
            self.fail(f"{column} is NaN; give it a value")
        return value

    def range(self, low: str, high: str, unit: float = 1.0) -> tuple[float, float]:
        least, most = self.limit(low), self.limit(high)
        if least > most or least > 1e15 or most < -1e15:
            self.fail(f"{low} is {least:g} and {high} is {most:g}, which leaves no room; mend one")
        if most - least < 1e-9:  # pandapower writes a fixed value as a range of ±1e-10
            least = most = least if least == most else round((least + most) / 2, 12)
        return least / unit, most / unit

    def __getitem__(self, column: str) -> float:
        if abs(value := self.limit(column)) > 1e15:
            self.fail(f"{column} is {value:g}; give it a finite value below 1e15")
        return value


@dataclass(frozen=True)
class Case:
    source: str
    fields: dict[str, Any]
    lines: dict[str, int] = field(default_factory=dict)
    row_lines: dict[str, list[int]] = field(default_factory=dict)
    headings: dict[str, list[str]] = field(default_factory=dict)  # of the tables that have some
    is_pglib: bool = False  # its model has no dispatchable loads

    def fail(self, name: str, cause: str) -> NoReturn:
        line = f", line {self.lines[name]}" if name in self.lines else ""
        raise InputError(f"{self.source}{line}: {cause}")

    @property
    def version(self) -> str:
        """The case's format. Without the field, a narrow gen table means 1, as in MATPOWER."""
        if (stated := self.fields.get("version")) is None:
            return "1" if self.matrix("gen").shape[1] < 21 else "2"
        if isinstance(stated, InputError):
            raise stated
        if (version := str(np.squeeze(stated)).strip().removesuffix(".0")) not in ("1", "2"):
            self.fail("version", "only versions '1' and '2' of the case format are read")
        return version

    def matrix(self, name: str) -> np.ndarray:
        if isinstance(self.fields.get(name), InputError):
            raise self.fields[name]
        if self.fields.get(name) is None:
            hint = _ADD_COSTS if name == "gencost" else "add it"
            self.fail(name, f"{name} is missing; {hint}, or check that the case is not cut off")
        try:
            matrix = np.atleast_2d(np.asarray(self.fields[name], dtype=complex))
        except (TypeError, ValueError):
            self.fail(name, f"{name} must be a matrix of numbers, with rows of one length")
        if matrix.ndim != 2 or np.any(np.nan_to_num(matrix.imag)):
            self.fail(name, f"{name} must be a two-dimensional matrix of real numbers")
        return matrix.real if matrix.size else np.empty((0, 0))

    def names(self, name: str, numbers: list[int]) -> tuple[tuple[int, str], ...]:
        """The first text in each row of a cell array, if it has a row for each of the numbers."""
        cells = self.fields.get(name)
        if (
            not isinstance(cells, list | tuple | np.ndarray)
            or np.size(np.array(cells, object)) == 0
        ):
            return ()
        rows = cells[0] if len(cells) == 1 < len(numbers) and np.iterable(cells[0]) else cells
        firsts = [np.ravel(np.array(row, object))[:1] for row in rows]
        texts = [
            "".join(map(str, np.ravel(each[0]))).strip() if len(each) else "" for each in firsts
        ]
        return tuple(zip(numbers, texts)) if len(texts) == len(numbers) else ()

    def rows(
        self, name: str, columns: Mapping[str, int], optional: Mapping[str, int] | None = None
    ) -> list[Row]:
        matrix, lines = self.matrix(name), self.row_lines.get(name, [])
        if len(matrix) and matrix.shape[1] < len(columns):
            self.fail(name, f"{name} has {matrix.shape[1]} columns; it needs {', '.join(columns)}")
        if len(lines) != len(matrix):
            lines = [self.lines.get(name, 0)] * len(matrix)
        if optional and self.version == "1":
            matrix = matrix[:, : len(columns)]  # version 1 keeps results in the later columns
        columns = {**columns, **(optional or {})}
        places = [f"{self.source}, line {line}" if line else self.source for line in lines]
        return [
            Row(values, columns, f"{place}, {name} row {k}")
            for k, (values, place) in enumerate(zip(matrix.tolist(), places), 1)
        ]


def read_case(path: Path) -> Case:
    data = read_bytes(path, MAX_MEGABYTES)
    refuse_other_formats(data, path)
    if matfile.is_binary(data, path):
        text, space = "", matlab.Workspace(values=matfile.variables(data, path))
    else:
        space = matlab.evaluate(text := decode(data, path), str(path))
    names, implied = _field_names(space, path)

    def own(named: dict[str, Any]) -> dict[str, Any]:
        return {field: named[name] for name, field in names.items() if name in named}

    fields, lines = own(space.values) | implied, own(space.lines)
    headings, is_pglib = _headings(text, fields, lines), path.name.startswith("pglib_opf_")
    case = Case(str(path), fields, lines, own(space.row_lines), headings, is_pglib)
    if case.version == "1" and "version" not in names.values() and len(space.outputs) < 2:
        _refuse_doubtful_angle_limits(case)
    return case


def _headings(text: str, fields: dict[str, Any], lines: dict[str, int]) -> dict[str, list[str]]:
    """By table: the words of a comment just above it, if that has one for each column."""
    above, found = ["", "", *text.split("\n")], {}
    for name, line in lines.items():
        if (comment := above[line].strip()).startswith("%"):
            words, table = comment.removeprefix("%column_names%").strip("%").split(), fields[name]
            rows = table if isinstance(table, list | np.ndarray) else []
            if comment.startswith("%column_names%") or (len(rows) and len(rows[0]) == len(words)):
                found[name] = words
    return found


def _field_names(space: matlab.Workspace, path: Path) -> tuple[dict[str, str], dict[str, str]]:
    """Which of the file's variables is which field, and the fields that its layout implies."""
    whole_cases = [name for name in space.outputs if f"{name}.bus" in space.values]
    if whole_cases:  # whatever else the function returns is no part of the case
        space.outputs = whole_cases[:1]
    if len(space.outputs) > 1:  # version 1 returns the matrices one by one, in a fixed order
        without_areas = [name for name in VERSION_1_OUTPUTS if name != "areas"]
        order = without_areas if len(space.outputs) == 5 else VERSION_1_OUTPUTS
        return dict(zip(space.outputs, order)), _ONE
    owners = space.outputs or [name[:-4] for name in space.values if name.endswith(".bus")]
    if not owners and "bus" in space.values:
        return {name: name for name in space.values}, {} if "version" in space.values else _ONE
    owner = owners[0] if len(owners) == 1 else "mpc"
    if owners and owner not in owners:
        raise InputError(f"{path}: holds several cases ({', '.join(owners[:5])}); keep one")
    if isinstance(whole := space.values.get(owner), InputError):
        raise whole
    inside = [name for name in space.values if name.startswith(f"{owner}.")]
    return {name: name.removeprefix(f"{owner}.") for name in inside}, {}


def _refuse_doubtful_angle_limits(case: Case) -> None:
    """Refuse angle limits in a case of version 1, whose branches never have 13 columns."""
    branch = case.matrix("branch")
    if branch.shape[1] == 13 and np.any((branch[:, 11:] != 0) & (np.abs(branch[:, 11:]) < 360)):
        case.fail(
            "branch",
            "the case states no version, so MATPOWER would take it for version 1 and drop these "
            "angle limits; set its version to '2' to keep them, or to '1'",
        )
