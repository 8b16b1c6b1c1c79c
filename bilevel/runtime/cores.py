"""Share a large network's periods among the cores. Small ones gain less than that costs."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")
U = TypeVar("U")
LARGE = 500  # buses
GROUPS, OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def cores() -> int:
    """Those that this process may run on, and no more than a container's quota pays for."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, math.ceil(min([usable or 1, *_quotas()])))


def _quotas() -> Iterator[float]:
    """Of this process's control group and those above it, in either version of Linux's layout."""
    groups = [Path(line.split(":")[-1].lstrip("/")) for line in _words(OWN_GROUPS)]
    for group in {Path(), *groups, *(parent for each in groups for parent in each.parents)}:
        old = [_words(GROUPS / "cpu" / group / f"cpu.cfs_{x}_us") for x in ("quota", "period")]
        for words in (_words(GROUPS / group / "cpu.max"), old[0] + old[1]):
            if len(words) == 2 and words[0].isdigit():
                yield int(words[0]) / int(words[1])


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def cores_for(buses: int) -> int:
    """OMP_NUM_THREADS caps them. A sweep sets it to 1, since it gives each core a case."""
    cap = os.environ.get("OMP_NUM_THREADS", "")
    if buses < LARGE:
        return 1
    return max(1, min(cores(), int(cap))) if cap.isdigit() else cores()


def in_threads(function: Callable[[T], U], items: Sequence[T], threads: int) -> list[U]:
    if threads < 2:
        return list(map(function, items))
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C should not wait for the queue
