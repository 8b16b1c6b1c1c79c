"""What a notebook needs: checked parameters, and results that are stored or solved on the spot."""

import os
import sys
from collections.abc import Callable, Iterable
from dataclasses import fields
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bilevel
from bilevel.errors import InputError, unknown, whole
from bilevel.leaders.storage import Storage
from bilevel.problem.options import Options
from bilevel.readers.cases.named import load_network
from bilevel.readers.inputs import horizon_of, load_profile
from bilevel.readers.keywords import read_options
from bilevel.readers.series.profile import ProfileLike
from bilevel.results.plain import FORMAT_VERSION
from bilevel.runtime.files import to_csv, write_atomically
from bilevel.studies import benchmark, paper, survey
from bilevel.studies.parameters import listed, read_parameters, reject_unknown_parameters
from bilevel.studies.readings import solve_and_read
from bilevel.sweeps.sweep import solve_all
from bilevel.sweeps.task import Task, provenance

__all__ = ["Study", "listed", "read_parameters", "reject_unknown_parameters"]

# Where a full run keeps its finished cases, and the tables that replace the stored ones.
WORK_VARIABLE = "BILEVEL_WORK"

# These hold rows of one kind.
TABLES = [
    *("near", "sweep", "refined", "exact", "certified", "cyclic"),
    *("comparison", "engines", "optima", "best"),
]
MANY = 20  # cases that are announced before they are solved
_SECOND = {"tolerant_profit": float}

_network = cache(load_network)


def results_folder() -> Path | None:
    """The book's stored results, in a clone or else as installed with the package."""
    package = Path(bilevel.__file__).parent
    folders = [
        root / "book/results" for root in (Path.cwd(), *Path.cwd().parents[:2], package.parent)
    ]
    return next(filter(Path.is_dir, [*folders, package / "stored"]), None)


def work_folder() -> Path:
    return Path(os.environ.get(WORK_VARIABLE, "bilevel-full-run"))


def read_stored(name: str) -> pd.DataFrame | None:
    """A stored table. During a full run, one that an earlier notebook made comes first."""
    fresh = work_folder() / "tables" if WORK_VARIABLE in os.environ else None
    for folder in (fresh, results_folder()):
        if folder and (path := folder / f"{name}.csv").exists():
            table = pd.read_csv(path, dtype={"key": str, "case": str})
            if table.format_version.max() > FORMAT_VERSION:
                raise InputError(f"{path}: written by a newer bilevel; upgrade it")
            return table
    return None


def store(name: str, table: pd.DataFrame) -> None:
    """Keep a table of a full run, to replace the stored one when the run is done."""
    versioned = table.assign(format_version=FORMAT_VERSION)
    write_atomically(work_folder() / "tables" / f"{name}.csv", to_csv(versioned))


def task_of(row: Any) -> Task:
    """The inputs of a stored row of the book, which all use the default profile."""

    def settings(kind: type) -> dict[str, Any]:
        names = {
            f.name: f"asked_{f.name}" if f"asked_{f.name}" in row else f.name for f in fields(kind)
        }
        values = {name: row[column] for name, column in names.items() if pd.notna(row.get(column))}
        return values | ({"steps": int(values["steps"])} if "steps" in values else {})

    storage, options = Storage(**settings(Storage)), read_options(**settings(Options))
    return Task(_network(row["case"]), (storage,), options, horizon_of(None))


