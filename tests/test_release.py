"""What users stored with each release still opens, and a program that follows the docs runs.

Each folder of `release/` holds a sweep's folder and its table, as that release wrote them. Never
edit one to make a test pass.
"""

import json
import runpy
import shutil
from pathlib import Path

import pandas as pd
import pytest

import bilevel

RELEASES = sorted((Path(__file__).parent / "release").iterdir())


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_a_folder_opens_with_the_figures_and_settings_that_it_had(release, tmp_path):
    bilevel.read_sweep(release / "sweep").to_csv(tmp_path / "opened.csv", index=False)
    then, now = (
        pd.read_csv(path, index_col="key").sort_index()
        for path in (release / "table.csv", tmp_path / "opened.csv")
    )
    assert {"market", "technique", "actual_profit"} < set(then)
    # Today's list of assets also states the settings that were left at their defaults.
    for key, listed in then.get("assets", pd.Series()).dropna().items():
        for old, new in zip(json.loads(listed), json.loads(now.assets[key]), strict=True):
            assert old.items() <= new.items()
    # Release 0.3.0 wrote the requirement of reserve in its table, but in no record.
    then = then.drop(columns=["assets", *({"reserve_requirement"} - set(now))], errors="ignore")
    pd.testing.assert_frame_equal(now[then.columns], then, check_dtype=False)


# From 0.5.0 on, a folder says that its table is ours and unedited, so that it may be renewed.
@pytest.mark.parametrize(("release", "kept"), [(RELEASES[3], "*"), (RELEASES[-1], "*.json")])
def test_a_sweep_into_an_old_folder_solves_again_and_keeps_every_file(tmp_path, release, kept):
    folder = shutil.copytree(release / "sweep", tmp_path / "sweep")
    before = {path.read_bytes() for path in folder.rglob(kept) if path.is_file()}
    count = len(bilevel.read_sweep(folder))
    row = bilevel.sweep("3_lmbd", buses=3, profile=[0.6, 0.8, 1.0], out=folder, jobs=1).iloc[0]
    assert (row.format_version, row.market) == (2, "ac")
    assert len(bilevel.read_sweep(folder)) == count + 1
    assert before < {path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bilevel.ResultWarning")
def test_a_program_that_follows_the_docs_runs(tmp_path):
    program = runpy.run_path(str(Path(__file__).with_name("program.py")))
    program["library"]()
    program["command_line"](tmp_path)
    assert list(program["sweeps"](tmp_path / "sweep").status) == ["infeasible"] + 7 * ["solved"]
