"""The folder of `--out`. It holds one run's tables, and loses no file that it did not write."""

import hashlib
import sys
import tempfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import pandas as pd

from bilevel.errors import InputError
from bilevel.runtime.files import (
    check_writable,
    on_reading,
    refuse_protected,
    to_csv,
    write_atomically,
    writing,
)

LEDGER = ".bilevel-tables"  # a line for each table that we wrote, with a digest of its bytes


class OutFolder:
    """The folder of `--out`, with this command's tables, `written`, and other commands'."""

    def __init__(
        self, folder: Path, written: Collection[str], others: Collection[str] = ()
    ) -> None:
        self._folder, self._written = folder, [folder / f"{name}.csv" for name in written]
        self._tables = self._written + [folder / f"{name}.csv" for name in others]
        self._inputs: set[Path] = set()

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Refuse, before any long work, a folder that cannot be written or that holds an input."""
        check_writable(self._folder)
        for path in self._tables:
            refuse_protected(path)
        token = on_reading.set(self._notice)
        try:
            yield
        finally:
            on_reading.reset(token)

    def _notice(self, read: Path) -> None:
        same = {each for each in self._tables if each.exists() and each.samefile(read)}
        if not same.isdisjoint(self._written):
            raise InputError(
                f"{read}: is an input, and the results would replace it; give out another folder"
            )
        self._inputs |= same

    def write(self, tables: Mapping[str, pd.DataFrame]) -> None:
        """Put these tables in the place of all earlier ones."""
        ledger = self._folder / LEDGER
        with writing(self._folder), tempfile.TemporaryDirectory("", ".", self._folder) as staging:
            drafts = [Path(staging, f"{name}.csv") for name in tables]
            for draft, table in zip(drafts, tables.values()):
                write_atomically(draft, to_csv(table))
            ours = ledger.read_text("utf-8", "replace").splitlines() if ledger.exists() else []
            earlier = [x for x in self._tables if x.exists() and x not in self._inputs]
            self._move_aside([x for x in earlier if not x.is_file() or _entry(x) not in ours])
            for path in earlier:
                path.unlink(missing_ok=True)
            kept = [line for line in ours if (self._folder / line.partition(" ")[0]).exists()]
            write_atomically(ledger, "\n".join([*kept, *map(_entry, drafts)]))
            for draft in drafts:
                draft.replace(self._folder / draft.name)

    def _move_aside(self, paths: list[Path]) -> None:
        """Move files that may be a user's into a new folder."""
        if not paths:
            return
        folders = (self._folder / f"earlier-{n}" for n in count(1))
        aside = next(each for each in folders if not each.exists())
        aside.mkdir()
        for path in paths:
            path.rename(aside / path.name)
        names = ", ".join(path.name for path in paths)
        print(f"bilevel: moved {names} to {aside}, to make room", file=sys.stderr)


def _entry(path: Path) -> str:
    """A table's line in the ledger."""
    return f"{path.name} {hashlib.sha256(path.read_bytes()).hexdigest()}"
