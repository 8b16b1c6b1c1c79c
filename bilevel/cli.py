"""The command line. Exit codes: 0 solved, 1 not solved, 2 bad input."""

import argparse
import io
import json
import os
import sys
import warnings
from collections.abc import Iterable, Sequence
from contextlib import nullcontext, redirect_stdout
from dataclasses import fields
from pathlib import Path
from typing import Any, NoReturn

import bilevel
from bilevel.errors import InputError, ResultWarning
from bilevel.problem.options import DAY_KEYWORDS, Options

_CASE = "a PGLib name such as 5_pjm, or a MATPOWER file (.m or .mat)"
_STORAGE = {
    "energy": ("MWH", "capacity (100)"),
    "power": ("MVA", "converter rating (60)"),
    "efficiency": ("X", "of charging and of discharging (0.9)"),
    "charge_efficiency": ("X", "of charging alone"),
    "discharge_efficiency": ("X", "of discharging alone"),
    "initial_energy": ("MWH", "held at the start (half the capacity)"),
    "final_energy": ("MWH", "held at the end (free)"),
    "minimum_final_energy": ("MWH", "the least that it may hold at the end"),
    "cycle_cost": ("X", "wear, in $ for each MWh discharged (0)"),
    "cyclic": ("", "choose the first level, and end there"),
    "self_discharge": ("X", "the share of its energy that it loses in an hour (0)"),
    "minimum_energy": ("MWH", "the least that it may hold (0)"),
}
_RESERVE = {
    "cost": ("X", "the generators' $ for each MW and hour; or one for each, with commas (0)"),
    "most": ("MW", "the most that a generator may hold, likewise (no limit)"),
    "hours": ("X", "for how long a storage must be able to deliver it (1)"),
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today could clash with a later flag.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}; see {self.prog} --help\n")


def parser() -> argparse.ArgumentParser:
    """The parser of every command. A sweep's flags that say how to solve take several values."""
    top = _Parser(
        prog="bilevel",
        description="Bid a storage into an AC market whose prices it moves.",
        epilog="Exit codes: 0 solved, 1 not solved, 2 bad input.",
    )
    top.add_argument("--version", action="version", version=bilevel.__version__)
    commands = top.add_subparsers(dest="command", required=True)

    solve = commands.add_parser("solve", help="choose the bids of a storage or other assets")
    solve.add_argument("case", metavar="CASE", help=_CASE)

    clear = commands.add_parser("clear", help="clear the AC market, with fixed draws or bids")
    clear.add_argument("case", metavar="CASE", help=_CASE)
    clear.add_argument("--bids", metavar="FILE", help="bid curves, as in the bids.csv of --out")

    opf = commands.add_parser("opf", help="clear one hour at the case's load: cost and prices")
    opf.add_argument("case", metavar="CASE", help=_CASE)
    opf.add_argument("--market", default="ac", help="ac (default), jabr, dc or module:Class")

    sweep = commands.add_parser(
        "sweep",
        help="solve at every bus of one or more networks",
        usage="%(prog)s CASE [CASE ...] --out DIR [options]",
    )
    sweep.add_argument("cases", metavar="CASE", nargs="+", help=_CASE)
    sweep.add_argument("--out", required=True, metavar="DIR", help="results; a rerun resumes")
    sweep.add_argument("--bus", type=int, nargs="+", metavar="N", help="only these buses")
    sweep.add_argument("--jobs", type=int, metavar="N", help="local processes (all cores)")
    sweep.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    sweep.add_argument(
        "--timeout", type=float, default=3600.0, metavar="S", help="stop a case after this (3600)"
    )
    sweep.add_argument("--retry", action="store_true", help="solve stored failures again")
    sweep.add_argument("--fresh", action="store_true", help="solve stored cases again")

    leader = "TOML list of assets, instead of a storage"
    _add_flag(sweep, "leader", str, "FILE", leader, several=True)
    for command in (solve, clear):
        where = command.add_mutually_exclusive_group(required=command is solve)
        where.add_argument("--bus", type=int, metavar="N", help="the storage's bus")
        _add_flag(where, "leader", str, "FILE", leader)
        command.add_argument("--out", metavar="DIR", help="write each table there as a CSV file")
    for command in (solve, clear, opf, sweep):
        command.add_argument("--json", action="store_true", help="print one JSON object")
    for command in (solve, clear, sweep):
        day = command.add_argument_group("day")
        for name, (kind, unit, meaning) in DAY_KEYWORDS.items():
            _add_flag(day, name, kind, unit, meaning)
            for part, words in _RESERVE.items() if name == "reserve" else ():
                _add_flag(day, f"reserve_{part}", str, *words)
        storage = command.add_argument_group("storage")
        for name, (unit, meaning) in _STORAGE.items():
            _add_flag(storage, name, float if unit else bool, unit, meaning)
    for command in (solve, sweep):
        each = "Give several values, or no and yes, and every combination is solved."
        method = command.add_argument_group("method", each if command is sweep else None)
        for option in fields(Options):
            kind, meaning = option.metadata["type"], option.metadata["help"]
            unit = {int: "N", float: "X", str: "NAME", bool: ""}[kind]
            _add_flag(method, option.name, kind, unit, meaning, command is sweep)
    return top


