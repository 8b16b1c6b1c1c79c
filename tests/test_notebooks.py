import json
import re
import subprocess
import sys
from pathlib import Path
from types import ModuleType

import pytest

pytestmark = pytest.mark.slow
NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


def cells_of(path):
    return json.loads(path.read_text(encoding="utf-8"))["cells"]


CHAPTERS = [path for path in NOTEBOOKS if re.match(r"# \d", cells_of(path)[1]["source"][0])]


def visible_code(path):
    return "\n".join(
        "".join(cell["source"])
        for cell in cells_of(path)
        if cell["cell_type"] == "code"
        and not any(re.match("hide|remove", tag) for tag in cell["metadata"].get("tags", []))
    )


def test_notebooks_are_stored_without_outputs():
    assert len(CHAPTERS) >= 25
    for path in NOTEBOOKS:
        assert not any(cell.get("outputs") for cell in cells_of(path)), path.name


def test_citations_are_plain_links_to_works_in_the_bibliography():
    bibliography = (NOTEBOOKS[0].parents[1] / "book/references.bib").read_text(encoding="utf-8")
    works = re.findall(r"author = \{+([\w-]+).*?year = \{(\d+)", bibliography, flags=re.S)
    text = "".join("".join(cell["source"]) for path in NOTEBOOKS for cell in cells_of(path))
    cited = re.findall(r"\[([\w-]+)[^]]*(\d{4})\)?\]\(\.\./references\.md\)", text)
    assert len(cited) > 10 and set(cited) <= set(works)
    assert "{cite" not in text  # Jupyter would show it as it is


def test_every_chapter_ends_with_exercises_and_their_solutions():
    for path in CHAPTERS:
        cells = cells_of(path)
        asked = [k for k, cell in enumerate(cells) if "**Exercise" in "".join(cell["source"])]
        assert asked[-1] == len(cells) - 2, path.name
        assert all("hide-cell" in cells[k + 1]["metadata"]["tags"] for k in asked), path.name


# A reader's own parameters, so that the long chapters take seconds.
SMALLER = {
    "siting": {"buses = None": "buses = [3]", '"spring": 0.85, "summer": 0.95, ': ""},
    "scenarios": {"spreads = [5, 10, 20, 30]": "spreads = [5]"},
    "rivals": {"counts = [1, 2, 4]": "counts = [1]", "enough=0.01": "enough=100"},
    "own_market": {'["3_lmbd", "5_pjm", "14_ieee"]': '["3_lmbd"]'},
    "beyond": {"power=500, energy=2000": "power=50, energy=200"},
}


@pytest.mark.filterwarnings("ignore::bilevel.ResultWarning")
@pytest.mark.parametrize("path", CHAPTERS, ids=lambda path: path.stem)
def test_the_visible_cells_run_by_themselves(path, shared_solves, monkeypatch):
    monkeypatch.setitem(sys.modules, "pasted", pasted := ModuleType("pasted"))
    code = visible_code(path)
    for large, small in SMALLER.get(path.stem, {}).items():
        assert large in code
        code = code.replace(large, small)
    exec(code, vars(pasted))
    assert any(not name.startswith("__") for name in vars(pasted))


def test_the_first_cell_installs_the_library_on_colab_alone(monkeypatch):
    (first,) = {"".join(cells_of(path)[0]["source"]) for path in NOTEBOOKS}
    commands = []
    monkeypatch.setattr(subprocess, "run", lambda command, check: commands.append(command))
    exec(first, {})
    assert not commands
    with pytest.raises(ValueError, match="has no parameters"):
        exec(first, {"_i": "# Parameters\nbus = 2"})
    monkeypatch.setitem(sys.modules, "google.colab", object())
    page = "https://colab.research.google.com/github/owner/book/blob/main/notebooks/fleet.ipynb#x"
    exec(first, {"input": lambda _: page})
    assert commands[0][-1] == "git+https://github.com/owner/book@main"
    with pytest.raises(ValueError, match="Colab button"):
        exec(first, {"input": lambda _: "bilevel"})


def test_the_rivals_loop_says_when_it_has_not_settled(capsys):
    code, names = visible_code(NOTEBOOKS[0].with_name("rivals.ipynb")), {}
    exec(code[: code.index("fleet =")], names)
    fleet = [names["bilevel"].Storage(bus) for bus in (1, 3)]
    _, gains = names["compete"]("3_lmbd", fleet, rounds=1)
    assert gains.min() > 100
    assert "has not settled" in capsys.readouterr().out


@pytest.mark.parametrize("left_out", ["remove", "remove|hide-input"])
def test_shown_code_needs_only_what_is_shown_above_it(tmp_path, left_out):
    """With the folded cells, and again as a reader who pastes just the open ones and a solution."""
    for path in NOTEBOOKS:
        shown = [
            "".join(cell["source"])
            for cell in cells_of(path)
            if cell["cell_type"] == "code"
            and not any(re.match(left_out, tag) for tag in cell["metadata"].get("tags", []))
        ]
        (tmp_path / f"{path.stem}.py").write_text("\n".join(shown), encoding="utf-8")
    command = [sys.executable, "-m", "ruff", "check", "--isolated", "--select", "F821", tmp_path]
    found = subprocess.run([*command, "--output-format", "concise"], capture_output=True, text=True)
    assert found.returncode == 0, found.stdout
