"""A sweep's record as a row of a tidy table, from the record alone."""

import json
from collections.abc import Iterable

import numpy as np
import pandas as pd

from bilevel.grid.network import Network
from bilevel.markets.horizon import Horizon
from bilevel.readers.series.draws import DRAWN
from bilevel.results.plain import finite
from bilevel.sweeps.store import Record, origin_of

_TEXT = ["status", "message", "engine", "solver", "optimality"]
FIGURES = [
    "computed_profit", "actual_profit", "unrefined_profit", "computed_expenses", "actual_expenses",
    "idle_expenses", "duality_gap_percent", "largest_slack", "optimality_gap_percent",
    "upper_bound", "certified_gap_percent", "improved_by_certificate", "iterations", "nodes",
    "mip_gap_percent",
]  # fmt: skip
STEPS = ["starting_point", "single_level", "search", "refinement", "certificate", "total"]
_DRAWN = {kind: (name, sign) for name, (kind, sign) in DRAWN.items()}


def row_of(record: Record) -> Record:
    """A record's status, figures, times, settings and origin."""
    inputs, result = record["inputs"], record["result"]
    settings = _settings(inputs) | record.get("described", {})
    first, *others = inputs["assets"]
    if others or first["kind"] != "Storage" or dict in map(type, first.values()):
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
    """Rows as a table, in which a figure that is missing is NaN."""
    numbers = {name: float for name in FIGURES if name != "improved_by_certificate"}
    table = pd.DataFrame(rows)
    lacking = dict.fromkeys(x for x in _TEXT + FIGURES if x not in table)  # in older known rows
    return table.assign(**lacking).astype(numbers)


def _settings(inputs: Record) -> Record:
    """The columns for the first asset, the options and the day."""
    first = inputs["assets"][0]
    settings = {"bus": first["bus"]}
    for name, value in first.items() if first["kind"] == "Storage" else ():
        if name != "kind":
            settings[name] = value.get("most") if isinstance(value, dict) else value
    settings |= inputs["options"]
    for name in ("engine", "solver", "iterations"):  # the result has columns of these names
        settings[f"asked_{name}"] = settings.pop(name)
    minutes = inputs["period_minutes"]
    scenarios = len(inputs["foresight"] or inputs["probabilities"])
    periods = len(inputs["profile"]) // scenarios
    return settings | {
        "hours": periods if minutes == 60 else periods * minutes / 60,
        "period_minutes": minutes,
        "scenarios": scenarios,
        "foresight": bool(inputs["foresight"]),
    }


def described(network: Network, horizon: Horizon) -> Record:
    """In MW and in words, what a case's inputs hold only as digests."""
    base, firsts = network.base_mva, [period[0] for period in horizon.periods]
    found: Record = {"changes": "; ".join(network.changes), "day": horizon.reading}
    found |= {"lost_load": horizon.lost_load} if horizon.lost_load else {}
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
