"""How to solve. This module imports no solver, so that the command line starts quickly."""

from dataclasses import dataclass, field, fields
from typing import Any

# These describe the day, and the rest say how to solve.
DAY_KEYWORDS = {
    "profile": (str, "FILE", "CSV or xlsx of the load by period, as factors or in MW"),
    "column": (str, "NAME", "the name or the number of the load's column, or its rows' labels"),
    "sheet": (str, "NAME", "the sheet to read, of a workbook with several"),
    "dates": (str, "DAYS", "a day, or FIRST..LAST, from every file with dates: 2030-03-05"),
    "peak": (float, "X", "the factor that the profile's highest value becomes (1 for MW)"),
    "lowest": (float, "X", "compress the profile to this lowest factor"),
    "period_minutes": (float, "X", "the length of a period, if no times give it (60)"),
    "loads": (str, "FILE", "MW by period, with a column for each bus, by number or name"),
    "availability": (str, "FILE", "MW by period, with a column for each generator, by row or name"),
    "draws": (str, "FILE", "others' fixed MW, with a column for each bus; or a schedules.csv"),
    "reserve": (str, "MW", "buy this much reserve too; or one figure for each period, with commas"),
    "lost_load": (float, "X", "shed load at this price in $/MWh, where supply is short"),
    "scenarios": (str, "FILE", "TOML list of weighted scenarios"),
    "foresight": (bool, "", "each scenario is a day with its own schedule; sizes are shared"),
}


def _option(default: Any, kind: type, meaning: str) -> Any:
    return field(default=default, metadata={"type": kind, "help": meaning})


@dataclass(frozen=True, kw_only=True)
class Options:
    """Every keyword of `solve`, and every flag of `bilevel solve` that says how to solve."""

    reactive: bool = _option(False, bool, "bid reactive power as well as active")
    curves: bool = _option(False, bool, "with scenarios: bid draws that depend on the price")
    market: str = _option(
        "ac",
        str,
        "ac (default) is the exact market. cpsota, jabr, dc or your own module:Class runs "
        "Algorithm 1, which any of its own options does too, in cpsota",
    )
    technique: str | None = _option(
        None,
        str,
        "of Algorithm 1: SM1 (its default), SM2, PD, PD-S, SD, SD-R, MC, CS, CS-R, CS-A, CS-AR, "
        "PF-SD, PF-CS, BE-SD, BE-PF, UE-SD or UE-PF; your own module:Class; or a baseline: "
        "centralized, fixed-simplex or fixed-interior",
    )
    epsilon: float | None = _option(
        None, float, "ε of SM1 and SM2 (1e-3), CS-R and CS-AR (0.01) or SD-R (10)"
    )
    penalty: float | None = _option(
        None, float, "penalty factor of PF-CS (10) or the other PF (100)"
    )
    steps: int | None = _option(None, int, "sizes on an expansion's grid, zero included (32)")
    price_band: float | None = _option(
        None, float, "$/MWh around the idle price that MC and the expansions assume (10)"
    )
    reactive_price_band: float | None = _option(None, float, "the same in $/MVArh (3)")
    engine: str | None = _option(
        None, str, "reduced (default for SM1 and SM2) or full (the whole single-level model)"
    )
    search: str = _option(
        "wide",
        str,
        "wide (default) adds a global search to the local one; local ends at a peak; near "
        "takes short steps from idle, in Algorithm 1",
    )
    literal: bool = _option(
        False, bool, "give the solver SM1, SM2, SD, CS or CS-A exactly as the paper writes it"
    )
    solver: str | None = _option(
        None, str, "a solver's name in Pyomo, for the full model instead of the bundled one"
    )
    starts: int = _option(1, int, "starting points for a nonconvex full model (1)")
    seed: int = _option(0, int, "seed of the random starts (0)")
    iterations: int = _option(1, int, "iterations of Algorithm 1 (1)")
    exclusive: bool = _option(
        False, bool, "forbid charging and discharging at once in Algorithm 1 too"
    )
    refine: bool = _option(False, bool, "run Algorithm 1, and then search the exact market")
    margin_kw: float = _option(1.0, float, "the exact search's distance from price cliffs (1)")
    certify: bool = _option(False, bool, "bound the best profit; active-only bids at one bus")
    gap_percent: float = _option(0.1, float, "the gap that certification aims for (0.1)")
    time_limit: float | None = _option(
        None, float, "seconds for each of step 5, the exact search and certification (none)"
    )


DEFAULTS: dict[str, Any] = {each.name: each.default for each in fields(Options)}
# A technique reads each of these that it has a field for.
SETTINGS = ["epsilon", "penalty", "steps", "price_band", "reactive_price_band", "literal"]
# To give one of these is to ask for Algorithm 1.
OF_ALGORITHM_1 = {*SETTINGS, "engine", "solver", "starts", "seed", "iterations", "refine"}
