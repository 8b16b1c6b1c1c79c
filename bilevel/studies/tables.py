"""The paper's tables, laid out from result rows. Published figures are in `paper_` columns."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bilevel.studies import paper

BIDS = {False: "P", True: "P+Q"}
_STATISTICS = ["median", "mean", "max"]
SITE = ["case", "bus", "reactive"]


def error(rows: pd.DataFrame, what: str = "profit", prefix: str = "") -> pd.Series:
    """The paper's Diff %. An idle schedule has none."""
    actual = rows[f"{prefix}actual_{what}"]
    return 100 * (rows[f"{prefix}computed_{what}"] - actual) / actual.where(actual.abs() >= 0.01)


def second_reading(rows: pd.DataFrame) -> pd.DataFrame:
    """The same rows, with what the looser clearing pays as the actual profit."""
    return rows.assign(actual_profit=rows.tolerant_profit)


def like_the_papers(compared: pd.DataFrame) -> pd.DataFrame:
    """For each published row, the full model that has the same feasible set.

    Smoothing's polynomial form has it. The loosened zeros of SD, CS and CS-A have not.
    """
    loosened = compared.technique.isin(paper.TWO_FORMS) & ~compared.technique.str.startswith("SM")
    return compared[(compared.asked_engine == "full") & (compared.literal == loosened)]


def status(rows: pd.DataFrame, column: str = "status") -> pd.Series:
    return rows[column].astype("str").str.replace("_", " ")


def solved(rows: pd.DataFrame) -> str:
    return f"{(rows.status == 'solved').sum()} of {len(rows)}"


def counts(rows: pd.DataFrame) -> dict[str, int]:
    return {"Cases|Solved": int((rows.status == "solved").sum()), "Cases|All": len(rows)}


def _beside(rows: pd.DataFrame, what: str) -> dict[str, pd.Series]:
    columns, moved = {}, (rows.tolerant_profit / rows.actual_profit - 1).abs() > 1e-3
    for kind in ("computed", "actual"):
        columns[f"{kind.title()} {what}, $|Ours"] = rows[f"{kind}_{what}"]
        if (kind, what) == ("actual", "profit") and moved.any():
            columns["Actual profit, $|Looser clearing"] = rows.tolerant_profit.where(moved)
        columns[f"{kind.title()} {what}, $|Paper"] = rows[f"paper_{kind}_{what}"]
    return columns


def accuracy(rows: pd.DataFrame, what: str) -> pd.DataFrame:
    """One of Tables I–III, for the profit or for the expenses."""
    site = {"Network": rows.case} if rows.case.nunique() > 1 else {}
    site |= {"Bus": rows.bus} | ({"Bids": rows.reactive.map(BIDS)} if rows.reactive.any() else {})
    site |= {"Model": rows.model} if rows.model.nunique() > 1 else {}
    diffs = {"Diff, %|Ours": error(rows, what), "Diff, %|Paper": rows[f"paper_{what}_diff"]}
    failures = {} if (rows.status == "solved").all() else {"Status": status(rows)}
    return pd.DataFrame(site | _beside(rows, what) | diffs | failures)


def errors(sweep: pd.DataFrame, what: str, papers: list[str]) -> pd.DataFrame:
    """Table IV over the solved cases, with the paper's figures for the networks in `papers`."""
    keys, own = [sweep.reactive, sweep.case], error(sweep, what).abs()
    found = own.where(sweep.status == "solved").groupby(keys, sort=False).agg(_STATISTICS)
    theirs = paper.published("errors").query("case in @papers").set_index(["reactive", "case"])
    site = found.index.to_frame()
    table = pd.DataFrame({"Network": site.case, "Bids": site.reactive.map(BIDS)})
    table = table.join(
        pd.DataFrame([counts(x) for _, x in sweep.groupby(keys, sort=False)], site.index)
    )
    for name in _STATISTICS:
        table[f"{name.title()}, %|Ours"] = found[name]
        table[f"{name.title()}, %|Paper"] = theirs[f"{what}_{name}"].reindex(site.index)
    return table


