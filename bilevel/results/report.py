"""Turn what a run found, in p.u., into a Result in the user's units, and judge it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bilevel.clearing.convex import ConvexMarket
from bilevel.clearing.day import Day
from bilevel.clearing.exact import Clearing
from bilevel.grid.network import Network
from bilevel.leaders.leader import Plan
from bilevel.leaders.storage import Storage
from bilevel.markets.horizon import ACTIVE, RESERVE, Horizon, Ports
from bilevel.readers.bids import as_table
from bilevel.readers.series.draws import DRAWN
from bilevel.reduced.convex_periods import periods_of
from bilevel.reduced.exact_periods import ExactPeriods
from bilevel.reduced.period import Period
from bilevel.reduced.trace import trace
from bilevel.results.market import Market
from bilevel.results.result import Result
from bilevel.run import Reached, Run
from bilevel.runtime.progress import progress
from bilevel.solvers.status import Status

SHORTFALL = 0.01
SCHEDULE_COLUMNS = [
    "load_factor", "p_mw", "q_mvar", "charge_mw", "discharge_mw", "soe_mwh",
    "price_per_mwh", "price_per_mvarh", "computed_price_per_mwh", "idle_price_per_mwh",
]  # fmt: skip


def report(run: Run, found: Reached, doubts: Iterable[str] = ()) -> Result:
    assets = run.leader.portfolio.assets
    history = pd.DataFrame(
        [
            (each.solution.profit, _paid(each.solution.plan, each.clearings))
            for each in found.iterations
        ],
        index=pd.RangeIndex(1, len(found.iterations) + 1, name="iteration"),
        columns=["computed_profit", "actual_profit"],
        dtype=float,
    )
    empty = pd.DataFrame(columns=SCHEDULE_COLUMNS, dtype=float).rename_axis(run.day.horizon.noun)
    figures: dict[str, Any] = {"engine": run.options.engine, "schedules": [empty] * len(assets)}
    outcome = found.failure.outcome if found.failure else None
    if found.iterations:
        figures |= _figures(found, run.options.refine)
        outcome = outcome or found.iterations[-1].solution.outcome
    if found.verified and found.verified.bids:
        figures["bids"] = bids = as_table(
            found.verified.bids, run.day.horizon, run.day.network.base_mva
        )
        if type(first := assets[0]) is Storage and not assets[1:]:  # for `clear`'s shortfall
            sizes = {name: max(x, 1e-9) for name, x in figures["sizes"][0].items()}
            levels = (
                first.initial_energy,
                first.final_energy,
                first.minimum_energy,
                first.minimum_final_energy,
            )
            sizes["energy"] = max([sizes["energy"], *filter(None, levels)])  # or rounding's less
            bids.attrs["storage"] = vars(first) | sizes
    if outcome:
        for name in ("solver", "iterations", "nodes", "mip_gap_percent"):
            figures[name] = getattr(outcome, name)
    if found.failure:
        status, message = found.failure.status, str(found.failure)
    else:
        assert outcome is not None
        status, message = outcome.status, outcome.message
    if found.iterations and not found.failure and not run.method.baseline:
        figures |= _optimality(found, status)
    doubts = [*doubts, *(text for each in assets for text in each.input_warnings())]
    return Result(
        _market=_market(run, found, figures["schedules"], status.value, message),
        status=status.value,
        message="" if status is Status.SOLVED else message,
        warnings=(*doubts, *(_warnings(run, found, figures) if found.iterations else [])),
        lowest_that_clears=getattr(found.failure, "lowest", None),
        case=run.day.network.name,
        assets=assets,
        options=run.options,
        period_minutes=60 * run.day.horizon.length,
        reading=run.day.horizon.reading,
        history=history,
        seconds=found.seconds,
        **figures,
    )


def _optimality(found: Reached, status: Status) -> dict[str, Any]:
    """The fields that say how good the schedule is known to be."""
    known = (found.verified or found.iterations[-1].solution).optimality
    if status in (Status.TIME_LIMIT, Status.ITERATION_LIMIT) and not known.limit:
        known = replace(known, limit="the solver reached its limit")
    elif status is Status.FAILED:
        return {}
    figures = {"optimality": known.kind, "optimality_gap_percent": known.gap_percent}
    proven = {"upper_bound": known.bound, "certified_gap_percent": known.gap_percent}
    return figures | {"_optimality": known} | (proven if known.proven else {})


def _market(
    run: Run, found: Reached, schedules: list[pd.DataFrame], status: str, message: str
) -> Callable[[], Market]:
    """A maker of the result's market. It holds no solver, so that a result can be pickled."""
    network, horizon = run.day.network, run.day.horizon
    last = found.verified or (found.iterations[-1] if found.iterations else None)
    if not last or not last.clearings:
        return partial(Market, network, horizon, [], status, message)
    draws = [
        ((network.position(asset.bus), kind), sign * table[name] / network.base_mva)
        for asset, table in zip(run.leader.portfolio.assets, schedules)
        for name, (kind, sign) in DRAWN.items()
        if name in table and (kind != RESERVE or horizon.reserve_offers)
    ]
    ports, u = (np.array(each).T for each in zip(*draws))
    drawing = horizon.drawing(Ports(*ports), u)
    return partial(Market, network, drawing, last.clearings)


