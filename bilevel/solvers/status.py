"""How a solve ended."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import StrEnum
from typing import Any


class Status(StrEnum):
    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    TIME_LIMIT = "time_limit"
    ITERATION_LIMIT = "iteration_limit"
    FAILED = "failed"
    SIMULTANEOUS = "simultaneous"  # the schedule charges and discharges at once
    NOT_CLEARED = "not_cleared"  # the exact market cannot take the schedule


@dataclass(frozen=True)
class Outcome:
    status: Status
    solver: str
    message: str = ""
    has_point: bool = False  # a feasible point came back, optimal or not
    iterations: int | None = None
    nodes: int | None = None
    mip_gap_percent: float | None = None
    bound: float | None = None  # on the objective, as proven by branching


class Unsolved(Exception):
    """A step that later ones depend on gave nothing. It ends as a result, not as an error."""

    def __init__(self, status: Status, message: str, outcome: Outcome | None = None) -> None:
        super().__init__(message)
        self.status, self.outcome = status, outcome

    @classmethod
    def by(cls, outcome: Outcome) -> "Unsolved":
        return cls(outcome.status, f"no schedule was found ({outcome.message})", outcome)


_interrupts: list[int] = []


def _notice(number: int, _: Any) -> None:
    _interrupts.append(number)
    raise KeyboardInterrupt


@contextmanager
def interruptible() -> Iterator[None]:
    """Raise Ctrl-C again after compiled code or a finaliser that swallows it, or fails by it."""
    main, before = threading.current_thread() is threading.main_thread(), len(_interrupts)
    usual = signal.default_int_handler
    numbers = [n for n in signal.valid_signals() if main and signal.getsignal(n) is usual]
    try:
        for number in numbers:
            signal.signal(number, _notice)
        yield
    finally:
        for number in numbers:
            signal.signal(number, usual)
        if main and len(_interrupts) > before:
            raise KeyboardInterrupt from None


MACHINE = "the machine failed"  # a sweep tries such a case again


@contextmanager
def machine_failures() -> Iterator[None]:
    """A full disk or memory ends a solve as a result that says so."""
    try:
        with interruptible():
            yield
    except MemoryError:
        raise Unsolved(Status.FAILED, f"{MACHINE}: it is out of memory; free some") from None
    except OSError as error:
        where = f" at {error.filename}" if error.filename else ""
        advice = "solvers need room for temporary files, so free some, or set TMPDIR elsewhere"
        message = f"{MACHINE}: {error.strerror or error}{where}; {advice}"
        raise Unsolved(Status.FAILED, message) from None


class Deadline:
    def __init__(self, seconds: float | None = None) -> None:
        self._end = math.inf if seconds is None else time.monotonic() + seconds

    @property
    def remaining(self) -> float:
        """Seconds left, within the range that solvers accept."""
        return min(max(self._end - time.monotonic(), 1e-3), 1e8)

    @property
    def passed(self) -> bool:
        return time.monotonic() >= self._end
