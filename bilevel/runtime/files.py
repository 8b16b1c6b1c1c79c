"""Write results whole or not at all."""

import os
import uuid
from pathlib import Path

import pandas as pd

from bilevel.errors import InputError


def write_atomically(path: Path, text: str | bytes) -> None:
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as file:
                file.write(text.encode() if isinstance(text, str) else text)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        message = f"{path}: cannot be written ({error.strerror}); choose another folder"
        raise InputError(message) from None


def check_writable(folder: Path) -> None:
    write_atomically(probe := folder / f".{uuid.uuid4().hex}", "")
    probe.unlink()


def to_csv(table: pd.DataFrame) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell

    safe = table.copy()
    for name in table.select_dtypes(exclude=["number", "bool"]):
        safe[name] = table[name].map(inert)
    return safe.to_csv(index=False, lineterminator="\n", float_format="%.12g")