def _paid(plan: Plan, clearings: list[Clearing] | None) -> float | None:
    return plan.profit(each.prices for each in clearings) if clearings else None


def _figures(found: Reached, refined: bool) -> dict[str, Any]:
    last, solution = found.iterations[-1], found.iterations[-1].solution
    plan, clearings, horizon = solution.plan, last.clearings, solution.plan.leader.horizon
    assert found.idle
    figures: dict[str, Any] = {
        "engine": solution.engine,
        "computed_profit": float(solution.profit),
        "computed_expenses": solution.expenses,
        "idle_expenses": horizon.total(each.point.cost for each in found.idle),
        "duality_gap_percent": solution.duality_gap_percent,
        "largest_slack": solution.largest_slack,
    }
    if found.verified:
        figures["unrefined_profit"] = _paid(plan, clearings) if refined else None
        plan, clearings = found.verified.plan, found.verified.clearings
    if clearings:
        figures["actual_profit"] = _paid(plan, clearings)
        figures["actual_expenses"] = horizon.total(each.point.cost for each in clearings)
        figures |= _by_scenario(plan, clearings)
    figures["improved_by_certificate"] = found.improved_by_certificate
    markets = last.problem.markets if last.problem else None
    if markets or clearings:  # it holds no model, so that a result can be pickled
        leader = last.problem.leader if last.problem else plan.leader
        site = leader.network, horizon, leader.ports, plan.draws_for(leader), leader.ranges[0]
        figures["_trace"] = partial(_curves, markets, clearings or [], *site)

    network, ports, schedules = plan.leader.network, solution.plan.leader.ports, []
    loads = horizon.expected(each.load for each in horizon.markets)
    tables, sizes = zip(*plan.leader.portfolio.tables(plan.z))
    for asset, own in zip(plan.leader.portfolio.assets, tables):
        bus = network.position(asset.bus)
        computed = solution.prices[:, (ports.buses == bus) & (ports.kinds == ACTIVE)]
        actual, idle = (_prices(horizon, bus, each) for each in (clearings, found.idle))
        prices = np.column_stack([actual[:, :2], computed, idle[:, 0]]) / network.base_mva
        table = {"load_factor": loads} | own.to_dict("list")
        table |= dict(zip(SCHEDULE_COLUMNS[-4:], prices.T))
        if horizon.reserve_offers:
            table["reserve_price_per_mw"] = actual[:, RESERVE] / network.base_mva
        schedules.append(pd.DataFrame(table, horizon.index, dtype=float))
    return figures | {"schedules": schedules, "sizes": list(sizes), "own_cost": plan.cost + 0.0}


