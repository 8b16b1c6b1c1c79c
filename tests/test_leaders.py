"""Fleets, generators, sizes and assets of one's own, each against something independent."""

import json
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from conftest import day, network, two_buses

import bilevel
from bilevel import Asset, Generator, InputError, Size, Storage
from bilevel.clearing.exact import ExactMarket
from bilevel.markets.horizon import Conditions, Ports
from bilevel.techniques import TECHNIQUES
from bilevel.techniques.baselines import BASELINES

pytestmark = pytest.mark.filterwarnings("ignore::bilevel.ResultWarning")

SHORT = (0.6, 0.8, 1.0)


def solve(case, leader, profile=SHORT, **options):
    result = bilevel.solve(case, leader, profile=profile, **options)
    assert result.solved, result.message
    return result


def one_bus(*offers):
    return {
        "baseMVA": 100,
        "bus": [[1, 3, 140, 0, 0, 0, 1, 1, 0, 0, 1, 1.1, 0.9]],
        "gen": [[1, 0, 0, 10, -10, 1, 1, 1, most, 0] for most, _ in offers],
        "gencost": [[2, 0, 0, 2, cost, 0] for _, cost in offers],
        "branch": [],
    }


@dataclass
class Pump(Asset):
    """Draws a fixed energy, and dislikes changes of speed."""

    bus: int
    energy: float = 30.0
    wear: float = 0.02
    reactive = True

    def build(self, model):
        model.speed = pyo.Var(model.periods, bounds=(0, 1))
        model.power = pyo.Constraint(model.periods, rule=lambda m, t: m.p[t] == 25 * m.speed[t])
        model.work = pyo.Constraint(expr=model.hours * sum(model.p.values()) == self.energy)
        model.drive = pyo.Constraint(
            model.reactive_periods, rule=lambda m, t: m.p[t] ** 2 + m.q[t] ** 2 <= 26**2
        )
        steps = [model.p[t] - model.p[t - 1] for t in model.periods if t]
        model.gentle = pyo.Constraint(expr=sum(step**2 for step in steps) <= 400)
        return self.wear * sum(step**2 for step in steps)


@pytest.mark.parametrize("market", ["ac", "cpsota", "dc"])
def test_the_two_hour_example(market):
    battery = Storage(1, energy=60, power=60, efficiency=1, initial_energy=0)
    result = solve(one_bus((100, 20), (100, 50)), battery, (0.5, 1), market=market)
    assert 899.9 < result.actual_profit < 900
    taker = solve(one_bus((100, 20), (100, 50)), battery, (0.5, 1), technique="fixed-simplex")
    assert (taker.computed_profit, taker.actual_profit) == pytest.approx((1800, -1800))


@pytest.mark.parametrize("options", [{}, {"market": "ac", "reactive": True}, {"certify": True}])
def test_two_half_size_storages_at_one_bus_earn_what_one_does(options):
    halves = solve("5_pjm", [Storage(2, energy=50, power=30)] * 2, **options)
    whole = solve("5_pjm", Storage(2), **options)
    assert halves.actual_profit == pytest.approx(whole.actual_profit, rel=1e-5)
    together = sum(each.p_mw for each in halves.schedules)
    assert list(together) == pytest.approx(list(whole.schedule.p_mw), abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "buses", "reactive", "paid"),
    [
        ("5_pjm", (2, 4), False, 4388.20),
        ("5_pjm", (2, 4), True, 4745.90),
        ("24_ieee_rts", (3, 8), False, 9170.30),
        ("24_ieee_rts", (3, 6, 8, 14, 20), True, 19963.40),
    ],
)
def test_fleets_on_the_exact_market(case, buses, reactive, paid):
    result = solve(case, [Storage(bus) for bus in buses], None, market="ac", reactive=reactive)
    assert result.actual_profit > paid * (1 - 5e-4)
    bills = [t.p_mw * t.price_per_mwh + t.q_mvar * t.price_per_mvarh for t in result.schedules]
    assert -np.sum(bills) == pytest.approx(result.actual_profit)
    assert not result.warnings


