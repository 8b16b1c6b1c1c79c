"""A study's parameters, and the verdicts on its figures."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from bilevel import InputError, sweep
from bilevel.studies import cells, paper, replicas, tables
from bilevel.studies.study import Study, read_parameters

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("shared_solves")]


@pytest.mark.parametrize(
    "change",
    [{"epsilon": 0.5}, {"storage": {"energy": 50}}, {"profile": [0.6, 1]}, {"technique": "PD"}],
)
def test_changed_parameters_are_never_answered_from_the_store(change):
    def row(**parameters):
        study = Study(networks=["3_lmbd"], buses=[3], jobs=1, **parameters)
        return study.solved(study.everywhere()).iloc[0]

    stored, changed = row(), row(**change)
    assert stored.source == "stored" != changed.source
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


def test_a_figure_is_met_only_where_agreement_proves_something():
    def verdict(ours, theirs, allowed):
        return cells.verdicts(*np.array([[ours], [theirs], [allowed]]))[0]

    assert verdict(100.9, 100, 1) == verdict(np.nan, np.nan, 0) == cells.MET
    assert verdict(90, 100, 1) == verdict(np.nan, 100, 1) == verdict(2, 0.5, 1) == cells.DIFFERS
    assert verdict(0.2, 0.5, 1) == verdict(100, 100, np.nan) == cells.NO_TEST


@pytest.fixture
def compared():
    study = Study(networks=paper.NETWORKS, search="near")
    rows = study.solved(replicas.technique_tasks())
    assert set(rows.source) == {"stored"}
    return paper.beside_techniques(rows, paper.NETWORKS)


def test_an_unfinished_row_had_twice_the_papers_time_or_its_whole_limit(compared):
    rows = tables.like_the_papers(compared)
    unfinished = rows[rows.status == "time_limit"]
    assert (unfinished.time_limit >= (2 * unfinished.paper_seconds).clip(upper=1800)).all()
    assert list(rows[rows.technique.str.match("BE-|UE-")].time_limit) == [1800] * 4


def test_each_published_figure_of_the_techniques_is_scored_once_and_no_time_out_is_met(compared):
    scored = 0
    for name, rows in tables.like_the_papers(compared).groupby("paper_table"):
        for table in replicas.techniques(name, rows):
            scored += len(table.cells)
            met = table.cells.line[table.cells.verdict == cells.MET]
            assert "time_limit" not in set(rows.status.iloc[met])
    figures = paper.published("techniques").filter(regex="profit|duality_gap")
    rows = tables.like_the_papers(compared)
    no_solution = (rows.paper_status == "infeasible") & (rows.status != "time_limit")
    assert scored == figures.count().sum() + no_solution.sum()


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


def given(**values):
    lines = "".join(f"{name} = {value!r}\n" for name, value in values.items())
    colab = "import sys\nif False:\n    address = source = 1"
    names = {"In": [colab, "buses = [3]\nstorage = {}\ncase = 'a'", f"# Parameters\n{lines}"]}
    read_parameters(names := names | values)
    return {name: names[name] for name in values}


def test_parameters_are_read_as_people_type_them():
    assert given(storage='{"energy": 50}', buses=2) == {"storage": {"energy": 50}, "buses": [2]}
    assert given(buses="[1, 2]", case="5_pjm") == {"buses": [1, 2], "case": "5_pjm"}
    for bad in ("energy=50", "{energy: 50"):
        with pytest.raises(InputError, match="give it with -y"):
            given(storage=bad)
    with pytest.raises(InputError, match="address") as refusal:
        given(address=1)
    assert "source" not in str(refusal.value)


@pytest.mark.monthly
def test_papermill_takes_yamls_exponent(tmp_path):
    command = [sys.executable, "-m", "papermill", NOTEBOOKS / "first_solve.ipynb", "out.ipynb"]
    command += ["-y", "{technique: SM1, epsilon: 1e-4, profile: [0.6, 1]}"]
    subprocess.run(command, cwd=tmp_path, capture_output=True, check=True)
    assert "epsilon 0.0001" in (tmp_path / "out.ipynb").read_text(encoding="utf-8")


def test_only_the_papers_cases_get_the_looser_clearing():
    study = Study(networks=["5_pjm"], storage={"energy": 90}, jobs=1)
    rows = study.checked(sweep("5_pjm", market="dc", **study.settings | {"buses": [4]}))
    assert rows.actual_profit[0] < 0.99 * rows.computed_profit[0]
    assert rows.tolerant_profit[0] == rows.actual_profit[0]
