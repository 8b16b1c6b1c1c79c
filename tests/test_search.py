"""The global search, cyclic storages and foresight."""

import re
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from conftest import CASES, day, network, two_buses
from hypothesis import given, settings
from hypothesis import strategies as st

import bilevel
from bilevel import Asset, Generator, InputError, Scenario, Size, Storage
from bilevel.markets.horizon import Conditions, Ports
from bilevel.readers.inputs import WINTER_WEEKDAY
from bilevel.search import budget, master
from bilevel.techniques import TECHNIQUES
from bilevel.techniques.baselines import BASELINES

pytestmark = pytest.mark.filterwarnings("ignore::bilevel.ResultWarning")

TWO = Path(__file__).parent / "cases/networks/two.m"


def solve(case, leader, **options):
    result = bilevel.solve(case, leader, **{"market": "ac"} | options)
    assert result.solved, result.message
    return result


def large(bus, power, **more):
    return Storage(bus, **{"power": power, "energy": 4 * power, "initial_energy": 0} | more)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "leader", "options", "best"),
    [
        ("24_ieee_rts", large(15, 500), {}, 23616.82),
        ("24_ieee_rts", large(15, 500), {"market": "cpsota", "refine": True}, 23616.82),
        ("24_ieee_rts", large(9, 200), {}, 22965.38),
        ("39_epri", large(11, 700), {}, 3695.30),
        ("24_ieee_rts", large(1, 500), {}, 21909.58),
        ("24_ieee_rts", large(1, 500), {"reactive": True}, 21909.58),
    ],
)
def test_large_storages_reach_the_best_known_profit(case, leader, options, best):
    result = solve(case, leader, **options)
    assert result.actual_profit > best * (1 - 1e-4)
    assert result.optimality == ("local" if options.get("reactive") else "global")


def dynamic_programming(case, storage, profile, levels):
    """The best profit over a grid of stored energies, with prices from Ipopt."""
    market, ports = day(case).exact, Ports.at(network(case).position(storage.bus), 1)
    gains = np.arange(-levels, levels + 1) * storage.energy / levels
    powers = np.where(gains > 0, gains / storage.efficiency, gains * storage.efficiency)
    moves = np.subtract.outer(np.arange(levels + 1), np.arange(levels + 1)) + levels

    @cache
    def revenues(load):
        """Every 25 MW, and by halving down to 0.1 MW wherever the price rises by a dollar."""
        prices, waiting, near = {}, list(np.arange(-storage.power, storage.power + 1, 25.0)), None
        while waiting:
            for mw in waiting:
                cleared = market.clear(Conditions(load).drawing(ports, mw / 100), near)
                if not cleared.point.outcome.has_point:
                    break
                prices[mw], near = cleared.prices[ports][0] / 100, cleared
            steps = pairwise(sorted(prices))
            waiting = [(a + b) / 2 for a, b in steps if prices[b] - prices[a] > 1 and b - a > 0.1]
        drawn, price = zip(*sorted(prices.items()))
        return np.nan_to_num(-powers * np.interp(powers, drawn, price, np.nan, np.nan), nan=-np.inf)

    best = np.r_[0.0, np.full(levels, -np.inf)]
    for load in profile:
        best = (best + revenues(load)[moves]).max(axis=1)
    return best.max()


@pytest.mark.slow
@pytest.mark.monthly
def test_a_large_storage_against_dynamic_programming():
    site, profile = ("24_ieee_rts", large(15, 500)), WINTER_WEEKDAY
    best = dynamic_programming(*site, profile, levels=2000)
    found = solve(*site, profile=profile, certify=True)
    assert best < found.actual_profit < 1.01 * best  # the grid stops short of each cliff
    assert found.actual_profit <= found.upper_bound <= 1.001 * found.actual_profit
    assert "if the price never falls" in repr(found)
    assert solve(*site, profile=profile, search="local").actual_profit < best


@pytest.mark.slow
def test_the_bound_is_withdrawn_where_the_exact_price_falls():
    result = solve("39_epri", large(1, 1251), profile=[0.6, 0.74, 1], certify=True)
    assert (result.upper_bound, result.certified_gap_percent) == (None, None)
    assert (result.optimality, result.optimality_gap_percent < 0.1) == ("global", True)
    assert "nothing is proven, because the price falls" in result.warnings[0]


