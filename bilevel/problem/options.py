"""How to solve. This module imports no solver, so that the command line starts quickly."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

from bilevel.errors import InputError, flag, positive, unknown, whole

# These describe the day, and the rest say how to solve.
DAY_KEYWORDS = {
    "profile": (str, "FILE", "CSV or xlsx of the load by period, as factors or in MW"),
    "column": (str, "NAME", "which of the profile's columns, or areas, holds the load"),
    "dates": (str, "DAYS", "a day, or FIRST..LAST, from every file with dates: 2030-03-05"),
    "peak": (float, "X", "the factor that the profile's highest value becomes (1 for MW)"),
    "lowest": (float, "X", "compress the profile to this lowest factor"),
    "period_minutes": (float, "X", "the length of a period, if no times give it (60)"),
    "loads": (str, "FILE", "MW by period, with a column for each bus, by number or name"),
    "availability": (str, "FILE", "MW by period, with a column for each generator, by row or name"),
    "scenarios": (str, "FILE", "TOML list of weighted scenarios"),
    "foresight": (bool, "", "each scenario is a day with its own schedule; sizes are shared"),
}


def _option(default: Any, kind: type, meaning: str) -> Any:
    return field(default=default, metadata={"type": kind, "help": meaning})


@dataclass(frozen=True, kw_only=True)
class Options:
    """Every keyword of `solve`, and every flag of `bilevel solve` that says how to solve."""

    reactive: bool = _option(False, bool, "bid reactive power as well as active")
    market: str = _option(
        "cpsota",
        str,
        "cpsota (default), jabr or dc for Algorithm 1; ac to climb on the exact market",
    )
    technique: str = _option(
        "SM1", str,
        "SM1 (default), SM2, PD, PD-S, SD, SD-R, MC, CS, CS-R, CS-A, CS-AR, PF-SD, PF-CS, BE-SD, "
        "BE-PF, UE-SD or UE-PF; or a baseline: centralized, fixed-simplex or fixed-interior",
    )  # fmt: skip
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
        "wide", str,
        "wide (default) climbs, then searches for higher peaks; local is the climb alone; near "
        "climbs in short steps from idle, in Algorithm 1",
    )  # fmt: skip
    literal: bool = _option(
        False, bool, "give the solver SM1, SM2, SD, CS or CS-A exactly as the paper writes it"
    )
    solver: str | None = _option(
        None, str, "a solver's name in Pyomo, for the full model instead of the bundled one"
    )
    starts: int = _option(1, int, "starting points for a nonconvex full model (1)")
    seed: int = _option(0, int, "seed of the random starts (0)")
    iterations: int = _option(1, int, "iterations of Algorithm 1 (1)")
    exclusive: bool = _option(False, bool, "forbid charging and discharging in the same hour")
    refine: bool = _option(False, bool, "go on to optimise against the exact AC market")
    margin_kw: float = _option(1.0, float, "distance from price cliffs that ac and refine keep (1)")
    certify: bool = _option(False, bool, "bound the best profit; active-only bids at one bus")
    gap_percent: float = _option(0.1, float, "the gap that certification aims for (0.1)")
    time_limit: float | None = _option(
        None, float, "seconds for each of step 5, refinement and certification (none)"
    )

    @classmethod
    def of(cls, **given: Any) -> "Options":
        """Checked, with names spelt the usual way and the technique's own defaults filled in.

        A parameter that the technique does not read becomes None.
        """
        from bilevel.markets import CONVEX_MARKETS
        from bilevel.techniques import TECHNIQUES
        from bilevel.techniques.baselines import BASELINES

        known = {each.name: each for each in fields(cls)}
        for name, value in given.items():
            if name not in known:
                raise unknown("option", name, [*known, *DAY_KEYWORDS])
            if value is not None or known[name].default is not None:
                given[name] = _checked(name, value, known[name].metadata["type"])
        options = cls(**given)
        name = _spelt("technique", options.technique, [*TECHNIQUES, *BASELINES])
        technique = TECHNIQUES.get(name)
        whole_model = options.solver or options.starts > 1 or options.literal
        if technique is None:
            engines = ["baseline"]
        elif technique.kind == "smoothing" and not whole_model:
            engines = ["reduced", "full"]
        else:
            engines = ["full"]
        engine = _spelt("engine", options.engine or engines[0], ["reduced", "full", "baseline"])
        if engine not in engines:
            raise InputError(
                f"the {engine} engine cannot run {name} like this: the reduced one is for SM1 and "
                "SM2 without solver, starts or literal; leave the engine out"
            )
        defaults = technique.defaults if technique else {}
        parameters: dict[str, Any] = {
            each: (getattr(options, each) or defaults[each]) if each in defaults else None
            for each in ("epsilon", "penalty", "steps", "price_band", "reactive_price_band")
        }
        market = _spelt("market", options.market, [*CONVEX_MARKETS, "ac"])
        search = _spelt("search", options.search, ["wide", "local", "near"])
        exact = market == "ac" and engine == "reduced"
        matters = (engine == "reduced" and not exact) or (
            search == "local" and (exact or options.refine)
        )
        parameters["search"] = search if matters else "wide"
        parameters["literal"] = options.literal and "literal" in defaults
        if exact:  # it sets ε by the margin, and needs no mending
            parameters |= {"epsilon": None, "refine": False, "iterations": 1}
        options = replace(options, technique=name, market=market, engine=engine, **parameters)
        options._refuse_conflicts()
        return options

    def _refuse_conflicts(self) -> None:
        if self.certify and self.reactive:
            raise InputError(
                "certify is not available with reactive bids, whose prices are not one monotone "
                "curve; drop certify or reactive"
            )
        if self.engine == "baseline" and (self.certify or self.refine or self.solver):
            raise InputError(f"{self.technique} takes no refine, certify or solver; drop them")
        if self.market == "ac" and self.engine == "full":
            raise InputError(
                "the ac market has no dual, so it takes only SM1 or SM2 on the reduced engine; "
                "drop technique, engine, solver, starts and literal"
            )
        if self.reactive and self.technique.startswith("fixed"):
            raise InputError("fixed prices are an LP for active-only bids; drop reactive")


def _checked(name: str, value: Any, kind: type) -> Any:
    if kind is float:
        return positive(name, value, or_zero=name == "margin_kw")
    if kind is int:
        return whole(name, value, {"seed": 0, "steps": 2}.get(name, 1))
    if kind is bool:
        return flag(name, value)
    if not isinstance(value, str):
        raise InputError(f"{name} must be a name, not {value!r}")
    return value


def _spelt(kind: str, name: str, known: list[str]) -> str:
    for each in known:
        if each.lower() == name.lower():
            return each
    raise unknown(kind, name, known)
