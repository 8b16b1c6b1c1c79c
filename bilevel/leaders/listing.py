"""A leader as users give it: one asset, or a list of them."""

from collections.abc import Iterable
from dataclasses import asdict, fields, is_dataclass
from typing import Any

from bilevel.errors import InputError, whole
from bilevel.grid.network import Network
from bilevel.leaders.asset import Asset
from bilevel.leaders.generator import Generator

LeaderLike = Asset | Iterable[Asset]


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
            if asset._taken not in ((), unit[1:]):
                raise InputError(
                    f"gen row {asset.row} of {network.name} is not the unit that the leader took "
                    "from another case; call Generator.of with this one, in a variant of a sweep"
                )
            network = network.without_generator(asset.row)
    return network


def described(asset: Asset) -> dict[str, Any]:
    """Its kind and settings, as plain values."""
    settings = vars(asset)
    if is_dataclass(asset):
        optional = [each.name for each in fields(asset) if each.metadata.get("optional")]
        settings = {k: x for k, x in asdict(asset).items() if x is not None or k not in optional}
    plain = {name: _plain(value) for name, value in settings.items() if not name.startswith("_")}
    return {"kind": type(asset).__name__, **plain, "bus": int(asset.bus)}


def _plain(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple | range):
        return list(map(_plain, value))
    return value if isinstance(value, int | float | str | None) else type(value).__name__
