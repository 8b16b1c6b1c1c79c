"""The certificate."""

from dataclasses import replace

import numpy as np
import pytest
from conftest import enumerate_best, prepared, step_5, two_buses
from hypothesis import given, settings
from hypothesis import strategies as st

import bilevel
from bilevel import Storage
from bilevel.search import certify as certification
from bilevel.search.curve import Stretches
from bilevel.solvers.status import Deadline, Status, Unsolved

pytestmark = pytest.mark.filterwarnings("ignore::bilevel.ResultWarning")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "bus", "gap"),
    [("3_lmbd", 2, 0.01), ("5_pjm", 4, 0.01), ("14_ieee", 14, 0.1), ("24_ieee_rts", 3, 0.1)],
)
@pytest.mark.parametrize("market", ["cpsota", "ac"])
def test_the_gap_is_met(case, bus, gap, market):
    asked = {"market": market, "gap_percent": gap, "profile": [0.6, 0.74, 1.0, 0.9]}
    result = bilevel.solve(case, Storage(bus), certify=True, **asked)
    assert result.solved
    assert 0 <= result.certified_gap_percent <= gap
    assert (
        result.computed_profit
        <= result.upper_bound
        <= result.computed_profit * (1 + 1.2 * gap / 100)
    )


@pytest.mark.slow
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
    solution = step_5(run)[1]
    u, found = solution.plan.u, certification.certify_convex(problem, solution, 0.1, Deadline())
    random = np.random.default_rng(seed)
    beside = np.repeat(u[:, 0], 2) * random.uniform(0.995, 1.005, 6)
    powers = np.r_[np.linspace(-0.6, 0.6, 7), random.uniform(-0.6, 0.6, 6), beside, 0.999 * u[:, 0]]
    best, _ = enumerate_best(problem, powers.clip(-0.6, 0.6))
    assert best <= found.optimality.bound + 1e-4 * abs(best)  # Clarabel's prices are that exact
    assert found.optimality.gap_percent <= 0.1


def test_a_poor_schedule_has_a_large_gap_and_is_replaced(monkeypatch):
    run, problem = prepared("5_pjm", Storage(4), (0.6, 0.8, 1.0))
    best = step_5(run)[1]
    poor = replace(best, plan=problem.leader.plan(problem.leader.nearest(np.c_[[-0.45, 0, 0]])))
    found = certification.certify_convex(problem, poor, 0.1, Deadline())
    assert found.profit == pytest.approx(best.profit, abs=0.1)

    def lost(*_):
        raise Unsolved(Status.FAILED, "")

    monkeypatch.setattr(certification, "finish", lost)
    alone = certification.certify_convex(problem, poor, 0.1, Deadline()).optimality
    assert (alone.kind, alone.gap_percent > 100, alone.bound > best.profit) == (
        "stopped",
        True,
        True,
    )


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


def test_a_stretch_without_width_has_the_revenue_of_its_one_draw():
    draw, price, zero = np.array([-1.0]), np.array([30.0]), np.zeros(1)
    corners = Stretches(draw, draw, price, zero, zero, np.full((2, 1), 5.0)).corners()
    assert corners.tolist() == [3 * [[-1, 35]]]