def test_a_search_that_is_cut_short_says_so_and_repeats(monkeypatch):
    def solved():
        return solve("5_pjm", large(4, 200), profile=[0.6, 0.62, 0.9, 1])

    best = solved()
    monkeypatch.setattr(budget, "WORK", 0)
    first, second = solved(), solved()
    assert (best.optimality, first.optimality) == ("global", "stopped")
    assert "limit of its effort" in first.warnings[0]
    assert first.actual_profit == second.actual_profit
    assert best.actual_profit <= first.actual_profit * (1 + first.optimality_gap_percent / 100)


def test_a_bound_that_cannot_be_lowered_ends_the_search_and_is_reported(monkeypatch):
    choices, choose = [], master.Master.solve

    def loose(*arguments):
        choices.append(found := choose(*arguments))
        return found._replace(bound=found.bound + 50)

    monkeypatch.setattr(master.Master, "solve", loose)
    result = solve("5_pjm", Storage(4), profile=[0.6, 0.8, 1])
    assert result.optimality == "stopped"
    assert result.optimality_gap_percent == pytest.approx(5000 / result.actual_profit, rel=0.01)
    assert len(choices) < 20


@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        ({}, "global", "by the sampled prices"),
        ({"certify": True}, "certified", "by a proven bound"),
        ({"market": "cpsota"}, "global", "in the convex market"),
        ({"market": "cpsota", "certify": True}, "certified", "in the convex market"),
        ({"search": "local"}, "local", "no bound is known"),
        ({"market": "cpsota", "search": "near"}, "local", "no bound is known"),
        ({"market": "dc", "technique": "PF-SD"}, "local", "no bound is known"),
        ({"reactive": True}, "local", "active ones alone are global"),
        ({"reactive": True, "market": "cpsota"}, "local", "reactive bids are searched locally"),
        ({"time_limit": 1e-9}, "stopped", "the time limit passed"),
        ({"technique": "centralized"}, None, ""),
        ({"profile": [0.6, 9]}, None, ""),
    ],
)
def test_every_answer_says_how_good_it_is(options, kind, words):
    result = bilevel.solve("3_lmbd", Storage(3), **{"profile": [0.6, 0.8, 1]} | options)
    assert result.optimality == result.to_dict()["optimality"] == kind
    assert (result.optimality_gap_percent is not None) == (kind in ("global", "certified"))
    assert (f"Optimality             {kind}: " in repr(result)) == bool(kind)
    assert words in repr(result)


@pytest.mark.parametrize("flags", [(), ("--margin-kw", 0.05), ("--technique", "SM1")])
def test_a_schedule_as_printed_is_paid_as_reported(cli, tmp_path, flags):
    (day := tmp_path / "day.csv").write_text("factor\n0.5\n3.20007\n")
    storage = "--energy", 12, "--power", 12, "--efficiency", 1, "--initial-energy", 0
    text = cli("solve", CASES / "stack.m", "--bus", 2, *storage, "--profile", day, *flags)[1]
    reported = float(re.search(r"Actual profit +([\d,.]+)", text)[1].replace(",", ""))
    draws = [float(x) for x in re.findall(r"^ +\d+ +(-?[\d.]+) ", text, re.M)]
    paid = bilevel.clear(CASES / "stack.m", {2: draws}, profile=day).revenues[2]
    assert paid == pytest.approx(reported, abs=0.02) == pytest.approx(1141, abs=0.5)


@pytest.mark.parametrize("baseline", BASELINES)
def test_a_baseline_never_charges_and_discharges_at_once(baseline):
    """Paid 20 for each MWh, it sells 10 MW in one hour, to make room for 40 in the others."""
    storage = Storage(2, energy=20, power=30, efficiency=0.5, initial_energy=20)
    case = two_buses(cost=(0, -20, 0), load=100)
    result = solve(case, storage, profile=[1, 0.9, 0.8], technique=baseline)
    assert result.schedule[["charge_mw", "discharge_mw"]].min(axis=1).max() == 0
    if baseline != "centralized":
        assert result.actual_profit == pytest.approx(20 * (40 - 10), abs=0.01)


