"""Time solves against a yardstick from the same run: one AC day on the same network.

An AC day is 24 exact hourly OPFs in Ipopt, already compiled, each from a flat start. Every
measurement runs on one thread in a fresh process, which also gives its peak memory.
"""

import json
import os
import re
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from tqdm import tqdm

import bilevel
from bilevel.days import Scenario, load_profile
from bilevel.grid.named import load_network
from bilevel.grid.profile import WINTER_WEEKDAY
from bilevel.markets.exact import ExactMarket
from bilevel.markets.horizon import Conditions
from bilevel.result import FORMAT_VERSION
from bilevel.sweeps.files import write_atomically
from bilevel.sweeps.task import provenance
from bilevel.worker import Lost, Worker

FULL_MODEL_SECONDS = 300.0
EVEN_IDLE = "even with the leader idle"  # in the message of a day that no schedule is to blame for
BUSES_TRIED = {"24_ieee_rts": 5, "57_ieee": 5, "118_ieee": 5, "500_goc": 3}
LARGE = ["1354_pegase", "2869_pegase"]
METHODS = {"reactive": "Algorithm 1", "refine reactive": "Refined", "exact": "Exact market"}


class Trial(NamedTuple):
    case: str
    bus: int
    mode: str  # of _MODES


# No two hours have the same load, or they would share one market.
_DAYS = np.outer(np.linspace(1, 0.955, 10), WINTER_WEEKDAY) - 1e-5 * np.arange(240).reshape(10, 24)
_MODES: dict[str, dict[str, Any]] = {
    "reactive": {"reactive": True},
    "full": {"reactive": True, "engine": "full", "time_limit": FULL_MODEL_SECONDS},
    "dc": {"market": "dc"},
    "dc full": {"market": "dc", "engine": "full", "time_limit": FULL_MODEL_SECONDS},
    "distinct": {"reactive": True, "profile": _DAYS[0]},
    "long": {"reactive": True, "profile": _DAYS.ravel()},
    "scenarios": {"reactive": True, "scenarios": [Scenario(0.1, profile=each) for each in _DAYS]},
    "exact": {"market": "ac", "reactive": True},
    "all cores": {"market": "ac", "reactive": True},
    "survey": {"market": "ac", "reactive": True},
    "active": {},
    "refine": {"refine": True},
    "refine reactive": {"refine": True, "reactive": True},
    "certify": {"certify": True},
}


