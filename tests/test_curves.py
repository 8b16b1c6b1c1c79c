"""Bid curves, against a quadratic program on a lossless network whose price is 10 + 0.1 × load."""

import importlib
import os
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise, product

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from conftest import CASES
from stepped import best_curves as best_on_a_stack
from stepped import random_stack

import bilevel
from bilevel import Generator, InputError, Scenario, Storage

GRID, THREE = CASES / "grid.m", CASES / "three_days.toml"
pytestmark = pytest.mark.filterwarnings("ignore::bilevel.ResultWarning")


def best_curves(days):
    """The expected profit of the paper's storage, if draws fall and prices rise with the load."""
    m, (count, hours) = pyo.ConcreteModel(), days.shape
    keys = list(np.ndindex(count, hours))
    m.bought, m.sold = (pyo.Var(keys, bounds=(0, 60)) for _ in range(2))
    draw = {key: m.bought[key] - m.sold[key] for key in keys}
    price = {key: 10 + 0.1 * (200 * days[key] + draw[key]) for key in keys}
    m.rules = pyo.ConstraintList()
    for s, t in keys:
        stored = sum(0.9 * m.bought[s, k] - m.sold[s, k] / 0.9 for k in range(t + 1))
        m.rules.add((0, 50 + stored, 100))
    for t in range(hours):
        for a, b in pairwise(np.argsort(days[:, t]).tolist()):
            m.rules.add(draw[a, t] >= draw[b, t])
            m.rules.add(price[a, t] <= price[b, t])
    m.profit = pyo.Objective(expr=-sum(price[k] * draw[k] for k in keys) / count, sense=-1)
    assert bilevel.ipopt(m) == "solved"
    return m.profit()


@pytest.mark.parametrize("seed", range(4))
def test_curves_against_a_quadratic_program(seed):
    days = np.random.default_rng(seed).uniform(0.3, 1.6, (2 + seed, 4)).round(2)
    day = {"scenarios": [Scenario(1 / len(days), profile=each) for each in days]}
    single, curves, foresight = (
        bilevel.solve(GRID, Storage(2), **day, **way)
        for way in ({}, {"curves": True}, {"foresight": True})
    )
    assert curves.actual_profit == pytest.approx(best_curves(days), rel=0.005)
    assert single.actual_profit - 0.01 < curves.actual_profit < foresight.actual_profit + 0.01
    market = bilevel.clear(GRID, bids={2: curves.bids}, **day)
    assert list(market.accepted[2]) == pytest.approx(list(curves.schedule.p_mw), abs=0.05)
    assert market.revenues[2] == pytest.approx(curves.actual_profit, abs=0.5)
    assert market.expenses == pytest.approx(curves.actual_expenses, abs=0.5)
    assert market.warnings == ()


@pytest.mark.parametrize("seed", range(int(os.environ.get("BILEVEL_RANDOM_CASES", 8))))
def test_curves_on_a_stack_of_offers_against_a_mixed_integer_program(seed):
    stack, storage = random_stack(seed)
    result = bilevel.solve(stack.network, storage, curves=True, **stack.day)
    best, profit = best_on_a_stack(stack, storage), result.actual_profit
    assert 0.99 * best - 0.01 < profit < best + 0.01
    assert best < profit + result.optimality_gap_percent / 100 * max(profit, 1) + 0.01
    market = bilevel.clear(stack.network, bids={2: result.bids}, **stack.day)
    assert market.warnings == ()
    paid = -(market.accepted[2] * market.prices[2]).groupby("scenario").sum()
    assert list(paid) == pytest.approx(list(result.scenarios.actual_profit), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "bus"), [("5_pjm", 4), ("3_lmbd", 3), ("5_pjm", 2), ("14_ieee", 9)]
)
def test_no_change_of_one_step_earns_a_percent_more(case, bus):
    days = [Scenario(1 / 3, profile=x * np.array([0.62, 0.8, 1.0])) for x in (0.7, 0.9, 1.0)]
    result = bilevel.solve(case, Storage(bus), scenarios=days, curves=True)
    tried = 0
    for row, column, change in product(result.bids.index, (1, 2), (-3, -0.3, 0.3, 3)):
        changed = result.bids.copy()
        changed.iloc[row, column] += change
        with suppress(InputError):  # the curve no longer falls
            market = bilevel.clear(case, bids={bus: changed}, scenarios=days)
            if market.solved and not market.warnings:  # or the storage cannot follow it
                tried += 1
                assert market.revenues[bus] < 1.01 * result.actual_profit
    assert tried > 5


