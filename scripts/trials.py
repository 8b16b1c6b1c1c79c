"""What the chapter on speed times, against a yardstick from the same run: one AC day.

An AC day is 24 exact hourly OPFs in Ipopt, already compiled, each from a flat start. Every
measurement runs on one thread in a fresh process, which also gives its peak memory.
"""

import os
import random
import re
import sys
import time
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bilevel
from bilevel.clearing.exact import ExactMarket
from bilevel.grid.named import _pglib_files, load_network
from bilevel.grid.network import Network
from bilevel.markets.horizon import Conditions
from bilevel.readers.inputs import WINTER_WEEKDAY, load_profile
from bilevel.readers.scenarios import Scenario
from bilevel.runtime.worker import Worker
from bilevel.sweeps.solving import solve_all
from bilevel.sweeps.store import Case, Record

FULL_MODEL_SECONDS, TIMEOUT = 300.0, 7200.0
BUSES_TRIED = {"24_ieee_rts": 5, "57_ieee": 5, "118_ieee": 5, "500_goc": 3}
LARGE = "2869_pegase"
HUGE = "10000_goc"  # its night does not clear, and looking for a flatter one would take an hour
MOST_SURVEYED = 1000  # buses


@dataclass(frozen=True)
class Trial(Case):
    case: str
    bus: int
    mode: str  # of MODES

    @cached_property
    def inputs(self) -> Record:
        return asdict(self)

    def solve(self) -> Record:
        return Worker().call(measure, self, timeout=TIMEOUT)


def _two_buses(offer: float) -> Network:
    """A lossless pair of buses, whose cheaper unit makes this offer."""
    limits = [0, 0, 1, 1, 0, 220, 1, 1.1, 0.9]
    tables = {
        "baseMVA": 100,
        "bus": [[1, 3, 0, 0, *limits], [2, 1, 400, 20, *limits]],
        "gen": [[bus, 0, 0, 300, -300, 1, 100, 1, mw, 0] for bus, mw in ((1, 300), (2, 400))],
        "branch": [[1, 2, 0, 0.02, 0, 0, 0, 0, 0, 0, 1, -360, 360]],
        "gencost": [[2, 0, 0, 2, offer, 0], [2, 0, 0, 2, 40, 0]],
    }
    return load_network(tables)


def windy() -> Network:
    """The 24-bus network with subsidised wind, with sun, and with no unit that must run."""
    network = load_network("24_ieee_rts").with_load(6, 166).with_load(18, 303)
    for row in network.gen_rows:
        network = network.with_generator(row, minimum=0)
    network = network.with_generator(23, in_service=False).with_generator(33, cost=25)
    for bus, mw, cost in ((21, 1500, -20), (16, 1000, -20), (3, 500, 0), (8, 300, 0)):
        name = f"{'wind' if cost else 'sun'} {bus}"
        network = network.with_generator(name, bus=bus, power=mw, cost=cost, reactive=0.3 * mw)
    return network


def weather(strength: float) -> dict[str, np.ndarray]:
    """The availability of that network's plants, with the wind at a multiple of the usual."""
    hour = np.arange(24)
    wind = (strength * (0.55 + 0.42 * np.cos((hour - 3) / 12 * np.pi))).clip(0, 1)
    sun = np.sin((hour - 6) / 11 * np.pi).clip(0) * (hour < 17)
    return {"wind 21 share": wind, "wind 16 share": wind, "sun 3 share": sun, "sun 8 share": sun}


def sunny(subsidised: bool = True) -> Network:
    """The 24-bus network with 1,500 MW of sun and 700 MW of wind, whose offers may be negative."""
    network = load_network("24_ieee_rts").with_generator(23, in_service=False)
    plants = [(f"sun {bus}", bus, 500, -10, 150) for bus in (3, 10, 19)] + [
        ("wind", 17, 700, -25, 200)
    ]
    for name, bus, mw, cost, mvar in plants:
        cost = cost if subsidised else 1
        network = network.with_generator(name, bus=bus, power=mw, cost=cost, reactive=mvar)
    return network


