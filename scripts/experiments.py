"""The experiments behind book/results: which to solve, how they compare, and their acceptance."""

from collections import defaultdict
from dataclasses import replace
from functools import cache
from itertools import product
from pathlib import Path

import pandas as pd
import trials
from trials import Trial

from bilevel.runtime.files import to_csv, write_atomically
from bilevel.studies import causes, paper, reference, replicas
from bilevel.studies.readings import FITTED, LOOSER, Reading, paid_short
from bilevel.studies.reference import MOVED, NOT_CHECKED
from bilevel.studies.study import Study
from bilevel.studies.tables import far_off
from bilevel.sweeps.solving import solve_all, stored
from bilevel.sweeps.store import Case
from bilevel.sweeps.sweep import tasks_of
from bilevel.sweeps.task import Task

SAMPLE, SAMPLE_SECONDS = 3, 1.5  # rows of each further table, among those that are this quick
Tables = dict[str, dict[str, Case]]  # by a file's name, then by the digest of the inputs
FOLDERS: dict[type, Path] = {
    Task: reference.CASES,
    Trial: reference.TIMED,
    Reading: reference.CLEARED,
}


@cache
def _study() -> Study:
    return Study(networks=paper.NETWORKS)


def _on_both_engines() -> list[Task]:
    """Each engine at a network's first bus with a reactive price, as the paper chose on 24."""
    study, tasks = _study(), []
    for network in study.networks:
        priced = paper.reactive_buses(network, study.horizon(network))
        site = network.name, priced[0] if priced else network.bus_numbers[-1]
        for reactive, engine in product((False, True), ("full", "reduced")):
            tasks.append(study.task(*site, reactive=reactive, engine=engine, time_limit=900))
    return tasks


def _optima() -> list[Task]:
    """The scorecard's experiments on other optima, and on the pairs that CS-AR counts."""
    study = _study()
    sites = [("3_lmbd", 1, "cpsota"), ("3_lmbd", 3, "dc"), ("5_pjm", 2, "dc"), ("5_pjm", 4, "dc")]
    tasks = [study.task(c, bus, market=m, certify=True, gap_percent=0.01) for c, bus, m in sites]
    for market in ("cpsota", "jabr"):
        tasks += [study.task("5_pjm", bus, market=market, reactive=True) for bus in (1, 2, 3)]
    return tasks + [
        causes.with_more_pairs(x)
        for x in replicas.technique_tasks()
        if x.options.technique == "CS-AR"
    ]


def defined(whole: bool) -> Tables:
    """Every table's cases, but for the looser clearings, which follow from the others' results.

    Listing the timed trials reads large networks. Unless `whole`, the reference's list serves.
    """
    study, compared = _study(), replicas.technique_tasks()
    again = {"iterations": 2, "search": "near"}
    repeated = study.like(far_off(reference.tables()["near"]), **again)
    best = [("3_lmbd", 3, True), ("24_ieee_rts", 3, False), ("24_ieee_rts", 3, True)]
    active = [study.task(*site, market="ac") for site in study.sites()]
    both = [False, True]
    keys = {task.digest for task in compared}
    tables: dict[str, list] = {
        "comparison": compared,
        "accuracy": replicas.model_tasks(),
        "near": tasks_of(study.networks, reactive=both, search="near"),
        "brief": [x for x in replicas.technique_tasks(paper.LEAST_TIME) if x.digest not in keys],
        "again": [study.task("30_ieee", 26, **again), *repeated],
        "best": [study.task(case, bus, reactive=q, refine=True) for case, bus, q in best],
        "optima": _optima(),
        "engines": _on_both_engines(),
        "sweep": study.everywhere(),
        "refined": study.everywhere(refine=True),
        "exact": study.everywhere(market="ac"),
        "certified": [study.task(*site, certify=True) for site in study.sites()],
        "cyclic": [replace(x, assets=(replace(x.assets[0], cyclic=True),)) for x in active],  # type: ignore[type-var]
    }
    for name, listing in (("benchmark", trials.benchmark), ("survey", trials.survey)):
        listed = reference.tables()[name][["case", "bus", "mode"]].to_dict("records")
        tables[name] = listing() if whole else [Trial(**row) for row in listed]
    return {name: {case.digest: case for case in cases} for name, cases in tables.items()}


def seconds(key: str) -> float:
    row = reference.rows().get(key, {})
    taken = row.get("seconds_total", row.get("total_seconds", 1.0))
    return taken if pd.notna(taken) else 1.0


def due(tables: Tables) -> list[Case]:
    """The paper's rows within the budget, and a seeded sample of each other table."""
    cases = []
    for name, table in tables.items():
        keys = [key for key in table if seconds(key) < reference.budget()]
        if name not in reference.PAPERS:
            quick = [key for key in keys if seconds(key) < SAMPLE_SECONDS]
            # The first digests in their order are a sample that new times hardly move.
            keys = sorted(quick)[:SAMPLE] or sorted(keys, key=seconds)[:1]
        cases += [table[key] for key in keys]
    return cases


def share(tables: Tables, number: int, count: int) -> list[Case]:
    """Each problem goes to the share with the least work so far, the longest first."""
    problems = defaultdict(list)
    for table in tables.values():
        for case in table.values():
            problems[case.problem].append(case)
    work, own = [0.0] * count, set()
    for cases in sorted(problems.values(), key=lambda x: (-seconds(x[0].digest), x[0].digest)):
        least = work.index(min(work))
        work[least] += seconds(cases[0].digest)
        own |= {case.digest for case in cases if least == number - 1}
    return [case for table in tables.values() for key, case in table.items() if key in own]


