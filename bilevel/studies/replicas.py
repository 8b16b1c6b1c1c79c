"""The paper's Tables I–VIII with our figures, for the case studies to show and the scorecard."""

import pandas as pd

from bilevel.studies import cells, paper, tables
from bilevel.studies.display import Table
from bilevel.sweeps.sweep import tasks_of
from bilevel.sweeps.task import Task

_PARTS = {"profit": "", "expenses": " continued"}  # the second part of a table is folded


def model_tasks() -> list[Task]:
    """The cases of Tables I–III."""
    return tasks_of(["3_lmbd", "5_pjm"], paper.MODELS, reactive=[False, True], search="near")


def technique_tasks(time_limit: float | None = None) -> list[Task]:
    """The cases of Tables VI–VIII, in all their forms."""
    variants = paper.variants(None, ["3_lmbd", "24_ieee_rts"], [3], time_limit)
    return tasks_of([], variants, search="near")


def _on(rows: pd.DataFrame) -> str:
    return f" on {' and '.join(rows.case.unique())}" if len(rows) else ""


def models(name: str, rows: pd.DataFrame, subject: str = "of each model") -> list[Table]:
    """One of Tables I–III, from rows of `paper.beside_models`."""
    found = []
    for what, part in _PARTS.items():
        frame, title = tables.accuracy(rows, what), f"{name}{part}. The {what} {subject}{_on(rows)}"
        found.append(Table(title, frame, rows, bool(part), cells.tolerances(frame, rows)))
    return found


def errors(sweep: pd.DataFrame, papers: list[str]) -> list[Table]:
    """Table IV, with the published figures of the networks in `papers`."""
    found = []
    for what, part in _PARTS.items():
        frame, title = tables.errors(sweep, what, papers), f"Table IV{part}. Errors in the {what}"
        within = cells.error_tolerances(frame, sweep, what)
        found.append(Table(title, frame, sweep, bool(part), within))
    return found


def ratios(sweep: pd.DataFrame, papers: list[str], exact: pd.DataFrame | None = None) -> Table:
    """Table V, with the published figures of the networks in `papers`, and the exact search's."""
    ours = tables.ratios(tables.reactive_benefit(sweep))
    theirs = paper.published("ratios").query("case in @papers").set_index("case").ratio
    frame = pd.DataFrame({"Ratio|Ours": ours, "Ratio|Paper": theirs.reindex(ours.index)})
    if exact is not None:
        frame["Ratio|Exact search"] = tables.ratios(tables.reactive_benefit(exact))
    frame = frame.reset_index(names="Network")
    within = {"Ratio": cells.RATIO * frame["Ratio|Paper"]}
    return Table(
        "Table V. The mean saving over the mean gain, from reactive bids",
        frame,
        tables.paired(sweep),
        within=within,
    )


def techniques(name: str, rows: pd.DataFrame, subject: str = "") -> list[Table]:
    """One of Tables VI–VIII, from rows of `paper.beside_techniques`."""
    frames = {
        f"{name}. Profit{subject}{_on(rows)}": tables.technique_accuracy(rows),
        f"{name} continued. Effort and gap{subject}{_on(rows)}": tables.technique_effort(rows),
    }
    return [Table(k, x, rows, within=cells.tolerances(x, rows)) for k, x in frames.items()]
