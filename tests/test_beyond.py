"""Refinement and the certificate."""

import numpy as np
import pytest
from conftest import enumerate_best, network, prepared, step_5, two_buses
from hypothesis import given, settings
from hypothesis import strategies as st

import bilevel
from bilevel import Storage
from bilevel.clearing.exact import TOLERANCE, ExactMarket
from bilevel.markets.horizon import Conditions, Ports
from bilevel.search import certify as certification
from bilevel.solvers.status import Deadline, Status, Unsolved

pytestmark = pytest.mark.filterwarnings("ignore::bilevel.ResultWarning")


def paid(result, draws, tolerance=TOLERANCE):
    grid = network(result.case)
    market, bus = ExactMarket(grid, tol=tolerance), grid.position(result.storage.bus)
    hours = zip(result.schedule.load_factor, draws / grid.base_mva)
    return -sum(
        market.clear(Conditions(load).drawing(Ports.at(bus), u)).prices[bus] @ u
        for load, u in hours
    )


@pytest.mark.parametrize(
    ("case", "bus", "epsilon", "least"),
    [
        ("24_ieee_rts", 3, 1e-3, 5034.5),
        ("24_ieee_rts", 3, 1e-4, 5034.5),
        ("57_ieee", 10, 1e-3, 1717.5),
        ("57_ieee", 14, 1e-3, 1619.4),
        ("30_fsr", 9, 1e-3, 174.4),
        ("5_pjm", 3, 1e-3, 2016.9),
    ],
)
def test_refined_schedules_earn_more_and_hold(case, bus, epsilon, least):
    result = bilevel.solve(case, Storage(bus), reactive=True, refine=True, epsilon=epsilon)
    assert result.solved
    assert result.actual_profit >= max(least, result.unrefined_profit)
    draws = result.schedule[["p_mw", "q_mvar"]].to_numpy()
    assert paid(result, draws.round(4)) == pytest.approx(result.actual_profit, rel=1e-4)
    assert paid(result, draws, TOLERANCE / 100) == pytest.approx(result.actual_profit, rel=1e-4)
    assert np.hypot(*draws.T).max() <= 60.0001


def test_the_margin_is_kept_and_can_be_changed():
    near, far = (bilevel.solve("5_pjm", Storage(4), refine=True, margin_kw=kw) for kw in (1, 100))
    assert far.actual_profit < near.actual_profit
    for result, holds in ((far, True), (near, False)):
        draws = result.schedule[["p_mw", "q_mvar"]].to_numpy()
        further = draws + [0.09, 0] * np.sign(draws)
        assert (paid(result, further) > 0.999 * result.actual_profit) == holds


def test_refinement_mends_a_schedule_that_the_ac_market_cannot_clear():
    plain = bilevel.solve("30_ieee", Storage(26), market="dc", profile=[0.5, 1.0])
    assert (plain.status, plain.actual_profit) == ("not_cleared", None)
    assert "hour" in plain.message
    refined = bilevel.solve("30_ieee", Storage(26), market="dc", profile=[0.5, 1.0], refine=True)
    assert refined.solved
    assert refined.actual_profit > 0


@pytest.mark.parametrize(
    ("case", "bus", "gap"),
    [("3_lmbd", 2, 0.01), ("5_pjm", 4, 0.01), ("14_ieee", 14, 0.1), ("24_ieee_rts", 3, 0.1)],
)
def test_the_gap_is_met(case, bus, gap):
    result = bilevel.solve(case, Storage(bus), certify=True, gap_percent=gap)
    assert result.solved
    assert 0 <= result.certified_gap_percent <= gap
    assert (
        result.computed_profit
        <= result.upper_bound
        <= result.computed_profit * (1 + 1.2 * gap / 100)
    )


@settings(max_examples=20)
@given(
    site=st.sampled_from([("3_lmbd", 3), ("5_pjm", 2), ("5_pjm", 5), ("14_ieee", 14)]),
    market=st.sampled_from(["cpsota", "jabr", "dc"]),
    profile=st.tuples(*[st.sampled_from([0.55, 0.6, 0.63, 0.8, 1.0])] * 3),
    energy=st.floats(20, 150),
    efficiency=st.floats(0.7, 1),
    seed=st.integers(0, 1000),
)
def test_no_schedule_beats_the_bound(site, market, profile, energy, efficiency, seed):
    storage = Storage(site[1], energy=energy, efficiency=efficiency)
    run, problem = prepared(site[0], storage, profile, market=market)
    plan = step_5(run)[1].plan
    u, found = plan.u, certification.certify_convex(problem, plan, 0.1, Deadline())
    random = np.random.default_rng(seed)
    beside = np.repeat(u[:, 0], 2) * random.uniform(0.995, 1.005, 6)
    powers = np.r_[np.linspace(-0.6, 0.6, 7), random.uniform(-0.6, 0.6, 6), beside, 0.999 * u[:, 0]]
    best, _ = enumerate_best(problem, powers.clip(-0.6, 0.6))
    assert best <= found.upper_bound + 1e-4 * abs(best)  # Clarabel's prices are that exact
    assert found.gap_percent <= 0.1


def test_a_poor_schedule_has_a_large_gap_and_is_replaced(monkeypatch):
    _, problem = prepared("5_pjm", Storage(4))
    poor = np.zeros((24, 1))
    poor[0] = -0.45  # everything sold at night
    poor = problem.leader.plan(
        problem.leader.limited({k: (poor[k],) * 2 for k in np.ndindex(24, 1)}).nearest(poor)
    )
    assert certification.certify_convex(
        problem, poor, 0.1, Deadline()
    ).better.profit == pytest.approx(2833.10, abs=0.1)

    def lost(*_):
        raise Unsolved(Status.FAILED, "")

    monkeypatch.setattr(certification, "finish", lost)
    alone = certification.certify_convex(problem, poor, 0.1, Deadline())
    assert alone.gap_percent > 100
    assert alone.upper_bound > 2833.10


def test_the_bound_with_negative_prices_is_for_one_way_schedules():
    storage = Storage(2, energy=30, power=40, efficiency=0.5)
    options = {"profile": (1.0, 0.9, 0.8), "market": "dc"}
    case = two_buses(cost=(0, -20, 0), load=100)
    best = bilevel.solve(case, storage, exclusive=True, **options).actual_profit
    result = bilevel.solve(case, storage, certify=True, **options)
    assert result.solved
    assert result.improved_by_certificate
    assert best <= result.upper_bound <= 1.001 * best


def test_no_certificate_for_reactive_bids():
    with pytest.raises(bilevel.InputError, match="not available with reactive"):
        bilevel.solve("5_pjm", Storage(2), certify=True, reactive=True)


def test_price_curves_rise_and_pass_through_the_schedule():
    result = bilevel.solve("5_pjm", Storage(4))
    (axes,) = result.plot_price_curves([4]).axes
    curve, *_, chosen = axes.lines
    assert np.diff(curve.get_ydata()).min() > -1e-6
    assert np.ptp(curve.get_ydata()) > 3
    assert chosen.get_xydata()[0] == pytest.approx(
        result.schedule.loc[4, ["p_mw", "price_per_mwh"]].tolist(), abs=0.01
    )


def test_reactive_bids_that_the_network_cannot_take_are_withdrawn():
    result = bilevel.solve("57_ieee", Storage(24), reactive=True)
    assert result.solved
    assert any("withdrawn" in each for each in result.warnings)
    draws = result.schedule[["p_mw", "q_mvar"]].to_numpy()
    assert paid(result, draws) == pytest.approx(result.actual_profit, rel=1e-6)
