"""The numbers and the checks of chapter 11, and its figure of a clearing's tolerance."""

import warnings
from typing import Any

import numpy as np

import bilevel
from bilevel.studies.display import BLUE, ORANGE, Figure, panels, short
from bilevel.studies.tables import error, families, second_reading, solved, step_5_seconds


def findings(runs: Any) -> dict[str, Any]:
    rows = runs.comparison.rows
    rows = rows.assign(family=families(rows), gap=rows.duality_gap_percent.abs())
    rows = rows.assign(seconds=step_5_seconds(rows), error=error(second_reading(rows)).abs())
    main = rows.loc[runs.comparison.main.index]
    tables = dict(list(main.groupby("paper_table")))
    forms = rows[rows.paper_table == "VII"]
    with warnings.catch_warnings(action="ignore"):  # that a schedule is paid less than it computes
        shown = {"tolerance": tolerance(tables["VII"])} | exercise()
    return gaps(tables) | profits(tables, runs.accuracy.cases) | times(tables, forms) | shown


def gaps(tables: dict[str, Any]) -> dict[str, Any]:
    three, large = tables["VI"], tables["VII"]
    family = dict(list(large.groupby("family")))
    smoothing, strict = family["Smoothing"], family["Strict"]
    others = large[~large.family.isin(["Smoothing", "Strict"])]
    expansions = three[three.family == "Expansion"]
    return {
        "gap": short(smoothing[smoothing.reactive].gap.max()),
        "next_gap": short(others.gap.min()),
        "smoothing_closes_the_gap": (smoothing.status == "solved").all()
        and smoothing.gap.max() < min(1e-8, others.gap.min() / 1000),
        "strict_solved": solved(strict),
        "strict_solved_paper": str((strict.paper_status == "solved").sum()),
        "strict_is_unreliable": (strict.status != "solved").mean() >= 1 / 3,
        "expansions_never_finish": (expansions.status == "time_limit").all(),
        "mc_is_pd": np.ptp(three[three.technique.isin(["PD", "MC"])].computed_profit) < 0.01,
    }


def profits(tables: dict[str, Any], swept: Any) -> dict[str, Any]:
    three, large = tables["VI"], tables["VII"]
    reactive = large[large.reactive]
    smoothing, penalty = (reactive[reactive.family == x] for x in ("Smoothing", "Penalty"))
    strict = large[(large.family == "Strict") & (large.status == "solved")]
    usual = swept.query("case == '24_ieee_rts' and bus == 3 and reactive").iloc[0]
    paid = large.dropna(subset="actual_profit")
    lost = 100 * (1 - paid.actual_profit / paid.tolerant_profit)
    fine = three[(three.family == "Smoothing") & (three.epsilon <= 1e-3)]
    return {
        "floor": short(fine.error.median()),
        "floor_is_shared": three[three.family.isin(["Strict", "Penalty"])].error.min() < 0.05,
        "lost": f"{lost.median():.0f}",
        "all_land_past_the_cliff": lost.min() > 5,
        "usual_paid": f"{usual.actual_profit:,.2f}",
        "usual_error": short(100 * (usual.computed_profit / usual.actual_profit - 1)),
        "usual_is_the_papers": abs(usual.actual_profit - 5035.02) < 0.5,
        "smoothing_error": short(smoothing.error.max()),
        "penalty_error": short(penalty.error.min()),
        "strict_short": f"{100 * (1 - strict.tolerant_profit / strict.best).max():.0f}",
        "smoothing_beats_the_penalties": 10 * smoothing.error.max() < penalty.error.min(),
        "strict_is_as_accurate": strict.error.median() < 2 * smoothing.error.max(),
        "one_node": (tables["VIII"].nodes == 1).all(),
    }


def times(tables: dict[str, Any], forms: Any) -> dict[str, Any]:
    seconds = tables["VII"].groupby("family").seconds
    least, most = seconds.min(), seconds.max()
    reduced = forms[forms.family == "Smoothing, reduced"].seconds.max()
    return {
        "penalty_seconds": f"{seconds.median().Penalty:.0f}",
        "smoothing_least": f"{least.Smoothing:.0f}",
        "smoothing_most": f"{most.Smoothing:.0f}",
        "order_is_reversed": seconds.median().Penalty < least.Smoothing,
        "literal_solved": solved(forms[forms.family == "Smoothing, literal"]),
        "loosened_cs_solves": (
            forms.query("technique == 'CS' and not literal").status == "solved"
        ).all(),
        "reduced_seconds": f"{reduced:.1f}",
        "reduced_is_quickest": reduced < least.Penalty,
    }


def tolerance(large: Any) -> Figure:
    slips = np.arange(0.01, 3.1, 0.25)
    figure, (axes,) = panels(height=3)
    for row in large[large.technique == "SM2"].itertuples():
        options = {"epsilon": row.epsilon, "reactive": row.reactive, "search": "near"}
        bids = {3: bilevel.solve(row.case, bilevel.Storage(3), **options).schedule}
        relaxed = ({"bound_relax_factor": 1e-6 * float(x)} for x in slips)
        paid = [bilevel.clear(row.case, bids, ipopt=x).revenues[3] for x in relaxed]
        colour, label = (ORANGE, "With reactive bids") if row.reactive else (BLUE, "Active only")
        axes.plot(slips, paid, "o", color=colour, label=label)
        axes.axhline(row.paper_actual_profit, color=colour, ls=":", label="The paper's")
    axes.set(xlabel="Slip allowed in each limit, millionths", ylabel=r"Actual profit, \$")
    axes.legend(loc="lower right")
    return Figure(
        "Figure 11.2. What smoothing's two schedules are paid, as the clearing is loosened.",
        figure,
        "Two rows of points, which jump by a tenth to the paper's figures within two millionths.",
    )


def exercise() -> dict[str, Any]:
    found, day = {}, [0.59, 0.63, 0.74, 1.0]
    for name in ("PD", "PF-CS", "SM2"):
        result = bilevel.solve("5_pjm", bilevel.Storage(4), technique=name, profile=day)
        found[f"error_{name[:2].lower()}"] = short(abs(result.profit_error_percent or 0))
    return found