SITES = st.sampled_from([("5_pjm", 2, 4), ("5_pjm", 4, 1), ("24_ieee_rts", 1, 15)])
DAYS = st.tuples(*[st.sampled_from(sorted(set(WINTER_WEEKDAY)))] * 3).map(lambda x: (0.6, *x, 1.0))


@pytest.mark.slow
@settings(max_examples=5)
@given(site=SITES, profile=DAYS, power=st.integers(50, 500), share=st.floats(0.2, 0.9))
@pytest.mark.monthly
def test_more_freedom_never_earns_less(site, profile, power, share):
    def profit(leader, **options):
        return solve(site[0], leader, profile=profile, **options).actual_profit

    def at_least(value):
        return value - 3e-4 * abs(value) - 0.01

    storage, other = large(site[1], power), large(site[2], share * power)
    own, smaller = profit(storage), profit(large(site[1], share * power))
    assert own >= at_least(smaller)
    assert profit(storage, reactive=True) >= at_least(own)
    assert profit([storage, other]) >= at_least(max(own, profit(other)))
    sized = Storage(
        site[1], power=Size(power, cost=9), energy=Size(4 * power, cost=5), initial_energy=0
    )
    cost = (9 + 4 * 5) * power * len(profile) / 24
    assert profit(sized) >= at_least(max(own - cost, smaller - share * cost))


def test_a_chosen_capacity_brings_no_free_energy(cli, tmp_path):
    (tmp_path / "sized.toml").write_text(
        '[[asset]]\nkind = "storage"\nbus = 2\nenergy = { most = 400, cost = 5 }'
    )
    (tmp_path / "flat.csv").write_text("1.0\n" * 24)
    files = "--leader", tmp_path / "sized.toml", "--profile", tmp_path / "flat.csv"
    assert cli("solve", TWO, *files, "--json")[1]["sizes"][0]["energy"] == pytest.approx(
        0, abs=1e-3
    )
    gift = Storage(2, energy=Size(400, cost=5), cyclic=False)
    assert solve(TWO, gift, profile=[1] * 24).sizes[0]["energy"] == pytest.approx(400)


@pytest.mark.parametrize("options", [{}, {"market": "dc", "engine": "full"}])
def test_a_cyclic_storage_by_hand(options):
    """The price is 10 + 0.2·(load + p). It sells what it will buy, less what it loses."""

    def schedule(**settings):
        storage = Storage(2, efficiency=1, cyclic=True, **settings)
        return solve(two_buses(load=100), storage, profile=[1, 0.2], **options).schedule

    assert list(schedule().p_mw) == pytest.approx([-20, 20], abs=0.01)
    assert list(schedule(minimum_energy=92).soe_mwh) == pytest.approx([92, 100], abs=0.01)
    assert list(schedule(initial_energy=5).soe_mwh) == pytest.approx([0, 5], abs=0.01)
    bought = (0.9 * 30 - 14) / (0.4 * (1 + 0.81))
    assert list(schedule(self_discharge=0.1).p_mw) == pytest.approx(
        [-0.9 * bought, bought], abs=0.01
    )


def test_self_discharge_counts_by_the_hour(cli):
    flags = "--self-discharge", 0.1, "--minimum-energy", 10, "--cyclic", "--period-minutes", 120
    table = cli("solve", TWO, "--bus", 2, *flags, "--json")[1]["schedule"]
    soe, stored = np.array(table["soe_mwh"]), 0.9 * np.array(table["charge_mw"])
    stored -= np.array(table["discharge_mw"]) / 0.9
    assert soe == pytest.approx(0.81 * np.roll(soe, 1) + 2 * stored, abs=1e-3)
    assert soe.min() == pytest.approx(10, abs=1e-3)


