"""Refinement, and what the exact market does with a schedule."""

import numpy as np
import pytest
from conftest import network

import bilevel
from bilevel import Storage
from bilevel.clearing.exact import TOLERANCE, ExactMarket
from bilevel.markets.horizon import Conditions, Ports

pytestmark = pytest.mark.filterwarnings("ignore::bilevel.ResultWarning")


def paid(result, draws, tolerance=TOLERANCE):
    grid = network(result.case)
    market, bus = ExactMarket(grid, tol=tolerance), grid.position(result.storage.bus)
    hours = zip(result.schedule.load_factor, draws / grid.base_mva)
    return -sum(
        market.clear(Conditions(load).drawing(Ports.at(bus), u)).prices[bus] @ u
        for load, u in hours
    )


@pytest.mark.slow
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
    asked = {"profile": [0.59, 0.63, 1.0, 0.95], "refine": True}
    near, far = (bilevel.solve("5_pjm", Storage(4), margin_kw=kw, **asked) for kw in (1, 100))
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


def test_price_curves_rise_and_pass_through_the_schedule():
    result = bilevel.solve("5_pjm", Storage(4))
    (axes,) = result.plot_price_curves([4]).axes
    curve, *_, chosen = axes.lines
    assert np.diff(curve.get_ydata()).min() > -1e-6
    assert np.ptp(curve.get_ydata()) > 3
    assert chosen.get_xydata()[0] == pytest.approx(
        result.schedule.loc[4, ["p_mw", "price_per_mwh"]].tolist(), abs=0.01
    )


@pytest.mark.slow
def test_reactive_bids_that_the_network_cannot_take_are_withdrawn():
    storage = Storage(24, power=200, energy=200)
    result = bilevel.solve(
        "57_ieee", storage, reactive=True, technique="SM1", profile=[0.6, 0.8, 1.0]
    )
    assert result.solved
    assert any("withdrawn" in each for each in result.warnings)
    draws = result.schedule[["p_mw", "q_mvar"]].to_numpy()
    assert paid(result, draws) == pytest.approx(result.actual_profit, rel=1e-6)
