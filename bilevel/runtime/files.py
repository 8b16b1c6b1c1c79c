"""Write results whole or not at all."""

import os
import stat
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import pandas as pd

from bilevel.errors import InputError

# It is told of every input file that is read.
on_reading: ContextVar[Callable[[Path], None]] = ContextVar("on_reading", default=lambda _: None)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write there into an error for the user."""
    try:
        yield
    except OSError as error:
        message = f"{path}: cannot be written ({error.strerror}); choose another folder"
        raise InputError(message) from None


@contextmanager
def _draft(path: Path, text: str | bytes) -> Iterator[Path]:
    """A hidden file beside a path, with the whole text on the disk."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as file:
                file.write(text.encode() if isinstance(text, str) else text)
                file.flush()
                os.fsync(file.fileno())
            yield draft
        finally:
            draft.unlink(missing_ok=True)


def write_atomically(path: Path, text: str | bytes) -> None:
    """Write a file whole, in the place of any that is there."""
    refuse_protected(path)
    with _draft(path, text) as draft:
        draft.replace(path)


def refuse_protected(path: Path) -> None:
    """Refuse a file that its owner has made read-only, which renaming would replace even so."""
    if os.path.isfile(path) and not (
        path.stat().st_mode & stat.S_IWUSR and os.access(path, os.W_OK)
    ):
        raise InputError(f"{path}: is write-protected; choose another name, or allow writing")


def write_new(path: Path, text: str) -> Path:
    """Write a file whole, and return its path, which ends in -2, -3 and so on if that is taken."""
    with _draft(path, text) as draft:
        free, number = path, 1
        while True:
            with suppress(FileExistsError):
                free.touch(exist_ok=False)
                return draft.replace(free)
            number += 1
            free = path.with_stem(f"{path.stem}-{number}")


def check_writable(folder: Path) -> None:
    """Make a folder, and refuse it if it cannot take a file."""
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()


def to_csv(table: pd.DataFrame) -> str:
    """A table as CSV, with an apostrophe before text that a spreadsheet would run as a formula."""

    def inert(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell

    safe = table.copy()
    for name in table.select_dtypes(exclude=["number", "bool"]):
        safe[name] = table[name].map(inert)
    return safe.to_csv(index=False, lineterminator="\n", float_format="%.12g")
