"""The network and its topology."""

from importlib import import_module
from typing import Any

# Released notebooks import these from here.
_MOVED = {
    "case": "bilevel.readers.cases.case",
    "matlab": "bilevel.readers.cases.matlab",
    "profile": "bilevel.readers.series.profile",
    "spreadsheet": "bilevel.readers.series.spreadsheet",
}


def __getattr__(name: str) -> Any:
    if name not in _MOVED:
        raise AttributeError(f"module 'bilevel.grid' has no attribute {name!r}")
    return import_module(_MOVED[name])
