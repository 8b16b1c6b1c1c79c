"""Turn the keywords that say how to solve into a method, and name those that have no effect."""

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
from bilevel.method import Method, is_built_in
from bilevel.problem.options import DAY_KEYWORDS, DEFAULTS, OF_ALGORITHM_1, SETTINGS, Options
from bilevel.techniques import TECHNIQUES
from bilevel.techniques.baselines import BASELINES
from bilevel.techniques.smoothing import Smoothing
from bilevel.techniques.technique import Technique

_TYPES = {each.name: each.metadata["type"] for each in fields(Options)}
_TECHNIQUES = TECHNIQUES | dict.fromkeys(BASELINES)
MARKETS = {"ac": None} | CONVEX_MARKETS


def split(given: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keywords that describe the day, and the rest."""
    day = {name: value for name, value in given.items() if name in DAY_KEYWORDS}
    return day, {name: value for name, value in given.items() if name not in day}


def read_method(technique: Any = None, market: Any = None, **keywords: Any) -> Method:
    """The method that these keywords ask for. A keyword that is None counts as not given."""
    for name in keywords.keys() - _TYPES:
        raise unknown("option", name, [*_TYPES, *DAY_KEYWORDS])
    given = {name: _checked(name, x) for name, x in keywords.items() if x is not None}
    if market is None:
        named = technique is not None or given.keys() & OF_ALGORITHM_1
        market = "cpsota" if named or given.get("search") == "near" else "ac"
    market_name, market = chosen(Formulation, market, MARKETS)
    name, technique = chosen(Technique, "SM1" if technique is None else technique, _TECHNIQUES)
    options = Options(**given)
    options = replace(options, market=market_name, engine=_engine(name, technique, options))
    _refuse_conflicts(name, options)

    if technique is None:
        method = Method(None, None, replace(options, technique=name, market="ac"))
    elif market is None:
        method = Method(None, None, replace(options, exclusive=True))
    else:
        technique = _with_settings(technique, given)
        settings = {each: x for each, x in vars(technique).items() if each in SETTINGS}
        name = name if name in TECHNIQUES else _label(technique)
        method = Method(market, technique, replace(options, technique=name, **settings))
    unread = _unread(method, options.search).keys() - {"market", "exclusive"}
    return replace(method, options=replace(method.options, **{x: DEFAULTS[x] for x in unread}))


def without_effect(method: Method, given: Mapping[str, Any]) -> dict[str, str]:
    """By name: a warning for each option that was given, and is not what runs."""
    unread, warnings = _unread(method, str(given.get("search")).lower()), {}
    for name, value in given.items():
        spelt = value.lower() if isinstance(value, str) else value
        if name in unread and value is not None and spelt != getattr(method.options, name):
            shown = _label(value) if isinstance(value, Formulation) else repr(value)
            warnings[name] = f"{name}={shown} has no effect, since {unread[name]}"
    return warnings


def _unread(method: Method, search: str) -> dict[str, str]:
    """The options that a method does not read, each with the reason. `search` is as asked."""
    options, technique = method.options, method.technique
    name = options.technique or "the exact search"
    settings = vars(technique) if technique else {}
    nonconvex = technique and not (technique.convex or technique.integers)
    searches_exact = method.exact or options.refine
    searches_convex = technique and options.engine == "reduced"
    searches = searches_convex or (searches_exact and search != "near" and not options.curves)
    rules = [(each, each in settings, f"{name} has no such setting") for each in SETTINGS] + [
        ("market", not method.baseline, f"{name} always uses the exact market"),
        ("technique", not method.exact, "the ac market is searched without one"),
        ("exclusive", not method.exact, f"{name} never charges and discharges at once"),
        ("refine", not method.exact, f"{name} needs none"),
        ("iterations", technique, f"{name} does not use Algorithm 1"),
        ("search", searches, "the method has no such search"),
        ("starts", nonconvex and options.engine == "full", f"{name} has one optimum"),
        ("seed", nonconvex and options.starts > 1, "there are no random starts"),
        ("margin_kw", searches_exact, "it is for the exact search and for refine"),
        ("gap_percent", options.certify, "it is for certify"),
    ]
    return {option: reason for option, is_read, reason in rules if not is_read}


def chosen(kind: type, given: Any, known: Mapping[str, Any]) -> tuple[str, Any]:
    """The name and the object of a market or a technique, which may be ours or a user's."""
    what = "technique" if kind is Technique else "market"
    if isinstance(given, str) and ":" not in given and "." not in given:
        name = _spelt(what, given, known)
        return name, known[name]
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
    """The object that a name such as `module:Class` stands for."""
    if os.getcwd() not in sys.path:  # where the command line's user keeps the module
        sys.path.append(os.getcwd())
    try:
        return pkgutil.resolve_name(name)
    except Exception as error:  # the module is the user's, and may raise anything
        advice = "give module:Class, with module.py in this folder"
        raise InputError(f"the {what} {name!r} cannot be imported ({error}); {advice}") from None


def _label(own: object) -> str:
    """The name of a user's technique or market in tables, such as `Scholtes(tau=0.1)`."""
    settings = {k: x for k, x in vars(own).items() if isinstance(x, int | float | str)}
    return f"{type(own).__name__}({', '.join(f'{k}={x}' for k, x in settings.items())})"


def _with_settings(technique: Any, given: dict[str, Any]) -> Any:
    """A copy of a technique, with the given options that it has fields for."""
    changes = {name: given[name] for name in SETTINGS if name in given and name in vars(technique)}
    if is_dataclass(technique):
        return replace(technique, **changes)  # type: ignore[type-var]
    technique = copy.copy(technique)
    vars(technique).update(changes)
    return technique


def _engine(name: str, technique: Technique | None, options: Options) -> str:
    """The engine that was asked for, or else the quickest that can run the technique."""
    # The reduced engine reads no equation, so it runs only the two that it is known to solve.
    smoothing = isinstance(technique, Smoothing) and is_built_in(technique)
    if technique is None:
        engines = ["baseline"]
    elif smoothing and not (options.solver or options.starts > 1 or options.literal):
        engines = ["reduced", "full"]
    else:
        engines = ["full"]
    engine = _spelt("engine", options.engine or engines[0], ["reduced", "full", "baseline"])
    if engine not in engines:
        raise InputError(
            f"the {engine} engine cannot run {name} like this: the reduced one is for SM1 and "
            "SM2 without solver, starts or literal; leave the engine out"
        )
    return engine


def _refuse_conflicts(technique: str, options: Options) -> None:
    """Raise an error for options that cannot go together."""
    if options.curves and (options.market != "ac" or options.engine == "baseline"):
        raise InputError("curves are for the exact search alone; drop them, or the paper's method")
    for name in ("reactive", "certify") if options.curves else ():
        if getattr(options, name):
            raise InputError(f"curves cannot be combined with {name}; drop one of them")
    if options.certify and options.reactive:
        raise InputError(
            "certify is not available with reactive bids, whose prices are not one monotone "
            "curve; drop certify or reactive"
        )
    if options.engine == "baseline" and (options.certify or options.refine or options.solver):
        raise InputError(f"{technique} takes no refine, certify or solver; drop them")
    if options.market == "ac" and options.engine == "full":
        raise InputError(
            "the ac market has no dual, so it has no single-level model; "
            "drop technique, engine, solver, starts and literal"
        )
    if options.reactive and technique.startswith("fixed-"):
        raise InputError("fixed prices are an LP for active-only bids; drop reactive")


def _checked(name: str, value: Any) -> Any:
    """An option's value, if it has the right type and range."""
    kind = _TYPES[name]
    if kind is float:
        return positive(name, value, or_zero=name == "margin_kw")
    if kind is int:
        return whole(name, value, {"seed": 0, "steps": 2}.get(name, 1))
    if kind is bool:
        return flag(name, value)
    if not isinstance(value, str):
        raise InputError(f"{name} must be a name, not {value!r}")
    return _spelt(name, value, ["wide", "local", "near"]) if name == "search" else value


def _spelt(kind: str, name: str, known: Iterable[str]) -> str:
    """The known name that equals this one but for capitals."""
    for each in known:
        if each.lower() == name.lower():
            return each
    raise unknown(kind, name, known)
