"""What each release promised. Nothing in `release/` may be edited to make these pass.

Each release ran its `program.py` to write `sweep/` and `table.csv`. Those of 0.1.0 (ad8597a) are at
the top, with its notebooks. Those of 0.2.0 (3fdf2d1) and 0.3.0 (961f304) are in folders, with the
library's names that their notebooks use.
"""

import io
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import bilevel

pytestmark = pytest.mark.slow
RELEASE = Path(__file__).parent / "release"


@pytest.mark.parametrize(
    ("release", "cases"), [(RELEASE, 8), (RELEASE / "0.2.0", 5), (RELEASE / "0.3.0", 3)]
)
def test_the_program_runs_and_its_stored_cases_are_not_solved_again(tmp_path, release, cases):
    folder = shutil.copytree(release / "sweep", tmp_path / "sweep")
    printed = subprocess.check_output([sys.executable, release / "program.py", folder], text=True)
    then, now = pd.read_csv(release / "table.csv"), pd.read_csv(io.StringIO(printed))
    pd.testing.assert_frame_equal(now[then.columns], then)  # to the very seconds
    before, after = (
        {path.name: path.read_bytes() for path in each.glob("cases/*.json")}
        for each in (release / "sweep", folder)
    )
    assert len(before) == cases
    assert after == before
    opened = bilevel.read_sweep(folder).set_index("key").actual_profit
    assert opened[then.key].tolist() == pytest.approx(list(then.actual_profit), nan_ok=True)


@pytest.mark.parametrize("release", ["0.2.0", "0.3.0"])
def test_every_name_that_a_released_notebook_uses_resolves(release):
    lines = (RELEASE / release / "names.txt").read_text().splitlines()
    statements = [line for line in lines if line.startswith("from ")]
    statements += [f"assert Source({x[7:]!r}).code" for x in lines if x.startswith("Source ")]
    statements += [f"resolve_name({line!r})" for line in lines if " " not in line]
    assert len(statements) == len(lines)
    program = "\n".join(["from pkgutil import resolve_name", *statements])
    subprocess.run([sys.executable, "-c", program], check=True)  # nothing is imported there yet


SMALL = {"networks": ["5_pjm"], "buses": [2], "profile": [0.6, 1.0], "jobs": 1}


@pytest.mark.filterwarnings("ignore::bilevel.ResultWarning")
@pytest.mark.parametrize("path", sorted(RELEASE.rglob("*.ipynb")), ids=lambda path: path.stem)
def test_a_copied_notebook_runs(path, monkeypatch, shared_solves):
    monkeypatch.setenv("COLUMNS", "80")  # one of them sets it
    names = {"In": []}
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
            if "parameters" in cell["metadata"].get("tags", []) and "networks" in names:
                names |= SMALL | {"techniques": ["PD", "SM2"]}
    assert len(names) > 2