@pytest.mark.parametrize(
    "settings",
    [
        {"self_discharge": 1},
        {"minimum_energy": 101},
        {"minimum_energy": 20, "initial_energy": 10},
        {"cyclic": True, "initial_energy": 10, "final_energy": 20},
        {"cyclic": "yes"},
    ],
)
def test_storages_that_cannot_be(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        Storage(1, **settings)


KNOWN = [Scenario(0.25, profile=[0.6, 1.0]), Scenario(0.75, profile=[0.9, 0.65])]


@pytest.mark.slow
@pytest.mark.parametrize("technique", [*TECHNIQUES, *BASELINES])
def test_with_foresight_and_no_size_each_day_is_solved_as_if_alone(technique):
    options = {
        "technique": technique,
        "market": "dc",
        "steps": 3,
        "price_band": 40,
        "epsilon": 1e-3,
    }
    leader = Storage(1, energy=60, power=20)
    both = solve("3_lmbd", leader, scenarios=KNOWN, foresight=True, **options)
    alone = [solve("3_lmbd", leader, profile=each.profile, **options) for each in KNOWN]
    mean = np.dot([0.25, 0.75], [each.computed_profit for each in alone])
    assert both.computed_profit == pytest.approx(mean, rel=2e-3)
    assert both.scenarios.actual_profit @ [0.25, 0.75] == pytest.approx(both.actual_profit)


def test_with_foresight_a_size_is_shared():
    """A cycle of x MWh earns 16x − 0.4x² on the first day and 8x − 0.4x² on the second."""
    days = [Scenario(0.25, profile=[0.2, 1]), Scenario(0.75, profile=[0.6, 0.2])]
    storage = Storage(2, efficiency=1, energy=Size(100, cost=12))
    leader = [storage, Generator(1, power=1e-3, cost=99)]
    result = solve(two_buses(load=100), leader, scenarios=days, foresight=True)
    assert result.sizes[0]["energy"] == pytest.approx(15, abs=0.01)
    assert result.schedule.p_mw.to_dict() == pytest.approx(
        {(1, 1): 15, (1, 2): -15, (2, 1): -10, (2, 2): 10}, abs=0.01
    )
    assert list(result.scenarios.actual_profit) == pytest.approx([135, 25], abs=0.01)
    assert result.to_dict()["schedule"]["scenario"] == [1, 1, 2, 2]
    assert result.scenario_prices[0].shape == (2, 2)
    assert len(result.plot().axes) == 3


def test_with_foresight_an_own_asset_shares_what_has_no_period():
    @dataclass
    class Store(Asset):
        bus: int

        def build(self, m):
            m.size = pyo.Var(["energy"], bounds=(0, 100))
            m.hour = pyo.Block(m.periods)
            m._start, m.rules = pyo.Var(), pyo.ConstraintList()
            level = m._start
            for t, hour in m.hour.items():
                hour.level = pyo.Var(bounds=(0, None))
                m.rules.add(hour.level == level + m.p[t])
                m.rules.add(hour.level <= m.size["energy"])
                level = hour.level
            m.rules.add(level == m._start)
            return m.size["energy"]

    days = [Scenario(0.25, profile=[0.2, 1]), Scenario(0.75, profile=[0.6, 0.2])]
    result = solve(two_buses(load=100), Store(2), scenarios=days, foresight=True)
    assert list(result.schedule.p_mw) == pytest.approx([15, -15, -10, 10], abs=0.01)


@pytest.mark.slow
def test_foresight_and_new_settings_are_in_a_sweeps_key(tmp_path):
    def key(storage=None, **day):
        asked = {"storage": storage, "buses": [1], "jobs": 1, "scenarios": KNOWN} | day
        (row,) = bilevel.sweep("3_lmbd", out=tmp_path, **asked).itertuples()
        assert row.status == "solved"
        return row.key

    assert len({key(), key(foresight=True), key(Storage(0, cyclic=True))}) == 3


@pytest.mark.slow
@pytest.mark.monthly
def test_the_default_earns_no_less_than_a_climb_where_a_size_reaches_far_into_the_network():
    days = [Scenario(0.25, profile=x * np.array(WINTER_WEEKDAY)) for x in (1, 0.85, 0.95, 0.9)]
    storage = Storage(4, energy=Size(2000, cost=15), power=Size(400, cost=5), cycle_cost=2)
    result = solve("24_ieee_rts", storage, scenarios=days, foresight=True)
    assert result.actual_profit > 442.2  # what search="local" is paid