def _by_scenario(plan: Plan, clearings: list[Clearing]) -> dict[str, Any]:
    leader, horizon, network = plan.leader, plan.leader.horizon, plan.leader.network
    draws = plan.u[horizon.period_of]
    revenues = horizon.by_scenario([-c.prices[leader.ports] @ u for c, u in zip(clearings, draws)])
    costs = horizon.by_scenario([each.point.cost for each in clearings])
    scenarios = pd.DataFrame(
        {
            "probability": horizon.days or horizon.probabilities,
            "actual_profit": horizon.length * revenues.sum()
            - leader.portfolio.costs_by_day(plan.z),
            "actual_expenses": horizon.length * costs.sum(),
        }
    )
    buses = [network.position(asset.bus) for asset in leader.portfolio.assets]
    prices = [[each.prices[bus, 0] / network.base_mva for each in clearings] for bus in buses]
    return {"scenarios": scenarios, "scenario_prices": list(map(horizon.by_scenario, prices))}


def _prices(horizon: Horizon, bus: int, clearings: list[Clearing] | None) -> np.ndarray:
    if clearings is None:
        return np.full((len(horizon), 2), np.nan)
    return horizon.expected(each.prices[bus] for each in clearings)


def _warnings(run: Run, found: Reached, figures: dict[str, Any]) -> list[str]:
    options, verified, solution = run.options, found.verified, found.iterations[-1].solution
    warnings = list(solution.warnings)
    computed, actual = figures["computed_profit"], figures.get("actual_profit")
    if actual is not None and computed - actual > max(SHORTFALL * abs(computed), 0.005):
        advice = "" if verified or run.method.baseline else "; try refine"
        warnings.append(
            f"the exact market pays {actual:,.2f}, which is {computed - actual:,.2f} short of the "
            f"computed {computed:,.2f}{advice}"
        )
    if (withdrawn := {t for t, _ in solution.plan.leader.limits}) and not verified:
        periods = ", ".join(run.day.horizon.name(t) for t in sorted(withdrawn))
        warnings.append(
            f"the AC market could not clear the first schedule, so reactive bids were withdrawn in "
            f"{periods}; try refine"
        )
    if options.reactive and not run.method.reactive and not options.refine:
        market = options.market.upper() if options.market.islower() else options.market
        warnings.append(f"the {market} market has no reactive power, so the reactive bids are zero")
    warnings += verified.remarks if verified else ()
    if actual is not None and (figures.get("unrefined_profit") or -np.inf) > actual + 1e-9:
        warnings.append(
            f"Algorithm 1's own schedule is paid {figures['unrefined_profit'] - actual:.3g} more, "
            f"but does not hold within {options.margin_kw:g} kW; a smaller margin would allow it"
        )
    if verified and verified.worst_profit < verified.profit - 0.005:
        warnings.append(
            f"within {options.margin_kw:g} kW of this schedule the exact market pays as little as "
            f"{verified.worst_profit:,.2f}"
        )
    known = figures.get("_optimality")
    if known and (known.kind == "stopped" or (options.certify and not known.proven)):
        warnings.append(str(known))
    return list(dict.fromkeys(warnings))


def _curves(
    markets: list[ConvexMarket] | None,
    clearings: list[Clearing],
    network: Network,
    horizon: Horizon,
    ports: Ports,
    u: np.ndarray,
    ends: np.ndarray,
    numbers: list[int],
) -> pd.DataFrame:
    """The price curves at the first port, with the others as they are scheduled."""
    periods: Sequence[Period]
    if markets:
        periods = periods_of([each.with_all_limits() for each in markets], horizon, ports)
    else:
        periods = ExactPeriods(Day(network, horizon)).starting_at(ports, clearings)
    base = network.base_mva
    rows = [
        (number, p * base, price / base / horizon.hours[number - 1], u[number - 1, 0] * base)
        for number in progress(numbers, "tracing prices")
        for p, price in trace(periods[number - 1], u[number - 1], ends)
    ]
    return pd.DataFrame(rows, columns=["number", "p_mw", "price_per_mwh", "bid_mw"])