@pytest.mark.parametrize("reactive", [False, True])
def test_a_fleet_in_the_full_model_earns_what_the_reduced_engine_finds(reactive):
    fleet = [Storage(2), Storage(4, energy=Size(200, cost=5), cycle_cost=4), Pump(3)]
    full, reduced = (
        solve("5_pjm", fleet, reactive=reactive, engine=e) for e in ("full", "reduced")
    )
    assert full.computed_profit == pytest.approx(reduced.computed_profit, rel=1e-5)
    assert full.sizes[1] == pytest.approx(reduced.sizes[1], rel=1e-3)


@cache
def revenues(case, bus, load, most, count=101):
    """By brute force in Ipopt: outputs in MW, and what each is paid."""
    grid, outputs = network(case), np.linspace(0, most, count)
    market, ports = day(case).exact, Ports.at(grid.position(bus), 1)
    prices = [
        market.clear(Conditions(load).drawing(ports, -p / 100)).prices[ports][0] for p in outputs
    ]
    return outputs, outputs * np.array(prices) / 100


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "unit"),
    [
        ("5_pjm", Generator(4, power=400, cost=12)),
        ("5_pjm", Generator(4, power=400, cost=8, quadratic_cost=0.02, available=[400, 90, 400])),
        ("5_pjm", Generator(4, power=400, cost=12, ramp=40)),
        ("14_ieee", Generator(9, power=200, cost=4)),
    ],
)
def test_a_generator_against_a_search_of_the_exact_market(case, unit):
    profile, best = (0.63, 0.74, 0.96), 0.0
    for load, most in zip(profile, unit.available or [unit.power] * 3):
        outputs, paid = revenues(case, unit.bus, load, unit.power)
        profit = paid - unit.cost * outputs - unit.quadratic_cost * outputs**2
        reachable = np.abs(outputs[:, None] - outputs) <= (unit.ramp or np.inf)
        best = np.where(outputs <= most, profit, -np.inf) + np.where(reachable, best, -np.inf).max(
            1
        )
    # The search can stop a step of its grid short of each hour's cliff.
    for options in ({"market": "ac"}, {"refine": True}):
        result = solve(case, unit, profile, **options)
        assert best.max() * (1 - 1e-4) < result.actual_profit < best.max() + 3 * 20 * outputs[1]
        assert result.schedule.p_mw.diff().abs().max() <= (unit.ramp or np.inf) + 1e-4


def test_a_days_generator_finds_the_right_teeth():
    result = solve("5_pjm", Generator(4, power=400, cost=12), None, market="ac")
    assert result.actual_profit == pytest.approx(73336.41, rel=1e-3)


def test_a_cases_own_unit_leaves_the_market():
    case = one_bus((100, 20), (100, 50), (60, 10))
    case["gen"].insert(0, [1, 0, 0, 9, -9, 1, 1, 0, 99, 0])  # out of service, yet it has a row
    case["gencost"] = [[2, 0, 0, 2, 1, 0, 0, 0, 0, 0]] + [c + [0] * 4 for c in case["gencost"][:2]]
    case["gencost"].append([1, 0, 0, 3, 0, 0, 30, 300, 60, 750])
    result = solve(case, Generator.of(case, 4), [1], market="ac")
    assert result.schedule.p_mw[1] == pytest.approx(-40, abs=0.01)  # one more, and the price is 20
    assert result.actual_profit == pytest.approx(40 * 50 - 450, abs=0.1)
    assert (result.own_cost, result.idle_expenses) == pytest.approx((450, 4000), abs=0.1)
    with pytest.raises(InputError, match="no generator in service in row 1"):
        Generator.of(case, 1)