def _sunny_week() -> dict[str, Any]:
    """Seven days with an evening peak, at which load is shed."""
    load, sun, wind = np.array([
        [67, 63, 60, 59, 59, 62, 72, 80, 82, 81, 80, 79,
         78, 78, 79, 82, 90, 100, 109, 110, 103, 92, 80, 71],
        [0, 0, 0, 0, 0, 0, 8, 30, 55, 78, 92, 100, 100, 95, 80, 56, 28, 6, 0, 0, 0, 0, 0, 0],
        [55, 60, 60, 58, 55, 50, 45, 40, 38, 36, 35, 35,
         35, 33, 30, 28, 25, 20, 15, 14, 20, 30, 42, 50],
    ]) / 100  # fmt: skip
    sun = np.kron([1, 0.9, 0.6, 0.95, 0.7, 0.98, 0.8], sun)
    shares = {f"sun {bus} share": sun for bus in (3, 10, 19)}
    shares["wind share"] = np.kron([1, 1.3, 0.8, 0.6, 1.1, 1.2, 0.9], wind)
    storage = {
        "energy": 800,
        "power": 200,
        "efficiency": 0.93,
        "initial_energy": 200,
        "final_energy": 200,
    }
    profile = np.kron([1, 0.99, 0.98, 0.97, 0.96, 0.9, 0.88], load)
    return {"profile": profile, "availability": shares, "lost_load": 1000, "storage": storage}


OWN_NETWORKS = {
    "sunny": sunny,
    "unsubsidised": lambda: sunny(subsidised=False),
    "positive": lambda: _two_buses(20),
    "negative": lambda: _two_buses(-20),
    "windy": windy,
}
_NOISY = np.tile(WINTER_WEEKDAY, 10) * np.random.default_rng(0).uniform(0.93, 1.07, 240)
# No two hours have the same load, or they would share one market.
_SEASONS = 0.875 + 0.125 * np.cos(np.arange(365) * 2 * np.pi / 365.3)
_YEAR = 0.6 + np.outer(_SEASONS, np.subtract(WINTER_WEEKDAY, 0.6) + 1e-5 * np.arange(24)).ravel()
_LARGER = {"energy": 400, "power": 100}
_WIND = {"storage": _LARGER, "lost_load": 1000, "availability": weather(1)}
_WINDS = _WIND | {
    "scenarios": [Scenario(0.2, availability=weather(x)) for x in (0.6, 0.8, 1, 1.1, 1.2)]
}
MODES: dict[str, dict[str, Any]] = {
    "reactive": {"reactive": True, "technique": "SM1"},
    "refine reactive": {"reactive": True, "refine": True},
    "exact": {"reactive": True},
    "full": {"reactive": True, "engine": "full", "time_limit": FULL_MODEL_SECONDS},
    "dc": {"market": "dc"},
    "dc full": {"market": "dc", "engine": "full", "time_limit": FULL_MODEL_SECONDS},
    "all cores": {"reactive": True},
    "local all cores": {"search": "local"},
    "local reactive": {"search": "local", "reactive": True},
    "survey": {"search": "local", "reactive": True},
    "year": {"profile": _YEAR},
    "year local": {"profile": _YEAR, "search": "local"},
    "lighter": {"peak": 0.8},
    "one day": {"profile": _NOISY[:24]},
    "ten days": {"profile": _NOISY},
    "one day of two": {"profile": _NOISY[:24], "others": [4]},
    "ten days of two": {"profile": _NOISY, "others": [4]},
    "one": {},
    "two": {"others": [8]},
    "three": {"others": [8, 15]},
    "ten": {"others": [8, 15, 1, 6, 10, 13, 18, 20, 22]},
    "week": _sunny_week(),
    "wind": _WIND,
    "wind and wear": _WIND | {"storage": _LARGER | {"cycle_cost": 5}},
    "foresight": _WINDS | {"foresight": True},
    "curves": _WINDS | {"curves": True},
}


