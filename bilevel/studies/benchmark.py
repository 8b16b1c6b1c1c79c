"""Time solves against a yardstick from the same run: one AC day on the same network.

An AC day is 24 exact hourly OPFs in Ipopt, already compiled, each from a flat start. Every
measurement runs alone, on one thread, in a fresh process, which also gives its peak memory.
"""

import json
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from tqdm import tqdm

import bilevel
from bilevel.days import Scenario
from bilevel.grid.named import load_network
from bilevel.grid.profile import WINTER_WEEKDAY
from bilevel.markets.exact import ExactMarket
from bilevel.markets.horizon import Conditions
from bilevel.result import FORMAT_VERSION
from bilevel.sweeps.files import write_atomically
from bilevel.sweeps.task import provenance
from bilevel.sweeps.worker import Lost, Worker

FULL_MODEL_SECONDS = 300.0
MEDIUM = ["24_ieee_rts", "57_ieee", "118_ieee"]
LARGE = ["300_ieee", "500_goc", "793_goc", "1354_pegase"]


class Trial(NamedTuple):
    case: str
    bus: int
    mode: str  # of _MODES


# No two hours have the same load, or they would share one market.
_DAYS = np.outer(np.linspace(1, 0.955, 10), WINTER_WEEKDAY) - 1e-5 * np.arange(240).reshape(10, 24)
_MODES: dict[str, dict[str, Any]] = {
    "reactive": {"reactive": True},
    "full": {
        "reactive": True,
        "engine": "full",
        "time_limit": FULL_MODEL_SECONDS,
    },
    "distinct": {"reactive": True, "profile": _DAYS[0]},
    "long": {"reactive": True, "profile": _DAYS.ravel()},
    "scenarios": {"reactive": True, "scenarios": [Scenario(0.1, profile=each) for each in _DAYS]},
    "exact": {"market": "ac", "reactive": True},
    "active": {},
    "refine": {"refine": True},
    "refine reactive": {"refine": True, "reactive": True},
    "certify": {"certify": True},
}


def trials(quick: bool = False) -> list[Trial]:
    def spread(case: str, count: int) -> list[int]:
        buses = load_network(case).bus_numbers
        return [buses[(2 * k + 1) * len(buses) // (2 * count)] for k in range(count)]

    medium = [Trial(case, bus, "reactive") for case in MEDIUM for bus in spread(case, 5)]
    small = [Trial("3_lmbd", 3, mode) for mode in ("reactive", "full")]
    if quick:
        return small + medium[:5]
    modes = ("reactive", "active", "refine", "refine reactive", "exact", "certify")
    extras = [Trial("24_ieee_rts", bus, mode) for bus in range(3, 25, 4) for mode in modes]
    whole = [
        Trial("5_pjm", 4, "reactive"),
        Trial("5_pjm", 4, "full"),
        Trial("24_ieee_rts", 3, "full"),
    ]
    large = [Trial(case, spread(case, 1)[0], "reactive") for case in LARGE]
    listed = [
        *small,
        *medium,
        *extras,
        *(Trial("24_ieee_rts", 3, mode) for mode in ("distinct", "long", "scenarios")),
        *large,
        *whole,
    ]
    return list(dict.fromkeys(listed))


def measure(trial: Trial) -> dict[str, Any]:
    solve = bilevel.solve  # imports everything before the clock starts
    network = load_network(trial.case)
    result = solve(network, bilevel.Storage(trial.bus), **_MODES[trial.mode])
    peak = _peak_megabytes()
    market = ExactMarket(network)
    start = time.perf_counter()
    for load in WINTER_WEEKDAY:
        market.clear(Conditions(load))
    seconds = result.seconds
    return {
        "status": result.status,
        "computed_profit": result.computed_profit,
        "iterations": result.iterations,
        "ac_day_seconds": time.perf_counter() - start,
        "step_5_seconds": seconds["single_level"] + seconds.get("starting_point", 0.0),
        "total_seconds": seconds["total"],
        "peak_megabytes": peak,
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


def against(table: pd.DataFrame, mode: str, base: str) -> pd.DataFrame:
    runs, plain = (table[table["mode"] == each] for each in (mode, base))
    return runs.merge(plain, on=["case", "bus"], suffixes=("", "_plain"))


def engines(table: pd.DataFrame) -> pd.DataFrame:
    both = against(table, "full", "reactive")
    over = both.status != "solved"
    ratio = (both.step_5_seconds / both.step_5_seconds_plain).map("{:,.0f}".format)
    seconds = both.step_5_seconds.map("{:.1f}".format)
    return pd.DataFrame(
        {
            "Network": both.case,
            "Bus": both.bus,
            "Reduced, s": both.step_5_seconds_plain,
            "Full model, s": seconds.mask(over, "over " + seconds),
            "Full model's status": both.status,
            "Ratio": ratio.mask(over, "over " + ratio),
        }
    )


def extras(table: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for label, mode, base in (
        ("Refinement, active-only bids", "refine", "active"),
        ("Refinement, reactive bids", "refine reactive", "reactive"),
        ("Certificate to 0.1 %", "certify", "active"),
        ("Straight on the exact market, reactive bids", "exact", "reactive"),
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
