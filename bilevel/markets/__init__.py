"""One hour's market in four formulations, each written once in Pyomo."""

from collections.abc import Callable
from functools import partial

from bilevel.markets import cpsota, dc, jabr

# name -> build(network, each market's conditions, exact solutions to expand around) -> Pyomo model
CONVEX_MARKETS: dict[str, Callable] = {
    "cpsota": cpsota.build,
    "cpsota-ampl": partial(cpsota.build, ampl=True),
    "jabr": jabr.build,
    "dc": dc.build,
}
