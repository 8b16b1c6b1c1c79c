"""Time the steps of a solve, and show progress on stderr once it runs long."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from tqdm import tqdm

T = TypeVar("T")
QUIET_SECONDS = 5.0
_BAR: dict[str, Any] = {"leave": False, "delay": QUIET_SECONDS, "mininterval": 1}


def progress(items: Iterable[T], what: str, total: int | None = None) -> Iterable[T]:
    """The items, counted on a bar. They differ too much in length for it to foretell an end."""
    return tqdm(items, what, total, bar_format="{l_bar}{bar}| {n}/{total} [{elapsed}]", **_BAR)


@contextmanager
def status_line(what: str) -> Iterator[Callable[[str], None]]:
    """A function that shows the state after each round of work whose length is not known."""
    with tqdm(desc=what, bar_format="{desc}: round {n}{postfix} [{elapsed}]", **_BAR) as line:

        def show(state: str) -> None:
            line.set_postfix_str(state, refresh=False)
            line.update()

        yield show


class Stopwatch:
    def __init__(self) -> None:
        self._start = time.perf_counter()
        self._steps: dict[str, float] = {}

    @contextmanager
    def step(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        if start - self._start > QUIET_SECONDS:
            print(f"{start - self._start:5.0f} s  {name.replace('_', ' ')}", file=sys.stderr)
        try:
            yield
        finally:
            self._steps[name] = self._steps.get(name, 0.0) + time.perf_counter() - start

    @property
    def seconds(self) -> dict[str, float]:
        return {**self._steps, "total": time.perf_counter() - self._start}
