"""The stored results, and the notebooks' parameters."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import papermill
import pytest

from bilevel import InputError
from bilevel.studies import cells, paper, scorecard
from bilevel.studies.display import Table, rows_of
from bilevel.studies.study import Study, read_parameters, read_stored, task_of
from bilevel.sweeps.task import solve_task
from bilevel.techniques import TECHNIQUES

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"


def sample(name, count):
    table = read_stored(name).query("status == 'solved' and seconds_total < 5")
    rows = table.sample(count, random_state=0).to_dict("records")
    return [
        pytest.param(row, id=f"{name}-{row['case']}-{row['bus']}-{row['technique']}")
        for row in rows
    ]


@pytest.mark.parametrize(
    "row",
    sample("sweep", 5)
    + sample("near", 5)
    + sample("refined", 3)
    + sample("exact", 3)
    + sample("certified", 4)
    + sample("comparison", 8),
)
def test_stored_rows_have_not_drifted(row):
    task = task_of(row)
    assert task.key == row["key"]
    fresh = task.row(solve_task(task))
    assert fresh["status"] == "solved"
    for name in ("computed_profit", "actual_profit", "computed_expenses", "actual_expenses"):
        assert np.float64(fresh[name]) == pytest.approx(row[name], rel=1e-4, nan_ok=True)
    if row["certify"]:
        assert fresh["upper_bound"] == pytest.approx(row["upper_bound"], rel=1e-3)


def test_the_stored_run_is_complete():
    study = Study(networks=paper.NETWORKS, epsilon=1e-3)
    for name, tasks in (
        ("sweep", study.everywhere()),
        ("exact", study.everywhere(market="ac")),
        ("near", study.everywhere(search="near")),
        ("refined", study.everywhere(refine=True)),
        ("certified", [study.task(*site, certify=True) for site in study.sites()]),
    ):
        assert set(read_stored(name).key) == {task.key for task in tasks}
    assert set(study.engines().source) == {"stored"}


@pytest.mark.parametrize(
    "change",
    [{"epsilon": 0.5}, {"storage": {"energy": 50}}, {"profile": [0.6, 1]}, {"technique": "PD"}],
)
def test_changed_parameters_are_never_answered_from_the_store(change):
    def row(**parameters):
        study = Study(networks=["3_lmbd"], buses=[3], jobs=1, **parameters)
        return study.stored("sweep", study.everywhere()).iloc[0]

    stored, changed = row(), row(**change)
    assert (stored.source, changed.source) == ("stored", "live")
    assert changed.computed_profit != pytest.approx(stored.computed_profit, rel=1e-3)


@pytest.mark.parametrize(
    "bad",
    [
        {"networks": []},
        {"buses": [9]},
        {"storage": {"enrgy": 1}},
        {"epsilon": -1},
        {"jobs": 0},
        {"full": "yes"},
    ],
)
def test_invalid_parameters(bad):
    with pytest.raises(InputError):
        Study(**{"networks": ["3_lmbd"]} | bad)


def run_notebook(name, folder, **parameters):
    source, executed = NOTEBOOKS / f"{name}.ipynb", folder / "out.ipynb"
    return str(
        papermill.execute_notebook(source, executed, parameters, cwd=folder, progress_bar=False)
    )


def test_a_misspelt_parameter_stops_the_notebook(tmp_path):
    with pytest.raises(papermill.PapermillExecutionError, match="the nearest are epsilon"):
        run_notebook("accuracy", tmp_path, epsilom=0.1)


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("accuracy", {}),
        ("reactive", {}),
        ("comparison", {"techniques": ["PD", "SM2"], "time_limit": 5}),
    ],
)
def test_studies_run_with_other_parameters(tmp_path, name, parameters):
    other = {"networks": ["14_ieee"], "buses": [14], "profile": [0.6, 1.0], "jobs": 1}
    text = run_notebook(name, tmp_path, **other, **parameters)
    assert "Solved when this page was built" in text
    assert "Read from the stored" not in text


def test_text_stays_text_in_a_table():
    page = Table("<i>", pd.DataFrame({"Network": ["<script>"]}), rows_of(1))._repr_html_()
    assert "<script>" not in page
    assert "<i>" not in page


def test_a_cell_gets_the_verdict_that_its_experiments_support():
    def verdict(ours, *tried):
        values = dict(zip(["cliff", "tie"], tried))
        cell = cells.judge("", "", ours, 100.0, 1.0, lambda meets: cells.if_met(meets, values))
        return cell.verdict, cell.cause

    assert verdict(100.9, 100) == (cells.MET, "")
    assert verdict(90, 95, 99.5) == (cells.SHOWN, "tie")
    assert verdict(90, 95) == verdict(float("nan")) == (cells.UNKNOWN, "")
    assert cells.judge("", "", 0.2, 0.5, 1.0, lambda _: iter(())).verdict == cells.NO_TEST
    assert cells.judge("", "", 2.0, 0.5, 1.0, lambda _: iter(())).verdict == cells.UNKNOWN


def test_the_scorecard_is_that_of_the_front_page_and_no_time_out_counts_as_met(shared_solves):
    card = scorecard.Scorecard(jobs=1)
    assert list(read_stored("verdicts").verdict) == list(card.cells.verdict)
    met = card.cells[card.cells.verdict == cells.MET]
    assert not met.cell.str.contains("BE-|UE-").any()
    assert (met.paper.abs() > met.allowed).all()
    assert (card.cells.cause == "more pairs").sum() >= 3
    # A schedule that earns more explains these two, so they are no tie.
    causes = card.cells.set_index(["item", "cell"]).cause.sort_index()
    for reading in ("computed", "actual"):
        assert causes["Table I", f"3_lmbd bus 1, P, CPSOTA, {reading} expenses"] == "other optimum"
    # Our greatest gain is on 5_pjm, and the paper's is not, so the two must not meet by chance.
    assert card.claimed.set_index("item").verdict["top_gain_high"] != cells.MET


def test_an_unfinished_row_had_twice_the_papers_time_or_its_whole_limit():
    rows = scorecard._compared()
    unfinished = rows[rows.status == "time_limit"]
    assert set(rows.source) == {"stored"}
    assert (unfinished.time_limit >= (2 * unfinished.paper_seconds).clip(upper=1800)).all()
    assert list(rows[rows.technique.str.match("BE-|UE-")].time_limit) == [1800] * 4


def test_each_published_row_of_the_techniques_is_scored_once():
    study = Study(networks=["3_lmbd", "24_ieee_rts"], buses=[3], time_limit=120, search="near")
    rows, published = study.comparison(list(TECHNIQUES)), paper.published("techniques")
    assert set(rows.source) == {"stored"}
    scored = [(cell.item, cell.cell) for cell in cells.techniques(rows, study)]
    figures = published[["computed_profit", "actual_profit", "duality_gap_percent"]]
    assert len(set(scored)) == len(scored) == figures.count(axis=1).clip(lower=1).sum()
    assert all("CS, literal" in cell for _, cell in scored if ", CS," in cell)


DEFAULTS, CHECK = "epsilon = 1\nstorage = {}", "read_parameters(globals())"
INJECTED = '# Parameters\nepsilon = "1e-4"\nstorage = {"energy": "1E2"}\n'


@pytest.mark.parametrize(
    "again", [[], [INJECTED, CHECK], ["oops(", DEFAULTS, "1", INJECTED, CHECK]]
)
def test_cells_may_run_again_and_yamls_numbers_are_numbers(again):
    names = {"In": ["", DEFAULTS, INJECTED, CHECK, *again]}
    exec(INJECTED, names)
    read_parameters(names)
    assert (names["epsilon"], names["storage"]) == (1e-4, {"energy": 100})


def test_papermill_takes_yamls_exponent_and_prints_no_warning(tmp_path):
    command = [sys.executable, "-m", "papermill", NOTEBOOKS / "first_solve.ipynb", "out.ipynb"]
    command += ["--engine", "encrypted", "-y", "{epsilon: 1e-4, profile: [0.6, 1]}"]
    printed = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "TCP" not in printed.stderr
    assert "ε = 0.0001" in (tmp_path / "out.ipynb").read_text(encoding="utf-8")
