"""Check the keywords that say how to solve, against each other and the technique's own."""

from dataclasses import fields, replace
from typing import Any

from bilevel.errors import InputError, flag, positive, unknown, whole
from bilevel.markets import CONVEX_MARKETS
from bilevel.problem.options import DAY_KEYWORDS, Options
from bilevel.techniques import TECHNIQUES
from bilevel.techniques.baselines import BASELINES


def split(given: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keywords that describe the day, and the rest."""
    day = {name: value for name, value in given.items() if name in DAY_KEYWORDS}
    return day, {name: value for name, value in given.items() if name not in day}


def read_options(**given: Any) -> Options:
    """Checked, with names spelt the usual way and the technique's own defaults filled in.

    A parameter that the technique does not read becomes None.
    """

    known = {each.name: each for each in fields(Options)}
    for name, value in given.items():
        if name not in known:
            raise unknown("option", name, [*known, *DAY_KEYWORDS])
        if value is not None or known[name].default is not None:
            given[name] = _checked(name, value, known[name].metadata["type"])
    options = Options(**given)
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
    _refuse_conflicts(options)
    return options


def _refuse_conflicts(options: Options) -> None:
    if options.certify and options.reactive:
        raise InputError(
            "certify is not available with reactive bids, whose prices are not one monotone "
            "curve; drop certify or reactive"
        )
    if options.engine == "baseline" and (options.certify or options.refine or options.solver):
        raise InputError(f"{options.technique} takes no refine, certify or solver; drop them")
    if options.market == "ac" and options.engine == "full":
        raise InputError(
            "the ac market has no dual, so it takes only SM1 or SM2 on the reduced engine; "
            "drop technique, engine, solver, starts and literal"
        )
    if options.reactive and options.technique.startswith("fixed"):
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
