import ast
import json
import re
import subprocess
import sys
from itertools import compress
from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


def cells_of(path):
    return json.loads(path.read_text(encoding="utf-8"))["cells"]


CHAPTERS = [path for path in NOTEBOOKS if re.match(r"# \d", cells_of(path)[1]["source"][0])]


def visible_code(path):
    """A notebook's open cells and its parameters."""
    code = [cell for cell in cells_of(path) if cell["cell_type"] == "code"]
    tags = [" ".join(cell["metadata"].get("tags", [])) for cell in code]
    shown = ["parameters" in own or not re.search("hide|remove", own) for own in tags]
    return "\n".join("".join(cell["source"]) for cell in compress(code, shown))


def test_notebooks_are_stored_without_outputs():
    assert len(CHAPTERS) >= 23
    for path in NOTEBOOKS:
        assert not any(cell.get("outputs") for cell in cells_of(path)), path.name


def test_notebooks_use_no_role_that_jupyter_would_show_as_it_is():
    text = "".join("".join(cell["source"]) for path in NOTEBOOKS for cell in cells_of(path))
    assert not re.findall(r"\{(?:cite\S*|eq|numref|ref|term)\}`", text)


def test_every_chapter_ends_with_exercises_and_their_solutions():
    for path in CHAPTERS:
        cells = cells_of(path)
        asked = [k for k, cell in enumerate(cells) if "**Exercise" in "".join(cell["source"])]
        assert asked[-1] == len(cells) - 2, path.name
        assert all("hide-cell" in cells[k + 1]["metadata"]["tags"] for k in asked), path.name


def test_the_case_studies_are_short_and_in_plain_sight():
    studies = [x for x in NOTEBOOKS if x.stem in ("accuracy", "reactive", "comparison")]
    code = [cell for path in studies for cell in cells_of(path) if cell["cell_type"] == "code"]
    lines = [[x for x in cell["source"] if x.strip()] for cell in code]
    folded = [re.search("hide|remove", str(cell["metadata"].get("tags"))) for cell in code]
    nodes = (node for own in lines for node in ast.walk(ast.parse("".join(own))))
    strings = [x.value for x in nodes if isinstance(x, ast.Constant) and isinstance(x.value, str)]
    assert sum(map(len, lines)) <= 300
    assert sum(map(len, compress(lines, folded))) <= 40
    assert len(" ".join(strings).split()) <= 500


def test_the_first_cell_installs_the_library_on_colab_alone(monkeypatch):
    (first,) = {"".join(cells_of(path)[0]["source"]) for path in NOTEBOOKS}
    commands = []
    monkeypatch.setattr(subprocess, "run", lambda command, check: commands.append(command))
    exec(first, {})
    assert not commands
    with pytest.raises(ValueError, match="has no parameters"):
        exec(first, {"_i": "# Parameters\nbus = 2"})
    monkeypatch.setitem(sys.modules, "google.colab", object())
    page = "https://colab.research.google.com/github/owner/book/blob/main/notebooks/wind.ipynb#x"
    exec(first, {"input": lambda _: page})
    assert commands[0][-1] == "git+https://github.com/owner/book@main"
    with pytest.raises(ValueError, match="Colab button"):
        exec(first, {"input": lambda _: "bilevel"})


def test_the_rivals_loop_says_when_it_has_not_settled(capsys):
    code, names = visible_code(NOTEBOOKS[0].with_name("rivals.ipynb")), {}
    functions = [ast.unparse(x) for x in ast.parse(code).body if isinstance(x, ast.FunctionDef)]
    exec("\n".join(["import numpy as np, bilevel", *functions]), names)
    fleet = [names["bilevel"].Storage(bus) for bus in (1, 3)]
    _, gains = names["compete"]("3_lmbd", fleet, rounds=1)
    assert gains.min() > 100
    assert "has not settled" in capsys.readouterr().out


def test_shown_code_needs_only_the_settings_and_what_is_shown_above_it(tmp_path):
    for path in NOTEBOOKS:
        (tmp_path / f"{path.stem}.py").write_text(visible_code(path), encoding="utf-8")
    command = [sys.executable, "-m", "ruff", "check", "--isolated", "--select", "F821", tmp_path]
    found = subprocess.run([*command, "--output-format", "concise"], capture_output=True, text=True)
    assert found.returncode == 0, found.stdout
