"""A user's program against release 0.2.0: every name, argument and flag that it added.

It must keep running as it is. `python program.py FOLDER` sweeps into FOLDER.
"""

import contextlib
import io
import json
import sys
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pyomo.environ as pyo

import bilevel
from bilevel.cli import main

DAY = [0.6, 0.8, 1.0]
FIELDS = "assets own_cost period_minutes reading scenarios scenario_prices schedules sizes"
SIZED = bilevel.Storage(
    2,
    energy=bilevel.Size(200, cost=5),
    power=bilevel.Size(most=80, cost=1),
    initial_energy=0,
    cycle_cost=1,
)
UNIT = bilevel.Generator(
    4, power=50, cost=12, quadratic_cost=0.01, ramp=30, available=[50, 40, 50], minimum=5
)
SCENARIOS = [
    bilevel.Scenario(0.25, profile=[0.58, 0.8, 0.97], column=None, loads={2: [170, 240, 290]}),
    bilevel.Scenario(probability=0.75, availability=pd.DataFrame({1: [10, 20, 30]})),
]


@dataclass
class Pump(bilevel.Asset):
    bus: int
    reactive = True

    def build(self, model):
        model.speed = pyo.Var(model.periods, bounds=(0, 1))
        model.spare = pyo.Var(bounds=(2, 3))
        model.power = pyo.Constraint(model.periods, rule=lambda m, t: m.p[t] == 25 * m.speed[t])
        model.work = pyo.Constraint(expr=model.hours * sum(model.p.values()) == 30)
        model.drive = pyo.Constraint(
            model.reactive_periods, rule=lambda m, t: m.p[t] ** 2 + m.q[t] ** 2 <= 26**2
        )
        model.gentle = pyo.Constraint(expr=(model.p[0] - model.p[1]) ** 2 <= 400)
        return model.spare + 0.02 * (model.p[2] - model.p[1]) ** 2


class Lamp(bilevel.Asset):
    def __init__(self, bus):
        bilevel.Asset.__init__(self, bus)

    def build(self, model):
        model.p.fix(1)


def sweeps(out):
    shared = {"out": out, "jobs": 1, "buses": [2], "profile": DAY}
    fleet = [bilevel.Storage(0), bilevel.Storage(4, energy=50, cycle_cost=2)]
    mixed = [SIZED, UNIT, bilevel.Generator.of("5_pjm", 2), Lamp(1)]
    asked = [
        bilevel.sweep("5_pjm", storage=fleet, scenarios=SCENARIOS, market="ac", **shared),
        bilevel.sweep("5_pjm", storage=mixed, reactive=True, **shared),
        bilevel.sweep("5_pjm", storage=Pump(0), reactive=True, search="near", **shared),
        bilevel.sweep("5_pjm", period_minutes=30, peak=0.95, lowest=0.6, market="ac", **shared),
        bilevel.sweep("3_lmbd", technique="SM2", literal=True, **shared),
    ]
    return pd.concat(asked, ignore_index=True)


def library():
    own = bilevel.Generator.of(network="5_pjm", row=2, ramp=100, available=[170, 100, 170])
    assets = [SIZED, UNIT, own, Pump(3), Lamp(1)]
    result = bilevel.solve(
        "5_pjm", assets, profile=DAY, scenarios=SCENARIOS, market="ac", reactive=True
    )
    assert result.solved
    assert all(hasattr(result, name) and name in result.to_dict() for name in FIELDS.split())
    assert (result.assets, result.storage, result.period_minutes) == (tuple(assets), SIZED, 60)
    assert result.own_cost > 0
    assert "3 periods" in result.reading
    assert list(result.scenarios) == ["probability", "actual_profit", "actual_expenses"]
    assert list(result.scenarios.index) == list(result.scenario_prices[4]) == [1, 2]
    assert set(result.sizes[0]) == {"energy", "power"}
    assert (result.sizes[1], round(result.sizes[3]["spare"], 2)) == ({"power": 50}, 2)
    assert abs(result.schedules[3].speed.sum() - 1.2) < 1e-4
    result.plot().savefig(io.BytesIO())

    times = pd.date_range("2031-03-05", periods=3, freq="30min")
    day = {"profile": pd.Series([600, 800, 1000], times), "peak": 0.9, "lowest": 0.6}
    day |= {"loads": pd.DataFrame({2: [200, 210, 300]}, times), "availability": {1: [0, 20, 40]}}
    result = bilevel.solve("5_pjm", bilevel.Storage(4), period_minutes=30, search="near", **day)
    assert (result.solved, result.schedule.index.name) == (True, "period")
    assert list(result.schedule.load_factor) == [0.6, 0.75, 0.9]
    model = bilevel.single_level_model("5_pjm", [SIZED, UNIT], **day)
    assert len(model.u) == 6


def command(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as text:
        assert main([*map(str, arguments), "--json"]) == 0
    return json.loads(text.getvalue())


def command_line(folder):
    files = {
        "day.csv": "North MW,South MW\n600,700\n800,700\n1000,700\n",
        "loads.csv": "hour,bus 2\n1,200\n2,210\n3,300\n",
        "wind.csv": "1\n0\n20\n40\n",
        "days.toml": '[[scenario]]\nprobability = 1\navailability = "wind.csv"\n',
        "fleet.toml": '[[asset]]\nkind = "storage"\nbus = 2\nenergy = { most = 90, cost = 1 }\n'
        '[[asset]]\nkind = "generator"\nrow = 2\n',
    }
    for name, text in files.items():
        (folder / name).write_text(text)
    day = ["--profile", folder / "day.csv", "--column", "North MW", "--peak", 0.9, "--lowest", 0.6]
    day += ["--period-minutes", 60, "--loads", folder / "loads.csv"]
    day += ["--availability", folder / "wind.csv", "--scenarios", folder / "days.toml"]
    answer = command("solve", "5_pjm", "--leader", folder / "fleet.toml", "--market", "ac", *day)
    assert set(FIELDS.split()) < set(answer)
    assert [each["kind"] for each in answer["assets"]] == ["Storage", "Generator"]
    flags = "--bus", 4, "--cycle-cost", 1, "--search", "wide", "--literal", "--market", "dc"
    assert command("solve", "5_pjm", *flags, "--epsilon", 1, *day)["own_cost"] > 0
    where = "--out", folder / "out", "--jobs", 1, "--bus", 3
    answer = command("sweep", "5_pjm", "--leader", folder / "fleet.toml", *where, *day)
    assert answer["cases"][0]["size_energy"] >= 0


if __name__ == "__main__":
    warnings.simplefilter("ignore", bilevel.ResultWarning)
    library()
    with tempfile.TemporaryDirectory() as scratch:
        command_line(Path(scratch))
    sweeps(sys.argv[1]).to_csv(sys.stdout, index=False)