def trials(quick: bool = False) -> list[Trial]:
    def spread(case: str, count: int) -> list[int]:
        buses = load_network(case).bus_numbers
        return [buses[(2 * k + 1) * len(buses) // (2 * count)] for k in range(count)]

    medium = [
        Trial(case, bus, mode)
        for case, count in BUSES_TRIED.items()
        for bus in spread(case, count)
        for mode in METHODS
    ]
    own = [trial for trial in medium if trial.case == "24_ieee_rts"]
    small = [Trial("3_lmbd", 3, mode) for mode in ("reactive", "full")]
    if quick:
        return small + own[:6]
    sites = ("3_lmbd", 3), ("5_pjm", 4), ("24_ieee_rts", 3)
    peers = [Trial(*site, m) for site in sites for m in ("reactive", "full", "dc", "dc full")]
    extras = [each._replace(mode=m) for each in own for m in ("active", "refine", "certify")]
    extras += [Trial("24_ieee_rts", 3, mode) for mode in ("distinct", "long", "scenarios")]
    large = [Trial(case, spread(case, 1)[0], "exact") for case in LARGE]
    listed = [*peers, *medium, *extras, *large, large[0]._replace(mode="all cores")]
    return list(dict.fromkeys(listed))


def measure(trial: Trial) -> dict[str, Any]:
    solve = bilevel.solve  # imports everything before the clock starts
    if trial.mode == "all cores":
        del os.environ["OMP_NUM_THREADS"]  # which the worker has set to 1
    network, options = load_network(trial.case), _MODES[trial.mode]
    result, lowest = solve(network, bilevel.Storage(trial.bus), **options), None
    if advice := re.search(r"lowest=([0-9.]*[0-9])", result.message):
        lowest = float(advice[1])
        result = solve(network, bilevel.Storage(trial.bus), lowest=lowest, **options)
    seconds, figures = result.seconds, {"peak_megabytes": _peak_megabytes(), "lowest": lowest}
    if EVEN_IDLE not in result.message:
        market = ExactMarket(network)
        start = time.perf_counter()
        for load in load_profile(lowest=lowest):
            market.clear(Conditions(load))
        figures["ac_day_seconds"] = time.perf_counter() - start
    return figures | {
        "status": result.status,
        "message": result.message,
        "warnings": "; ".join(result.warnings),
        "computed_profit": result.computed_profit,
        "actual_profit": result.actual_profit,
        "iterations": result.iterations,
        "step_5_seconds": seconds["single_level"] + seconds.get("starting_point", 0.0),
        "total_seconds": seconds["total"],
    }


def _peak_megabytes() -> float | None:
    status = Path("/proc/self/status")
    if status.exists():  # Linux's getrusage would count the parent's memory too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return None


def run(chosen: list[Trial], folder: Path | None = None) -> pd.DataFrame:
    """With a folder, finished measurements are kept there and a rerun resumes."""
    rows = []
    for trial in tqdm(chosen, "benchmark"):
        path = folder and folder / "benchmark" / f"{trial.case} {trial.bus} {trial.mode}.json"
        if path and path.exists():
            rows.append(json.loads(path.read_text(encoding="utf-8")))
            continue
        try:
            figures = Worker().call(measure, trial, timeout=3600)
        except Lost as lost:
            figures = {"status": lost.status}
        rows.append(trial._asdict() | figures | {"format_version": FORMAT_VERSION} | provenance())
        if path:
            write_atomically(path, json.dumps(rows[-1]))
    return pd.DataFrame(rows)


def speed(table: pd.DataFrame) -> pd.DataFrame:
    """By network, with reactive bids: medians over the buses, and the peak memory."""
    rows = []
    for case, runs in table[table["mode"] == "reactive"].groupby("case", sort=False):
        rows.append(
            {
                "Network": case,
                "Solved": f"{(runs.status == 'solved').sum()} of {len(runs)}",
                "AC day, s": runs.ac_day_seconds.median(),
                "Steps 3–5, s": runs.step_5_seconds.median(),
                "Steps 3–5, AC days": (runs.step_5_seconds / runs.ac_day_seconds).median(),
                "Whole solve, s": runs.total_seconds.median(),
                "Whole solve, AC days": (runs.total_seconds / runs.ac_day_seconds).median(),
                "Peak memory, MB": runs.peak_megabytes.max(),
            }
        )
    order = sorted(rows, key=lambda row: int(row["Network"].split("_")[0]))
    return pd.DataFrame(order)


def methods(table: pd.DataFrame) -> pd.DataFrame:
    """Whole solves with reactive bids: by network, the median and the most over the buses tried."""
    runs = table[table["mode"].isin(METHODS) & table.case.isin([*BUSES_TRIED, *LARGE])]
    rows = []
    for case, own in runs.groupby("case", sort=False):
        row = {"Network": case, "Solved": f"{(own.status == 'solved').sum()} of {len(own)}"}
        row["AC day, s"] = own.ac_day_seconds.median()
        for mode, label in METHODS.items():
            days = (own.total_seconds / own.ac_day_seconds)[own["mode"] == mode]
            row |= {f"{label}|Median": days.median(), f"{label}|Most": days.max()}
        exact = own[own["mode"] == "exact"]
        row["Exact market|Seconds"] = exact.total_seconds.median()
        rows.append(row | {"Exact market|MB": exact.peak_megabytes.max()})
    return pd.DataFrame(rows)


def against(table: pd.DataFrame, mode: str, base: str) -> pd.DataFrame:
    runs, plain = (table[table["mode"] == each] for each in (mode, base))
    return runs.merge(plain, on=["case", "bus"], suffixes=("", "_plain"))


def engines(table: pd.DataFrame) -> pd.DataFrame:
    pairs = {"CPSOTA": ("full", "reactive"), "DC": ("dc full", "dc")}
    both = pd.concat(against(table, *pair).assign(market=name) for name, pair in pairs.items())
    both = both.reset_index(drop=True)
    over = both.status != "solved"
    ratio = (both.step_5_seconds / both.step_5_seconds_plain).map("{:,.0f}".format)
    seconds = both.step_5_seconds.map("{:.1f}".format)
    return pd.DataFrame(
        {
            "Network": both.case,
            "Market": both.market,
            "Computed profit, $|Reduced": both.computed_profit_plain,
            "Computed profit, $|Full": both.computed_profit,
            "Seconds|Reduced": both.step_5_seconds_plain,
            "Seconds|Full": seconds.mask(over, "over " + seconds),
            "Seconds|Ratio": ratio.mask(over, "over " + ratio),
            "Full model's status": both.status,
        }
    )


def extras(table: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for label, mode, base in (
        ("Refinement, active-only bids", "refine", "active"),
        ("Certificate to 0.1 %", "certify", "active"),
        ("240 distinct hours instead of 24", "long", "distinct"),
        ("Ten scenarios instead of one", "scenarios", "distinct"),
    ):
        if len(both := against(table, mode, base)):
            rows.append(
                {
                    "With": label,
                    "Solved": f"{(both.status == 'solved').sum()} of {len(both)}",
                    "Time, s": both.total_seconds.median(),
                    "Times the time": (both.total_seconds / both.total_seconds_plain).median(),
                    "Times the memory": (both.peak_megabytes / both.peak_megabytes_plain).median(),
                }
            )
    return pd.DataFrame(rows)