def test_a_unit_without_which_the_market_cannot_clear_is_pivotal():
    case = one_bus((100, 20), (100, 50))
    result = bilevel.solve(case, Generator.of(case, 1), profile=[0.5, 1])
    assert result.status == "infeasible"
    assert re.search("pivotal.*hour 2.*too little supply", result.message)
    assert "pivotal" not in bilevel.solve(case, Generator.of(case, 1), profile=[2]).message


@pytest.mark.parametrize("market", ["ac", "cpsota"])
def test_a_cases_unit_keeps_its_limits_and_its_capability_curve(market):
    path = Path(__file__).parent / "cases/networks/capability_curve_binding.m"
    case = bilevel.grid.cases.case.read_case(path).fields
    case["gen"][:, [3, 4, 8, 9]] = [90, -90, 180, 20], [90, -90, 200, 0]
    table = solve(case, Generator.of(case, 1), reactive=True, market=market).schedule
    assert (-table.p_mw >= 20 - 1e-6).all()
    assert (table.q_mvar.abs() <= 90 * (1 + table.p_mw / 130) + 1e-5).all()


def test_wind_with_a_battery_earns_more_than_the_two_apart_would_be_paid():
    wind = Generator(1, power=100, available=[60, 0])
    battery = Storage(1, energy=60, power=60, efficiency=1, initial_energy=0)
    result = solve(one_bus((100, 20), (100, 50)), [wind, battery], (0.5, 1), market="ac")
    assert result.actual_profit == pytest.approx(20 * 20 + 40 * 50, abs=0.2)
    assert list(result.schedules[1].p_mw) == pytest.approx([40, -40], abs=0.01)


@pytest.mark.parametrize("market", ["ac", "cpsota"])
def test_a_chosen_size_against_a_grid_of_fixed_ones(market):
    def storage(energy, power):
        return Storage(3, energy=energy, power=power, initial_energy=0, cycle_cost=1)

    sized = solve("3_lmbd", storage(Size(80, cost=30), Size(60, cost=20)), market=market)
    (size,) = sized.sizes
    assert 1 < size["energy"] < 79

    def net(energy, power):
        profit = solve("3_lmbd", storage(energy, power), market=market).actual_profit
        return profit - (30 * energy + 20 * power) * 3 / 24

    assert net(**size) == pytest.approx(sized.actual_profit, abs=0.01)
    others = [net(a * size["energy"], b * size["power"]) for a in (0.8, 1.2) for b in (0.8, 1.2)]
    assert max(others) < sized.actual_profit


def test_wear_that_exceeds_the_spread_stops_the_cycling():
    def bought(cycle_cost):
        battery = Storage(2, efficiency=1, initial_energy=0, cycle_cost=cycle_cost)
        return solve(two_buses(load=100), battery, (0.2, 1)).schedule.p_mw[1]

    assert [bought(cost) for cost in (0, 8, 17)] == pytest.approx([20, 10, 0], abs=0.02)