def paired(sweep: pd.DataFrame) -> pd.DataFrame:
    """The rows of the buses that were tried both with and without reactive bids."""
    return sweep[sweep.duplicated(["case", "bus"], keep=False)]


def far_off(sweep: pd.DataFrame) -> pd.DataFrame:
    """The solved cases whose error in profit is over 1 %."""
    return sweep[(sweep.status == "solved") & (error(sweep).abs() > 1)]


def reactive_benefit(sweep: pd.DataFrame) -> pd.DataFrame:
    """By bus: what reactive bids add to actual profit, and take off actual expenses."""
    sweep = sweep[sweep.status == "solved"]
    both = sweep[sweep.reactive].merge(sweep[~sweep.reactive], on=SITE[:2], suffixes=("", "_p"))
    gain = both.actual_profit - both.actual_profit_p
    return both[SITE[:2]].assign(
        gain=gain,
        gain_percent=100 * gain / both.actual_profit_p.where(lambda x: x >= 0.01),
        saving=both.actual_expenses_p - both.actual_expenses,
    )


def ratios(benefit: pd.DataFrame) -> pd.Series:
    """The figures of Table V by network: the mean saving over the mean gain."""
    means = benefit.groupby("case", sort=False)[["saving", "gain"]].mean()
    return means.saving / means.gain.where(means.gain.abs() >= 0.01)


def labels(rows: pd.DataFrame) -> list[str]:
    """Each row's technique with its settings."""
    return [
        "Exact search"
        if pd.isna(row.technique)
        else row.technique
        if "(" in row.technique  # a user's, which names its own settings
        else row.technique
        + (f" ε={row.epsilon:g}" if pd.notna(row.epsilon) else "")
        + (f" ρ={row.penalty:g}" if pd.notna(row.penalty) else "")
        + (f" {row.steps:g} steps" if pd.notna(row.steps) else "")
        + (", literal" if row.literal else ", reduced" if row.asked_engine == "reduced" else "")
        for row in rows.itertuples()
    ]


def _technique(rows: pd.DataFrame) -> dict[str, object]:
    columns: dict[str, object] = {"Technique": pd.Series(labels(rows), rows.index)}
    if rows.case.nunique() > 1 or rows.bus.nunique() > 1:
        columns["Site"] = rows.case + ", " + rows.bus.astype(str)
    if (rows.market != "cpsota").any():
        columns["Market"] = rows.market
    return columns | ({"Bids": rows.reactive.map(BIDS)} if rows.reactive.nunique() > 1 else {})


def technique_accuracy(rows: pd.DataFrame) -> pd.DataFrame:
    """The profits of one of Tables VI–VIII."""
    columns = _technique(rows) | _beside(rows, "profit")
    looser = "|Looser clearing" if "Actual profit, $|Looser clearing" in columns else ""
    return pd.DataFrame(columns | {f"Error, %{looser}": error(second_reading(rows))})


def step_5_seconds(rows: pd.DataFrame) -> pd.Series:
    """The time of step 5, with steps 3 and 4, which are part of the reduced engine's work."""
    return rows.seconds_single_level + rows.seconds_starting_point.fillna(0)


def technique_effort(rows: pd.DataFrame) -> pd.DataFrame:
    """The statuses, efforts and gaps of one of Tables VI–VIII."""
    columns = {
        "Status|Ours": status(rows),
        "Status|Paper": status(rows, "paper_status").where(rows.paper_status.notna()),
        "Time, s|Ours": step_5_seconds(rows),
        "Time, s|Paper": rows.paper_seconds,
    }
    efforts = {"iterations": "Iterations", "nodes": "Nodes", "mip_gap_percent": "MIP gap, %"}
    if rows.exclusive.all():  # there the paper counts nodes instead
        del efforts["iterations"]
    for name, heading in efforts.items():
        if rows[[name, f"paper_{name}"]].gt(0.01).any(axis=None):
            columns |= {f"{heading}|Ours": rows[name], f"{heading}|Paper": rows[f"paper_{name}"]}
    columns["Duality gap, %|Ours"] = rows.duality_gap_percent
    columns["Duality gap, %|Paper"] = rows.paper_duality_gap_percent
    return pd.DataFrame(_technique(rows) | columns)


