"""Solve many cases, on all cores or a Dask cluster, saving each as it ends."""

import re
import uuid
from collections import defaultdict
from collections.abc import Callable, Generator, Hashable, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from tqdm import tqdm

from bilevel.errors import InputError, flag, positive, whole
from bilevel.runtime.cores import cores
from bilevel.runtime.worker import Lost, Pool
from bilevel.solvers.status import MACHINE
from bilevel.sweeps.cluster import on_dask
from bilevel.sweeps.provenance import fingerprint, provenance
from bilevel.sweeps.store import Case, Record, Store

_pools: dict[str, Pool] = {}  # by sweep, here or in a Dask worker: no sweep gets stale modules
# Messages that say nothing about the case. These signals come from outside.
_MACHINES_FAULT = re.compile(
    rf"{MACHINE}|(OS|Memory|FileNotFound|Permission)Error|.* with code -(1|2|9|15)$"
)
_STALE = (
    "your asset, market or technique has other constraints or costs in a new process than in this "
    "one, so its case was not stored; if you edited its module, restart Python or reload that, "
    "give Dask's workers the same file, and seed any random numbers"
)


def solve_all(
    cases: Sequence[Case],
    folder: Path | None = None,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    timeout: float = 3600.0,
    retry: bool = False,
    fresh: bool = False,
    known: Mapping[str, Record] | None = None,
) -> list[Record]:
    """A row for each case: from the folder, or else from `known` by its inputs, or else solved."""
    jobs = cores() if jobs is None else whole("jobs", jobs, 1)
    timeout, known = positive("timeout", timeout), known or {}
    fresh, retry = flag("fresh", fresh), flag("retry", retry)
    records = stored(cases, folder, timeout, retry) if folder and not fresh else {}
    waiting: dict[Hashable, list[Case]] = defaultdict(list)
    checked: set[Hashable] = set()
    for inputs, case in {case.digest: case for case in cases}.items():
        if inputs not in records and inputs not in known:
            case.check(checked)
            waiting[case.problem].append(case)
    if firsts := [sharing[0] for sharing in waiting.values()]:
        name, store = uuid.uuid4().hex, Store(folder) if folder else None
        attempt, stop = partial(_attempt, name, timeout), partial(_stop, name)
        if scheduler:
            work = on_dask(firsts, attempt, stop, scheduler)
        else:
            work = _here(firsts, attempt, stop, jobs)
        total = len(records) + len(firsts)
        with closing(work):
            for first, record in tqdm(work, "cases", total, initial=len(records), delay=1):
                if record["inputs"] != first.inputs:
                    raise InputError(_STALE)
                for case in waiting[first.problem]:
                    own = case.adopted(record)
                    records[case.digest] = store.add(own) if store else own
    return [x.row(records[x.digest]) if x.digest in records else known[x.digest] for x in cases]


def stored(
    cases: Sequence[Case], folder: Path, timeout: float = 0.0, retry: bool = False
) -> dict[str, Record]:
    """By the digest of their inputs: the folder's records, by this code, that need no new solve."""
    store, code = Store(folder), fingerprint()
    found = {case.digest: store.latest(case.digest, code, case.row) for case in cases}
    return {inputs: x for inputs, x in found.items() if x and _final(x, timeout, retry)}


def _final(record: Record, timeout: float, retry: bool) -> bool:
    """Whether a record is solved, or has failed in a way that another try would repeat."""
    status = record["result"]["status"]
    more_time = status == "timed_out" and timeout > record["timeout"]
    machine = _MACHINES_FAULT.match(record["result"].get("message", ""))
    return status == "solved" or not (retry or more_time or machine)


def _attempt(name: str, timeout: float, case: Case) -> Record:
    try:
        return _pools.setdefault(name, Pool()).call(_solved, case, timeout=timeout)
    except Lost as lost:
        return case.record({"status": lost.status, "message": str(lost)}, timeout)


def _solved(case: Any) -> Record:
    """A case's record, with its inputs worked out again from the code of this process."""
    provenance()
    here = replace(case)
    return here.record(here.solve() if here.inputs == case.inputs else {})


def _stop(name: str) -> None:
    _pools.setdefault(name, Pool()).close()


def _here(
    cases: list[Case], attempt: Callable[[Case], Record], stop: Callable[[], None], jobs: int
) -> Generator[tuple[Case, Record]]:
    threads = ThreadPoolExecutor(jobs)
    try:
        futures = {threads.submit(attempt, case): case for case in cases}
        while futures:  # on Windows, a wait without a limit cannot be interrupted
            for future in wait(futures, 1.0, FIRST_COMPLETED).done:
                yield futures.pop(future), future.result()
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        stop()
