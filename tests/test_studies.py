"""A study's parameters, and the scorecard."""

import subprocess
import sys
from pathlib import Path

import pytest

from bilevel import InputError
from bilevel.studies import cells, paper, reference, scorecard
from bilevel.studies.study import Study, read_parameters
from bilevel.techniques import TECHNIQUES

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("shared_solves")]


@pytest.mark.parametrize(
    "change",
    [{"epsilon": 0.5}, {"storage": {"energy": 50}}, {"profile": [0.6, 1]}, {"technique": "PD"}],
)
def test_changed_parameters_are_never_answered_from_the_store(change):
    def row(**parameters):
        study = Study(networks=["3_lmbd"], buses=[3], jobs=1, **parameters)
        return study.stored("sweep", study.everywhere()).iloc[0]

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


def test_the_scorecard_is_that_of_the_front_page_and_no_time_out_counts_as_met(monkeypatch):
    read = Study.stored

    def from_the_reference(study, name, tasks):
        assert {task.key for task in tasks} <= set(reference.rows()), name
        return read(study, name, tasks)

    monkeypatch.setattr(Study, "stored", from_the_reference)
    card = scorecard.Scorecard(jobs=1)
    stored = reference.table("verdicts").query("item != @scorecard.TEXT")  # some claims are times
    assert list(stored.verdict) == list(card.cells.verdict)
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
    assert (unfinished.time_limit >= (2 * unfinished.paper_seconds).clip(upper=1800)).all()
    assert list(rows[rows.technique.str.match("BE-|UE-")].time_limit) == [1800] * 4


def test_each_published_row_of_the_techniques_is_scored_once():
    study = Study(networks=["3_lmbd", "24_ieee_rts"], buses=[3], time_limit=120, search="near")
    rows, published = study.comparison(list(TECHNIQUES)), paper.published("techniques")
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


def test_papermill_takes_yamls_exponent_and_prints_no_warning(tmp_path):
    command = [sys.executable, "-m", "papermill", NOTEBOOKS / "first_solve.ipynb", "out.ipynb"]
    command += ["--engine", "encrypted", "-y", "{epsilon: 1e-4, profile: [0.6, 1]}"]
    printed = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "TCP" not in printed.stderr
    assert "ε = 0.0001" in (tmp_path / "out.ipynb").read_text(encoding="utf-8")
