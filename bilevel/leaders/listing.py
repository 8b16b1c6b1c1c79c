"""A leader as users give it: one asset, a list of them, or a TOML file that lists them."""

import tomllib
from collections.abc import Iterable
from dataclasses import MISSING, asdict, fields, is_dataclass
from pathlib import Path
from typing import Any

from bilevel.errors import InputError, unknown, whole
from bilevel.grid.network import Network
from bilevel.leaders.asset import LATER, Asset, Size
from bilevel.leaders.generator import Generator
from bilevel.leaders.storage import Storage
from bilevel.readers.text import read_text

LeaderLike = Asset | Iterable[Asset]
_KINDS = {"storage": Storage, "generator": Generator}
_FROM_A_CASE = ("cost_lines", "reactive_range", "capability")


def assets_of(leader: LeaderLike) -> tuple[Asset, ...]:
    assets = tuple(leader) if isinstance(leader, list | tuple) else (leader,)
    if not assets or not all(isinstance(each, Asset) for each in assets):
        raise InputError(
            "the leader must be a Storage, such as Storage(bus=1), a Generator, an Asset of your "
            f"own or a list of them, not {leader!r}"
        )
    for asset in assets:
        whole(f"the bus of {type(asset).__name__}", getattr(asset, "bus", None), 0)
    return assets  # type: ignore[return-value]


def market_without(network: Network, assets: Iterable[Asset]) -> Network:
    """The network that is left when the case's own units among the assets leave it."""
    for asset in assets:
        if isinstance(asset, Generator) and asset.row is not None:
            unit = network.generators[network.generator_at(asset.row)]
            if network.buses[unit.bus].number != asset.bus:
                raise InputError(
                    f"gen row {asset.row} of {network.name} is not at bus {asset.bus}; a case's "
                    "own unit cannot move, so take it from this case or make a new Generator"
                )
            network = network.without_generator(asset.row)
    return network


def described(asset: Asset) -> dict[str, Any]:
    """Its kind and settings, as plain values."""
    settings = asdict(asset) if is_dataclass(asset) else vars(asset)
    if is_dataclass(asset):
        later = {each.name: each.default for each in fields(asset) if each.metadata == LATER}
        settings = {k: x for k, x in settings.items() if k not in later or x != later[k]}
    plain = {name: _plain(value) for name, value in settings.items() if not name.startswith("_")}
    return {"kind": type(asset).__name__, **plain, "bus": int(asset.bus)}


def _plain(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple | range):
        return list(map(_plain, value))
    return value if isinstance(value, int | float | str | None) else type(value).__name__


def read_leader(path: Path, network: Network) -> list[Asset]:
    """Each `[[asset]]` table has a `kind`, and the arguments of that class."""
    try:
        content = tomllib.loads(read_text(path, 4))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: {error}; mend the TOML") from None
    tables = content.pop("asset", None)
    if content or not isinstance(tables, list) or not all(isinstance(t, dict) for t in tables):
        raise InputError(
            f'{path}: put each asset under a line [[asset]], with kind = "storage" or "generator"'
        )
    assets = []
    for number, table in enumerate(tables, 1):
        try:
            assets.append(_asset(table, network))
        except InputError as error:
            raise InputError(f"{path}, asset {number}: {error}") from None
    return assets


def _asset(table: dict[str, Any], network: Network) -> Asset:
    if (kind := _KINDS.get(name := str(table.pop("kind", "")).lower())) is None:
        raise unknown("kind", name, _KINDS)
    if kind is Generator and "row" in table:
        if extra := sorted(set(table) - {"row", "ramp", "available"}):
            raise InputError(f"the case gives a row's {extra[0]}; remove it, or remove row")
        return Generator.of(network, **table)
    sizes = {key: value for key, value in table.items() if isinstance(value, dict)}
    return _made(kind, table | {key: _made(Size, value) for key, value in sizes.items()})


def _made(kind: Any, table: dict[str, Any]) -> Any:
    known = {each.name: each for each in fields(kind) if each.name not in _FROM_A_CASE}
    for name in sorted(set(table) - set(known)):
        raise unknown(f"{kind.__name__.lower()} setting", name, known)
    for name, each in known.items():
        if each.default is MISSING and name not in table:
            raise InputError(f"{name} is missing; add it")
    return kind(**table)
