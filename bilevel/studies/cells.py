"""Every published cell of Tables I–VIII, once, with a verdict."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bilevel.studies import causes, paper, tables
from bilevel.studies.display import figure_of
from bilevel.studies.study import Study, task_of

MET, SHOWN, UNKNOWN = "met", "differs, cause shown", "differs, cause unknown"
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
        return bool(abs(value - theirs) <= allowed or (np.isnan(value) and np.isnan(theirs)))

    if meets(ours):
        return Cell(item, name, ours, theirs, allowed, MET)
    cause = next(experiments(meets), None)
    return Cell(item, name, ours, theirs, allowed, SHOWN if cause else UNKNOWN, *cause or ())


def if_met(meets: Callable[[float], bool], values: dict[str, float]) -> Iterator[Cause]:
    return ((cause, f"gives {figure_of(x)}") for cause, x in values.items() if meets(x))


def _site(row: Any) -> str:
    return f"{row.case} bus {row.bus}, {tables.BIDS[row.reactive]}"


def accuracy(small: pd.DataFrame, study: Study) -> Iterator[Cell]:
    """Tables I–III."""
    for _, row in small.iterrows():
        ties = cache(partial(causes.tied_schedules, task_of(row)))
        kind = "CPSOTA" if row.model == "CPSOTA" else "other models"
        share = SHARES["second iteration" if row.paper_table == "III" else kind]
        allowed = share * abs(row.paper_computed_profit)
        for what in ("profit", "expenses"):
            columns = [f"computed_{what}", f"actual_{what}"]
            if row.model == "Centralized":  # one published figure; ours is the worse of two
                columns = [max(columns, key=lambda name: abs(row[name] - row[f"paper_{name}"]))]
            for column in columns:
                yield judge(
                    f"Table {row.paper_table}",
                    f"{_site(row)}, {row.model}, {column.replace('_', ' ')}",
                    row[column], row[f"paper_{column}"], allowed,
                    _accuracy_experiments(row, column, allowed, study, ties),
                )  # fmt: skip


def _accuracy_experiments(
    row: Any, column: str, allowed: float, study: Study, ties: Callable
) -> Callable:
    def experiments(meets: Callable[[float], bool]) -> Iterator[Cause]:
        task, miss = task_of(row), abs(row[column] - row[f"paper_{column}"])
        same_optimum = abs(row.computed_profit - row.paper_computed_profit) <= allowed
        if row.model == "Centralized":
            spread = abs(row.tolerant_profit - row.actual_profit)
            if column == "actual_profit" and same_optimum and spread > miss:
                yield "on a cliff", f"second reading {figure_of(row.tolerant_profit)}"
            return
        if task.options.engine == "reduced" and not same_optimum:
            options = paper.MODELS[row.model] | {"reactive": row.reactive}
            if column == "computed_profit":
                bound = study.live([study.task(row.case, row.bus, **options, technique="PD")])
                if bound.computed_profit[0] < row.paper_computed_profit - allowed:
                    yield "above a bound", f"PD gives {figure_of(bound.computed_profit[0])}"
            certify = {} if row.reactive else {"certify": True, "gap_percent": 0.01}
            wider = replace(task.options, search="wide", **certify)  # type: ignore[arg-type]
            found = study.stored("optima", [replace(task, options=wider)])
            yield from if_met(meets, {"other optimum": found[column][0]})
        if column != "computed_profit" and same_optimum:
            tied = ties()
            tied = tied[(tied.computed_profit - row.computed_profit).abs() <= allowed]
            low, high = min([row[column], *tied[column]]), max([row[column], *tied[column]])
            if high - low >= miss:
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
            median, mean, most = (row[f"{what}_{each}"] for each in ("median", "mean", "max"))
            for statistic in ("median", "mean", "max"):
                values = {name: each.agg(statistic)[site] for name, each in errors.items()}
                ours, theirs = values.pop("ours"), row[f"{what}_{statistic}"]

                def experiments(
                    meets: Callable, values: dict = values, top: float = (median + most) / 2,
                    mean: float = mean, is_max: bool = statistic == "max",
                ) -> Iterator[Cause]:  # fmt: skip
                    yield from if_met(meets, values)
                    if is_max and mean > (1 + TWO_DIGITS) * top:
                        yield "inconsistent", f"the mean could be at most {figure_of(top)}"

                name = f"{site[0]}, {tables.BIDS[site[1]]}, {statistic} error in {what}, %"
                allowed = max(TWO_DIGITS * theirs, 100 * CENT / sizes[site])
                yield judge("Table IV", name, ours, theirs, allowed, experiments)
    ratios = pd.DataFrame({n: tables.ratios(tables.reactive_benefit(s)) for n, s in sweeps.items()})
    for case, theirs in paper.published("ratios").itertuples(index=False):
        others = ratios.loc[case].drop("ours").to_dict()
        yield judge(
            "Table V", case, ratios.ours[case], theirs, RATIO * theirs,
            lambda meets, others=others: if_met(meets, others),  # type: ignore[misc]
        )  # fmt: skip


def techniques(compared: pd.DataFrame) -> Iterator[Cell]:
    """Tables VI–VIII. Where the paper has no figures, its one cell is that there are none."""
    for _, row in tables.like_the_papers(compared).iterrows():
        allowed = {"profit": SHARES["techniques"] * abs(row.paper_computed_profit)}
        gap = row.paper_duality_gap_percent
        allowed["percent"] = np.fmax(TWO_DIGITS * gap, 100 * CENT / row.idle_expenses)
        columns = ["computed_profit", "actual_profit", "duality_gap_percent"]
        label = tables.labels(row.to_frame().T)[0]
        for column in columns[:1] if np.isnan(row.paper_computed_profit) else columns:
            yield judge(
                f"Table {row.paper_table}",
                f"{_site(row)}, {label}, {column.replace('_percent', ', %').replace('_', ' ')}",
                row[column], row[f"paper_{column}"], allowed[column.split("_")[-1]],
                _technique_experiments(row, column, allowed["profit"]),
            )  # fmt: skip


def _technique_experiments(row: Any, column: str, allowed: float) -> Callable:
    def experiments(meets: Callable[[float], bool]) -> Iterator[Cause]:
        if np.isnan(row.paper_computed_profit):
            yield "feasible", f"ours: {row.status.replace('_', ' ')}"
        if (row.status, row.paper_status) != ("solved", "solved"):
            yield "unfinished", f"ours: {row.status}; paper: {row.paper_status}".replace("_", " ")
        if column == "actual_profit":
            yield from if_met(meets, {"cliff": row.tolerant_profit})
        if row.technique.startswith("SM"):
            fixed = 100 * row.epsilon**2 * causes.pairs(task_of(row)) / row.computed_expenses
            excess = abs(row.paper_duality_gap_percent - fixed) / 100 * row.computed_expenses
            if abs(row.paper_duality_gap_percent / fixed - 1) > TWO_DIGITS and (
                column == "duality_gap_percent" or excess > allowed
            ):
                yield "fixed gap", f"ε²|ξ| is {figure_of(fixed)} %"
        elif row.computed_profit > row.paper_computed_profit + allowed:
            ours, theirs = map(figure_of, (row.computed_profit, row.paper_computed_profit))
            yield "poorer optimum", f"objective {ours} against {theirs}"

    return experiments
