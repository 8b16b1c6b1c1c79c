"""Solve at many buses, on all cores or a Dask cluster, saving each case as it ends."""

import copy
import os
import re
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

from bilevel.errors import InputError, positive, whole
from bilevel.grid.network import Network
from bilevel.leaders.asset import Asset
from bilevel.leaders.listing import LeaderLike, assets_of, market_without
from bilevel.leaders.storage import Storage
from bilevel.readers.cases.named import NetworkLike, load_network
from bilevel.readers.inputs import horizon_of
from bilevel.readers.keywords import read_options, split
from bilevel.runtime.cores import cores
from bilevel.runtime.files import to_csv, write_atomically
from bilevel.runtime.worker import Lost, Pool
from bilevel.solvers.status import MACHINE
from bilevel.sweeps.cluster import on_dask
from bilevel.sweeps.task import FIGURES, Record, Task, solve_task

_pools: dict[str, Pool] = {}  # by sweep, here or in a Dask worker: no sweep gets stale modules
# Messages that say nothing about the case. Signal 9 is how a system out of memory ends a process.
_MACHINES_FAULT = re.compile(
    rf"{MACHINE}|(OS|Memory|FileNotFound|Permission)Error|.* with code -9$|it killed its Dask"
)
_STALE = (
    "the leader that starts with {} has other constraints or costs in a new process than in this "
    "one, so its case was not stored; if you edited its module, restart Python or reload that, "
    "give Dask's workers the same file, and seed any random numbers"
)


def sweep(
    networks: NetworkLike | Iterable[NetworkLike],
    *,
    out: str | os.PathLike[str] | None = None,
    buses: Iterable[int] | None = None,
    storage: LeaderLike | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    timeout: float = 3600.0,
    retry: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Solve with an asset at each bus of each network. Returns one row for each case.

    A case that fails, hangs (``timed_out``) or kills its process (``crashed``) gets a row too.

    :param out: a folder for ``results.csv`` and each case's full record. Cases that it already
        holds, with the same network, profile, storage and options, are not solved again.
    :param buses: only these buses.
    :param storage: the leader, as for :func:`solve`. Its first asset is placed at each bus in turn,
        and any others stay where they are.
    :param jobs: local processes; all cores by default.
    :param scheduler: a Dask scheduler's address, to use its workers instead.
    :param timeout: seconds after which a case is stopped.
    :param retry: solve stored cases again if they were not solved. Those that the machine failed,
        by a full disk say, always are.
    :param options: as for :func:`solve`, with those that describe the day.
    """
    several = (
        [networks] if isinstance(networks, Network | str | os.PathLike | Mapping) else networks
    )
    day, rest = split(options)
    method = read_options(**rest)
    day = {name: list(x) if isinstance(x, Iterator) else x for name, x in day.items()}
    horizons = {each: horizon_of(each, **day) for each in map(load_network, several)}
    horizons = {own.equipped(grid): own for grid, own in horizons.items()}
    first, *others = assets_of(Storage(0) if storage is None else storage)
    chosen = None if buses is None else list(dict.fromkeys(buses))
    tasks = [
        Task(network, (_moved(first, bus), *others), method, horizon)
        for network, horizon in horizons.items()
        for bus in (network.bus_numbers if chosen is None else chosen)
    ]
    if not tasks:
        raise InputError("there is nothing to sweep; give at least one network and one bus")
    folder = None if out is None else Path(out)
    table = solve_all(tasks, folder, jobs, scheduler, timeout, retry)
    if folder:
        write_atomically(folder / "results.csv", to_csv(table))
    return table


def _moved(asset: Asset, bus: int) -> Asset:
    moved = copy.copy(asset)
    object.__setattr__(moved, "bus", whole("a bus", bus, 0))  # it may be frozen
    return moved


def solve_all(
    tasks: list[Task],
    folder: Path | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    timeout: float = 3600.0,
    retry: bool = False,
    solve: Callable[[Task], Record] = solve_task,
) -> pd.DataFrame:
    jobs = cores() if jobs is None else whole("jobs", jobs, 1)
    timeout = positive("timeout", timeout)
    # Checking an asset at one bus checks it at all, but for the bus itself.
    for task in tasks:
        task.network.position(task.assets[0].bus)
        market_without(task.network, task.assets)
    for task in {(each.network.name, each.options): each for each in tasks}.values():
        task.run()  # bad input should stop the sweep now, not after an hour
    records: dict[str, Record] = {}
    if folder:
        write_atomically(folder / "cases" / ".keep", "")
        for task in tasks:
            if (record := task.load(folder)) and _final(record, timeout, retry):
                records[task.key] = record
    waiting = list({task.key: task for task in tasks if task.key not in records}.values())
    if waiting:
        name = uuid.uuid4().hex
        attempt, stop = partial(_attempt, name, solve, timeout), partial(_stop, name)
        if scheduler:
            work = on_dask(waiting, attempt, stop, scheduler)
        else:
            work = _here(waiting, attempt, stop, jobs)
        total = len(records) + len(waiting)
        with closing(work):
            for task, record in tqdm(work, "cases", total, initial=len(records), delay=1):
                if record["inputs"] != task.inputs:
                    raise InputError(_STALE.format(type(task.assets[0]).__name__))
                records[task.key] = record
                if folder:
                    task.save(folder, record)
    table = pd.DataFrame([task.row(records[task.key]) for task in tasks])
    return table.astype({name: float for name in FIGURES if name != "improved_by_certificate"})


def _final(record: Record, timeout: float, retry: bool) -> bool:
    status = record["result"]["status"]
    more_time = status == "timed_out" and timeout > record["timeout"]
    machine = _MACHINES_FAULT.match(record["result"].get("message", ""))
    return status == "solved" or not (retry or more_time or machine)


def _attempt(name: str, solve: Callable[[Task], Record], timeout: float, task: Task) -> Record:
    try:
        return _pools.setdefault(name, Pool()).call(partial(_checked, solve), task, timeout=timeout)
    except Lost as lost:
        return task.record({"status": lost.status, "message": str(lost)}, timeout)


def _checked(solve: Callable[[Task], Record], task: Task) -> Record:
    """The inputs are worked out again where the case is solved, from the code that is there."""
    here = replace(task)
    return solve(here) if here.inputs == task.inputs else here.record({})


def _stop(name: str) -> None:
    _pools.setdefault(name, Pool()).close()


def _here(
    tasks: list[Task], attempt: Callable[[Task], Record], stop: Callable[[], None], jobs: int
) -> Generator[tuple[Task, Record]]:
    threads = ThreadPoolExecutor(jobs)
    try:
        futures = {threads.submit(attempt, task): task for task in tasks}
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        stop()
