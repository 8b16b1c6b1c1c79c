"""The functions that users call."""

import warnings
from dataclasses import replace
from typing import Any

import pandas as pd

from bilevel.algorithm import Run
from bilevel.errors import InputError, ResultWarning, unknown
from bilevel.grid.named import NetworkLike, load_network
from bilevel.grid.profile import ProfileLike, load_profile
from bilevel.markets import CONVEX_MARKETS
from bilevel.markets.convex import ConvexMarket
from bilevel.markets.day import Day
from bilevel.markets.exact import ExactMarket
from bilevel.options import Options
from bilevel.report import report
from bilevel.result import OpfResult, Result
from bilevel.solvers.status import Unsolved
from bilevel.storage import Storage
from bilevel.techniques.model import set_point


def _prepare(network: NetworkLike, storage: Storage, profile: ProfileLike, given: dict) -> Run:
    if not isinstance(storage, Storage):
        raise InputError(f"the storage must be a Storage, such as Storage(bus=1), not {storage!r}")
    return Run(Day(load_network(network), load_profile(profile)), storage, Options.of(**given))


def solve(
    network: NetworkLike, storage: Storage, *, profile: ProfileLike = None, **options: Any
) -> Result:
    """Choose the storage's bids by Algorithm 1, and check them in the exact AC market.

    A solve that fails is returned with its status. Bad input raises :class:`InputError`.

    :param network: a :class:`Network`, or anything that :func:`load_network` takes.
    :param profile: hourly load factors: a sequence, a Series or a CSV file's path. The default
        is the paper's winter weekday.
    :param options: the flags of ``bilevel solve`` that say how to solve, with ``_`` for ``-``.
    """
    result = report(_prepare(network, storage, profile, options).execute())
    for warning in result.warnings:
        warnings.warn(warning, ResultWarning, stacklevel=2)
    return result


def single_level_model(
    network: NetworkLike, storage: Storage, *, profile: ProfileLike = None, **options: Any
) -> Any:
    """Step 5's Pyomo model, started from steps 3 and 4, for a solver of your own.

    ``model.profit`` is the computed profit in dollars. ``model.u[t, 0]`` and ``model.u[t, 1]``
    are the active and reactive power drawn in hour ``t`` (from 0), in p.u. The objective and the
    duals count money in multiples of ``model.unit`` dollars. Limits that step 2 leaves out are
    not in the model.
    """
    run = _prepare(network, storage, profile, {"engine": "full"} | options)
    try:
        problem = run.convex_problem(run.day.idle)
        engine = run.full_engine(run.day.idle)
        start = engine.starting_point(problem)
    except Unsolved as failure:
        raise InputError(str(failure)) from None
    model = engine.build(problem, run.bidder.caps)
    set_point(model, problem, *start)
    return model


def opf(network: NetworkLike, *, market: str = "ac") -> OpfResult:
    """Clear one hour at the case's own load, in the ``ac``, ``jabr`` or ``dc`` market."""
    markets = ("ac", "jabr", "dc")
    if str(market).lower() not in markets:
        raise unknown("market", market, markets)
    network, market = load_network(network), market.lower()
    if market == "ac":
        clearing = ExactMarket(network).clear(1.0)
        outcome, cost, prices = clearing.point.outcome, clearing.point.cost, clearing.prices
    else:
        convex = ConvexMarket.compile(CONVEX_MARKETS[market](network, 1.0, None)).with_all_limits()
        point = convex.clear()
        outcome, cost = point.outcome, convex.program.cost(point.x)
        prices = point.pi[convex.balance_rows]
    result = OpfResult(status=outcome.status.value)
    if not outcome.has_point:
        return replace(result, message=f"{network.name} does not clear ({outcome.message})")
    columns = ["price_per_mwh", "price_per_mvarh"][: prices.shape[1]]
    index = pd.Index(network.bus_numbers, name="bus")
    return replace(
        result, cost=cost, prices=pd.DataFrame(prices / network.base_mva, index, columns)
    )