WINDS = [Scenario(0.5, availability={"4 MW": mw}) for mw in ([50, 20], [32, 112])]
SMALL = Storage(2, energy=40, power=30, efficiency=1, initial_energy=0)


def test_a_curve_has_limit_prices_at_what_the_energy_is_worth():
    """It buys 15 MW at 15 dollars on the first day only, and sells them at 90."""
    day = {"profile": [0.95, 1.65], "scenarios": WINDS}
    result = bilevel.solve(CASES / "stack.m", SMALL, curves=True, **day)
    assert result.actual_profit == pytest.approx(562.5, abs=0.15)
    days = [Scenario(0.5, profile=[0.5, x]) for x in (3.3, 3.4)]
    bids = bilevel.solve(
        CASES / "stack.m", replace(SMALL, energy=10), scenarios=days, curves=True
    ).bids
    # It is paid to buy, so it would buy anyway, and what it has left at the end is worth nothing.
    expected = [[1, 90, 10], [1, np.inf, 0], [2, 0, 0], [2, np.inf, -10]]
    assert bids.to_numpy() == pytest.approx(np.array(expected), abs=0.01)


def test_a_generator_withholds_by_its_price():
    """Its offer just under 90 dollars stops at the cliff, which lies at 10 MW and then at 25."""
    days = [Scenario(0.5, profile=[x]) for x in (3.2, 3.35)]
    result = bilevel.solve(
        CASES / "stack.m", Generator(2, power=30, cost=30), scenarios=days, curves=True
    )
    assert list(result.schedule.p_mw) == pytest.approx([-10, -25], abs=0.01)
    assert result.actual_profit == pytest.approx(17.5 * 60, abs=0.2)
    assert list(result.bids.up_to_price_per_mwh[:1]) == pytest.approx([30], abs=0.01)


def test_flat_curves_say_why_and_a_least_final_energy_frees_them(cli):
    day = {
        "scenarios": [Scenario(0.5, profile=x) for x in ([0.4, 1.0], [0.9, 1.6])],
        "curves": True,
    }
    fixed = bilevel.solve(GRID, Storage(2, final_energy=50), **day)
    assert "minimum_final_energy would" in fixed.warnings[0]
    days = [Scenario(0.5, profile=[x]) for x in (0.5, 3.3)]
    free = bilevel.solve(
        CASES / "stack.m", Storage(2, minimum_final_energy=40), scenarios=days, curves=True
    )
    assert (list(free.schedule.soe_mwh), free.warnings) == (pytest.approx([100, 40], abs=0.01), ())
    flags = "--bus", 2, "--minimum-final-energy", 70, "--json"
    assert cli("solve", GRID, *flags)[1]["schedule"]["soe_mwh"][-1] == pytest.approx(70, abs=0.01)
    with pytest.raises(InputError, match="cannot go with final_energy"):
        Storage(2, minimum_final_energy=10, final_energy=20)


def test_a_bus_that_bids_has_a_revenue_even_if_nothing_is_accepted():
    nothing = bids((1, np.inf, 0), (2, np.inf, 0))
    market = bilevel.clear(GRID, bids={2: nothing}, profile=[0.5, 1], storage=Storage(2))
    assert market.revenues.to_dict() == {2: 0}


def test_the_command_line_writes_bids_that_it_can_clear(cli, tmp_path):
    day = GRID, "--scenarios", THREE, "--json"
    _, solved, _ = cli("solve", *day, "--bus", 2, "--curves", "--out", tmp_path)
    assert solved["actual_profit"] == pytest.approx(1594.36, abs=0.2)
    _, cleared, said = cli("clear", *day, "--bids", tmp_path / "bids.csv")
    assert cleared["accepted"]["2"] == pytest.approx(solved["schedule"]["p_mw"], abs=0.05)
    assert "nothing has checked" in said
    assert cli("clear", *day, "--bids", tmp_path / "bids.csv", "--bus", 2)[2] == ""


def bids(*rows):
    return pd.DataFrame(rows, columns=["hour", "up_to_price_per_mwh", "p_mw"])


