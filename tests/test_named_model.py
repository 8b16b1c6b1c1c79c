"""The single-level model's names, and its solve after a user has changed it."""

import re
from dataclasses import dataclass

import pyomo.environ as pyo
import pytest
from conftest import two_buses

import bilevel
from bilevel import Storage
from bilevel.techniques import TECHNIQUES

DAY = {"profile": [0.6, 1.0]}


def parts(model):
    return model.component_data_objects((pyo.Var, pyo.Constraint))


@pytest.mark.parametrize("technique", TECHNIQUES)
def test_no_part_goes_by_a_running_number(technique):
    model = bilevel.single_level_model(
        "3_lmbd", Storage(3), technique=technique, reactive=True, exclusive=True, **DAY
    )
    for part in parts(model):
        assert not re.search(r"(^|\.)_|\[\d+\]$", part.name), part.name


def renumbered():
    """Buses 20 and 10, the second of them the reference. Gen row 1 and branch row 1 are out."""
    case = two_buses(rating=52)
    case["bus"][0][:2], case["bus"][1][:2] = [20, 2], [10, 3]
    (unit,), (line,) = case["gen"], case["branch"]
    unit[0], line[:3] = 20, [20, 10, 0.01]
    case["gen"] = [[*unit[:7], 0, *unit[8:]], unit]
    case["branch"] = [[*line[:10], 0, *line[11:]], line]
    return case | {"gencost": 2 * case["gencost"]}


def test_names_have_the_cases_own_numbers_and_a_multiplier_has_its_rows():
    model = bilevel.single_level_model(renumbered(), Storage(10, power=1), profile=[1])
    hour = model.market[0]
    voltages = {("voltage", 20), ("voltage", 10), ("angle", 20), ("C", 10, 20), ("W", 2)}
    assert set(hour.x) == voltages | {("output", 2, "P"), ("output", 2, "Q")}
    assert set(hour.stationarity) == set(hour.x)
    assert set(hour.pi) == set(hour.primal_equality)
    assert set(hour.y) == set(hour.slack) > {("thermal_limit", 2, "end", n) for n in range(3)}
    market = bilevel.clear(renumbered(), profile=[1])
    for bus in (10, 20):
        price = hour.pi["balance", bus, "P"]() * model.unit / 100
        assert price == pytest.approx(market.prices[bus][1], rel=1e-4)
    spare = 100 * hour.s["output_max", 2, "P"]()
    assert spare == pytest.approx(400 - market.generation[2][1], abs=1e-3)


def test_a_row_without_an_index_has_its_name_and_the_leaders_draw():
    given = "3_lmbd", Storage(3)
    day = {"reserve": bilevel.Reserve(50, cost=3), **DAY}
    model = bilevel.single_level_model(*given, **day)
    assert "u[0,1]" in str(model.market[0].primal_equality["reserve_balance"].expr)
    assert bilevel.ipopt(model) == "solved"
    reduced = bilevel.solve(*given, technique="SM1", **day)
    assert model.profit() == pytest.approx(reduced.computed_profit, rel=1e-4)


@dataclass(frozen=True)
class Lossy(bilevel.Formulation):
    def build(self, model):
        model.loss = pyo.Var(list(model.lines))

        @model.Constraint(list(model.lines))
        def heating(m, e):
            return m.loss[e] >= m.lines[e].g * m.delta[e] ** 2

        flows = {e: -line.b * model.delta[e] for e, line in model.lines.items()}
        return {e: (x + model.loss[e] / 2, model.loss[e] / 2 - x) for e, x in flows.items()}


@dataclass(frozen=True)
class Pump(bilevel.Asset):
    bus: int

    def build(self, model):
        model.water = pyo.Var(model.periods, bounds=(0, 900))
        model.lift = pyo.Constraint(model.periods, rule=lambda m, t: m.water[t] == 1000 * m.p[t])
        model.wear = pyo.Constraint(expr=sum(model.p[t] ** 2 for t in model.periods) <= 1)
        return -sum(model.water.values())


def test_a_users_own_asset_and_market_keep_their_names_and_units():
    model = bilevel.single_level_model(renumbered(), [Pump(10), Pump(10)], market=Lossy(), **DAY)
    assert ("own", "loss", 2) in model.market[0].x
    assert ("own", "heating", 2, 0) in model.market[0].y
    assert ("pump_10", "lift", 1) in model.leader.equality
    assert ("pump_10_2", "wear") in model.leader.cone
    assert bilevel.ipopt(model) == "solved"
    mw, water = (model.asset["pump_10", name, 0]() for name in ("p", "water"))
    assert (mw, water) == pytest.approx((0.707, 707), rel=0.02)


@pytest.mark.parametrize("technique", ["SM1", "SM2", "PF-CS"])
def test_the_model_reaches_what_the_full_engine_does(technique):
    given = {"technique": technique, "profile": [0.59, 0.63, 1.0]}
    model = bilevel.single_level_model("5_pjm", Storage(4), **given)
    before = [(part.name, part.lb) for part in parts(model)]
    assert bilevel.ipopt(model) == "solved"
    full = bilevel.solve("5_pjm", Storage(4), engine="full", **given)
    assert model.profit() == pytest.approx(full.computed_profit, rel=1e-5)
    assert [(part.name, part.lb) for part in parts(model)] == before
    assert all(row.active for row in model.component_data_objects(pyo.Constraint))


def test_an_added_constraint_and_another_objective_are_honoured():
    model = bilevel.single_level_model("3_lmbd", Storage(3), **DAY)
    model.left = pyo.Constraint(expr=model.asset["storage_3", "soe", 1] >= 30)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert bilevel.ipopt(model) == "solved"
    same = bilevel.solve("3_lmbd", Storage(3, minimum_final_energy=30), technique="SM1", **DAY)
    mw = [model.asset["storage_3", "p", t]() for t in model.periods]
    assert mw == pytest.approx(list(same.schedule.p_mw), abs=0.01)
    assert abs(model.dual[model.left]) > 0
    assert all(row.model() is model for row in model.dual)

    model.objective.deactivate()
    model.target = pyo.Objective(expr=(model.price[1, 0] * model.unit / 100 - 40) ** 2)
    assert bilevel.ipopt(model) == "solved"
    mw = [100 * model.u[t, 0]() for t in model.periods]
    assert bilevel.clear("3_lmbd", {3: mw}, **DAY).prices[3][2] == pytest.approx(40, abs=0.2)


def test_a_failed_solve_leaves_the_model_and_a_dropped_equation_stays_dropped():
    model = bilevel.single_level_model("3_lmbd", Storage(3), technique="SM2", **DAY)
    before = [x.value for x in model.component_data_objects(pyo.Var)]
    assert bilevel.ipopt(model, max_iter=2) == "iteration_limit"
    assert [x.value for x in model.component_data_objects(pyo.Var)] == before
    model.smoothed[0, "output_max", 1, "P"].deactivate()
    model.market[0].y["output_max", 1, "P"].fix(0.01)
    assert bilevel.ipopt(model) == "solved"
    assert model.market[0].s["output_max", 1, "P"]() > 1
