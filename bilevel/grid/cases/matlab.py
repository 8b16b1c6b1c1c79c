"""Follow a case file's assignments. One that cannot be followed matters only if it is used."""

from dataclasses import dataclass, field

import numpy as np

from bilevel.errors import InputError
from bilevel.grid.cases.columns import INDEX_FUNCTIONS
from bilevel.grid.cases.expressions import (
    MAX_COMPUTED_CELLS,
    MAX_DEPTH,
    Expressions,
    Fatal,
    Value,
    scalar,
)
from bilevel.grid.cases.tokens import Token

__all__ = ["MAX_COMPUTED_CELLS", "MAX_DEPTH", "Workspace", "evaluate"]

_ENDS = (";", ",", "\n", "")
_BLOCKS = ("if", "for", "while", "switch", "try")
_BLOCK_ENDS = ("end", *(f"end{word}" for word in _BLOCKS), "end_try_catch")
_CHANGE_NOTHING = ("else", "elseif", "case", "otherwise", "catch", "disp", "fprintf", "warning")
_CHANGE_ANYTHING = ("eval", "evalc", "evalin", "assignin")


class Unquoted(str):
    """Numbers among the texts of a cell array."""


@dataclass
class Workspace:
    """What a file assigns, by dotted name."""

    outputs: list[str] = field(default_factory=list)
    values: dict[str, Value] = field(default_factory=dict)
    lines: dict[str, int] = field(default_factory=dict)
    row_lines: dict[str, list[int]] = field(default_factory=dict)


def evaluate(text: str, source: str) -> Workspace:
    with np.errstate(all="ignore"):  # NaN and Inf are judged where a column is used
        return _Statements(text, source).run()