def test_an_asset_of_ones_own_by_hand():
    """The price is 10 + 0.2·(load + p), so the bill and the wear are least at 25 and 5 MW."""
    result = solve(two_buses(load=100), Pump(2, wear=0.05), (0.5, 1.1), market="ac")
    assert list(result.schedule.p_mw) == pytest.approx([25, 5], abs=0.01)
    assert list(result.schedule.speed) == pytest.approx([1, 0.2], abs=1e-3)
    result = solve(two_buses(load=100), Pump(2, wear=0.4), (0.5, 1.1))
    assert list(result.schedule.p_mw) == pytest.approx([18, 12], abs=0.01)
    assert result.actual_profit == pytest.approx(-(18 * 23.6 + 12 * 34.4 + 0.4 * 36), abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("technique", [*TECHNIQUES, *BASELINES])
def test_every_technique_takes_a_mixed_leader(technique):
    leader = [Storage(1, power=10), Generator(1, power=10, cost=5), Pump(2, energy=125 / 3)]
    options = {"profile": (0.6, 1.0), "market": "dc", "steps": 4, "price_band": 40}
    exact, found = (solve("3_lmbd", leader, technique=t, **options) for t in ("SM1", technique))
    if technique.startswith("fixed"):  # a price taker counts on the idle prices
        bills = [each.p_mw @ each.idle_price_per_mwh for each in found.schedules]
        assert found.computed_profit == pytest.approx(-sum(bills) - found.own_cost, abs=1e-3)
    elif technique == "centralized":
        assert found.actual_profit == pytest.approx(found.computed_profit, abs=1e-3)
    elif technique[1:3] == "E-":  # a grid of sizes can only lose
        assert found.actual_profit < exact.actual_profit + 1
        assert found.duality_gap_percent == pytest.approx(0, abs=1e-3)
    else:  # a relaxation promises no less than the exact problem, and no more than PD
        bound = solve("3_lmbd", leader, technique="PD", **options).computed_profit
        assert exact.computed_profit - 0.01 <= found.computed_profit <= bound + 0.01
        if technique in ("SD", "CS", "CS-A", "SM2"):
            assert found.computed_profit == pytest.approx(exact.computed_profit, abs=0.5)
    assert [len(each) for each in found.schedules] == [2, 2, 2]
    assert found.schedules[2].p_mw.sum() == pytest.approx(125 / 3, abs=1e-3)


def test_the_certificate_takes_any_leader_with_one_port():
    unit = Generator(4, power=400, cost=12, quadratic_cost=0.005)
    result = solve("5_pjm", unit, (0.63, 0.96), certify=True, market="dc")
    assert result.computed_profit <= result.upper_bound < 1.002 * result.computed_profit
    with pytest.raises(InputError, match="certify needs all assets at one bus"):
        bilevel.solve("5_pjm", [Storage(2), Storage(4)], certify=True)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (lambda m: m.p[0] * m.p[1] <= 4, r"the constraint odd\[1\] is not convex"),
        (lambda m: m.p[0] ** 2 >= 1, r"the constraint odd\[1\] is not convex"),
        (lambda m: m.p[0] ** 2 == 1, r"odd\[1\] bounds a quadratic on both sides"),
        (lambda m: abs(m.p[0]) <= 1, r"odd\[1\] is neither linear nor quadratic"),
        (lambda m: m.add_component("on", pyo.Var(domain=pyo.Binary)), "variable on is discrete"),
        (lambda m: -(m.p[0] ** 2), "the cost is not convex"),
        (lambda m: m.p[1].setub(None), r"nothing limits p\[1\] from above"),
        (lambda m: m.p[0] >= 9, "no schedule obeys the assets' own limits"),
    ],
)
def test_what_is_not_convex_is_refused_by_name(body, message):
    class Odd(Asset):
        def build(self, model):
            model.p.setlb(-5), model.p.setub(5)
            model.odd, made = pyo.ConstraintList(), body(model)
            if made is None or not made.is_logical_type():
                return made
            model.odd.add(made)

    with pytest.raises(InputError, match=message):
        bilevel.solve("3_lmbd", Odd(1), profile=SHORT)


def test_a_cone_with_a_variable_head_sizes_an_asset():
    class Compensator(Asset):
        reactive = True

        def build(self, m):
            m.p.fix(0)
            m.rating = pyo.Var(bounds=(0, 200))
            m.limit = pyo.Constraint(
                m.reactive_periods, rule=lambda m, t: m.q[t] ** 2 <= m.rating**2
            )
            return 0.3 * m.rating

    result = solve("5_pjm", Compensator(2), reactive=True, market="ac")
    assert result.sizes[0]["rating"] == pytest.approx(result.schedule.q_mvar.abs().max(), abs=0.01)
    assert result.actual_profit > 1