def families(rows: pd.DataFrame) -> pd.Series:
    """Each row's family of techniques, with its market if that is not CPSOTA."""
    names = {
        "PD|PD-S|MC": "Convex",
        "SD|CS|CS-A": "Strict",
        "SD-R|CS-R|CS-AR": "Relaxed",
        "PF-..": "Penalty",
        "[BU]E-..": "Expansion",
    }
    smoothing = pd.Series("Smoothing", rows.index).mask(
        rows.literal.astype(bool), "Smoothing, literal"
    )
    smoothing = smoothing.mask(rows.asked_engine == "reduced", "Smoothing, reduced")
    family = smoothing.where(
        rows.technique.isin(["SM1", "SM2"]), rows.technique.str.split("(").str[0]
    )
    for pattern, name in names.items():
        family = family.mask(rows.technique.str.fullmatch(pattern), name)
    return family + (", " + rows.market).where(rows.market != "cpsota", "")


def by_family(rows: pd.DataFrame) -> pd.DataFrame:
    """Medians over each family's rows that gave a schedule. `best` is a column of theirs."""
    paid = rows[rows.actual_profit.notna()]
    figures = {
        "Duality gap, %|Ours": paid.duality_gap_percent.abs(),
        "Duality gap, %|Paper": rows.paper_duality_gap_percent,
        "Error, %|Ours": error(second_reading(paid)).abs(),
        "Error, %|Paper": error(rows, prefix="paper_").abs(),
        "Short of the best, %": 100
        * (1 - paid.tolerant_profit / paid.best.where(paid.best > 0.01)),
        "Time, s|Ours": step_5_seconds(paid),
        "Time, s|Paper": rows.paper_seconds.where(rows.paper_actual_profit.notna()),
    }
    keys = [rows.case.rename("Network"), families(rows).rename("Family")]
    medians = pd.DataFrame(figures, rows.index, dtype=float).groupby(keys, sort=False).median()
    medians.insert(0, "Solved", [solved(own) for _, own in rows.groupby(keys, sort=False)])
    return medians.reset_index()


def searches(near: pd.DataFrame, wide: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """The cases in which the two searches' computed or actual profits are 0.1 % apart."""
    apart = [
        (near[c] - wide[c]).abs() > (1e-3 * wide[c].abs()).clip(lower=0.01)
        for c in ("computed_profit", "actual_profit")
    ]
    columns = {"Network": near.case, "Bus": near.bus, "Bids": near.reactive.map(BIDS)}
    for kind in ("computed", "actual"):
        for name, rows in zip(map(str.title, names), (near, wide)):
            columns[f"{kind.title()} profit, $|{name}"] = rows[f"{kind}_profit"]
    return pd.DataFrame(columns)[apart[0] | apart[1]]


def troubles(*sweeps: pd.DataFrame) -> pd.DataFrame:
    """Each case that was not solved, and then each that has a warning."""
    rows = pd.concat(sweeps, ignore_index=True).drop_duplicates("inputs")
    said = rows.message.where(rows.status != "solved").fillna("") + " " + rows.warnings.fillna("")
    again = np.where(rows.asked_iterations > 1, ", iterated", "")
    methods = pd.Series(labels(rows), rows.index, str) + ", " + rows.market.fillna("ac") + again
    table = {"Network": rows.case, "Bus": rows.bus, "Bids": rows.reactive.map(BIDS)}
    table |= {"Method": methods, "Status": status(rows), "Remarks": said.str.strip()}
    shown = pd.DataFrame(table).query("Status != 'solved' or Remarks != ''")
    return shown.sort_values("Status", key=lambda each: each == "solved", kind="stable")
