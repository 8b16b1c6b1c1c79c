"""The numbers and the checks of chapter 9."""

from typing import Any

import bilevel
from bilevel.studies.display import short
from bilevel.studies.tables import error


def findings(runs: Any) -> dict[str, Any]:
    run = runs.accuracy
    return small_networks(run) | every_bus(run) | first_charge(run) | exercise()


def small_networks(run: Any) -> dict[str, Any]:
    rows = run.once.assign(error=error(run.once), expenses=error(run.once, "expenses"))
    by_site = rows.pivot(index=["case", "bus", "reactive"], columns="model")
    paid, errors, cost = by_site.actual_profit, by_site.error, by_site.actual_expenses
    five = by_site.loc["5_pjm"].xs(False, level="reactive")
    below = 100 * (1 - paid.div(paid.CPSOTA, axis=0))
    taker, third = errors.filter(like="Fixed"), error(run.twice).abs()
    return {
        "cpsota_small": short(errors.CPSOTA.xs(False, level="reactive").abs().max()),
        "cpsota_small_reactive": short(errors.CPSOTA.abs().max()),
        "three_error": f"{errors.loc['3_lmbd', ['Jabr', 'DC']].abs().max(axis=None):.0f}",
        "three_below": f"{below.loc['3_lmbd', ['Jabr', 'DC']].max(axis=None):.1f}",
        "jabr_cost": f"{-five.expenses.Jabr.mean():.0f}",
        "jabr_least": short(five.computed_profit.Jabr.min()),
        "jabr_most": short(five.computed_profit.Jabr.max()),
        "jabr_paid": short(five.actual_profit.Jabr[5]),
        "cpsota_paid": short(five.actual_profit.CPSOTA[5]),
        "dc_least": f"{five.error.DC.min():.0f}",
        "dc_most": f"{five.error.DC.max():.0f}",
        "centralized_below": f"{below.Centralized.max():.0f}",
        "cpsota_is_paid_most": bool((below.min(axis=1) > -1e-3).all()),
        "centralized_costs_least": bool((cost.Centralized < cost.min(axis=1) + 0.01).all()),
        "taker_expects_too_much": bool(
            (taker.abs().min(axis=None) > 20) & (paid.min(axis=None) < 0)
        ),
        "dc_is_too_hopeful": bool((five.error.DC > 0).all()),
        "third": short(third.max()),
        "third_is_the_papers": third.max() < 0.0205,
    }


def every_bus(run: Any) -> dict[str, Any]:
    cases, again = run.cases, run.again
    profit, expenses = (error(cases, what).abs() for what in ("profit", "expenses"))
    active, beyond = ~cases.reactive, cases[profit > 3.975]
    fsr = (cases.case == "30_fsr") & (cases.bus == 9) & cases.reactive
    worst, second = profit.idxmax(), error(again).abs()
    second_expenses = error(again, "expenses").abs()
    below = (100 * (1 - again.actual_profit / run.best.actual_profit)).sort_values()
    return {
        "active_cases": str(active.sum()),
        "reactive_cases": str((~active).sum()),
        "all_are_solved": (cases.status == "solved").all(),
        "active_median": short(profit[active].median()),
        "active_worst": short(profit[active].max()),
        "active_expenses": short(expenses[active].max()),
        "active_is_the_papers": profit[active].max() < 0.195 and expenses[active].max() < 1.75e-3,
        "reactive_median": short(profit[~active].median()),
        "fsr": short(profit[fsr].item()),
        "fsr_expenses": short(expenses[fsr].item()),
        "fsr_is_the_papers": abs(profit[fsr].item() - 3.97) < 0.01,
        "beyond": str(len(beyond)),
        "beyond_are_these": set(zip(beyond.case, beyond.bus))
        == {("24_ieee_rts", 24), ("57_ieee", 13), ("57_ieee", 14), ("57_ieee", 25)},
        "reactive_worst": short(profit.max()),
        "worst_paid": short(cases.actual_profit[worst]),
        "worst_paid_wide": short(run.other.actual_profit[worst]).replace("-", "−"),
        "expenses_worst": short(expenses.max()),
        "expenses_beyond": str((expenses > 0.0235).sum()),
        "expenses_pass_the_papers": 0.0235 < expenses.max() < 0.05,
        "large": str(len(again)),
        "second_worst": short(second.max()),
        "second_expenses": short(second_expenses.max()),
        "second_mends_all": second.max() < 1 and (again.status == "solved").all(),
        "second_below": short(below.iloc[-2]),
        "second_lower_peak": f"{below.iloc[-1]:.0f}",
    }


def first_charge(run: Any) -> dict[str, Any]:
    cyclic, given = run.cyclic.actual_profit, run.given.actual_profit
    return {
        "cyclic_share": f"{100 * cyclic.sum() / given.sum():.0f}",
    }


def exercise() -> dict[str, Any]:
    storages = (bilevel.Storage(9, energy=100 * x, power=60 * x) for x in (1, 4))
    small, large = (bilevel.solve("14_ieee", x, technique="SM1") for x in storages)
    errors = [abs(each.profit_error_percent or 0) for each in (small, large)]
    return {"small_error": short(errors[0]), "large_error": short(errors[1])}
