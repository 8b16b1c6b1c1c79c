"""Turn a run, in p.u., into a Result in the user's units, and judge it."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bilevel.algorithm import Run
from bilevel.markets.day import expenses_of, prices_at, profit_of
from bilevel.markets.exact import Clearing
from bilevel.problem import Problem
from bilevel.reduced.curves import trace
from bilevel.reduced.engine import smoothed_hours
from bilevel.result import Result
from bilevel.solvers.status import Status
from bilevel.storage import one_way

SHORTFALL = 0.01
SCHEDULE_COLUMNS = [
    "load_factor", "p_mw", "q_mvar", "charge_mw", "discharge_mw", "soe_mwh",
    "price_per_mwh", "price_per_mvarh", "computed_price_per_mwh", "idle_price_per_mwh",
]  # fmt: skip


def report(run: Run) -> Result:
    bus = run.bus
    history = pd.DataFrame(
        [
            (
                each.solution.profit,
                each.clearings and profit_of(bus, each.solution.u, each.clearings),
            )
            for each in run.passes
        ],
        index=pd.RangeIndex(1, len(run.passes) + 1, name="iteration"),
        columns=["computed_profit", "actual_profit"],
        dtype=float,
    )
    figures: dict[str, Any] = {
        "engine": run.options.engine,
        "schedule": pd.DataFrame(columns=SCHEDULE_COLUMNS, dtype=float).rename_axis("hour"),
    }
    outcome = run.failure.outcome if run.failure else None
    if run.passes:
        figures |= _figures(run)
        outcome = outcome or run.passes[-1].solution.outcome
    if outcome:
        for name in ("solver", "iterations", "nodes", "mip_gap_percent"):
            figures[name] = getattr(outcome, name)
    if run.failure:
        status, message = run.failure.status, str(run.failure)
    else:
        assert outcome is not None
        status, message = outcome.status, outcome.message
    return Result(
        status=status.value,
        message="" if status is Status.SOLVED else message,
        warnings=tuple(_warnings(run, figures)) if run.passes else (),
        case=run.day.network.name,
        storage=run.storage,
        options=run.options,
        history=history,
        seconds=run.watch.seconds,
        **figures,
    )


def _figures(run: Run) -> dict[str, Any]:
    last, solution = run.passes[-1], run.passes[-1].solution
    u, clearings = solution.u, last.clearings
    figures: dict[str, Any] = {
        "engine": solution.engine,
        "computed_profit": float(solution.profit),
        "computed_expenses": float(solution.expenses),
        "idle_expenses": expenses_of(run.day.idle),
        "duality_gap_percent": solution.duality_gap_percent,
        "largest_slack": solution.largest_slack,
    }
    if run.refined:
        figures["unrefined_profit"] = clearings and profit_of(run.bus, u, clearings)
        u, clearings = run.refined.u, run.refined.clearings
    if clearings:
        figures["actual_profit"] = profit_of(run.bus, u, clearings)
        figures["actual_expenses"] = expenses_of(clearings)
    if run.certificate:
        figures["upper_bound"] = run.certificate.upper_bound
        figures["certified_gap_percent"] = run.certificate.gap_percent
        figures["improved_by_certificate"] = run.certificate.better is not None
    if last.problem:
        figures["_trace"] = partial(_curves, last.problem, u, run.day.network.base_mva)
    return figures | {"schedule": _schedule(run, u, clearings)}


def _schedule(run: Run, u: np.ndarray, clearings: list[Clearing] | None) -> pd.DataFrame:
    bidder, base, solution = run.bidder, run.day.network.base_mva, run.passes[-1].solution
    p, q = u[:, 0], u[:, 1] if u.shape[1] > 1 else np.zeros(len(u))
    flows = one_way(p) if bidder.can_follow(p) else solution.flows
    soe = bidder.state_of_energy(flows).clip(0, bidder.energy)
    prices = prices_at(run.bus, clearings) if clearings else np.full((len(u), 2), np.nan)
    powers = np.column_stack([p, q, flows, soe]) * base
    money = np.column_stack([prices, solution.prices[:, 0], prices_at(run.bus, run.day.idle)[:, 0]])
    return pd.DataFrame(
        np.column_stack([run.day.loads, powers, money / base]),
        index=pd.RangeIndex(1, len(u) + 1, name="hour"),
        columns=SCHEDULE_COLUMNS,
    )


def _warnings(run: Run, figures: dict[str, Any]) -> list[str]:
    options, warnings = run.options, list(run.passes[-1].solution.warnings)
    computed, actual = figures["computed_profit"], figures.get("actual_profit")
    if actual is not None and computed - actual > max(SHORTFALL * abs(computed), 0.005):
        advice = "" if options.refine or options.engine == "baseline" else "; try refine"
        warnings.append(
            f"the exact market pays {actual:,.2f}, which is {computed - actual:,.2f} short of the "
            f"computed {computed:,.2f}{advice}"
        )
    if run.bidder.withdrawn and not run.refined:
        hours = ", ".join(str(t + 1) for t in sorted(run.bidder.withdrawn))
        warnings.append(
            f"the AC market could not clear the first schedule, so reactive bids were withdrawn in "
            f"hour {hours}; try refine"
        )
    if options.reactive and not run.bidder.reactive and not options.refine:
        warnings.append("the DC market has no reactive power, so the reactive bids are zero")
    if run.refined and run.refined.remark:
        warnings.append(run.refined.remark)
    if actual is not None and (figures.get("unrefined_profit") or -np.inf) > actual + 1e-9:
        warnings.append(
            f"Algorithm 1's own schedule is paid {figures['unrefined_profit'] - actual:.3g} more, "
            f"but does not hold within {options.margin_kw:g} kW; a smaller margin would allow it"
        )
    if run.refined and run.refined.assured < run.refined.profit:
        warnings.append(
            f"within {options.margin_kw:g} kW of this schedule the exact market pays as little as "
            f"{run.refined.assured:,.2f}"
        )
    if run.certificate and run.certificate.gap_percent > options.gap_percent:
        warnings.append(
            f"the bound holds, but its gap is {run.certificate.gap_percent:.2g} % and not the "
            f"{options.gap_percent:g} % asked for"
        )
    return warnings


def _curves(problem: Problem, u: np.ndarray, base: float, hours: list[int]) -> pd.DataFrame:
    smoothed, bidder = smoothed_hours(problem.with_all_limits()), problem.bidder
    rows = [
        (hour, p * base, price / base)
        for hour in hours
        for p, price in trace(smoothed[hour - 1], u[hour - 1, : bidder.bids], bidder.power)
    ]
    return pd.DataFrame(rows, columns=["hour", "p_mw", "price_per_mwh"])
