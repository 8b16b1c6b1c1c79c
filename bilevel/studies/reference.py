"""The stored results: a reference that solves are checked against, and a stand-in for slow ones."""

import os
import time
import warnings
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bilevel.errors import InputError, ResultWarning, flag
from bilevel.sweeps.provenance import PACKAGE, fingerprint
from bilevel.sweeps.store import RECORD_FORMAT, Store, origin_of

CASES = Path("bilevel-cases")  # a sweep's folder, where the notebook runs
TIMED, CLEARED = CASES / "timed", CASES / "cleared"  # for cases that are not a sweep's
BUDGET = 35.0  # seconds
PAPERS = ["accuracy", "near", "again", "comparison"]  # the case studies' own rows
FIGURES = ["computed_profit", "actual_profit", "computed_expenses", "actual_expenses"]
SHARE, CENT = 2e-5, 0.01
MOVED, SAME, NOT_CHECKED = "moved", "same", "not checked"
BUILDING = "BILEVEL_STARTED" in os.environ
_STARTED = float(os.environ.get("BILEVEL_STARTED", time.time()))
_CHECK = ["check", "difference", "why"]
_TEXT = [
    "key",
    "inputs",
    "schedule_of",
    "case",
    "commit",
    "fingerprint",
    "message",
    "warnings",
    "shown_in",
]


def folder() -> Path:
    """The reference's folder: a clone's, or else the one installed with the package."""
    roots = (Path.cwd(), *Path.cwd().parents[:2], PACKAGE.parent)
    return next(filter(Path.is_dir, [x / "book/results" for x in roots]), PACKAGE / "stored")


def table(name: str) -> pd.DataFrame:
    """One file. `shown_in` names the paper's tables and figures that a row is part of."""
    path = folder() / f"{name}.csv"
    found = pd.read_csv(path, dtype=dict.fromkeys(_TEXT, str)).fillna(dict.fromkeys(_TEXT, ""))
    if found.format_version.max() > RECORD_FORMAT:
        raise InputError(f"{path}: written by a newer bilevel; upgrade it")
    return found.assign(source="stored")


@cache
def tables() -> dict[str, pd.DataFrame]:
    names = {path.stem for path in folder().glob("*.csv")} - set(PAPERS)
    return {name: table(name) for name in [*PAPERS, *sorted(names)]}


@cache
def rows() -> dict[str, dict[str, Any]]:
    """Every row, by the digest of its inputs."""
    return {row["inputs"]: row for each in tables().values() for row in each.to_dict("records")}


def budget() -> float:
    return float(os.environ.get("BILEVEL_BUDGET", BUDGET))


def too_slow(full: bool = False) -> pd.DataFrame:
    """The rows that are read and not solved, for a sweep's `known`. With `full` there are none.

    They are the paper's rows that took longer than the budget, and those of our own further tables.
    """
    swept = pd.concat(each for each in tables().values() if "technique" in each)
    own = pd.concat(tables()[name] for name in PAPERS)
    quick = swept.inputs.isin(own.inputs[own.seconds_total < budget()])
    return swept[~(quick | flag("full", full))].drop(columns="shown_in")


def audit(inputs: pd.Series) -> pd.DataFrame:
    """By digest of inputs: the `source`, and if this code has solved them, that solve's `check`."""
    stores, code = [Store(each) for each in (CASES, TIMED, CLEARED)], fingerprint()
    found: list[dict[str, Any]] = []
    for own in inputs:
        found.append({"source": "stored"})
        for store in stores:
            if record := store.latest(own, code, lambda x: x["result"]):
                source = (
                    "live" if store.path(record["key"]).stat().st_mtime > _STARTED else "cached"
                )
                checks = compare(record["result"], rows()[own]) if own in rows() else ()
                found[-1] = {"source": source} | origin_of(record) | dict(zip(_CHECK, checks))
    columns = ["source", *_CHECK, "commit", "date", "software", "hardware", "fingerprint"]
    return pd.DataFrame(found, inputs.index, columns).astype({"difference": float, "why": object})


def checked(swept: pd.DataFrame) -> pd.DataFrame:
    """A sweep's rows with their source and their check. It warns if one has moved."""
    swept = swept.assign(**audit(swept.inputs)[["source", *_CHECK]])
    if len(moved := swept[swept.check == MOVED]):
        first = moved.iloc[0]
        message = f"{len(moved)} of {len(swept)} cases differ from the book's reference, such as "
        warnings.warn(f"{message}{first.case} bus {first.bus}: {first.why}", ResultWarning, 2)
    return swept


def compare(new: dict[str, Any], old: dict[str, Any]) -> tuple[str, float, str]:
    """The verdict, the largest difference in dollars among the figures held, and the reason."""
    if {new["status"], old["status"]} & {"time_limit", "timed_out"}:
        return NOT_CHECKED, np.nan, "it ran out of time"
    if new["status"] != old["status"] and not erratic(old):
        return MOVED, np.nan, f"status {old['status']} → {new['status']}"
    names = [name for name in held(old) if name in old]
    then, now = (np.array([x.get(name) for name in names], dtype=float) for x in (old, new))
    size = np.nan_to_num(np.abs([old.get(name, 0.0) for name in FIGURES[:2]])).max()
    # The search for a bound stops anywhere within the gap that it was asked for.
    shares = [old["gap_percent"] / 100 if name == "upper_bound" else SHARE for name in names]
    same = np.isclose(now, then, 0, np.array(shares) * size + CENT, equal_nan=True)
    changes = [
        f"{names[k].replace('_', ' ')} {then[k]:,.2f} → {now[k]:,.2f}".replace("nan", "none")
        for k in np.flatnonzero(~same)
    ]
    return MOVED if changes else SAME, pd.Series(np.abs(now - then)).max(), ", ".join(changes)


def erratic(row: dict[str, Any]) -> bool:
    """Whether its solver gets no interior, or square roots with a kink, and may end anywhere."""
    return bool(row.get("literal")) or row.get("technique") in ("SD", "CS", "CS-A")


def held(row: dict[str, Any]) -> list[str]:
    """The figures that another processor, or another build of the solvers, must give again."""
    if own := rows().get(row.get("schedule_of", "")):  # another clearing of that row's schedule
        return FIGURES if own["status"] == "solved" and "actual_profit" in held(own) else []
    if erratic(row):
        return ["idle_expenses"]
    if row.get("technique") == "centralized":
        return ["idle_expenses", "computed_expenses", "actual_expenses"]
    if str(row.get("technique")).startswith("fixed") or row.get("market") in ("dc", "jabr"):
        # Where prices are flat, rounding picks among schedules that are equally good.
        return ["idle_expenses", "computed_profit", "computed_expenses", "upper_bound"]
    return ["idle_expenses", *FIGURES, "upper_bound"]
