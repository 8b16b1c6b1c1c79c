"""The counts of chapter 12. Those of what was solved are taken once, after all notebooks."""

from typing import Any

import pandas as pd

from bilevel.runtime.files import to_csv
from bilevel.studies import cells, reference
from bilevel.studies.display import Table, label, link

FITTED = ["cliff", "slack cone", "free reactive bid", "barrier", "fitted gap"]
CAUSES = [
    *FITTED, "tie", "other optimum", "lower optimum", "feasible", "more pairs", "above a bound",
    "fixed gap", "inconsistent", "either price", "swapped",
]  # fmt: skip


def findings(runs: Any) -> dict[str, Any]:
    stored = pd.concat([x.assign(file=k) for k, x in reference.tables().items()], ignore_index=True)
    stored = stored.drop_duplicates("inputs").set_index("inputs", drop=False)
    audit = reference.audit(stored.inputs)
    return of_figures(runs.scorecard, audit) | of_the_build(stored, audit)


def of_figures(run: Any, audit: pd.DataFrame) -> dict[str, Any]:
    judged = run.judged
    met, differs = (judged.verdict == x for x in (cells.MET, cells.DIFFERS))
    read = (run.runs.inputs.map(audit.source) == "stored").groupby(run.runs["item"])
    counts = {
        "Figures|Met": met,
        "Figures|Cause shown": judged.cause != "",
        "Figures|Cause unknown": differs & (judged.cause == ""),
        "Figures|Cannot be compared": judged.verdict == cells.NO_TEST,
    }
    table = pd.DataFrame(counts).groupby(judged["item"]).sum()
    table = table.assign(**{"Runs|Solved": read.size() - read.sum(), "Runs|Read": read.sum()})
    links = {item: f"{chapter_of(item)}.html#{label(item)}" for item in table.index}
    links["The text"] = "#table-12-4"
    title = "Table 12.1. The paper's figures, table by table"
    tested, causes = judged[met | differs], judged.cause.value_counts()
    halved, doubled = (
        cells.verdicts(tested.ours, tested.paper, x * tested.allowed) != cells.DIFFERS
        for x in (0.5, 2)
    )
    return {
        "summary": Table(title, table.reset_index(names="Table"), links=links),
        "met": str(met.sum()),
        "compared": str(len(tested)),
        "met_percent": f"{100 * met.sum() / len(tested):.0f}",
        "explained": str((judged.cause != "").sum()),
        "fitted": str(judged.cause.isin(FITTED).sum()),
        "unknown": str(counts["Figures|Cause unknown"].sum()),
        "met_near": str((met & judged.name.isin(run.with_wide.index)).sum()),
        "met_wide": str((run.with_wide.verdict == cells.MET).sum()),
        "met_halved": f"{100 * halved.mean():.0f}",
        "met_doubled": f"{100 * doubled.mean():.0f}",
        "causes_are_listed": set(causes.index) <= {"", *CAUSES},
        "every_figure": link("scorecard.csv", to_csv(run.every), "every figure as CSV"),
        **{f"cause_{name.replace(' ', '_')}": str(causes.get(name, 0)) for name in CAUSES},
    }


def chapter_of(item: str) -> str:
    return "reactive" if item == "Table V" else "comparison" if "VI" in item else "accuracy"


def of_the_build(stored: pd.DataFrame, audit: pd.DataFrame) -> dict[str, Any]:
    solved, moved = audit[audit.source != "stored"], stored[audit.check == reference.MOVED]
    table = {"File": moved.file, "Network": moved.case, "Bus": moved.bus}
    table["What moved"] = audit.why[moved.index]
    machines = dict.fromkeys(zip(solved.software, solved.hardware))
    return {
        "reference_rows": f"{len(stored):,}",
        "solved_rows": f"{len(solved):,}",
        "unchecked_rows": str((audit.check == reference.NOT_CHECKED).sum()),
        "reference_hardware": " and ".join(stored.hardware.unique()),
        "build_software": "; ".join(f"{software}, on {own}" for software, own in machines),
        "moved": Table("Table 12.5. The rows that moved", pd.DataFrame(table)),
    }
