"""A user's program against release 0.3.0: the names, arguments and flags that it added.

It must keep running as it is. `python program.py FOLDER` sweeps into FOLDER.
"""

import contextlib
import io
import sys
import tempfile
import warnings
from pathlib import Path

import pandas as pd

import bilevel
from bilevel.cli import main

DAY = [0.6, 0.8, 1.0]
RESERVE = bilevel.Reserve([50, 60, 70], cost=[2, 3, 6, 8, 1], most=100, hours=0.5)
LEAKY = bilevel.Storage(4, cyclic=True, self_discharge=0.01, minimum_energy=10)
DAYS = [bilevel.Scenario(0.5, profile=DAY, dates=None), bilevel.Scenario(0.5, profile=DAY[::-1])]
TABLES = "prices reactive_prices voltages generation flows loading binding revenues surplus"


def library():
    network = bilevel.load_network("5_pjm").with_branch(6, rating=260, circuits=1)
    assert network.branch_rows == [1, 2, 3, 4, 5, 6]
    day = {"profile": DAY, "reserve": RESERVE}
    result = bilevel.solve(
        network, LEAKY, draws={2: [5, 0, -5]}, market="ac", search="local", **day
    )
    market = bilevel.clear(network, {4: result.schedule, 2: [5, 0, -5]}, **day)
    assert isinstance(result.market, bilevel.Market)
    assert market.solved and not market.warnings
    assert abs(market.expenses - result.actual_expenses) < 0.01
    for name in [*TABLES.split(), "reserves", "reserve_prices"]:
        assert len(getattr(market, name)) and name in result.tables() and name in market.to_dict()
    assert market.plot(1, scenario=1).axes
    model = bilevel.single_level_model("3_lmbd", bilevel.Storage(3), profile=[1], technique="CS-R")
    assert bilevel.ipopt(model, tol=1e-7) == "solved"


def sweeps(folder):
    where = {"out": folder, "buses": [4], "jobs": 1, "market": "ac"}
    sized = bilevel.Storage(0, energy=bilevel.Size(200, cost=5))
    return pd.concat(
        [
            bilevel.sweep("5_pjm", storage=LEAKY, profile=DAY, reserve=RESERVE, **where),
            bilevel.sweep("5_pjm", profile=DAY, draws={2: [5, 0, -5]}, **where),
            bilevel.sweep("5_pjm", storage=sized, scenarios=DAYS, foresight=True, **where),
        ]
    )


def command_line(folder):
    rows = [f"2030-03-0{day} 0{hour}:00,{x}" for day in (5,) for hour, x in enumerate(DAY)]
    (folder / "day.csv").write_text("\n".join(["time,factor", *rows]))
    day = ["--profile", folder / "day.csv", "--dates", "2030-03-05", "--reserve", "50,60,70"]
    day += ["--reserve-cost", "3", "--reserve-most", "100", "--reserve-hours", "0.5"]
    flags = "--cyclic", "--self-discharge", 0.01, "--minimum-energy", 10, "--foresight"
    for arguments in (
        ["solve", "5_pjm", "--bus", 4, "--market", "ac", *flags, "--out", folder / "solved"],
        ["clear", "5_pjm", "--draws", folder / "solved/schedules.csv", "--out", folder / "cleared"],
    ):
        with contextlib.redirect_stdout(io.StringIO()):
            assert main([str(each) for each in (*arguments, *day, "--json")]) == 0
    assert (folder / "cleared/reserve_prices.csv").exists()


if __name__ == "__main__":
    warnings.simplefilter("ignore", bilevel.ResultWarning)
    library()
    with tempfile.TemporaryDirectory() as scratch:
        command_line(Path(scratch))
    sweeps(sys.argv[1]).to_csv(sys.stdout, index=False)