class _Statements(Expressions):
    def __init__(self, text: str, source: str) -> None:
        self.space = Workspace()
        self.assigned = False  # whether the statement's = has been passed
        self.blocks: list[Token] = []  # loops and branches are never run
        super().__init__(text, source, self.space.values)

    def run(self) -> Workspace:
        started = finished = False
        while self.token.kind != "eof":
            word = self.token.text
            if word in _ENDS:
                self.take()
                continue
            if self.blocks and word in _BLOCK_ENDS:
                self.take()
                self.blocks.pop()
            elif not self.blocks and word in ("end", "endfunction", "return"):
                finished = bool(self.take())
            elif finished:
                self.fail("code after the function's end is not read; remove it")
            elif word == "function" and not started:
                self.header()
            else:
                self.statement()
            started = True
            self.take(*_ENDS)
        if self.blocks:
            self.fail("this block is never ended; the file looks cut off", self.blocks[-1].line)
        return self.space

    def take(self, *expected: str) -> Token:
        if (word := self.token.text) in _CHANGE_ANYTHING:
            cause = f"{word!r} could change any field, and is not run; save the case with savecase"
            self.fail(cause, kind=Fatal)
        return super().take(*expected)

    def names(self) -> list[str]:
        if self.token.text != "[":
            return [self.name()]
        self.take()
        names = []
        while self.token.text != "]":
            names.append(self.take().text if self.token.text == "~" else self.name())
            if self.token.text == ",":
                self.take()
        self.take()
        return names

    def header(self) -> None:
        self.take()
        self.space.outputs = self.names()
        self.take("=")
        while self.token.text not in (";", "\n", ""):
            self.take()

    def statement(self) -> None:
        first = self.token
        if first.text == "define_constants":
            self.take()
            for columns in INDEX_FUNCTIONS.values():
                self.values.update({name: scalar(number) for name, number in columns.items()})
        elif first.text in _BLOCKS:
            self.blocks.append(self.take())
            if first.text == "for":
                self.assignment()
            self.skip()
        elif first.text in _CHANGE_NOTHING:
            self.skip()
        else:
            self.assignment()

    def assignment(self) -> None:
        first, names = self.token, self.names()
        self.assigned, self.row_lines = False, []
        try:
            if self.blocks:
                self.refuse(self.blocks[0])
            found = self.right_side(names, first.line)
            if self.token.text not in _ENDS:
                self.refuse(self.token)
        except Fatal:
            raise
        except InputError as error:
            self.depth, self.in_matrix, self.last_index = 0, False, None
            if not self.skip(error, may_assign=not self.assigned) and not self.assigned:
                self.refuse(self.token if self.token.kind == "eof" else first)  # a command
            found = [error] * len(names)
        for name, value in zip(names, found):
            if any(other.startswith(f"{name}.") for other in self.values):
                self.fail(f"{name} is replaced as a whole; assign its fields, as savecase does")
            self.values[name] = value

    def right_side(self, names: list[str], line: int) -> list[Value]:
        name = names[0] if names else "~"
        if self.token.text == "(" and name in self.values:
            return [self.with_cells_set(self.array(name))]
        self.equals()
        if self.token.text in INDEX_FUNCTIONS:
            numbers = INDEX_FUNCTIONS[self.take().text].values()
            self.skip()
            return list(map(scalar, numbers))
        if self.at_no_change(name):
            return []
        value: Value
        if self.token.kind == "string":
            value = self.take().text[1:-1]
        elif self.token.text == "{":
            value = self.texts()
        elif len(names) == 2 and self.token.text == "size":
            return list(map(scalar, self.atom().ravel()))
        elif len(names) > 1:
            self.refuse(self.token)
        else:
            value = self.expression().copy()
        self.space.lines[name], self.space.row_lines[name] = line, self.row_lines
        return [value]

    def texts(self) -> list[list[str]]:
        """A cell array of names, by row."""
        rows: list[list[str]] = [[]]
        self.take()
        while self.token.text != "}":
            if self.token.kind == "string":
                text = self.take().text
                rows[-1].append(text[1:-1].replace(2 * text[0], text[0]))
            elif self.token.kind in ("number", "row"):
                rows[-1].append(Unquoted(self.take().text))
            elif self.take(",", ";", "\n").text != ",":
                rows.append([])
        self.take()
        return [row for row in rows if row]

    def equals(self) -> None:
        self.take("=")
        self.assigned = True

    def at_no_change(self, name: str) -> bool:
        """An empty struct to start from, or MATPOWER's switch for DC lines, which are on here."""
        is_new = not any(other.startswith(f"{name}.") for other in self.values)
        calls = {"struct": "()" if is_new else "", "toggle_dcline": f"({name},'on')"}
        if not (expected := calls.get(self.token.text)):
            return False
        first, text = self.take(), ""
        while self.token.text not in (";", "\n", "") and len(text) < len(expected):
            text += self.take().text
        if text != expected:
            self.refuse(first)
        return True

    def with_cells_set(self, target: np.ndarray) -> np.ndarray:
        where = self.subscripts(target, growing=True)
        self.equals()
        value = self.expression()
        shape = [max(size, index.max(initial=-1) + 1) for size, index in zip(target.shape, where)]
        if tuple(shape) != target.shape or not value.size:
            self.spend(int(shape[0]) * int(shape[1]))
            for axis in (1, 0):  # whole rows or columns are deleted by assigning []
                whole = tuple(shape) == target.shape and where[axis].size == shape[axis]
                if value.shape == (0, 0) and whole:
                    return np.delete(target, where[1 - axis].ravel(), 1 - axis)
            target = np.pad(target, [(0, new - old) for new, old in zip(shape, target.shape)])
        part = target[where]
        if value.size != 1 and value.squeeze().shape != part.squeeze().shape:
            self.fail("the two sides differ in size; write the matrix out instead")
        target[where] = value if value.size == 1 else value.reshape(part.shape)
        return target

    def skip(self, error: InputError | None = None, may_assign: bool = False) -> bool:
        """Pass the rest of a statement that can change nothing else. True if it held an `=`."""
        previous, assigned = self.token, False
        while self.open_brackets or self.token.text not in _ENDS:
            token = self.take()
            assigns = token.text == "=" != self.token.text and previous.text not in tuple("<>~!")
            assigns &= token is previous or previous.text != "="
            if assigns and may_assign and not assigned and not self.open_brackets:
                assigned = True
            elif assigns or token.kind == "eof":
                if error:
                    raise error
                self.refuse(token)
            previous = token
        return assigned
