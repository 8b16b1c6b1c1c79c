"""What a notebook needs: checked parameters, and results that are stored or solved on the spot."""

from collections.abc import Iterable
from dataclasses import fields, replace
from functools import cache
from inspect import signature
from typing import Any

import pandas as pd

from bilevel.errors import InputError, flag, unknown, whole
from bilevel.grid.named import load_network
from bilevel.grid.network import Network
from bilevel.leaders.storage import Storage
from bilevel.markets.horizon import Horizon
from bilevel.problem.options import DAY_KEYWORDS
from bilevel.readers.inputs import horizon_of
from bilevel.readers.keywords import read_method
from bilevel.studies import paper, reference
from bilevel.studies.parameters import day_of, listed, read_parameters
from bilevel.studies.readings import with_looser_clearing
from bilevel.sweeps.rows import table_of
from bilevel.sweeps.solving import solve_all
from bilevel.sweeps.task import Task

__all__ = ["Study", "day_of", "listed", "read_parameters"]

_network = cache(load_network)


class Study:
    """The parameters that every study shares. Each is checked here, before any solve."""

    def __init__(
        self,
        *,
        networks: list[str],
        buses: list[int] | None = None,
        storage: dict[str, Any] | None = None,
        time_limit: float | None = None,
        jobs: int | None = None,
        full: bool = False,
        epsilon: float | None = None,
        technique: Any = "SM1",
        search: str = "wide",
        market: Any = "cpsota",
        **day: Any,
    ) -> None:
        self.networks = [load_network(name) for name in listed("networks", networks)]
        if twice := [name for name in self.names if self.names.count(name) > 1]:
            raise InputError(f"two networks are named {twice[0]}; drop one, or rename its file")
        self.buses = (
            None if buses is None else [whole("a bus", b, 0) for b in listed("buses", buses)]
        )
        known = [each.name for each in fields(Storage) if each.name != "bus"]
        storage = {} if storage is None else storage
        if not isinstance(storage, dict):
            raise InputError("storage must be a dict, such as {'energy': 50}")
        for name in set(storage) - set(known):
            raise unknown("storage setting", name, known)
        Storage(0, **storage)
        self.storage, self.full = storage, flag("full", full)
        for name in day.keys() - DAY_KEYWORDS:
            raise unknown("parameter", name, DAY_KEYWORDS)
        self.day, self._horizons = day, dict[Network, Horizon]()
        self.method = {"technique": technique, "epsilon": epsilon, "time_limit": time_limit}
        self.method |= {"search": search, "market": market}
        read_method(**self.method)
        self.jobs = None if jobs is None else whole("jobs", jobs, 1)
        for network in self.networks:
            self.horizon(network)
            for bus in self.buses or []:
                network.position(bus)

    @property
    def names(self) -> list[str]:
        return [network.name for network in self.networks]

    @classmethod
    def of(cls, names: dict[str, Any]) -> "Study":
        """The study of a notebook's `globals()`. It refuses a parameter that is misspelt."""
        read_parameters(names)
        own = signature(cls).parameters.keys() & names.keys() - {"day"}
        return cls(**{name: names[name] for name in own}, **day_of(names))

    @property
    def settings(self) -> dict[str, Any]:
        """The keywords of `sweep` that are not its method."""
        return {
            "buses": self.buses,
            "storage": Storage(0, **self.storage),
            "jobs": self.jobs,
            "out": reference.CASES,
            "known": reference.too_slow(self.full),
            **self.day,
        }

    @property
    def papers(self) -> list[str]:
        """The networks on which this study has the paper's own data, storage and day."""
        usual = horizon_of(None).fingerprint
        same = all(self.horizon(each).fingerprint == usual for each in self.networks)
        same &= Storage(0, **self.storage) == Storage(0)
        return [each.name for each in self.networks if same and paper.is_papers(each)]

    def published(self, rows: pd.DataFrame, whole_networks: bool = False) -> list[str]:
        """The networks on which Tables I–V have these rows' settings: smoothing at ε = 0.001."""
        same = rows.technique.isin(["SM1", "SM2"]).all() and (rows.epsilon == 1e-3).all()
        same &= self.method["market"] == "cpsota" and not (whole_networks and self.buses)
        return self.papers if same else []

    def horizon(self, network: Network) -> Horizon:
        """The study's day on a network."""
        if network not in self._horizons:
            self._horizons[network] = horizon_of(network, **self.day)
        return self._horizons[network]

    def task(self, case: str, bus: int, **options: Any) -> Task:
        """One case, with these options in place of the study's."""
        network = self.networks[self.names.index(case)] if case in self.names else _network(case)
        storage, horizon = Storage(bus, **self.storage), self.horizon(network)
        method = read_method(**self.method | options)
        return Task(horizon.equipped(network), (storage,), method, horizon)

    def sites(self, reactive: bool = False) -> list[tuple[str, int]]:
        """Each network's buses; with reactive bids, those that have a reactive price."""
        return [
            (network.name, bus)
            for network in self.networks
            for bus in self.buses or network.bus_numbers
            if not reactive or bus in paper.reactive_buses(network, self.horizon(network))
        ]

    def everywhere(self, **options: Any) -> list[Task]:
        """The paper's sweep: active-only bids at every bus, and reactive ones where they pay."""
        return [
            self.task(*site, reactive=reactive, **options)
            for reactive in (False, True)
            for site in self.sites(reactive)
        ]

    def counted(self, rows: pd.DataFrame) -> pd.DataFrame:
        """A sweep's rows, but for reactive bids at buses whose reactive price is zero all day."""
        priced = set(self.sites(reactive=True))
        kept = [not row.reactive or (row.case, row.bus) in priced for row in rows.itertuples()]
        return rows.loc[kept].sort_values("reactive", kind="stable", ignore_index=True)

    def like(self, rows: pd.DataFrame, **options: Any) -> list[Task]:
        """The cases of these rows' sites and kinds of bid, with other options."""
        return [self.task(x.case, x.bus, reactive=x.reactive, **options) for x in rows.itertuples()]

    def again(self, rows: pd.DataFrame, **options: Any) -> pd.DataFrame:
        """These rows, solved with other options."""
        return self.solved(self.like(rows, **options)).set_axis(rows.index)

    def exactly(self, rows: pd.DataFrame, **changes: Any) -> pd.DataFrame:
        """These rows, solved by the search of the exact market, with changes to the storage."""
        tasks = self.like(rows, market="ac", technique=None, epsilon=None, search="wide")
        tasks = [replace(x, assets=(replace(x.assets[0], **changes),)) for x in tasks]  # type: ignore[type-var]
        return self.solved(tasks).set_axis(rows.index)

    def solved(self, tasks: Iterable[Task]) -> pd.DataFrame:
        """One row for each task. Those that are too slow are read from the reference."""
        tasks, known = list(tasks), reference.too_slow(self.full)
        read = {each: reference.rows()[each] for each in known.inputs}
        rows = solve_all(tasks, reference.CASES, jobs=self.jobs, known=read)
        named = [row | {"case": task.network.name} | task.labels for task, row in zip(tasks, rows)]
        return self.checked(table_of(named) if tasks else known.iloc[:0], tasks)

    def checked(self, rows: pd.DataFrame, tasks: Iterable[Task] = ()) -> pd.DataFrame:
        """A sweep's rows, set against the reference, and with the looser clearing's profit."""
        # That clearing is fitted to the paper's cases, and would mislead on others.
        papers = [each for each in self.networks if each.name in self.papers]
        days = {x.name: (self.horizon(x).equipped(x), self.horizon(x)) for x in papers}
        days |= {task.network.name: (task.network, task.horizon) for task in tasks}
        return with_looser_clearing(reference.checked(rows), days, self.jobs)