def _add_flag(
    group: Any, name: str, kind: type, unit: str, meaning: str, several: bool = False
) -> None:
    settings: dict[str, Any] = {"type": kind, "metavar": unit, "nargs": "+" if several else None}
    if kind is bool and several:
        settings = {"type": _yes, "metavar": "no|yes", "nargs": "*"}
    elif kind is bool:
        settings = {"action": "store_true", "default": None}
    group.add_argument(_flag(name), help=meaning, **settings)


def _yes(word: str) -> bool:
    if word.lower() not in ("yes", "no", "true", "false"):
        raise argparse.ArgumentTypeError(f"give no, yes or both, not {word!r}")
    return word.lower() in ("yes", "true")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _given(arguments: argparse.Namespace, names: Any) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _day(arguments: argparse.Namespace) -> dict[str, Any]:
    day = _given(arguments, DAY_KEYWORDS)
    terms: dict[str, Any] = {}
    for name, text in _given(arguments, ["reserve", *(f"reserve_{x}" for x in _RESERVE)]).items():
        if "reserve" not in day:
            raise InputError(f"{_flag(name)} needs a requirement; add --reserve MW")
        try:
            numbers = [float(each) for each in text.split(",")]
        except ValueError:
            raise InputError(f"{_flag(name)} is {text!r}; give numbers with commas") from None
        terms[name.removeprefix("reserve_")] = numbers if numbers[1:] else numbers[0]
    if terms:
        day["reserve"] = bilevel.Reserve(terms.pop("reserve"), **terms)
    return day


def _method(arguments: argparse.Namespace) -> dict[str, Any]:
    given = _given(arguments, (option.name for option in fields(Options)))
    return _day(arguments) | {name: True if x == [] else x for name, x in given.items()}


Output = tuple[dict[str, Any], str, str]  # as JSON, as text, and why it is not solved


def _leader(arguments: argparse.Namespace, file: str | None, case: Any, bus: int = 0) -> Any:
    from bilevel.readers.assets import read_leader

    settings = _given(arguments, _STORAGE)
    if file is None:
        return bilevel.Storage(bus, **settings)
    if settings:
        raise InputError(f"move {_flag(next(iter(settings)))} into {file}, or drop it")
    return read_leader(Path(file), bilevel.load_network(case))


def _out(arguments: argparse.Namespace) -> Any:
    """The folder of `--out`, with the names of the tables that the command may write there."""
    from bilevel.results import market, result
    from bilevel.runtime.out import OutFolder

    own = {"solve": result.TABLES + market.TABLES, "clear": market.TABLES, "sweep": ("results",)}
    others = result.TABLES if arguments.command == "clear" else ()
    return OutFolder(Path(arguments.out), own[arguments.command], others)


def _deliver(arguments: argparse.Namespace, found: Any) -> None:
    """Write a solved result's tables, if they were asked for."""
    if arguments.out and found.solved:
        arguments.folder.write(found.tables())
    elif arguments.out:
        print(f"bilevel: nothing was written, so {arguments.out} is as it was", file=sys.stderr)


def _warn(texts: Iterable[str]) -> None:
    for text in texts:
        print(f"bilevel: warning: {text}", file=sys.stderr)


def _solve(arguments: argparse.Namespace) -> Output:
    leader = _leader(arguments, arguments.leader, arguments.case, arguments.bus)
    result = bilevel.solve(arguments.case, leader, **_method(arguments))
    _deliver(arguments, result)
    shown = ["p_mw", "q_mvar", "soe_mwh", "price_per_mwh", "idle_price_per_mwh"]
    shown += ["reserve_mw", "reserve_price_per_mw"]
    parts = [repr(result)]
    for asset, schedule in zip(result.assets, result.schedules):
        heading = f"{type(asset).__name__} at bus {asset.bus}\n" if result.assets[1:] else ""
        parts.append(heading + _printed(schedule.filter(shown), result.decimals))
    if len(result.bids):
        parts.append(_printed(result.bids.set_index(result.bids.columns[0]), result.decimals))
    text = "\n\n".join(parts) if len(result.schedule) else ""
    _warn(result.warnings if arguments.json or not text else ())  # the text has them
    return result.to_dict(), text, "" if result.solved else f"{result.status}: {result.message}"


