"""The three case studies, rerun as a researcher would."""

import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import papermill
import pytest

import bilevel
from bilevel.studies.display import Page, Table

ROOT = Path(__file__).parents[1]
VERDICTS = r"we confirm|untested|57_ieee|39_epri|hour 15|>Paper<|paper's storage"


def rerun(name, folder, **parameters):
    """What the notebook printed, without its files and pictures."""
    source, executed = ROOT / f"notebooks/{name}.ipynb", folder / "mine.ipynb"
    done = papermill.execute_notebook(source, executed, parameters, cwd=folder, progress_bar=False)
    shown = [x.get("data", {}) for cell in done.cells for x in cell.get("outputs", [])]
    text = "\n".join(x.get("text/html") or x.get("text/markdown", "") for x in shown)
    text = re.sub(r'"data:[^"]*"', "", text)
    assert not re.findall(r"(?i)\b(nan|inf)\b", text)
    logged = "".join(x.get("text", "") for cell in done.cells for x in cell.get("outputs", []))
    assert not re.findall(r"\w*(?<!Result)Warning: .*", logged)
    return text


def test_text_stays_text_in_a_table():
    table = Table("Table 1. <i> 5 % & more", pd.DataFrame({"Network": ["<script>", "=a_b\\c"]}))
    assert not re.search("<script>|<i>", table._repr_html_())
    assert "'=a_b" in table.files()["csv"]
    assert r"\ensuremath{<}i\ensuremath{>} 5 \% \& more" in table.files()["tex"]
    assert r"{=a\_b{\textbackslash}c} \\" in table.files()["tex"]


def test_a_page_writes_numbers_as_numbers_and_names_what_is_left_over(tmp_path, capsys):
    frame = pd.DataFrame({"Profit, $|Ours": [-1234.567], "Profit, $|Paper": [float("nan")]})
    (tmp_path / "table-ii.csv").write_text("of another run")
    page = Page(tmp_path)
    page.show(Table("Table I. Profit", frame))
    assert pd.read_csv(tmp_path / "table-i.csv").to_dict("list") == {"Profit, $": [-1234.567]}
    assert r"\ensuremath{-}1,234.57" in (tmp_path / "table-i.tex").read_text()
    page.close()
    assert "other runs: table-ii.csv" in capsys.readouterr().out


@pytest.mark.slow
def test_a_misspelt_parameter_stops_the_notebook(tmp_path):
    with pytest.raises(papermill.PapermillExecutionError, match="the nearest are epsilon"):
        rerun("accuracy", tmp_path, epsilom=0.1)


DAY = {"profile": [0.6, 1.0], "jobs": 1}
OWN = {"techniques": ["PD", {"technique": "SM2", "epsilon": 0.05, "reactive": True}]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("accuracy", {"networks": "3_lmbd", "buses": 3, "epsilon": 0.01, "jobs": 1}),
        ("reactive", {"networks": ["3_lmbd"], "buses": [1], "jobs": 1}),
        ("reactive", {"networks": ["5_pjm"], "buses": [1], "storage": '{"energy": 40}', **DAY}),
        ("comparison", {"networks": ["3_lmbd"], "storage": {"energy": 40}, "jobs": 1, **OWN}),
    ],
)
def test_another_setting_gets_no_verdict_and_no_published_figure(tmp_path, name, parameters):
    text = rerun(name, tmp_path, **parameters, out="tables")
    assert not re.findall(VERDICTS, text)
    for label in re.findall(r'id="(table-[\w-]+)"', text):
        table = pd.read_csv(tmp_path / f"tables/{label}.csv")
        if table.empty:
            continue
        assert (
            not table.select_dtypes(exclude="number")
            .stack()
            .astype(str)
            .str.match(r"'?-?[\d,.]+$")
            .any()
        )
        assert r"\label{" + label + "}" in (tmp_path / f"tables/{label}.tex").read_text(
            encoding="utf-8"
        )
    for label in re.findall(r'id="(figure-[\w-]+)"', text):
        assert (tmp_path / f"tables/{label}.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
def test_a_part_of_the_papers_settings_keeps_its_figures_and_makes_one_page(tmp_path):
    text = rerun("comparison", tmp_path, networks=["3_lmbd"], techniques=["PD"], out="out")
    assert "2,273.58" in text
    assert ">Paper<" in text
    assert "confirm" not in text
    subprocess.run([sys.executable, ROOT / "scripts/page.py", "mine.ipynb", "a.html"], cwd=tmp_path)
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert 'id="table-vi"' in page
    assert not re.findall(r'(?:href|src)="(?!data:|https:)|it/s', page)


def written(folder, name):
    return pd.read_csv(folder / f"tables/{name}.csv")


@pytest.mark.slow
def test_a_case_that_is_not_solved_is_named_and_is_in_no_statistic(tmp_path):
    own = {"networks": ["14_ieee", "30_as"], "buses": [2], "profile": [0.8, 1.2], "jobs": 1}
    rerun("accuracy", tmp_path, out="tables", **own)
    table = written(tmp_path, "table-iv")
    lost = table["Cases: Solved"] == 0
    assert 0 < lost.sum() < len(table)
    assert list(table["Max, %"].isna()) == list(lost)
    listed = written(tmp_path, "table-9-4").query("Status != 'solved'")
    assert set(listed.Network) == set(table.Network[lost])
    assert listed.Remarks.notna().all()


@pytest.mark.slow
def test_a_technique_in_several_markets_has_a_row_for_each(tmp_path):
    rows = [{"technique": "SM1", "market": each} for each in ("cpsota", "jabr", "dc")]
    rerun("comparison", tmp_path, networks=["3_lmbd"], techniques=rows, out="tables", jobs=1)
    errors = written(tmp_path, "table-11-1").set_index("Family")["Error, %"]
    assert len(errors) == 3
    assert errors["Smoothing, reduced"] == pytest.approx(0.047, abs=0.002)  # as in Table VI


@pytest.mark.slow
def test_a_study_takes_the_days_wind(tmp_path):
    windy = bilevel.load_network("5_pjm").with_generator("wind", bus=1, power=300)
    windy.save(tmp_path / "windy.m")
    day = {"profile": [0.6, 1.0], "availability": {"wind": [250, 20]}}
    rerun("reactive", tmp_path, networks=["windy.m"], buses=[2], out="tables", jobs=1, **day)
    active, both = (
        bilevel.solve(windy, bilevel.Storage(2), search="near", reactive=choice, **day)
        for choice in (False, True)
    )
    (gain,), (exact,) = written(tmp_path, "figure-1")[["Gain, $", "gain_exact"]].T.to_numpy()
    assert exact >= gain - 0.01
    assert gain == pytest.approx(both.actual_profit - active.actual_profit, abs=0.01)
