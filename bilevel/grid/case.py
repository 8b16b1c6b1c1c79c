"""A MATPOWER case as raw tables that remember where each row came from."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from bilevel.errors import InputError
from bilevel.grid import matlab
from bilevel.grid.text import read_text

MAX_MEGABYTES = 64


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

    def fail(self, name: str, cause: str) -> NoReturn:
        line = f", line {self.lines[name]}" if name in self.lines else ""
        raise InputError(f"{self.source}{line}: {cause}")

    def matrix(self, name: str) -> np.ndarray:
        if self.fields.get(name) is None:
            hint = "a market needs generator costs, so add it" if name == "gencost" else "add it"
            self.fail(name, f"{name} is missing; {hint}, or check that the case is not cut off")
        try:
            matrix = np.atleast_2d(np.asarray(self.fields[name], dtype=complex))
        except (TypeError, ValueError):
            self.fail(name, f"{name} must be a matrix of numbers, with rows of one length")
        if matrix.ndim != 2 or np.any(np.nan_to_num(matrix.imag)):
            self.fail(name, f"{name} must be a two-dimensional matrix of real numbers")
        return matrix.real if matrix.size else np.empty((0, 0))

    def rows(
        self, name: str, columns: Mapping[str, int], optional: Mapping[str, int] | None = None
    ) -> list[Row]:
        matrix, lines = self.matrix(name), self.row_lines.get(name, [])
        if len(matrix) and matrix.shape[1] < len(columns):
            self.fail(name, f"{name} has {matrix.shape[1]} columns; it needs {', '.join(columns)}")
        if len(lines) != len(matrix):
            lines = [self.lines.get(name, 0)] * len(matrix)
        if self.fields.get("version") == "1" and optional:
            matrix = matrix[:, : len(columns)]  # version 1 keeps results in the later columns
        columns = {**columns, **(optional or {})}
        return [
            Row(values, columns, f"{self.source}{f', line {line}' * bool(line)}, {name} row {k}")
            for k, (values, line) in enumerate(zip(matrix.tolist(), lines), 1)
        ]


def read_case(path: Path) -> Case:
    space = matlab.evaluate(read_text(path, MAX_MEGABYTES), str(path))
    if len(space.outputs) > 1:  # version 1 returns the matrices one by one
        return Case(str(path), {**space.values, "version": "1"}, space.lines, space.row_lines)
    owners = space.outputs or [name[:-4] for name in space.values if name.endswith(".bus")]
    if len(owners) > 1:
        raise InputError(f"{path}: holds several cases ({', '.join(owners[:5])}); keep one")
    prefix = f"{owners[0] if owners else 'mpc'}."

    def own(named: dict[str, Any]) -> dict[str, Any]:
        return {k.removeprefix(prefix): v for k, v in named.items() if k.startswith(prefix)}

    return Case(str(path), own(space.values), own(space.lines), own(space.row_lines))
