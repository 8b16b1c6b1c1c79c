"""Check the keywords that say how to solve, against each other and the technique's own."""

import copy
import os
import pkgutil
import sys
from collections.abc import Iterable, Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

from bilevel.errors import InputError, flag, positive, unknown, whole
from bilevel.markets import CONVEX_MARKETS
from bilevel.markets.formulation import Formulation
from bilevel.method import DEFAULTS, SETTINGS, Method, is_central_path, searches
from bilevel.problem.options import DAY_KEYWORDS, Options
from bilevel.techniques import TECHNIQUES
from bilevel.techniques.baselines import BASELINES
from bilevel.techniques.technique import Technique

_TYPES = {each.name: each.metadata["type"] for each in fields(Options)}
_TECHNIQUES = TECHNIQUES | dict.fromkeys(BASELINES)
MARKETS = {"ac": None} | CONVEX_MARKETS


def split(given: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keywords that describe the day, and the rest."""
    day = {name: value for name, value in given.items() if name in DAY_KEYWORDS}
    return day, {name: value for name, value in given.items() if name not in day}


def read_method(technique: Any = "SM1", market: Any = "cpsota", **given: Any) -> Method:
    """Checked, with names spelt the usual way and the technique's own defaults filled in."""
    for name in given.keys() - _TYPES:
        raise unknown("option", name, [*_TYPES, *DAY_KEYWORDS])
    given = {
        k: _checked(k, x) for k, x in given.items() if x is not None or DEFAULTS[k] is not None
    }
    technique_name, technique = chosen(Technique, technique, _TECHNIQUES)
    market_name, market = chosen(Formulation, market, MARKETS)
    options = Options(**given)
    engine = _engine(technique_name, technique, options)
    if technique:
        technique = _with_settings(technique, given)
        technique_name = technique_name if technique_name in TECHNIQUES else _label(technique)
    exact = market is None and engine == "reduced"  # it sets ε by the margin, and needs no mending
    read = vars(technique) if technique and not exact else {}
    settled = {name: read.get(name, DEFAULTS[name]) for name in SETTINGS}
    settled |= {"technique": technique_name, "market": market_name, "engine": engine}
    settled |= {"search": _spelt("search", options.search, ["wide", "local", "near"])}
    settled |= {"refine": False, "iterations": 1} if exact else {}
    options = replace(options, **settled)
    options = options if searches(options) else replace(options, search="wide")
    _refuse_conflicts(options)
    return Method(market if technique else None, technique, options)


def without_effect(method: Method, given: Mapping[str, Any]) -> dict[str, str]:
    """A warning for each option that was given, and is not what runs."""
    options, idle = method.options, {"search": "the method has no such search"} | method.idle

    def runs(name: str, value: Any) -> bool:
        own = getattr(options, name)
        return value is None or (value.lower() if isinstance(value, str) else value) == own

    return {
        name: f"{name}={_label(value) if isinstance(value, Formulation) else repr(value)} has no "
        f"effect, since {idle[name]}"
        for name, value in given.items()
        if name in idle and not runs(name, value)
    }


def chosen(kind: type, given: Any, known: Mapping[str, Any]) -> tuple[str, Any]:
    """A name of ours and what it stands for, or a user's object and its label."""
    what = "technique" if kind is Technique else "market"
    if isinstance(given, str) and ":" not in given and "." not in given:
        return (name := _spelt(what, given, known)), known[name]
    own = _imported(what, given) if isinstance(given, str) else given
    if isinstance(own, type) and issubclass(own, kind):
        try:
            own = own()
        except TypeError as error:
            raise InputError(f"{own.__name__} cannot be made with its defaults: {error}") from None
    if not isinstance(own, kind):
        raise InputError(f"{what} must be a name or a bilevel.{kind.__name__}, not {own!r}")
    for name in (name for name, usual in vars(kind).items() if isinstance(usual, bool)):
        flag(f"{type(own).__name__}.{name}", getattr(own, name))
    return _label(own), own


def _imported(what: str, name: str) -> Any:
    if os.getcwd() not in sys.path:  # where the command line's user keeps the module
        sys.path.append(os.getcwd())
    try:
        return pkgutil.resolve_name(name)
    except Exception as error:  # the module is the user's, and may raise anything
        advice = "give module:Class, with module.py in this folder"
        raise InputError(f"the {what} {name!r} cannot be imported ({error}); {advice}") from None


def _label(own: object) -> str:
    """The brackets keep it apart from our names."""
    settings = {k: x for k, x in vars(own).items() if isinstance(x, int | float | str)}
    return f"{type(own).__name__}({', '.join(f'{k}={x}' for k, x in settings.items())})"


def _with_settings(technique: Any, given: dict[str, Any]) -> Any:
    changes = {name: given[name] for name in SETTINGS if name in given and name in vars(technique)}
    if is_dataclass(technique):
        return replace(technique, **changes)  # type: ignore[type-var]
    vars(technique := copy.copy(technique)).update(changes)
    return technique


def _engine(name: str, technique: Technique | None, options: Options) -> str:
    whole_model = options.solver or options.starts > 1 or options.literal
    engines = ["reduced", "full"] if is_central_path(technique) and not whole_model else ["full"]
    engines = engines if technique else ["baseline"]
    engine = _spelt("engine", options.engine or engines[0], ["reduced", "full", "baseline"])
    if engine not in engines:
        raise InputError(
            f"the {engine} engine cannot run {name} like this: the reduced one is for SM1 and "
            "SM2 without solver, starts or literal; leave the engine out"
        )
    return engine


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
    if options.reactive and options.technique.startswith("fixed-"):
        raise InputError("fixed prices are an LP for active-only bids; drop reactive")


def _checked(name: str, value: Any) -> Any:
    kind = _TYPES[name]
    if kind is float:
        return positive(name, value, or_zero=name == "margin_kw")
    if kind is int:
        return whole(name, value, {"seed": 0, "steps": 2}.get(name, 1))
    if kind is bool:
        return flag(name, value)
    if not isinstance(value, str):
        raise InputError(f"{name} must be a name, not {value!r}")
    return value


def _spelt(kind: str, name: str, known: Iterable[str]) -> str:
    for each in known:
        if each.lower() == name.lower():
            return each
    raise unknown(kind, name, known)
