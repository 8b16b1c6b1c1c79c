"""A case is something to solve once. A folder keeps its record, under a hash of its inputs."""

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import Any

from bilevel.errors import InputError
from bilevel.results.plain import FORMAT_VERSION
from bilevel.runtime.files import write_atomically
from bilevel.sweeps.provenance import provenance

Record = dict[str, Any]
ORIGIN = ["format_version", "software", "hardware", "fingerprint", "commit", "date"]


class Case(ABC):
    @cached_property
    @abstractmethod
    def inputs(self) -> Record:
        """All that the result depends on, but for the code."""

    @abstractmethod
    def solve(self) -> Record:
        """The result, with a `status`."""

    @cached_property
    def key(self) -> str:
        return key_of(self.inputs)

    @property
    def problem(self) -> Hashable:
        """Cases with the same problem share one solve."""
        return self.key

    def check(self, checked: set[Hashable]) -> None:
        """Refuse bad input now, and not after an hour. `checked` remembers what has passed."""
        return

    def record(self, result: Record, timeout: float | None = None) -> Record:
        return {
            "format_version": FORMAT_VERSION,
            "inputs": self.inputs,
            **provenance(),
            "date": datetime.now(UTC).date().isoformat(),
            "timeout": timeout,
            "result": result,
        }

    def adopted(self, record: Record) -> Record:
        """A record of the same problem, as this case's own."""
        return record

    def row(self, record: Record) -> Record:
        """A record as one row of a tidy table."""
        return record["inputs"] | record["result"] | origin_of(record)

    def save(self, folder: Path, record: Record) -> None:
        write_atomically(path_of(folder, self.key), json.dumps(record))

    def load(self, folder: Path) -> Record | None:
        record = read_record(path_of(folder, self.key), self.row)
        return record if record and record["inputs"] == self.inputs else None


def key_of(inputs: Record) -> str:
    return hashlib.sha256(json.dumps(inputs, sort_keys=True).encode()).hexdigest()[:20]


def path_of(folder: Path, key: str) -> Path:
    return folder / "cases" / f"{key}.json"


def origin_of(record: Record) -> Record:
    """Releases before 0.4.0 stored no fingerprint, commit or date."""
    return {"key": key_of(record["inputs"])} | {name: record.get(name, "") for name in ORIGIN}


def read_record(path: Path, row: Callable[[Record], Record]) -> Record | None:
    """None if there is no such file, or if it is too damaged to give a row."""
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        if record["format_version"] <= FORMAT_VERSION:
            return record if row(record)["status"] else None
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return None
    raise InputError(f"{path}: written by a newer bilevel; upgrade, or use another folder")
