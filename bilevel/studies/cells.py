"""Every published cell of Tables I–VIII, once, with a verdict."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bilevel.studies import causes, paper, tables
from bilevel.studies.display import figure_of
from bilevel.studies.study import Study, task_of

MET, SHOWN, UNKNOWN = "met", "differs, cause shown", "differs, cause unknown"
NO_TEST = "cannot be compared"
CENT = 0.01
# The share of a row's computed profit by which its profit and expenses may differ.
SHARES = {"CPSOTA": 1e-4, "other models": 1e-3, "second iteration": 2e-5, "techniques": 1e-4}
TWO_DIGITS, RATIO = 0.1, 0.02

Cause = tuple[str, str]  # its name in `causes.CAUSES`, and the evidence


class Cell(NamedTuple):
    item: str
    cell: str
    ours: float
    paper: float
    allowed: float
    verdict: str
    cause: str = ""
    evidence: str = ""


def dollars_allowed(rows: pd.DataFrame) -> pd.Series:
    """For the profits and expenses of rows of Tables I–III or VI–VIII."""
    shares = pd.Series(SHARES["techniques"], rows.index)
    if "model" in rows:
        shares = shares.mask(rows.model != "CPSOTA", SHARES["other models"])
        shares = shares.mask(rows.paper_table == "III", SHARES["second iteration"])
    return shares * rows.paper_computed_profit.abs()


def percent_allowed(published: Any, dollars: Any) -> Any:
    """For a percentage of an amount, printed with two digits. The amounts end at the cent."""
    return np.fmax(TWO_DIGITS * published, 100 * CENT / dollars)


def tolerances(table: pd.DataFrame, rows: pd.DataFrame) -> dict[str, Any]:
    """By heading, for a `Table` that sets these rows beside the paper's."""
    found = {}
    for heading in (name.removesuffix("|Paper") for name in table if name.endswith("|Paper")):
        if heading.endswith("$"):
            found[heading] = dollars_allowed(rows)
        elif heading.startswith("Duality gap"):
            found[heading] = percent_allowed(rows.paper_duality_gap_percent, rows.idle_expenses)
    return found


def error_tolerances(table: pd.DataFrame, sweep: pd.DataFrame, what: str) -> dict[str, Any]:
    """The same for Table IV."""
    sizes = sweep.groupby(["reactive", "case"], sort=False)[f"actual_{what}"].median().to_numpy()
    headings = [f"{statistic}, %" for statistic in ("Median", "Mean", "Max")]
    return {x: percent_allowed(table[f"{x}|Paper"].astype(float), sizes) for x in headings}


def judge(
    item: str,
    name: str,
    ours: float,
    theirs: float,
    allowed: float,
    experiments: Callable[[Callable[[float], bool]], Iterator[Cause]],
) -> Cell:
    """The experiments run only for a cell that differs. They get the test of a figure."""

    def meets(value: float) -> bool:
        return bool(abs(value - theirs) <= allowed)

    cell = Cell(item, name, ours, theirs, allowed, MET)
    if meets(ours):
        too_small = "the published value is within its tolerance of zero"
        return cell._replace(verdict=NO_TEST, evidence=too_small) if meets(0.0) else cell
    cause = next(experiments(meets), None)
    return Cell(item, name, ours, theirs, allowed, SHOWN if cause else UNKNOWN, *cause or ())


def if_met(meets: Callable[[float], bool], values: dict[str, float]) -> Iterator[Cause]:
    return ((cause, f"gives {figure_of(x)}") for cause, x in values.items() if meets(x))


def _site(row: Any) -> str:
    return f"{row.case} bus {row.bus}, {tables.BIDS[row.reactive]}"


