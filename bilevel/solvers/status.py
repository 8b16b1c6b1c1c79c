"""How a solve ended."""

import math
import time
from dataclasses import dataclass
from enum import StrEnum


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


class Unsolved(Exception):
    """A step that later ones depend on gave nothing. It ends as a result, not as an error."""

    def __init__(self, status: Status, message: str, outcome: Outcome | None = None) -> None:
        super().__init__(message)
        self.status, self.outcome = status, outcome

    @classmethod
    def by(cls, outcome: Outcome) -> "Unsolved":
        return cls(outcome.status, f"no schedule was found ({outcome.message})", outcome)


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
