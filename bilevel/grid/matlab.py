"""Evaluate the arithmetic that case files hold. Nothing is executed: other code is refused."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np

from bilevel.errors import InputError
from bilevel.grid.columns import INDEX_FUNCTIONS
from bilevel.grid.tokens import Token, tokenize

MAX_DEPTH = 40
MAX_COMPUTED_CELLS = 50_000_000

_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
_FUNCTIONS: dict[str, Callable] = {
    "abs": np.abs, "sqrt": np.sqrt, "exp": np.exp, "log": np.log,
    "sin": np.sin, "cos": np.cos, "tan": np.tan,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
}  # fmt: skip
_OPERATORS: dict[str, Callable] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power,
}  # fmt: skip
_ENDS = (";", ",", "\n", "")


@dataclass
class Workspace:
    """What a file assigns, by dotted name. Text and cell arrays are strings."""

    outputs: list[str] = field(default_factory=list)
    values: dict[str, np.ndarray | str] = field(default_factory=dict)
    lines: dict[str, int] = field(default_factory=dict)
    row_lines: dict[str, list[int]] = field(default_factory=dict)


def evaluate(text: str, source: str) -> Workspace:
    with np.errstate(all="ignore"):  # NaN and Inf are judged where a column is used
        return _Evaluator(text, source).run()


def _scalar(value: float) -> np.ndarray:
    return np.full((1, 1), float(value))


def _number(text: str) -> float:
    return float(text.lower().replace("d", "e"))


class _Evaluator:
    """Recursive descent over MATLAB's precedence; every value is a 2-D array."""

    def __init__(self, text: str, source: str) -> None:
        self.source, self.stream = source, tokenize(text, source)
        self.token, self.ahead = next(self.stream), next(self.stream)
        self.space = Workspace()
        self.depth = self.cells = 0
        self.in_matrix = False
        self.last_index: int | None = None  # what `end` means here
        self.row_lines: list[int] = []

    def fail(self, cause: str, line: int | None = None) -> NoReturn:
        raise InputError(f"{self.source}, line {line or self.token.line}: {cause}")

    def refuse(self, token: Token) -> NoReturn:
        if token.kind == "eof":
            self.fail("the file ends in mid-statement; it looks cut off, so copy it again")
        self.fail(
            f"{token.text.strip()[:30] or 'the line end'!r} is not understood here: only numbers, "
            "matrices and arithmetic are read; mend it, or save the case with MATPOWER's savecase",
            token.line,
        )

    def take(self, *expected: str) -> Token:
        token = self.token
        if expected and token.text not in expected:
            self.refuse(token)
        self.token, self.ahead = self.ahead, next(self.stream)
        return token

    def name(self) -> str:
        if self.token.kind != "name":
            self.refuse(self.token)
        name = self.take().text
        while self.token.text == "." and self.ahead.kind == "name" and len(name) < 1000:
            name += self.take().text + self.take().text
        return name

    def names(self) -> list[str]:
        self.take("[")
        names = []
        while self.token.text != "]":
            names.append(self.take().text if self.token.text == "~" else self.name())
            if self.token.text == ",":
                self.take()
        self.take()
        return names

    def spend(self, cells: float) -> None:
        self.cells += int(min(cells, MAX_COMPUTED_CELLS + 1))
        if self.cells > MAX_COMPUTED_CELLS:
            self.fail(f"over the limit of {MAX_COMPUTED_CELLS:,} computed cells; write values out")

    def run(self) -> Workspace:
        started = finished = False
        while self.token.kind != "eof":
            word = self.token.text
            if word in _ENDS:
                self.take()
                continue
            if word in ("end", "endfunction", "return"):
                finished = bool(self.take())
            elif finished:
                self.fail("code after the function's end is not read; remove it")
            elif word == "function" and not started:
                self.header()
            else:
                self.statement()
            started = True
            self.take(*_ENDS)
        return self.space

    def header(self) -> None:
        self.take()
        self.space.outputs = self.names() if self.token.text == "[" else [self.name()]
        self.take("=")
        while self.token.text not in (";", "\n", ""):
            self.take()

    def statement(self) -> None:
        first, values = self.token, self.space.values
        if first.text == "define_constants":
            self.take()
            for columns in INDEX_FUNCTIONS.values():
                values.update({name: _scalar(number) for name, number in columns.items()})
        elif first.text == "[":
            names = self.names()
            self.take("=")
            numbers = INDEX_FUNCTIONS[self.take(*INDEX_FUNCTIONS).text].values()
            values.update(zip(names, map(_scalar, numbers)))
            if self.token.text == "(":
                self.take()
                self.take(")")
        elif (name := self.name()) in values and self.token.text == "(":
            target = self.array(name)
            where = self.subscripts(target)
            self.take("=")
            value, shape = self.expression(), target[where].shape
            if value.size != 1 and value.squeeze().shape != target[where].squeeze().shape:
                self.fail("the two sides differ in size; write the matrix out instead")
            target[where] = value if value.size == 1 else value.reshape(shape)
        elif self.token.text == "=":
            self.take()
            self.assign(name, first.line)
        else:
            self.refuse(self.token if self.token.kind == "eof" else first)

    def assign(self, name: str, line: int) -> None:
        if name in self.space.outputs and len(self.space.outputs) == 1:
            self.fail(f"{name} is replaced as a whole; assign its fields, as savecase does")
        self.row_lines = []
        if self.token.kind == "string":
            self.space.values[name] = self.take().text[1:-1]
        elif self.token.text == "{":
            self.space.values[name] = self.cell_array()
        else:
            self.space.values[name] = self.expression().copy()
        self.space.lines[name], self.space.row_lines[name] = line, self.row_lines

    def cell_array(self) -> str:
        opened = self.take()
        while (token := self.take()).text != "}":
            if token.kind == "eof":
                self.fail("this { is never closed; the file looks cut off", opened.line)
            if token.kind in ("name", "symbol") and token.text not in (*",;-+[]", *_CONSTANTS):
                self.refuse(token)
        return "{}"

    def array(self, name: str) -> np.ndarray:
        value = self.space.values[name]
        if isinstance(value, str):
            self.fail(f"{name} is text, where a number is needed")
        return value

    def combine(self, symbol: str, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        scalars = (left.size == 1, right.size == 1)
        cellwise = {"*": any(scalars), "/": scalars[1], "^": all(scalars)}.get(symbol, True)
        if not cellwise or not (any(scalars) or left.shape == right.shape):
            self.fail(f"{symbol} between these shapes is matrix algebra, which is not read")
        self.spend(max(left.size, right.size))
        return _OPERATORS[symbol[-1]](left, right)

    def expression(self) -> np.ndarray:
        start = self.sum()
        if self.token.text != ":":
            return start
        self.take()
        stop = self.sum()
        if start.size != 1 or stop.size != 1 or not np.isfinite(stop - start):
            self.fail("a range needs two finite numbers")
        count = max(0.0, np.floor((stop - start).item()) + 1)
        self.spend(count)
        return start + np.arange(count)

    def sum(self) -> np.ndarray:
        value = self.product()
        while self.token.text in ("+", "-"):
            if self.in_matrix and self.token.spaced and not self.ahead.spaced:
                break  # [1 -2] is two cells, [1 - 2] is one
            value = self.combine(self.take().text, value, self.product())
        return value

    def product(self) -> np.ndarray:
        value = self.signed(self.power)
        while self.token.text in ("*", "/", ".*", "./"):
            value = self.combine(self.take().text, value, self.signed(self.power))
        return value

    def signed(self, operand: Callable[[], np.ndarray]) -> np.ndarray:
        negative = False
        while self.token.text in ("+", "-"):
            negative ^= self.take().text == "-"
        return -operand() if negative else operand()

    def power(self) -> np.ndarray:
        value = self.atom()
        while self.token.text in ("^", ".^", "'"):
            symbol = self.take().text
            if symbol == "'":
                value, self.row_lines = value.T, []
            else:
                value = self.combine(symbol, value, self.signed(self.atom))
        return value

    def nested(self, in_matrix: bool, read: Callable[[], np.ndarray]) -> np.ndarray:
        outer, self.in_matrix, self.depth = self.in_matrix, in_matrix, self.depth + 1
        if self.depth > MAX_DEPTH:
            self.fail(f"brackets nest deeper than the limit of {MAX_DEPTH}; simplify them")
        value = read()
        self.in_matrix, self.depth = outer, self.depth - 1
        return value

    def atom(self) -> np.ndarray:
        token = self.token
        if token.kind == "number":
            return _scalar(_number(self.take().text))
        if token.text == "[":
            return self.nested(True, self.matrix)
        if token.text == "(":
            self.take()
            value = self.nested(False, self.expression)
            self.take(")")
            return value
        name = self.name()
        called = self.token.text == "(" and not (self.in_matrix and self.token.spaced)
        if name in self.space.values:
            value = self.array(name)
            value = value[self.subscripts(value)] if called else value
            self.spend(value.size)
            return value
        if name in _FUNCTIONS and called:
            return _FUNCTIONS[name](self.atom())
        if name == "end" and self.last_index is not None:
            return _scalar(self.last_index)
        return _scalar(_CONSTANTS[name]) if name in _CONSTANTS else self.refuse(token)

    def subscripts(self, value: np.ndarray) -> tuple[np.ndarray, ...]:
        self.take("(")
        outer, chosen = self.last_index, []
        for size, closer in zip(value.shape, ",)"):
            self.last_index = size
            if self.token.text == ":":
                self.take()
                index = np.arange(1.0, size + 1)
            else:
                index = self.nested(False, self.expression).ravel()
            if not np.all((index >= 1) & (index <= size) & (index == np.floor(index))):
                self.fail(f"an index is not a whole number from 1 to {size}")
            self.take(closer)
            chosen.append(index.astype(int) - 1)
        self.last_index = outer
        self.spend(chosen[0].size * chosen[1].size + sum(value.shape))
        return np.ix_(*chosen)

    def matrix(self) -> np.ndarray:
        opened = self.take()
        rows: list[list[float]] = []
        lines: list[int] = []
        row: list[float] = []
        previous = opened.text
        while previous != "]":
            token = self.token
            if token.kind == "eof":
                self.fail("this [ is never closed; the file looks cut off", opened.line)
            if token.text in (";", "\n", "]"):
                previous, row = self.take().text, []
                continue
            if token.text == "," and previous == "cell":
                previous = self.take().text
                continue
            if previous == "cell" and not token.spaced:
                self.refuse(token)
            if not row:
                rows.append(row)
                lines.append(token.line)
            row += self.cells_of_row()
            previous = "cell"
        widths = [len(row) for row in rows]
        if len(set(widths)) > 1:
            usual = int(np.bincount(widths).argmax())
            odd = next(k for k, width in enumerate(widths) if width != usual)
            self.fail(f"{widths[odd]} values where other rows have {usual}; match them", lines[odd])
        self.row_lines = lines
        return np.array(rows, dtype=float).reshape(len(rows), widths[0] if rows else 0)

    def cells_of_row(self) -> list[float]:
        if self.token.kind == "row":
            return [_number(cell) for cell in self.take().text.replace(",", " ").split()]
        value = self.expression()
        if len(value) > 1:
            self.fail("joining matrices is not read; write the rows out")
        self.spend(10 * value.size)  # a Python list costs more than an array
        return value.ravel().tolist()
