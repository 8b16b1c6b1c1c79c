"""The names that a model's variables and rows keep when it is compiled to matrices."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import RegisterIntegerType

Label = tuple  # a component's name and then its index, such as ("balance", 3, "P")


class Position(int):
    """A place in a list, which a label shows by its `name`, such as a bus's number in its case."""

    name: Any

    def __new__(cls, place: int, name: Any = None) -> "Position":
        position = super().__new__(cls, place)
        position.name = name
        return position


RegisterIntegerType(Position)


def positions(names: Iterable) -> list[Position]:
    return [Position(place, name) for place, name in enumerate(names)]


def label_of(part: Any, suffix: str = "") -> Label:
    """The label of a variable or a constraint, after those of the blocks that hold it."""
    block, component = part.parent_block(), part.parent_component()
    if block is None:
        return ()
    if part in getattr(block, "_origins", ()):  # it stands for something that a user wrote
        origin, note = block._origins[part]
        return label_of(origin, note + suffix)
    if not hasattr(component, "_shown"):  # a part's own index may be an equal, plain number
        component._shown = {index: _shown(index) for index in component}
    index = component._shown[part.index()]
    if part.ctype is pyo.Block and isinstance(part.index(), Position):  # its name says it all
        return index
    return *label_of(block), component.local_name + suffix, *index


def _shown(index: Any) -> tuple:
    keys = index if isinstance(index, tuple) else () if index is None else (index,)
    return tuple(key.name if isinstance(key, Position) else key for key in keys)


def as_array(labels: Iterable[Label]) -> np.ndarray:
    return np.fromiter(labels, dtype=object)


def index_of(labels: Iterable[Label]) -> Any:
    """A Pyomo set of labels, which may differ in length."""
    return pyo.Set(initialize=list(labels), dimen=None)


def rows_of(rows: dict[Label, Any]) -> Any:
    """A Pyomo constraint with these rows, by label."""
    return pyo.Constraint(index_of(rows), rule=lambda _, *label: rows[label])