def solve(cases: list[Case]) -> None:
    tasks = [case for case in cases if isinstance(case, Task)]
    # The slow ones start first. The rest stay in order, since a process prepares a network once.
    tasks.sort(key=lambda task: -seconds(task.digest) if seconds(task.digest) > 10 else 0)
    solve_all(tasks, reference.CASES)
    solve_all(list(_readings(tasks).values()), reference.CLEARED)
    trials.run([case for case in cases if isinstance(case, Trial)], reference.TIMED)


def _rows(cases: list) -> dict[str, dict]:
    """Of those cases that this code has solved."""
    records = stored(cases, FOLDERS[type(cases[0])]) if cases else {}
    return {case.digest: case.row(records[case.digest]) for case in cases if case.digest in records}


def _readings(tasks: list[Task]) -> dict[str, Case]:
    if not (rows := _rows(tasks)):
        return {}
    days = {task.network.name: (task.network, task.horizon) for task in tasks}
    table = pd.DataFrame(rows.values()).astype({"computed_profit": float, "actual_profit": float})
    readings = [Reading(*days[x["case"]], x, LOOSER) for x in paid_short(table).to_dict("records")]
    near = reference.tables()["near"].query("shown_in != ''")
    for _, chosen, ipopt in FITTED:
        own = table[table.inputs.isin(near.query(chosen).inputs)].to_dict("records")
        readings += [Reading(*days[x["case"]], x, ipopt) for x in own]
    return {each.digest: each for each in readings}


def with_readings(tables: Tables) -> Tables:
    tasks = [x for table in tables.values() for x in table.values() if isinstance(x, Task)]
    return tables | {"looser": _readings(tasks)}


def report(tables: Tables, whole: bool) -> bool:
    """Print how each table stands against the reference. Is all as it should be?"""
    moved, places, missing = {}, set(), 0
    for name, table in with_readings(tables).items():
        audit = reference.audit(pd.Series(list(table), list(table), str))
        counts = [(audit.source == each).sum() for each in ("live", "cached", "stored")]
        counts += [(audit.check == each).sum() for each in (NOT_CHECKED, MOVED)]
        words = "{:>4} solved, {:>4} cached, {:>4} read; {} not checked, {} moved"
        largest = audit.difference.fillna(0).max() if len(audit) else 0
        print(f"{name:<11}{words.format(*counts)}; largest difference {largest:.2g} $")
        missing += counts[2] if whole else 0
        for key, why in audit.why[audit.check == MOVED].items():
            row = reference.rows()[key]
            own = reference.rows().get(row.get("schedule_of", ""), row)
            stored_in = reference.tables()[name].set_index("inputs").shown_in.get(key)
            shown = stored_in or f"{name}.csv"
            places |= set(shown.split("; "))
            moved[key] = f"{shown}: {_described(own)}: {why}"
    if moved:
        print("", *moved.values(), sep="\n")
        print(f"\nRows that moved: {len(moved)}, in {', '.join(sorted(places))}.")
        print("Find out why. If the new figures are right, --accept makes them the reference.")
    if missing:
        print(f"Rows that no share has solved with this code: {missing}.")
    return not (moved or missing)


def _described(row: dict) -> str:
    words = [f"{row['case']} bus {row['bus']}"]
    words += [row[name] for name in ("mode", "market", "technique") if pd.notna(row.get(name))]
    words += [f"{x} {row[x]:g}" for x in ("epsilon", "penalty") if pd.notna(row.get(x))]
    flags = ("reactive", "literal", "exclusive", "refine", "certify")
    return ", ".join(words + [name for name in flags if row.get(name) is True])


def unknown(tables: Tables) -> list[Case]:
    """Cases with no reference: a new experiment, or other data for an old one."""
    return [
        x for table in tables.values() for key, x in table.items() if key not in reference.rows()
    ]


def _shown_in(name: str, row: dict) -> str:
    """The paper's tables and figures that a row is part of."""
    if name == "comparison":
        return row["variant"].split(",")[0]
    if name == "accuracy":
        found = paper.beside_models(pd.DataFrame([row]), paper.NETWORKS)
        return "".join(f"Table {each}" for each in found.paper_table.dropna())
    if name != "near":
        return ""
    study = _study()
    if (row["case"], row["bus"]) in study.sites(reactive=True):
        return "Table IV; Table V; Figure 1; Figure 2"
    return "" if row["reactive"] else "Table IV"


def accept(tables: Tables) -> None:
    """Rows that this code has solved replace the reference's, unless they ran out of its time."""
    for name, table in with_readings(tables).items():
        old, new = reference.rows(), _rows(list(table.values()))
        rows = []
        for key, case in table.items():
            late = new.get(key, {}).get("status") in ("time_limit", "timed_out")
            row = old[key] if key not in new or (late and _solved(old.get(key))) else new[key]
            labels = getattr(case, "labels", {})
            rows.append(row | {"shown_in": _shown_in(name, row | labels)})
        if name == "looser":  # those of schedules that were not solved here stay
            solved = {k for each in tables.values() for k in _rows(list(each.values()))}
            kept = reference.tables().get(name, pd.DataFrame()).to_dict("records")
            rows += [x for x in kept if x["schedule_of"] in old.keys() - solved]
            rows.sort(key=lambda row: (row["case"], row["bus"], row["inputs"]))
        frame = pd.DataFrame(rows).drop(columns=["source", "variant"], errors="ignore")
        write_atomically(reference.folder() / f"{name}.csv", to_csv(frame))


def _solved(row: dict | None) -> bool:
    return row is not None and row["status"] == "solved"
