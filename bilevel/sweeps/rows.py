"""A sweep's record as a row of a tidy table, from the record alone."""

import json
from collections.abc import Iterable
from dataclasses import asdict

import numpy as np
import pandas as pd

from bilevel.grid.network import Network
from bilevel.leaders.storage import Storage
from bilevel.markets.horizon import Horizon
from bilevel.problem.options import Options
from bilevel.readers.series.draws import DRAWN
from bilevel.results.plain import finite
from bilevel.sweeps.store import Record, origin_of

_TEXT = ["status", "message", "engine", "solver"]
FIGURES = [
    "computed_profit", "actual_profit", "unrefined_profit", "computed_expenses", "actual_expenses",
    "idle_expenses", "duality_gap_percent", "largest_slack", "upper_bound",
    "certified_gap_percent", "improved_by_certificate", "iterations", "nodes", "mip_gap_percent",
]  # fmt: skip
STEPS = ["starting_point", "single_level", "refinement", "certificate", "total"]
_DRAWN = {kind: (name, sign) for name, (kind, sign) in DRAWN.items()}


def row_of(record: Record) -> Record:
    inputs, result = record["inputs"], record["result"]
    settings = _settings(inputs) | record.get("described", {})
    if "assets" in inputs:
        sizes = result.get("sizes") or [{}]
        settings |= {f"size_{name}": value for name, value in sizes[0].items()}
        settings |= {"own_cost": result.get("own_cost"), "assets": inputs["assets"]}
    return {
        "case": record["case"],
        "bus": settings.pop("bus"),
        **{name: result.get(name) for name in _TEXT + FIGURES},
        "warnings": "; ".join(result.get("warnings", [])),
        **{f"seconds_{step}": result.get("seconds", {}).get(step) for step in STEPS},
        **{k: json.dumps(x) if isinstance(x, dict | list) else x for k, x in settings.items()},
        **origin_of(record),
    }


def table_of(rows: Iterable[Record]) -> pd.DataFrame:
    numbers = {name: float for name in FIGURES if name != "improved_by_certificate"}
    return pd.DataFrame(rows).astype(numbers)


def _settings(inputs: Record) -> Record:
    """The inputs leave out what is at its default."""
    first = inputs["assets"][0] if "assets" in inputs else inputs["storage"]
    settings = {"bus": first["bus"]}
    if first.get("kind", "Storage") == "Storage":
        given = {name: first.get(name, usual) for name, usual in vars(Storage(0)).items()}
        settings = {name: x["most"] if isinstance(x, dict) else x for name, x in given.items()}
        settings["cyclic"] = None if given["cyclic"] is None else bool(given["cyclic"])
    settings |= asdict(Options()) | inputs["options"]
    for name in ("engine", "solver", "iterations"):  # the result has columns of these names
        settings[f"asked_{name}"] = settings.pop(name)
    minutes = inputs.get("period_minutes", 60.0)
    scenarios = len(inputs.get("foresight") or inputs.get("probabilities") or [1])
    periods = len(inputs["profile"]) // scenarios
    return settings | {
        "hours": periods if minutes == 60 else periods * minutes / 60,
        "period_minutes": minutes,
        "scenarios": scenarios,
        "foresight": "foresight" in inputs,
    }


def described(network: Network, horizon: Horizon) -> Record:
    """In MW and in words, what a case's inputs hold only as digests."""
    base, firsts = network.base_mva, [period[0] for period in horizon.periods]
    found: Record = {"changes": "; ".join(network.changes), "day": horizon.reading}
    if offers := horizon.reserve_offers:
        required = [base * each.reserve for each in firsts]
        found["reserve_requirement"] = max(required)
        found["reserve"] = {
            "requirement": _briefly(required),
            "cost": _briefly([each.cost / base for each in offers]),
            "most": _briefly([each.most * base for each in offers]),
            "hours": horizon.reserve_hours,
        }
    for t, conditions in enumerate(firsts):
        for i, kind, power in conditions.draws:
            at_bus = found.setdefault("draws", {}).setdefault(str(network.buses[i].number), {})
            name, sign = _DRAWN[kind]
            at_bus.setdefault(name, [0.0] * len(firsts))[t] = round(sign * base * power, 9)
    return finite(found)


def _briefly(values: list[float]) -> float | list[float]:
    rounded = np.round(values, 9).tolist()
    return rounded if len(set(rounded)) > 1 else rounded[0]
