"""The book's reference, and the script that checks a build against it."""

import importlib
import json
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import bilevel
from bilevel.studies import paper, readings, reference
from bilevel.studies.display import Table
from bilevel.studies.reference import MOVED, NOT_CHECKED, SAME, compare
from bilevel.studies.study import Study

ROOT = Path(__file__).parents[1]


def stored(name, query):
    return reference.tables()[name].query(query).iloc[0].to_dict()


def test_what_counts_as_moved():
    old = stored("near", "case == '3_lmbd'")
    assert compare(old, old) == (SAME, 0, "")
    for name in reference.FIGURES:
        assert compare(old | {name: old[name] + 0.02}, old)[0] == SAME
        assert compare(old | {name: old[name] + 0.1}, old)[0] == MOVED
        assert compare(old | {name: None}, old)[0] == MOVED
    assert compare(old | {"status": "failed"}, old)[::2] == (MOVED, "status solved → failed")
    assert compare(old | {"status": "time_limit"}, old)[0] == NOT_CHECKED


@pytest.mark.parametrize(
    "model", ["technique == 'fixed-simplex'", "market == 'dc'", "market == 'jabr'"]
)
def test_a_tie_is_held_to_what_does_not_vary(model):
    old = stored("accuracy", model)
    assert compare(old | {"actual_profit": 0.0}, old)[0] == SAME
    assert compare(old | {"computed_profit": 0.0}, old)[0] == MOVED


def test_a_bound_is_held_where_schedules_tie():
    old = stored("optima", "market == 'dc'")
    assert compare(old | {"upper_bound": old["upper_bound"] + 0.1}, old)[0] == SAME
    assert compare(old | {"upper_bound": old["upper_bound"] + 1.0}, old)[0] == MOVED


def test_every_published_row_is_in_the_reference_and_every_row_names_its_code():
    rows = pd.concat(reference.tables().values())
    counts = rows.shown_in.str.split("; ").explode().value_counts()
    for name in ("I", "II", "III"):
        assert counts[f"Table {name}"] == (paper.published("accuracy").table == name).sum()
    for name in ("VI", "VII", "VIII"):
        assert counts[f"Table {name}"] == (paper.forms().table == name).sum()
    assert (counts["Table IV"], counts["Figure 1"]) == (424, 384)
    assert (rows.commit != "").all()
    assert pd.to_datetime(rows.date).notna().all()


def test_a_row_that_moved_is_shown_fresh_with_a_mark_and_a_warning(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    swept = bilevel.sweep("3_lmbd", buses=[1, 2], search="near", out=reference.CASES, jobs=1)
    assert list(reference.checked(swept).check) == [SAME, SAME]
    monkeypatch.setitem(reference.rows()[swept.inputs[1]], "actual_profit", 1.0)
    with pytest.warns(bilevel.ResultWarning, match="1 of 2 cases differ.*bus 2"):
        rows = reference.checked(swept)
    table = Table("T", pd.DataFrame({"Bus": rows.bus, "Profit, $": rows.actual_profit}), rows)
    assert repr(table).splitlines()[3].split() == ["†", "2", "1,359.88"]
    assert "† Not as in our stored run." in table._repr_html_()


@pytest.mark.parametrize("name", sorted(set(reference.tables()) - {"looser"}))
def test_a_moved_row_of_any_table_is_named(name, monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    experiments = importlib.import_module("experiments")
    row = reference.tables()[name].iloc[0]

    def audit(inputs):
        moved = {"source": "live", "check": MOVED, "difference": 1.0, "why": "a fee"}
        return pd.DataFrame(moved, inputs.index)

    monkeypatch.setattr(reference, "audit", audit)
    assert not experiments.report({name: {row.inputs: None}}, whole=False)
    assert re.search(rf"{row.case} bus {row.bus}\b.*: a fee", capsys.readouterr().out)


@pytest.mark.slow
def test_the_counts_are_true_at_any_budget(tmp_path, monkeypatch):
    """The rows that were solved are counted, and a cause is the same whether they were or not."""
    of_the_build = runpy.run_path(str(ROOT / "book/findings/scorecard.py"))["of_the_build"]
    stored = reference.tables()["near"].set_index("inputs", drop=False).assign(file="near")
    own = stored.query("case == '24_ieee_rts' and bus in [3, 24] and reactive").seconds_total
    monkeypatch.chdir(tmp_path)
    counts, profits = [], []
    for budget in (0, own.max() + 1):
        monkeypatch.setenv("BILEVEL_BUDGET", str(budget))
        study = Study(networks=["24_ieee_rts"], search="near", jobs=1)
        rows = study.solved([study.task("24_ieee_rts", bus, reactive=True) for bus in (3, 24)])
        counts.append(of_the_build(stored, reference.audit(stored.inputs))["solved_rows"])
        days = {x.name: (x, study.horizon(x)) for x in study.networks}
        profits.append(readings.cleared_again(rows, days, readings.FITTED[0][2], 1).actual_profit)
    assert counts == ["0", "2"]
    assert list(profits[0]) == pytest.approx(list(profits[1]), abs=0.1)


@pytest.fixture
def book(tmp_path):
    """Runs `scripts/book.py` on a small table, in a copy of the project."""
    for folder in ("bilevel", "scripts", "book/results"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    program = "import book, sys; book.enter = lambda: None; sys.exit(book.main())"
    paths = [str(tmp_path), str(tmp_path / "scripts")]

    def run(*flags):
        command = [sys.executable, "-c", f"import sys; sys.path[:0] = {paths}; {program}", *flags]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        return done.returncode, done.stdout + done.stderr

    return run


@pytest.mark.slow
@pytest.mark.monthly
def test_an_edit_is_felt_and_named(book, tmp_path):
    source = tmp_path / "bilevel/leaders/storage.py"
    code = source.read_text(encoding="utf-8")
    assert "return m.p[t] ==" in code
    source.write_text(code.replace("return m.p[t] ==", "return 0.99 * m.p[t] =="), "utf-8")
    status, printed = book("--check", "--only", "accuracy", "--budget", "0.1")
    assert status == 1
    assert "Table I: 3_lmbd bus 1" in printed


@pytest.mark.slow
@pytest.mark.monthly
def test_shares_are_apart_and_the_join_needs_them_all(book, tmp_path):
    flags = "--full", "--only", "best"
    assert book(*flags, "--shard", "1/2")[0] == 0
    first = {path: path.read_bytes() for path in tmp_path.glob("build/bilevel-cases/cases/*.json")}
    status, printed = book(*flags, "--join")
    assert status == 1
    assert f"no share has solved with this code: {3 - len(first)}" in printed
    assert book(*flags, "--shard", "2/2")[0] == book(*flags, "--join")[0] == 0
    assert first
    assert all(path.read_bytes() == then for path, then in first.items())
    assert len({json.loads(x)["fingerprint"] for x in first.values()}) == 1
