"""Strategic storage bidding over an AC market, with open solvers.

The names in `__all__` are the public interface; the submodules are not.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bilevel.api import clear, opf, single_level_model, solve
    from bilevel.errors import InputError, ResultWarning
    from bilevel.full.any_model import ipopt
    from bilevel.grid.named import load_network
    from bilevel.grid.network import Network
    from bilevel.leaders.asset import Asset, Size
    from bilevel.leaders.generator import Generator
    from bilevel.leaders.storage import Storage
    from bilevel.markets.formulation import Formulation
    from bilevel.readers.reserve import Reserve
    from bilevel.readers.scenarios import Scenario
    from bilevel.results.market import Market
    from bilevel.results.result import OpfResult, Result
    from bilevel.sweeps.sweep import read_sweep, sweep
    from bilevel.techniques.technique import Technique

__version__ = "0.6.0"

# Imported on first use, so that `bilevel --help` does not wait for the solvers.
_HOMES = {
    "errors": ("InputError", "ResultWarning"),
    "grid.named": ("load_network",),
    "grid.network": ("Network",),
    "readers.reserve": ("Reserve",),
    "readers.scenarios": ("Scenario",),
    "leaders.asset": ("Asset", "Size"),
    "leaders.generator": ("Generator",),
    "leaders.storage": ("Storage",),
    "markets.formulation": ("Formulation",),
    "techniques.technique": ("Technique",),
    "results.market": ("Market",),
    "results.result": ("OpfResult", "Result"),
    "api": ("clear", "opf", "single_level_model", "solve"),
    "full.any_model": ("ipopt",),
    "sweeps.sweep": ("read_sweep", "sweep"),
}
__all__ = sorted(name for names in _HOMES.values() for name in names)


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"bilevel.{home}"), name)
    raise AttributeError(f"module 'bilevel' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
