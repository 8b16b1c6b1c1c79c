"""The three case studies, rerun as a researcher would."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import papermill
import pytest

from bilevel.studies.display import Page, Table

ROOT = Path(__file__).parents[1]
VERDICTS = r"we confirm|do not confirm|57_ieee|39_epri|hour 15|>Paper<|paper's storage"


def rerun(name, folder, **parameters):
    """What the notebook printed, without its files and pictures."""
    source, executed = ROOT / f"notebooks/{name}.ipynb", folder / "mine.ipynb"
    done = papermill.execute_notebook(source, executed, parameters, cwd=folder, progress_bar=False)
    shown = [x.get("data", {}) for cell in done.cells for x in cell.get("outputs", [])]
    text = "\n".join(x.get("text/html") or x.get("text/markdown", "") for x in shown)
    text = re.sub(r'"data:[^"]*"', "", text)
    assert not re.findall(r"(?i)\b(nan|inf)\b|no such rows", text)
    return text


def test_text_stays_text_in_a_table():
    table = Table("Table 1. <i> 5 % & more", pd.DataFrame({"Network": ["<script>", "=a_b\\c"]}))
    assert not re.search("<script>|<i>", table._repr_html_())
    assert "'=a_b" in table.files()["csv"]
    assert r"\caption{$<$i$>$ 5 \% \& more}" in table.files()["tex"]
    assert r"=a\_b\textbackslash{}c \\" in table.files()["tex"]


def test_a_page_writes_numbers_as_numbers_and_names_what_is_left_over(tmp_path, capsys):
    frame = pd.DataFrame({"Profit, $|Ours": [-1234.567], "Profit, $|Paper": [float("nan")]})
    (tmp_path / "table-ii.csv").write_text("of another run")
    page = Page(tmp_path)
    page.show(Table("Table I. Profit", frame))
    assert pd.read_csv(tmp_path / "table-i.csv").to_dict("list") == {"Profit, $": [-1234.567]}
    assert "$-$1,234.57" in (tmp_path / "table-i.tex").read_text()
    page.show = print
    page.close()
    assert "other runs: `table-ii.csv`." in capsys.readouterr().out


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
        ("accuracy", {"networks": "14_ieee", "buses": 14, **DAY}),
        ("accuracy", {"networks": ["3_lmbd"], "buses": [3], "epsilon": 0.01, "jobs": 1}),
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
        assert (
            not table.select_dtypes(exclude="number")
            .stack()
            .astype(str)
            .str.match(r"'?-?[\d,.]+$")
            .any()
        )
        assert r"\toprule" in (tmp_path / f"tables/{label}.tex").read_text(encoding="utf-8")
    for label in re.findall(r'id="(figure-[\w-]+)"', text):
        assert (tmp_path / f"tables/{label}.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
def test_a_part_of_the_papers_settings_keeps_its_figures_and_makes_one_page(tmp_path):
    text = rerun("comparison", tmp_path, networks=["3_lmbd"], techniques=["PD", "SM1"], out="out")
    assert "2,273.58" in text
    assert ">Paper<" in text
    assert "confirm" not in text
    subprocess.run([sys.executable, ROOT / "scripts/page.py", "mine.ipynb", "a.html"], cwd=tmp_path)
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert 'id="table-vi"' in page
    assert not re.findall(r'(?:href|src)="(?!data:|https:)|it/s', page)
    if shutil.which("pdflatex"):
        inputs = "".join(rf"\input{{out/{path.name}}}" for path in tmp_path.glob("out/*.tex"))
        document = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
        (tmp_path / "all.tex").write_text(document + inputs + r"\end{document}")
        subprocess.run(["pdflatex", "-halt-on-error", "all"], cwd=tmp_path, check=True, input="")