class Study:
    """The parameters that every study shares. Each is checked here, before any solve."""

    def __init__(
        self,
        *,
        networks: list[str],
        buses: list[int] | None = None,
        storage: dict[str, Any] | None = None,
        profile: ProfileLike = None,
        time_limit: float | None = None,
        jobs: int | None = None,
        full: bool = False,
        epsilon: float | None = None,
        technique: str = "SM1",
        search: str = "wide",
        lowest: float | None = None,
    ) -> None:
        self.networks = [_network(name) for name in listed("networks", networks)]
        self.buses = (
            None if buses is None else [whole("a bus", b, 0) for b in listed("buses", buses)]
        )
        known = [each.name for each in fields(Storage) if each.name != "bus"]
        storage = {} if storage is None else storage
        if not isinstance(storage, dict):
            raise InputError("storage must be a dict, such as {'energy': 50}")
        for name in set(storage) - set(known):
            raise unknown("storage setting", name, known)
        if not isinstance(full, bool):
            raise InputError(f"full must be True or False, not {full!r}")
        Storage(0, **storage)
        self.storage, self.full = storage, full
        self.horizon = horizon_of(None, profile=profile, lowest=lowest)
        self.loads = tuple(each.load for each in self.horizon.markets)
        self.options = {"technique": technique, "epsilon": epsilon, "time_limit": time_limit}
        self.options["search"] = search
        self._fresh: dict[str, pd.DataFrame] = {}  # a full run's tables, so far
        read_options(**self.options)
        self.jobs = None if jobs is None else whole("jobs", jobs, 1)
        for network in self.networks:
            for bus in self.buses or []:
                network.position(bus)

    @property
    def names(self) -> list[str]:
        return [network.name for network in self.networks]

    @property
    def caveat(self) -> str:
        """A sentence for a reader whose storage or loads are not those that the paper solved."""
        same = Storage(0, **self.storage) == Storage(0) and self.loads == load_profile()
        return "" if same else "**The paper's figures are for another storage or load profile.**"

    def task(self, case: str, bus: int, **options: Any) -> Task:
        network = self.networks[self.names.index(case)] if case in self.names else _network(case)
        storage = Storage(bus, **self.storage)
        return Task(network, (storage,), read_options(**self.options | options), self.horizon)

    def sites(self, reactive: bool = False) -> list[tuple[str, int]]:
        """Each network's buses; with reactive bids, those that have a reactive price."""
        return [
            (network.name, bus)
            for network in self.networks
            for bus in self.buses or network.bus_numbers
            if not reactive or bus in paper.reactive_buses(network, self.loads)
        ]

    def everywhere(self, **options: Any) -> list[Task]:
        """The paper's sweep: active-only bids at every bus, and reactive ones where they pay."""
        return [
            self.task(*site, reactive=reactive, **options)
            for reactive in (False, True)
            for site in self.sites(reactive)
        ]

    def comparison(self, techniques: list[str], patient: bool = False) -> pd.DataFrame:
        """Tables VI–VIII beside the published figures, with a row for each form and engine.

        If `patient`, a row that runs out of time is solved again in twice the time that the paper
        needed, up to the paper's own limit.
        """
        names = [
            read_options(technique=each).technique for each in listed("techniques", techniques)
        ]
        rows = paper.published("techniques").loc[lambda table: table.technique.isin(names)]
        rows = rows.assign(engine="full", literal=False)
        # The binaries of Table VIII change nothing until the first node is solved.
        literal = rows[rows.technique.isin(paper.TWO_FORMS) & ~rows.exclusive].assign(literal=True)
        reduced = rows[rows.technique.str.startswith("SM")].assign(engine="reduced")
        rows = pd.concat([literal, rows, reduced]).sort_index(kind="stable")
        # Table VI's settings are tried on networks and buses that the paper did not use.
        own = rows[rows.table == "VI"]
        rows = pd.concat(
            own.assign(table="other", case=case, bus=bus)[paper.SETTINGS]
            if (at_site := rows[(rows.case == case) & (rows.bus == bus)]).empty
            else at_site
            for case, bus in self.sites()
        ).reindex(columns=rows.columns)
        settings = rows[paper.SETTINGS].drop(columns="table").to_dict("records")
        given = [{name: each for name, each in row.items() if pd.notna(each)} for row in settings]
        ours = self.stored("comparison", [self.task(**row) for row in given])
        if patient:
            allowed = np.ceil(2 * rows.seconds.to_numpy(float)).clip(max=paper.TIME_LIMIT)
            for k in np.flatnonzero((ours.status == "time_limit") & (allowed > ours.time_limit)):
                given[k]["time_limit"] = allowed[k]
            ours = self.stored("comparison", [self.task(**row) for row in given])
        return ours.join(rows.reset_index(drop=True).add_prefix("paper_"))

    def with_shortfall(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Adds by how many percent the second reading is below a refined schedule's profit."""
        plain = {"refine": True, "search": "wide", "time_limit": None}
        tasks = [self.task(r.case, r.bus, reactive=r.reactive, **plain) for r in rows.itertuples()]
        best = self.stored("best", tasks).actual_profit
        return rows.assign(shortfall=100 * (1 - rows.tolerant_profit / best))

    def engines(self) -> pd.DataFrame:
        """The full engine at one bus of each network, beside the reduced one (`_reduced`).

        The bus is chosen as the paper chose on 24 buses: the first with a reactive price, if any.
        """
        sites = []
        for network in self.networks:
            buses = self.buses or paper.reactive_buses(network, self.loads)
            sites.append((network.name, buses[0] if buses else network.bus_numbers[-1]))
        tasks = [
            self.task(*site, reactive=reactive, engine=engine, search="wide", time_limit=900)
            for site in sites
            for reactive in (False, True)
            for engine in ("full", "reduced")
        ]
        rows = self.stored("engines", tasks)
        full, reduced = (rows[k::2].reset_index(drop=True) for k in (0, 1))
        return full.join(reduced.add_suffix("_reduced"))

    def accuracy(self) -> pd.DataFrame:
        """Tables I–III, on the networks of up to five buses, beside the published figures."""
        small = [network.name for network in self.networks if len(network.buses) <= 5]
        published = paper.published("accuracy")
        rows = [
            (case, bus, reactive, model, 1)
            for reactive in (False, True)
            for case, bus in self.sites(reactive)
            for model in (["CPSOTA", "Jabr", "Centralized"] if reactive else paper.MODELS)
            if case in small
        ]
        names = ["case", "bus", "reactive", "model", "iterations"]
        again = published.loc[published.table == "III", names].itertuples(index=False, name=None)
        rows += [row for row in again if (*row[:-1], 1) in rows]
        ours = self.live(
            self.task(case, bus, reactive=reactive, iterations=count, **paper.MODELS[model])
            for case, bus, reactive, model, count in rows
        )
        theirs = pd.DataFrame(rows, columns=names).merge(published, how="left")
        return ours.assign(model=theirs.model).join(theirs.add_prefix("paper_"))

    def live(self, tasks: Iterable[Task]) -> pd.DataFrame:
        """One row for each task, solved now."""
        return self._solve(list(tasks)).assign(source="live")

    def stored(self, name: str, tasks: Iterable[Task]) -> pd.DataFrame:
        """One row for each task: the stored row with the same inputs, or else solved now."""
        tasks = list(tasks)
        if self.full:
            table = self._solve(tasks, work_folder())
            self._fresh[name] = every = pd.concat([self._fresh.get(name), table])
            store(name, every.drop_duplicates("key"))
            return table.assign(source="live")
        known = [table for table in map(read_stored, TABLES) if table is not None]
        rows = {row["key"]: row for table in known for row in table.to_dict("records")}
        if missing := [task for task in tasks if task.key not in rows]:
            rows |= {row["key"]: row for row in self.live(missing).to_dict("records")}
        found = [{"source": "stored"} | rows[t.key] | {"case": t.network.name} for t in tasks]
        return pd.DataFrame(found) if found else self.live([])

    def benchmark(self) -> pd.DataFrame:
        return self._timed("benchmark", benchmark.trials)

    def survey(self) -> pd.DataFrame:
        return survey.described(self._timed("survey", survey.trials))

    def _timed(self, name: str, trials: Callable[[], list]) -> pd.DataFrame:
        known = None if self.full else read_stored(name)
        if known is not None:
            return known.assign(source="stored")
        print(f"Measuring the whole {name}, which takes an hour or more", file=sys.stderr)
        table = benchmark.run(trials(), work_folder())
        store(name, table)
        return table.assign(source="live")

    def _solve(self, tasks: list[Task], folder: Path | None = None) -> pd.DataFrame:
        if len(tasks) > MANY or any(task.options.engine == "full" for task in tasks):
            print(
                f"Cases to solve: {len(tasks)}. Each may take from a second to minutes. "
                "For a shorter run, interrupt this one and choose fewer networks or buses.",
                file=sys.stderr,
                flush=True,
            )
        if not tasks:  # an empty table still needs its columns
            blank = self.task(*self.sites()[0])
            return pd.DataFrame([blank.row(blank.record({}))]).assign(tolerant_profit=0.0).iloc[:0]
        table = solve_all(tasks, folder, self.jobs, solve=solve_and_read)
        return table.assign(tolerant_profit=table.get("tolerant_profit")).astype(_SECOND)


def provenances() -> list[tuple[str, str]]:
    """The software and hardware of this process, and of the stored results."""
    found = [("This build", "; ".join(provenance().values()))]
    for table in (t for t in map(read_stored, [*TABLES, "benchmark", "survey"]) if t is not None):
        found += [("The stored full run", text) for text in table.software + "; " + table.hardware]
    return list(dict.fromkeys(found))
