"""Check what papermill gave a notebook."""

import ast
import re
from collections.abc import Sequence
from typing import Any

from bilevel.errors import InputError, unknown

_INJECTED = "# Parameters\n"  # papermill's own heading


def read_parameters(names: dict[str, Any]) -> None:
    """Given a notebook's `globals()`: stop at a misspelt parameter, and mend YAML's numbers."""
    cells = names.get("In", [])
    reject_unknown_parameters(cells)
    for cell in cells:
        for name in _assigned(cell) & set(names) if cell.startswith(_INJECTED) else ():
            names[name] = _with_numbers(names[name])


def reject_unknown_parameters(cells: Sequence[str]) -> None:
    """Papermill only warns about a misspelt parameter. `cells` is IPython's history, `In`."""
    injected = [k for k, cell in enumerate(cells) if cell.startswith(_INJECTED)]
    if injected:
        own = [cell for cell in cells[: injected[-1]] if not cell.startswith(_INJECTED)]
        known = set().union(*map(_assigned, own))
        for name in sorted(_assigned(cells[injected[-1]]) - known) if known else ():
            raise unknown("parameter", name, sorted(known))


def _assigned(cell: str) -> set[str]:
    try:
        nodes = ast.walk(ast.parse(cell))
    except SyntaxError:  # the history holds a reader's slips too
        return set()
    return {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}


def _with_numbers(value: Any) -> Any:
    """YAML takes 1e-4 for text, because it has no decimal point."""
    if isinstance(value, dict):
        return {key: _with_numbers(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_with_numbers, value))
    is_number = isinstance(value, str) and re.fullmatch(r"[-+]?[0-9.]*[0-9]\.?[eE][-+]?\d+", value)
    return float(value) if is_number and value.count(".") < 2 else value


def listed(name: str, value: Any) -> list:
    """A list parameter. One value counts as a list of one, as `papermill -p` gives it."""
    values = list(value) if isinstance(value, list | tuple) else [value]
    if not values or any(isinstance(each, list | dict) for each in values):
        raise InputError(f"{name} must be a list of one or more values, not {value!r}")
    return values