def test_a_bid_that_sets_the_price_is_taken_in_part_and_a_shortfall_is_reported():
    curves = bids((1, 32, 60), (1, np.inf, 0), (2, np.inf, -60), (3, np.inf, -10))
    with pytest.warns(bilevel.ResultWarning, match="cannot follow its accepted bids by 8.8 MWh"):
        market = bilevel.clear(GRID, bids={2: curves}, storage=Storage(2), profile=[1, 1, 1])
    assert (market.accepted[2][1], market.prices[2][1]) == pytest.approx((20, 32), abs=1e-3)
    assert list(market.shortfall[2]) == pytest.approx([0, 0, -8.8], abs=1e-3)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("2,1,30,5\n2,1,inf,9", "line 3: in hour 1, give each step a higher price and no larger"),
        ("2,1,30,5", "line 2: hour 1 has no draw above this price"),
        ("2,1,inf,5\n2,2,inf,5", "line 3: the day has no hour 2"),
        ("7,1,inf,5", "line 2: grid has no bus 7"),
        ("2,1,30,5\n2,1,inf,lots", "line 3: 'lots' is not a number"),
    ],
)
def test_a_bad_file_of_bids_is_refused_with_its_row(tmp_path, rows, message):
    (tmp_path / "bids.csv").write_text(f"bus,hour,up_to_price_per_mwh,p_mw\n{rows}\n")
    with pytest.raises(InputError, match=f"bids.csv, {message}"):
        bilevel.clear(GRID, bids=tmp_path / "bids.csv", profile=[1])


@pytest.mark.parametrize(
    ("leader", "more", "message"),
    [
        (Storage(2), {"reactive": True}, "combined with reactive"),
        (Storage(2), {"certify": True}, "combined with certify"),
        (Storage(2), {"technique": "SM1"}, "exact search alone"),
        (Storage(2), {"foresight": True}, "no foresight"),
        (Storage(2), {"scenarios": None}, "two or more scenarios"),
        (Storage(2), {"reserve": bilevel.Reserve(5)}, "no offer of reserve"),
        ([Storage(1), Storage(2)], {}, "at one bus"),
        (Storage(2, cyclic=True), {}, "needs an initial_energy"),
    ],
)
def test_what_curves_cannot_go_with_is_refused_by_name(leader, more, message):
    with pytest.raises(InputError, match=message):
        bilevel.solve(GRID, leader, curves=True, **{"scenarios": THREE} | more)


@pytest.mark.slow
@pytest.mark.monthly
def test_curves_where_a_local_solution_ends_before_the_schedules_draw():
    grid = bilevel.load_network("5_pjm").with_generator(5, in_service=False)
    grid = grid.with_generator("wind", bus=5, power=900, cost=-20, reactive=400)
    wind = np.array([0.85, 0.9, 0.75, 0.5, 0.3, 0.2, 0.35, 0.65])
    days = [Scenario(1 / 3, availability={"wind share": x * wind}) for x in (0.2, 0.6, 1.1)]
    day = {"profile": [0.63, 0.6, 0.85, 0.96, 0.95, 1.0, 0.96, 0.73], "period_minutes": 180}
    storage = Storage(4, energy=300, power=60)
    found = bilevel.solve(grid, storage, scenarios=days, lost_load=300, curves=True, **day)
    assert 17_753 < found.actual_profit < 18_597  # one schedule, and foresight


@pytest.mark.slow
@pytest.mark.monthly
def test_curves_set_the_evening_price_on_a_sunny_day(monkeypatch):
    monkeypatch.syspath_prepend(CASES.parents[1] / "scripts")
    grid = importlib.import_module("trials").sunny()
    sun = {f"sun {bus} share": [0, 0, 0.3, 0.92, 0.95, 0.28, 0, 0] for bus in (3, 10, 19)}
    wind = np.array([0.6, 0.55, 0.4, 0.35, 0.33, 0.25, 0.14, 0.42])
    days = [
        Scenario(0.2, availability=sun | {"wind share": (x * wind).clip(0, 1)})
        for x in (0.4, 0.7, 1, 1.3, 1.6)
    ]
    day = {"profile": [0.63, 0.59, 0.8, 0.8, 0.78, 0.9, 1.1, 0.8], "period_minutes": 180}
    storage = Storage(8, energy=800, power=200, efficiency=0.93, initial_energy=200)
    result = bilevel.solve(grid, storage, scenarios=days, curves=True, lost_load=1000, **day)
    assert result.actual_profit > 205_000  # one schedule earns about 142,000
    assert result.optimality_gap_percent < 2
