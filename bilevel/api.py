"""The functions that users call."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import pandas as pd

from bilevel.clearing.bids import clear_bids
from bilevel.clearing.convex import ConvexMarket
from bilevel.clearing.day import Day
from bilevel.clearing.diagnosis import diagnosed
from bilevel.clearing.exact import ExactMarket
from bilevel.errors import InputError, ResultWarning, unknown
from bilevel.full.any_model import remember
from bilevel.full.engine import FullEngine
from bilevel.grid.named import NetworkLike, load_network
from bilevel.leaders.leader import add_binaries
from bilevel.leaders.listing import LeaderLike, assets_of, market_without
from bilevel.markets.formulation import Formulation
from bilevel.problem.options import DAY_KEYWORDS, DEFAULTS
from bilevel.readers.bids import read_bids, storages_behind
from bilevel.readers.inputs import horizon_of
from bilevel.readers.keywords import MARKETS, chosen, read_method, split, without_effect
from bilevel.results.market import Market
from bilevel.results.report import report
from bilevel.results.result import OpfResult, Result
from bilevel.run import Run
from bilevel.solvers.ipopt import checked_settings
from bilevel.solvers.status import Unsolved, interruptible, machine_failures
from bilevel.techniques.smoothing import Smoothing

# These steer a solve, and are no part of its model.
_OF_SOLVING = ["solver", "starts", "seed", "iterations", "refine", "certify", "time_limit"]


def _warn(doubts: Iterable[str]) -> None:
    for each in doubts:
        warnings.warn(each, ResultWarning, stacklevel=4)  # past the function and its decorator


def _checked(network: NetworkLike, leader: LeaderLike, given: dict[str, Any]) -> Run:
    assets, whole, (day, method) = assets_of(leader), load_network(network), split(given)
    resolved, horizon = read_method(**method), horizon_of(whole, **day)
    whole = horizon.equipped(whole)
    return Run.of(whole, Day(market_without(whole, assets), horizon), assets, resolved)


@interruptible()
def solve(network: NetworkLike, storage: LeaderLike, **options: Any) -> Result:
    """Choose the bids that the exact AC market pays best.

    Naming a technique, a convex market or another option of Algorithm 1, such as ``epsilon``, runs
    the paper's method instead.
    A solve that fails is returned with its status. Bad input raises :class:`InputError`.

    :param network: a :class:`Network`, or anything that :func:`load_network` takes.
    :param storage: the leader: a :class:`Storage`, a :class:`Generator`, an :class:`Asset` of your
        own, or a list of them with one owner.
    :param profile: the load by period, as factors on the case's or in MW: a sequence, a Series, or
        the path of a CSV or xlsx file. The default is the paper's winter weekday.
    :param column: the name or the number of the file's column that holds the load, or the
        labels of its rows, such as ``"East"`` or ``"East, homes"``.
    :param sheet: the name of the sheet to read in each workbook, or a dict such as
        ``{"profile": "Load", "availability": "Wind"}``. A workbook with several needs it.
    :param dates: a day such as ``"2030-03-05"``, or a range such as ``"2030-03-05..2030-03-11"``,
        to take from every file, Series and DataFrame that has dates.
    :param peak: the profile's highest value becomes this factor; 1 for a profile in MW.
    :param lowest: compress the profile so that this is its lowest factor; its highest stays.
    :param period_minutes: the length of a period, if no times give it; 60 by default.
    :param loads: MW by period, as a DataFrame or a file with a column for each bus, by its number
        or its name in the case. Those buses keep their power factor, and the others follow the
        profile.
    :param availability: the same for the most that generators can produce, with a column for each
        row of the case's ``gen`` table, from 1, or for each name. It never raises a limit, but it
        puts a unit in service. In both, a heading such as ``"5 share"`` gives shares of the case's
        own figure, and one such as ``"5 MW"`` says that small numbers are no shares.
    :param draws: others' fixed schedules, as for :func:`clear`. The idle market holds them too.
    :param reserve: a :class:`Reserve`, for a market that buys reserve too.
    :param lost_load: dollars for each MWh at which any bus's load is shed, at its power factor.
    :param scenarios: a list of :class:`Scenario`. One schedule is bid for all, to earn the most
        on average. With ``curves=True``, the bids are curves of draw against price instead.
    :param foresight: each scenario is a day that is known before bidding. It gets a schedule of its
        own, its probability is its weight, and only the assets' sizes are shared.
    :param options: the flags of ``bilevel solve`` that say how to solve, with ``_`` for ``-``.
        ``technique`` may be a :class:`Technique`, and ``market`` a :class:`Formulation`. An option
        that has no effect gets a warning.
    """
    run = _checked(network, storage, options)
    result = report(run, run.execute(), without_effect(run.method, options).values())
    _warn(result.warnings)
    return result


@interruptible()
def clear(
    network: NetworkLike,
    draws: Any = None,
    *,
    bids: Any = None,
    storage: LeaderLike | None = None,
    ipopt: dict[str, Any] | None = None,
    **day: Any,
) -> Market:
    """Clear the exact AC market in every period, with fixed draws or bid curves.

    A market that does not clear is returned with its status. Bad input raises :class:`InputError`.

    :param draws: a dict from buses to MW by period, or to schedules with ``p_mw`` and perhaps
        ``q_mvar``, both positive when drawing, and ``reserve_mw``. Or a DataFrame or a file like
        that of ``loads``, or the ``schedules.csv`` that ``--out`` writes.
    :param bids: a dict from buses to curves like :attr:`Result.bids`, or the ``bids.csv`` that
        ``--out`` writes. :attr:`Market.accepted` says what the market takes of them.
    :param storage: the :class:`Storage` behind the bids, or a list with one for each bus, for
        :attr:`Market.shortfall`. A result's own ``bids`` know theirs.
    :param ipopt: Ipopt's own options, such as ``{"bound_relax_factor": 1e-6}``, to see how much a
        price owes to the solver's tolerances.
    :param day: the keywords of :func:`solve` that describe the day, such as ``profile``.
    """
    for name in sorted(day.keys() - DAY_KEYWORDS):
        raise unknown("keyword of clear", name, DAY_KEYWORDS)
    network, settings = load_network(network), checked_settings(ipopt or {})
    horizon = horizon_of(network, draws=draws, **day)
    network = horizon.equipped(network)
    curves = {} if bids is None else read_bids(bids, network, horizon)
    buses = [network.buses[i].number for i in curves]
    storages = storages_behind(bids, storage, buses)
    try:
        with machine_failures():
            if not curves:
                return Market(network, horizon, Day(network, horizon, **settings).idle)
            drawing, clearings, u = clear_bids(network, horizon, curves, **settings)
    except Unsolved as failure:
        return Market(network, horizon, [], failure.status.value, str(failure))
    accepted = dict(zip(buses, network.base_mva * u.T))
    market = Market(network, drawing, clearings, accepted=accepted, storages=storages)
    _warn(market.warnings)
    return market


@interruptible()
def single_level_model(network: NetworkLike, storage: LeaderLike, **options: Any) -> Any:
    """Step 5's Pyomo model, started from steps 3 and 4, for :func:`ipopt` or your own solver.

    It takes the arguments of :func:`solve`. ``model.profit`` is the computed profit in dollars.
    ``model.u[t, 0]`` and ``model.u[t, 1]`` are the active and reactive power drawn in period ``t``
    (from 0), in p.u.; further ports follow in the assets' order, with reserve as a negative
    draw. ``model.asset["storage_3", "p", t]`` is an asset's own variable, in its own units.

    ``model.market[t]`` has the market's ``x``, ``w``, ``pi``, ``s`` and ``y``, and its rows
    ``primal_equality``, ``slack`` and ``stationarity``. Each is indexed by the market's own name
    for it, with the case's numbers, as in ``model.market[t].pi["balance", 3, "P"]``. The names of
    your own market begin with ``"own"``. ``model.pair_labels`` names each of ``model.pairs``.

    The objective and the duals count money in multiples of ``model.unit`` dollars. Limits that
    step 2 leaves out are not in the model. SM1 and SM2 are in the paper's own form, and
    ``exclusive`` adds binaries.
    """
    given = {name: x for name, x in options.items() if name not in _OF_SOLVING}
    if given.get("technique") is None:
        given["technique"] = "SM1"
    method = read_method(**split(given)[1])
    if method.technique is None or method.market is None or given.get("engine") == "reduced":
        raise InputError(
            "only a technique on a convex market has a single-level model; drop a baseline, "
            'market="ac" or engine="reduced"'
        )
    run, technique = _checked(network, storage, given | {"engine": "full"}), method.technique
    unread = [name for name in _OF_SOLVING if options.get(name, DEFAULTS[name]) != DEFAULTS[name]]
    doubts = [f"{name} has no effect on the model, which you solve yourself" for name in unread]
    _warn([*doubts, *without_effect(run.method, given).values()])
    printed = replace(technique, literal=True) if isinstance(technique, Smoothing) else technique
    engine = FullEngine(printed, run.options)
    try:
        with machine_failures():
            problem = run.idle_problem()
        model = engine.build(problem, engine.start(problem))
    except Unsolved as failure:
        raise InputError(str(failure)) from None
    if run.method.branches:
        add_binaries(model)
    remember(model, technique)
    return model


@interruptible()
def opf(network: NetworkLike, *, market: str | Formulation = "ac") -> OpfResult:
    """Clear one hour at the case's own load: in ``ac``, ``jabr``, ``dc`` or your own market."""
    plain = {name: x for name, x in MARKETS.items() if not (x and x.expanded)}
    (name, formulation), network = chosen(Formulation, market, plain), load_network(network)
    if formulation and formulation.expanded:
        raise InputError(f"{name} is built around a solution, so opf cannot clear it; use solve")
    horizon = horizon_of(network, profile=[1.0])  # with the case's own reserve, if it has one
    network, (peak,) = horizon.equipped(network), horizon.markets
    if formulation is None:
        try:
            with machine_failures():
                clearing = ExactMarket(network).clear(peak)
        except Unsolved as failure:
            return OpfResult(status=failure.status.value, message=str(failure))
        outcome, cost, prices = clearing.point.outcome, clearing.point.cost, clearing.prices
    else:
        convex = ConvexMarket.of(formulation, network, [peak], [])[0].with_all_limits()
        point = convex.clear()
        outcome, cost = point.outcome, convex.program.cost(point.x)
        prices = point.pi[convex.balance_rows]
    if not outcome.has_point:
        status, cause = diagnosed(network, peak, outcome)
        return OpfResult(status=status.value, message=f"{network.name} does not clear: {cause}")
    columns = ["price_per_mwh", "price_per_mvarh"][
        : 2 if not formulation or formulation.reactive else 1
    ]
    index = pd.Index(network.bus_numbers, name="bus")
    table = pd.DataFrame(prices[:, : len(columns)] / network.base_mva, index, columns)
    return OpfResult(status=outcome.status.value, cost=cost, prices=table)