def _printed(table: Any, decimals: int) -> str:
    """A table in which all that is bid has enough decimals to be paid as reported."""
    bid = ["p_mw", "q_mvar", "reserve_mw", "up_to_price_per_mwh"]
    formats = {name: f"{{:z.{decimals if name in bid else 2}f}}".format for name in table}
    return table.reset_index().to_string(index=False, formatters=formats)


def _clear(arguments: argparse.Namespace) -> Output:
    storage = None
    if arguments.leader or arguments.bus is not None:
        storage = _leader(arguments, arguments.leader, arguments.case, arguments.bus)
    elif flags := _given(arguments, _STORAGE):
        raise InputError(f"{_flag(next(iter(flags)))} describes a storage that bids; add its --bus")
    market = bilevel.clear(arguments.case, bids=arguments.bids, storage=storage, **_day(arguments))
    _deliver(arguments, market)
    _warn(market.warnings if arguments.json else ())
    if not market.solved:
        return market.to_dict(), "", f"{market.status}: {market.message}"
    prices = market.prices.agg(["min", "mean", "max"], axis=1).add_suffix("_price_per_mwh")
    prices = prices.join(market.accepted.add_prefix("accepted_mw_at_"))
    text = f"{market!r}\n\n{prices.round(2).reset_index().to_string(index=False)}"
    return market.to_dict() if arguments.json else {}, text, ""


def _opf(arguments: argparse.Namespace) -> Output:
    result = bilevel.opf(arguments.case, market=arguments.market)
    if result.cost is None:
        return result.to_dict(), "", f"{result.status}: {result.message}"
    table = (result.prices.round(4) + 0.0).reset_index().to_string(index=False)
    return result.to_dict(), f"Status  solved\nCost    {result.cost:.4f} $/h\n\n{table}", ""


def _sweep(arguments: argparse.Namespace) -> Output:
    from bilevel.results.plain import FORMAT_VERSION, finite

    files = arguments.leader or [None]
    networks, method = list(map(bilevel.load_network, arguments.cases)), _method(arguments)
    variants = []
    for network in dict.fromkeys(networks):  # a leader's generators are each network's own
        leaders = {file: _leader(arguments, file, network) for file in files}
        variants.append({"networks": network, "storage": leaders})
    how = _given(arguments, ["out", "jobs", "scheduler", "timeout", "retry", "fresh"])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ResultWarning)
        table = bilevel.sweep(networks, buses=arguments.bus, variants=variants, **how, **method)
    _warn(str(each.message) for each in caught)
    _warn(f"{x.case} bus {x.bus}: {x.warnings}" for x in table.itertuples() if x.warnings)
    axes = [name for name, x in method.items() if isinstance(x, list) and x[1:]]
    axes = [f"asked_{x}" if f"asked_{x}" in table else x for x in axes]
    axes += ["leader"] if files[1:] else []
    failed = int((table.status != "solved").sum())
    shown = table[["case", "bus", *axes, "status", "computed_profit", "actual_profit"]]
    plain = {"status": "failed" if failed else "solved", "cases": table.to_dict("records")}
    why = f"{failed} of {len(table)} cases are not solved; see the table's message column"
    text = shown.round({"computed_profit": 2, "actual_profit": 2}).to_string(index=False)
    return finite({"format_version": FORMAT_VERSION, **plain}), text, why if failed else ""


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every console has an ε
    arguments = parser().parse_args(argv)
    command = {"solve": _solve, "clear": _clear, "opf": _opf, "sweep": _sweep}[arguments.command]
    try:
        with warnings.catch_warnings(), redirect_stdout(sys.stderr):  # Pyomo logs to stdout
            warnings.simplefilter("ignore", ResultWarning)  # they are printed with the result
            arguments.folder = _out(arguments) if getattr(arguments, "out", None) else None
            with arguments.folder.guarded() if arguments.folder else nullcontext():
                plain, text, why_not = command(arguments)
    except InputError as error:
        print(f"bilevel: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("bilevel: interrupted", file=sys.stderr)
        return 130
    try:
        if arguments.json or text:
            print(json.dumps(plain) if arguments.json else text, flush=True)
    except BrokenPipeError:  # piped into head, say
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    if why_not:
        print(f"bilevel: {why_not}", file=sys.stderr)
    return 1 if why_not else 0
