"""The plain call gives the best schedule that the exact market pays, at any price."""

import json
import os

import numpy as np
import pytest
from conftest import CASES
from oracle import best_schedule
from random_cases import random_case

import bilevel
from bilevel import Storage

pytestmark = pytest.mark.filterwarnings("ignore::bilevel.ResultWarning")
DAY = [0.6, 0.8, 1.0]


def radial(loads, branches, units):
    """Loads are (MW, MVAr), branches (from, to, r, x, MVA) and units (bus, MW, $/MW²h, $/MWh)."""
    total = sum(mw for mw, _ in loads)
    return {
        "baseMVA": 100,
        "bus": [
            [i, 1 if i > 1 else 3, *load, 0, 0, 1, 1, 0, 110, 1, 1.05, 0.95]
            for i, load in enumerate(loads, 1)
        ],
        "gen": [[bus, 0, 0, total, -total, 1, 100, 1, mw, 0] for bus, mw, _, _ in units],
        "branch": [[*x[:4], 0, x[4], 0, 0, 0, 0, 1, -360, 360] for x in branches],
        "gencost": [[2, 0, 0, 3, a, b, 0] for _, _, a, b in units],
    }


CHAIN = radial(
    [(0, 0), (15.7, 0.85), (18.3, 3.75), (17.5, 4.81), (30.4, 2.31)],
    [
        *((1, 2, 0.0445, 0.0864, 0), (2, 3, 0.03427, 0.0982, 101.6)),
        *((3, 4, 0.04235, 0.0777, 0), (4, 5, 0.02726, 0.0637, 95.8)),
    ],
    [(1, 63.6, 0, -59), (1, 24.6, 0.08, 29.9), (5, 98.3, 0.051, 68.3)],
)
FORK = radial(
    [(0, 0), (27.9, 8.29), (12.4, 2.05), (14, 4.17), (18.9, 5.63)],
    [
        *((1, 2, 0.04305, 0.127, 0), (2, 3, 0.02657, 0.082, 0)),
        *((1, 4, 0.02256, 0.073, 93.3), (4, 5, 0.03894, 0.0852, 77.3)),
    ],
    [(1, 72.5, 0.058, -18.3), (1, 22, 0, 23.7), (5, 87.8, 0.138, 68.3)],
)


@pytest.mark.parametrize(
    ("case", "storage", "day", "paid"),
    [
        ("feeder.m", Storage(3, energy=20, power=5), {"profile": [0.5, 1]}, 182.56),
        ("weak.m", Storage(2, energy=20, power=5), {"profile": [0.5, 1]}, 165.41),
        ("negative.m", Storage(2), {"profile": CASES / "negative.csv"}, 3792.59),
        ("negative.m", Storage(2), {"peak": 0.8, "margin_kw": 0}, 7870.77),
    ],
)
def test_known_optima(case, storage, day, paid):
    result = bilevel.solve(CASES / case, storage, **day)
    assert (result.status, result.warnings) == ("solved", ())
    assert result.actual_profit == pytest.approx(paid, abs=0.01)


@pytest.mark.parametrize(
    ("case", "storage", "day", "least"),
    [
        (CHAIN, {"initial_energy": 10}, [0.57, 0.75, 0.47, 0.94], 1764),
        (CHAIN, {"cyclic": True}, [0.57, 0.75, 0.47, 0.94], 2271.5),
        (FORK, {"power": 15.2, "energy": 121.6, "efficiency": 0.9}, [0.54, 0.76], 332),
    ],
)
def test_solve_and_clear_agree_where_the_market_has_several_solutions(case, storage, day, least):
    storage = Storage(5, **{"power": 19.7, "energy": 39.4, "efficiency": 0.95} | storage)
    result = bilevel.solve(case, storage, profile=day)
    market = bilevel.clear(case, {5: result.schedule}, profile=day)
    assert result.actual_profit >= least
    assert market.revenues[5] == pytest.approx(result.actual_profit, abs=0.01)
    assert market.expenses == pytest.approx(result.actual_expenses, abs=0.01)


def test_there_is_no_bound_where_its_assumption_has_failed():
    storage = Storage(5, power=15.2, energy=121.6)
    result = bilevel.solve(FORK, storage, profile=[0.54, 0.76], certify=True)
    assert (result.solved, result.upper_bound) == (True, None)
    assert "nothing is proven" in result.warnings[0]


def test_a_bound_holds_at_negative_prices_without_losses():
    day = {"profile": CASES / "negative.csv"}
    result = bilevel.solve(CASES / "negative.m", Storage(2), certify=True, **day)
    assert 3792.59 <= result.upper_bound < 1.001 * 3792.6


def test_a_refined_schedule_is_bounded_in_the_exact_market():
    site = CASES / "feeder.m", Storage(3, energy=20, power=5)
    result = bilevel.solve(*site, profile=[0.5, 1], refine=True, certify=True)
    assert result.unrefined_profit < 170 < result.actual_profit <= result.upper_bound


