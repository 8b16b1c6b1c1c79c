"""One case of a sweep: its inputs, the key they hash to, and its stored record."""

import hashlib
import json
import platform
import re
from dataclasses import asdict, dataclass, fields
from functools import cache, cached_property, lru_cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import bilevel
from bilevel.clearing.day import Day
from bilevel.errors import InputError
from bilevel.grid.network import Network
from bilevel.leaders.asset import Asset, Size, largest
from bilevel.leaders.listing import described, market_without
from bilevel.leaders.storage import Storage
from bilevel.markets.horizon import Horizon
from bilevel.problem.options import Options
from bilevel.results.plain import FORMAT_VERSION, finite
from bilevel.results.report import report
from bilevel.run import Run
from bilevel.runtime.cores import cores
from bilevel.runtime.files import write_atomically

Record = dict[str, Any]

_PACKAGES = "pyomo casadi clarabel highspy pyscipopt qdldl numpy scipy"
_TEXT = ["status", "message", "engine", "solver"]
FIGURES = [
    "computed_profit", "actual_profit", "unrefined_profit", "computed_expenses", "actual_expenses",
    "idle_expenses", "duality_gap_percent", "largest_slack", "upper_bound",
    "certified_gap_percent", "improved_by_certificate", "iterations", "nodes", "mip_gap_percent",
]  # fmt: skip
STEPS = ["starting_point", "single_level", "refinement", "certificate", "total"]


@dataclass(frozen=True, eq=False)
class Task:
    network: Network
    assets: tuple[Asset, ...]
    options: Options
    horizon: Horizon

    @cached_property
    def inputs(self) -> Record:
        """Settings at their defaults are left out, so a new one never changes an old key."""

        def changed(settings: Storage | Options) -> Record:
            values = {f.name: getattr(settings, f.name) for f in fields(settings)}
            return {f.name: values[f.name] for f in fields(settings) if values[f.name] != f.default}

        inputs: Record = {
            "network": self.network.fingerprint,
            "profile": [each.load for each in self.horizon.markets],
            "options": changed(self.options),
        }
        horizon, first = self.horizon, self.assets[0]
        inputs |= {"period_minutes": 60 * horizon.length} if horizon.length != 1 else {}
        inputs |= (
            {"probabilities": list(horizon.probabilities)} if horizon.probabilities[1:] else {}
        )
        if any(each.loads or each.available for each in horizon.markets):
            inputs["series"] = _digest([(x.load, x.loads, x.available) for x in horizon.markets])
        if any(each.draws for each in horizon.markets):
            inputs["draws"] = _digest([each.draws for each in horizon.markets])
        if horizon.reserve_offers:
            required = [each.reserve for each in horizon.markets]
            inputs["reserve"] = _digest([required, horizon.reserve_offers, horizon.reserve_hours])
        inputs |= {"foresight": list(horizon.days)} if horizon.days else {}
        places = {row: self.network.generator_at(row) + 1 for row in horizon.generator_rows}
        if any(row != place for row, place in places.items()):  # the network's digest has no rows
            inputs["generator_rows"] = [list(each) for each in places.items()]
        if self.assets[1:] or type(first) is not Storage or Size in map(type, vars(first).values()):
            # An asset's settings need not tell all that its code does. Its matrices do.
            digest = self.run().leader.portfolio.fingerprint
            return inputs | {"assets": finite(list(map(described, self.assets))), "digest": digest}
        storage = {name: float(value) for name, value in changed(first).items()}
        return inputs | {"storage": storage | {"bus": int(first.bus)}}

    @cached_property
    def key(self) -> str:
        return hashlib.sha256(json.dumps(self.inputs, sort_keys=True).encode()).hexdigest()[:20]

    def run(self) -> Run:
        """Checks the inputs against each other, and solves nothing yet."""
        day = _day(market_without(self.network, self.assets), self.horizon)
        return Run.of(self.network, day, self.assets, self.options)

    def record(self, result: Record, timeout: float | None = None) -> Record:
        return {
            "format_version": FORMAT_VERSION,
            "case": self.network.name,
            "inputs": self.inputs,
            **provenance(),
            "timeout": timeout,
            "result": result,
        }

    def save(self, folder: Path, record: Record) -> None:
        write_atomically(self._path(folder), json.dumps(record))

    def load(self, folder: Path) -> Record | None:
        """The stored record, unless there is none or it is damaged."""
        path = self._path(folder)
        try:
            record = json.loads(path.read_text(encoding="utf-8"))
            newer = record["format_version"] > FORMAT_VERSION
            if not newer and record["inputs"] == self.inputs and self.row(record)["status"]:
                return record
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return None
        if newer:
            raise InputError(f"{path}: written by a newer bilevel; upgrade, or use another folder")
        return None

    def row(self, record: Record) -> Record:
        """A record as one row of a tidy table."""
        result, horizon, periods = record["result"], self.horizon, self.horizon.periods_a_day
        first, settings = self.assets[0], finite(asdict(self.options))
        if isinstance(first, Storage):
            settings = {name: largest(value) for name, value in vars(first).items()} | settings
        if "assets" in self.inputs:
            sizes = result.get("sizes") or [{}]
            settings |= {f"size_{name}": value for name, value in sizes[0].items()}
            settings |= {
                "own_cost": result.get("own_cost"),
                "assets": json.dumps(self.inputs["assets"]),
            }
        if horizon.reserve_offers:
            most = max(each.reserve for each in horizon.markets)
            settings["reserve_requirement"] = most * self.network.base_mva
        settings = finite(settings | {"bus": first.bus})
        for name in ("engine", "solver", "iterations"):  # the result has columns of these names
            settings[f"asked_{name}"] = settings.pop(name)
        return {
            "case": self.network.name,
            "bus": settings.pop("bus"),
            **{name: result.get(name) for name in _TEXT + FIGURES},
            **record.get("readings", {}),
            "warnings": "; ".join(result.get("warnings", [])),
            **{f"seconds_{step}": result.get("seconds", {}).get(step) for step in STEPS},
            **settings,
            "hours": periods if horizon.length == 1 else periods * horizon.length,
            "period_minutes": 60 * self.horizon.length,
            "scenarios": len(horizon.days or horizon.probabilities),
            "foresight": bool(horizon.days),
            "key": self.key,
            "format_version": record["format_version"],
            "software": record["software"],
            "hardware": record["hardware"],
        }

    def _path(self, folder: Path) -> Path:
        return folder / "cases" / f"{self.key}.json"


def _digest(values: list) -> str:
    return hashlib.sha256(json.dumps(values).encode()).hexdigest()[:16]


@lru_cache(maxsize=1)
def _day(network: Network, horizon: Horizon) -> Day:
    return Day(network, horizon)


def solve_task(task: Task) -> Record:
    run = task.run()
    return task.record(report(run, run.execute()).to_dict())


@cache
def provenance() -> dict[str, str]:
    versions = [f"bilevel {bilevel.__version__}", f"Python {platform.python_version()}"]
    versions += [f"{name} {version(name)}" for name in _PACKAGES.split()]
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.+)", cpuinfo.read_text()) if cpuinfo.exists() else None
    processor = model[1] if model else platform.processor() or platform.machine()
    count = f"{cores()} cores" if cores() > 1 else "1 core"
    return {
        "software": ", ".join(versions),
        "hardware": f"{processor}, {count}, {platform.system()}",
    }