def accuracy(small: pd.DataFrame, study: Study) -> Iterator[Cell]:
    """Tables I–III."""
    for (_, row), allowed in zip(small.iterrows(), dollars_allowed(small)):
        ties = cache(partial(causes.tied_schedules, task_of(row)))
        for what in ("profit", "expenses"):
            columns = [f"computed_{what}", f"actual_{what}"]
            if row.model == "Centralized":  # one published figure; ours is the worse of two
                off = [round(abs(row[name] - row[f"paper_{name}"]), 2) for name in columns]
                columns = [columns[off.index(max(off))]]
            for column in columns:
                yield judge(
                    f"Table {row.paper_table}",
                    f"{_site(row)}, {row.model}, {column.replace('_', ' ')}",
                    row[column],
                    row[f"paper_{column}"],
                    allowed,
                    _accuracy_experiments(row, column, allowed, study, ties),
                )


def _accuracy_experiments(
    row: Any, column: str, allowed: float, study: Study, ties: Callable
) -> Callable:
    def experiments(meets: Callable[[float], bool]) -> Iterator[Cause]:
        task = task_of(row)
        same_optimum = abs(row.computed_profit - row.paper_computed_profit) <= allowed
        if row.model == "Centralized":
            return
        if task.options.engine == "reduced":
            options = paper.MODELS[row.model] | {"reactive": row.reactive}
            if column == "computed_profit":
                bound = study.live([study.task(row.case, row.bus, **options, technique="PD")])
                if bound.computed_profit[0] < row.paper_computed_profit - allowed:
                    yield "above a bound", f"PD gives {figure_of(bound.computed_profit[0])}"
            certify = {} if row.reactive else {"certify": True, "gap_percent": 0.01}
            found = study.stored("optima", [causes.changed(task, search="wide", **certify)])
            if found.computed_profit[0] > row.computed_profit + CENT:  # or else it is a tie
                yield from if_met(meets, {"other optimum": found[column][0]})
        if column != "computed_profit" and same_optimum:
            tied = ties()
            tied = tied[(tied.computed_profit - row.computed_profit).abs() <= allowed]
            low, high = min([row[column], *tied[column]]), max([row[column], *tied[column]])
            if low - allowed <= row[f"paper_{column}"] <= high + allowed:
                yield "tie", f"from {figure_of(low)} to {figure_of(high)}"

    return experiments


def statistics(sweeps: dict[str, pd.DataFrame]) -> Iterator[Cell]:
    """Tables IV and V. `sweeps` holds ours, and the one that each cause would give."""
    published = paper.published("errors").set_index(["case", "reactive"])
    for what in ("profit", "expenses"):
        errors = {
            name: tables.error(rows, what).abs().groupby([rows.case, rows.reactive])
            for name, rows in sweeps.items()
        }
        sizes = sweeps["ours"].groupby(["case", "reactive"])[f"actual_{what}"].median()
        for site, row in published.iterrows():
            theirs = pd.Series({each: row[f"{what}_{each}"] for each in ("median", "mean", "max")})
            found = pd.DataFrame(
                {n: each.agg(list(theirs.index)).loc[site] for n, each in errors.items()}
            )
            allowed = percent_allowed(theirs, sizes[site])
            # A cause is one for the whole row, so it may not spoil a cell that is met without it.
            meeting = found.sub(theirs, axis=0).abs().le(allowed, axis=0)
            harmless = meeting[meeting.ours].all().drop("ours")
            for statistic in theirs.index:
                others = found.loc[statistic, harmless.index[harmless]].to_dict()
                yield judge(
                    "Table IV",
                    f"{site[0]}, {tables.BIDS[site[1]]}, {statistic} error in {what}, %",
                    found.ours[statistic],
                    theirs[statistic],
                    allowed[statistic],
                    partial(_statistic_experiments, others, theirs, statistic),
                )
    ratios = pd.DataFrame({n: tables.ratios(tables.reactive_benefit(s)) for n, s in sweeps.items()})
    for case, theirs in paper.published("ratios").itertuples(index=False):
        others = ratios.loc[case].drop("ours").to_dict()
        experiments = partial(if_met, values=others)
        yield judge("Table V", case, ratios.ours[case], theirs, RATIO * theirs, experiments)