@pytest.mark.parametrize("seed", [*range(int(os.environ.get("BILEVEL_RANDOM_CASES", 10))), 58])
def test_a_random_case_against_dynamic_programming(seed):
    case, storage, day, reactive = random_case(seed)
    network = bilevel.load_network(case)
    result = bilevel.solve(network, storage, profile=day, reactive=reactive)
    if not bilevel.clear(network, profile=day).solved:
        assert result.status == "infeasible"
        return
    assert (result.status, result.warnings) == ("solved", ())
    assert result.optimality == ("local" if reactive else "global")

    p, q, eta = result.schedule.p_mw, result.schedule.q_mvar, storage.efficiency
    levels = storage.energy / 2 + np.where(p > 0, eta * p, p / eta).cumsum()
    assert levels.min() > -1e-3 and levels.max() < storage.energy + 1e-3
    assert np.hypot(p, q).max() < storage.power + 1e-3

    def paid(bids, sold):
        market = bilevel.clear(network, {storage.bus: bids}, profile=day)
        return market.revenues.sum() + storage.cycle_cost * np.minimum(sold, 0).sum()

    assert paid(result.schedule, p) == pytest.approx(result.actual_profit, abs=0.01)
    other = best_schedule(network, storage, day)
    gap = 0.1 if reactive else result.optimality_gap_percent
    assert paid(other, other) < result.actual_profit + gap / 100 * abs(result.actual_profit) + 0.001
    assert result.actual_profit > 0.999 * paid(other, other) - 0.01


@pytest.mark.slow
@pytest.mark.monthly
def test_a_long_horizon_against_dynamic_programming():
    day = np.random.default_rng(0).uniform(0.5, 1, 50).round(3)
    network, storage = bilevel.load_network("5_pjm"), Storage(2)
    result = bilevel.solve(network, storage, profile=day)
    other = bilevel.clear(network, {2: best_schedule(network, storage, day)}, profile=day)
    assert result.warnings == ()
    assert result.actual_profit > 0.9995 * other.revenues[2]


def test_the_default_says_what_ran():
    result = bilevel.solve("3_lmbd", Storage(3), profile=DAY, technique=None, epsilon=None)
    said = repr(result) + json.dumps(result.to_dict())
    assert "search of the exact market" in said
    assert not any(word in said for word in ("SM1", "step 5", "single_level", "cpsota"))


@pytest.mark.parametrize(
    "named",
    [
        *({"technique": "SM1"}, {"market": "cpsota"}, {"epsilon": 1e-3}, {"iterations": 1}),
        *({"engine": "reduced"}, {"search": "Near"}, {"refine": False}, {"literal": False}),
    ],
)
def test_naming_a_part_of_algorithm_1_runs_it(named):
    result = bilevel.solve("3_lmbd", Storage(3), profile=DAY, **named)
    assert (result.options.market, result.options.technique) == ("cpsota", "SM1")
    assert result.actual_profit == pytest.approx(1349.185, abs=0.01)  # as release 0.4.0 stored it


def test_values_that_may_be_shares_are_refused_until_they_are_labelled():
    def expenses(available):
        return bilevel.clear("5_pjm", profile=[0.6, 0.7], availability=available).expenses

    with pytest.raises(bilevel.InputError, match="600 MW; head it '5 MW' or '5 share'"):
        expenses({5: [0.5, 0.8]})
    assert expenses({"5 share": [0.5, 0.8]}) == pytest.approx(expenses({5: [300, 480]}))
    assert expenses({"gen 5 (MW)": [0.5, 0.8]}) == pytest.approx(expenses({5: [0, 0]}), abs=40)
    with pytest.raises(bilevel.InputError, match="'2 MW' or '2 share'"):
        bilevel.clear("5_pjm", profile=[1], loads={2: [0.9]})
    with pytest.raises(bilevel.InputError, match="or shares of the generator's 50 MW"):
        bilevel.Generator(1, power=50, available=[0.5, 0.8])
    assert bilevel.Generator(1, power=50, available={"share": [0.5, 0.8]}).available == (25, 40)
    assert bilevel.Generator(1, power=50, available={"MW": [0.5, 0.8]}).available == (0.5, 0.8)


def test_reserve_is_refused_on_a_network_with_islands():
    case = radial(
        [(0, 0), (100, 0), (10, 0)], [(1, 2, 0, 0.05, 0)], [(1, 200, 0, 9), (3, 99, 0, 9)]
    )
    with pytest.raises(bilevel.InputError, match="islands, that of bus 1 and that of bus 3"):
        bilevel.clear(case, profile=[1], reserve=bilevel.Reserve(60))


@pytest.mark.parametrize("command", ["solve", pytest.param("sweep", marks=pytest.mark.slow)])
def test_a_failure_is_printed_with_its_warnings(cli, tmp_path, command):
    (tmp_path / "day.csv").write_text("factor\n0.6\n9\n")
    (tmp_path / "own.toml").write_text(
        '[[asset]]\nkind = "storage"\nbus = 3\ncyclic = false\nenergy = {most = 9, cost = 1}'
    )
    flags = "--leader", tmp_path / "own.toml", "--profile", tmp_path / "day.csv"
    code, _, said = cli(command, "3_lmbd", *flags, "--out", tmp_path / "out")
    assert code == 1
    assert "gets energy free" in said