def measure(trial: Trial) -> dict[str, Any]:
    """A trial's figures and times."""
    solve = bilevel.solve  # imports everything before the clock starts
    if trial.mode.endswith("all cores"):
        del os.environ["OMP_NUM_THREADS"]  # which the worker has set to 1
    network = OWN_NETWORKS[trial.case]() if trial.case in OWN_NETWORKS else load_network(trial.case)
    options = dict(MODES[trial.mode])
    buses, settings = [trial.bus, *options.pop("others", [])], options.pop("storage", {})
    storage = [bilevel.Storage(bus, **settings) for bus in buses]
    lowest = 0.85 if trial.case == HUGE else None
    result = solve(network, storage, lowest=lowest, **options)
    if result.lowest_that_clears:
        lowest = result.lowest_that_clears
        result = solve(network, storage, lowest=lowest, **options)
    seconds, figures = result.seconds, {"peak_megabytes": _peak_megabytes(), "lowest": lowest}
    if result.idle_expenses is not None:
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
        "idle_expenses": result.idle_expenses,
        "optimality": result.optimality,
        "optimality_gap_percent": result.optimality_gap_percent,
        "iterations": result.iterations,
        "step_5_seconds": seconds.get("single_level", 0.0) + seconds.get("starting_point", 0.0),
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
    """A row for each trial, measured one at a time. With a folder, a rerun resumes."""
    return pd.DataFrame(solve_all(chosen, folder, jobs=1, timeout=2 * TIMEOUT))


def _spread(case: str, count: int) -> list[int]:
    """Buses that are evenly spread over a network."""
    buses = load_network(case).bus_numbers
    return [buses[(2 * k + 1) * len(buses) // (2 * count)] for k in range(count)]


def benchmark(quick: bool = False) -> list[Trial]:
    """The benchmark's trials, or those that take a minute in all."""
    medium = [
        Trial(case, bus, mode)
        for case, count in BUSES_TRIED.items()
        for bus in _spread(case, count)
        for mode in ("reactive", "refine reactive", "exact")
    ]
    pairs = [Trial(case, 2, "lighter") for case in ("positive", "negative")]
    pairs += [Trial("5_pjm", 2, mode) for mode in ("one day", "ten days")]
    if quick:
        return medium[:6] + pairs
    pairs += [Trial("windy", 21, x) for x in ("wind and wear", "wind", "foresight", "curves")]
    pairs += [Trial("5_pjm", 2, mode) for mode in ("one day of two", "ten days of two")]
    pairs += [Trial("24_ieee_rts", 3, count) for count in ("one", "two", "three", "ten")]
    pairs += [Trial(case, 8, "week") for case in ("sunny", "unsubsidised")]
    sites = ("3_lmbd", 3), ("5_pjm", 4), ("24_ieee_rts", 3)
    peers = [Trial(*site, m) for site in sites for m in ("reactive", "full", "dc", "dc full")]
    large = [Trial(LARGE, _spread(LARGE, 1)[0], mode) for mode in ("exact", "local reactive")]
    large += [Trial(HUGE, 3334, "local all cores"), Trial("73_ieee_rts", 103, "year")]
    large += [Trial("24_ieee_rts", 3, "year local"), Trial("24_ieee_rts", 3, "year")]
    listed = [*peers, *medium, *pairs, *large, replace(medium[-1], mode="all cores")]
    return list(dict.fromkeys(listed))


def survey() -> list[Trial]:
    """One seeded random bus of every PGLib case that is small enough."""
    cases = sorted((int(re.split(r"\D", case)[0]), case) for case in _pglib_files())
    return [
        Trial(case, random.Random(case).choice(load_network(case).bus_numbers), "survey")
        for size, case in cases
        if size <= MOST_SURVEYED
    ]
