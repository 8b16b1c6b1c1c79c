"""What release 0.1.0 (ad8597a) promised. Nothing in `release/` may be edited to make these pass.

That commit ran `program.py` to write `sweep/` and `table.csv`; `notebooks/` are its notebooks.
"""

import io
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

RELEASE = Path(__file__).parent / "release"


def test_the_program_runs_and_its_stored_cases_are_not_solved_again(tmp_path):
    folder = shutil.copytree(RELEASE / "sweep", tmp_path / "sweep")
    printed = subprocess.check_output([sys.executable, RELEASE / "program.py", folder], text=True)
    then, now = pd.read_csv(RELEASE / "table.csv"), pd.read_csv(io.StringIO(printed))
    pd.testing.assert_frame_equal(now[then.columns], then)  # to the very seconds
    before, after = (
        {path.name: path.read_bytes() for path in each.glob("cases/*.json")}
        for each in (RELEASE / "sweep", folder)
    )
    assert len(before) == 8
    assert after == before


SMALL = {"networks": ["5_pjm"], "buses": [2], "profile": [0.6, 1.0], "jobs": 1}


@pytest.mark.filterwarnings("ignore::bilevel.ResultWarning")
@pytest.mark.parametrize("path", sorted(RELEASE.glob("notebooks/*")), ids=lambda path: path.stem)
def test_a_copied_notebook_runs(path, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")  # one of them sets it
    names = {"In": []}
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
            if "parameters" in cell["metadata"].get("tags", []) and "networks" in names:
                names |= SMALL | {"techniques": ["PD", "SM2"]}
    assert len(names) > 2