def _statistic_experiments(
    others: dict[str, float], theirs: pd.Series, statistic: str, meets: Callable[[float], bool]
) -> Iterator[Cause]:
    yield from if_met(meets, others)
    top = (theirs["median"] + theirs["max"]) / 2
    if statistic == "max" and theirs["mean"] > (1 + TWO_DIGITS) * top:
        yield "inconsistent", f"the mean could be at most {figure_of(top)}"


def techniques(compared: pd.DataFrame, study: Study) -> Iterator[Cell]:
    """Tables VI–VIII. Where the paper has no figures, its one cell is that there are none."""
    rows = tables.like_the_papers(compared)
    expenses = rows.idle_expenses.groupby(rows.case).transform("max")  # a failed row has none
    gaps = percent_allowed(rows.paper_duality_gap_percent, expenses)
    for (_, row), label, dollars, gap in zip(
        rows.iterrows(), tables.labels(rows), dollars_allowed(rows), gaps
    ):
        allowed = {"computed_profit": dollars, "actual_profit": dollars, "duality_gap_percent": gap}
        for column in list(allowed)[: 1 if np.isnan(row.paper_computed_profit) else 3]:
            item, what = f"Table {row.paper_table}", column.replace("_percent", ", %")
            name = f"{_site(row)}, {label}, {what.replace('_', ' ')}"
            figures = item, name, row[column], row[f"paper_{column}"], allowed[column]
            ending = f"ours: {row.status}; paper: {row.paper_status}".replace("_", " ")
            if row.paper_status == row.status == "infeasible":
                yield Cell(*figures, MET)
            elif row.paper_status in ("time_limit", "no_solution") or _cut_short(row):
                yield Cell(*figures, NO_TEST, evidence=ending)
            else:
                cell = judge(*figures, partial(_technique_experiments, row, column, dollars, study))
                both_solved = row.status == row.paper_status == "solved"
                unexplained = cell._replace(verdict=UNKNOWN, evidence=ending)
                yield cell if both_solved or cell.cause else unexplained


def _cut_short(row: Any) -> bool:
    """A time-out is a failure to reproduce only after twice the time in which the paper solved."""
    had_its_chance = row.paper_status == "solved" and row.time_limit >= 2 * row.paper_seconds
    return row.status == "time_limit" and not had_its_chance


def _technique_experiments(
    row: Any, column: str, allowed: float, study: Study, meets: Callable[[float], bool]
) -> Iterator[Cause]:
    if row.status != "solved":
        return
    if row.paper_status == "infeasible":
        yield "feasible", f"ours computes {figure_of(row.computed_profit)}"
    if column == "actual_profit":
        yield from if_met(meets, {"cliff": row.tolerant_profit})
    if row.technique == "CS-AR":
        found = study.stored("optima", [causes.with_more_pairs(task_of(row))])
        yield from if_met(meets, {"more pairs": found[column][0]})
    if row.technique.startswith("SM"):
        fixed = row.epsilon**2 * causes.pairs(task_of(row))
        theirs = row.paper_duality_gap_percent / 100 * row.computed_expenses
        if column == "duality_gap_percent" and abs(theirs / fixed - 1) > TWO_DIGITS:
            yield "fixed gap", f"ε²|ξ| is {figure_of(100 * fixed / row.computed_expenses)} %"
        elif column == "computed_profit" and abs(theirs - fixed) > allowed:
            yield (
                "fixed gap",
                f"the published gap is {figure_of(theirs)} $, and ε²|ξ| {figure_of(fixed)}",
            )
    elif column != "duality_gap_percent":
        higher = [row[x] > row[f"paper_{x}"] + allowed for x in ("computed_profit", column)]
        if all(higher):
            ours, theirs = map(figure_of, (row.computed_profit, row.paper_computed_profit))
            yield "poorer optimum", f"objective {ours} against {theirs}"