def test_where_ipopt_finds_another_solution_it_is_reported_with_a_warning(monkeypatch):
    honest, clear = solve("3_lmbd", Storage(3), market="ac"), ExactMarket.clear

    def elsewhere(market, conditions, near=None):
        found = clear(market, conditions, near)
        if conditions.draws and conditions.load == 1.0:
            found.prices[:] *= 0.9
        return found

    monkeypatch.setattr(ExactMarket, "clear", elsewhere)
    result = solve("3_lmbd", Storage(3), market="ac")
    assert any("in hour 3 the AC market has another solution" in each for each in result.warnings)
    assert result.schedule.price_per_mwh[3] == pytest.approx(0.9 * honest.schedule.price_per_mwh[3])


TOML = """
[[asset]]
kind = "storage"
bus = 2
energy = { most = 200, cost = 5 }

[[asset]]
kind = "generator"
row = 1
available = [40, 10, 40]
"""


@pytest.mark.slow
def test_a_leader_from_a_file(cli, tmp_path):
    (tmp_path / "fleet.toml").write_text(TOML)
    (tmp_path / "day.csv").write_text("0.6\n0.8\n1.0\n")
    files = "--leader", tmp_path / "fleet.toml", "--profile", tmp_path / "day.csv"
    code, answer, _ = cli("solve", "5_pjm", *files, "--json")
    fleet = [Storage(2, energy=Size(200, cost=5)), Generator.of("5_pjm", 1, available=[40, 10, 40])]
    result = solve("5_pjm", fleet)
    assert (code, answer["period_minutes"], answer["sizes"]) == (0, 60, result.sizes)
    assert answer["schedules"] == result.to_dict()["schedules"]
    assert "Generator at bus 1" in cli("solve", "5_pjm", *files)[1]
    assert len(result.plot().axes) == 3
    code, answer, _ = cli("sweep", "5_pjm", *files, "--bus", 2, 3, "--out", tmp_path, "--json")
    assert [row["bus"] for row in answer["cases"]] == [2, 3]
    assert answer["cases"][0]["size_energy"] == pytest.approx(result.sizes[0]["energy"])
    assert json.loads(answer["cases"][1]["assets"])[1]["bus"] == 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("bus = 2", "bus = ", "line 4"),
        ("bus = 2", "buss = 2", "asset 1: unknown storage setting 'buss'; the nearest are bus"),
        ("bus = 2", "", "asset 1: bus is missing"),
        ("bus = 2", 'bus = "2"', "asset 1: the storage's bus must be a whole number"),
        (", cost = 5", "", "asset 1: cost is missing"),
        ('"generator"', '"generater"', "asset 2: unknown kind"),
        ("row = 1", "row = 1\ncost = 3", "asset 2: the case gives a row's cost"),
        ("[[asset]]", "[[storage]]", "put each asset under a line"),
    ],
)
def test_a_bad_leader_file_is_one_line(cli, tmp_path, old, new, message):
    (tmp_path / "fleet.toml").write_text(TOML.replace(old, new))
    code, _, err = cli("solve", "5_pjm", "--leader", tmp_path / "fleet.toml")
    assert (code, err.count("\n")) == (2, 1)
    assert "fleet.toml" in err
    assert message in err


@pytest.mark.slow
@pytest.mark.new_workers
def test_a_sweep_takes_a_class_of_ones_own_and_sees_a_change_of_its_code(tmp_path):
    def swept(most):
        class Load(Asset):
            def build(self, model):
                model.p.setlb(0), model.p.setub(most)
                return -100 * sum(model.p.values())

        return bilevel.sweep(
            "3_lmbd", storage=Load(0), buses=[1], profile=[1], out=tmp_path, jobs=1
        )

    small, large = swept(1), swept(2)
    assert list(large.status) == ["solved"]
    assert large.actual_profit[0] == pytest.approx(2 * small.actual_profit[0], rel=0.02)


def test_a_generator_that_is_available_in_no_period_is_refused():
    with pytest.raises(InputError, match="available"):
        bilevel.solve("3_lmbd", Generator(1, power=10, available=[]))
