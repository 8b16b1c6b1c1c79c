"""Share a large network's periods among the cores. Small ones gain less than that costs."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
U = TypeVar("U")
LARGE = 500  # buses


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def cores_for(buses: int) -> int:
    """OMP_NUM_THREADS caps them. A sweep sets it to 1, since it gives each core a case."""
    cap = os.environ.get("OMP_NUM_THREADS", "")
    return 1 if buses < LARGE else max(1, min(cores(), int(cap))) if cap.isdigit() else cores()


def in_threads(function: Callable[[T], U], items: Sequence[T], threads: int) -> list[U]:
    if threads < 2:
        return list(map(function, items))
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C should not wait for the queue
