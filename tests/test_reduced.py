import numpy as np
import pyomo.environ as pyo
import pytest
from conftest import day, prepared, step_5, two_buses

import bilevel
from bilevel import Storage
from bilevel.full.engine import FullEngine
from bilevel.markets.horizon import Conditions, Ports
from bilevel.readers.keywords import read_method
from bilevel.reduced.convex_periods import smoothed_periods
from bilevel.reduced.exact_periods import ExactPeriods
from bilevel.reduced.kkt import Kkt

pytestmark = pytest.mark.filterwarnings("ignore::bilevel.ResultWarning")
SHORT = (0.6, 0.74, 1.0, 0.9)


def check_derivatives(hour, u, mu, step=1e-5):
    point = hour.at(u, mu)
    for k, change in enumerate(step * np.eye(len(u))):
        up, down = hour.at(u + change, mu, point), hour.at(u - change, mu, point)
        slope, bend = (
            (up.revenue - down.revenue) / 2 / step,
            (up.gradient - down.gradient) / 2 / step,
        )
        assert point.gradient[k] == pytest.approx(slope, rel=1e-5, abs=0.01)
        assert point.hessian[k] == pytest.approx(bend, abs=1e-3 * np.abs(point.hessian).max())


@pytest.mark.parametrize("market", ["cpsota", "jabr", "dc"])
@pytest.mark.parametrize(("case", "bus"), [("5_pjm", 2), ("24_ieee_rts", 3)])
@pytest.mark.parametrize("mu", [1.0, 1e-2])
def test_gradient_and_hessian_against_finite_differences(case, bus, market, mu):
    _, problem = prepared(case, Storage(bus), market=market, reactive=True)
    check_derivatives(
        smoothed_periods(problem)[3], np.array([0.2, -0.1])[: problem.leader.u.shape[1]], mu
    )


def test_the_exact_markets_derivatives_and_prices():
    today, u = day("14_ieee"), np.array([0.1, -0.05])
    hour = ExactPeriods(today).starting_at(Ports.at(13), today.idle)[17]
    check_derivatives(hour, u, 1e-2)
    assert hour.at(u, 1e-8).price == pytest.approx(
        today.exact.clear(Conditions(1.0).drawing(Ports.at(13), u)).prices[13], abs=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("technique", ["SM1", "SM2"])
@pytest.mark.parametrize("market", ["cpsota", "jabr", "dc"])
def test_the_engines_agree(technique, market):
    storage = Storage(3 if market == "cpsota" else 1)
    asked = {"technique": technique, "market": market, "profile": None if market == "dc" else SHORT}
    reduced, full = (
        bilevel.solve("3_lmbd", storage, engine=engine, **asked) for engine in ("reduced", "full")
    )
    assert (reduced.engine, full.engine, full.status) == ("reduced", "full", "solved")
    assert reduced.computed_profit == pytest.approx(full.computed_profit, rel=1e-6)
    assert reduced.actual_profit == pytest.approx(full.actual_profit, rel=1e-6)
    assert reduced.computed_expenses == pytest.approx(full.computed_expenses, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("technique", ["SM1", "SM2"])
@pytest.mark.parametrize(("case", "bus"), [("5_pjm", 2), ("24_ieee_rts", 3)])
@pytest.mark.parametrize("epsilon", [0.1, 1e-3])
def test_the_reduced_solution_satisfies_the_full_model(case, bus, technique, epsilon):
    run, _ = prepared(
        case, Storage(bus), SHORT, reactive=True, technique=technique, epsilon=epsilon
    )
    problem, solution = step_5(run)
    method = read_method(technique, epsilon=epsilon, literal=True)
    literal = FullEngine(method.technique, method.options)
    model = literal.build(problem, (solution.plan.z, solution.markets))
    violation = max(-each.slack() for each in model.component_data_objects(pyo.Constraint))
    assert violation < 1e-7
    # Far below ε²/unit, which is what a point for ε = 0 would leave in a typical equation.
    assert (
        np.median([abs(each()) for each in model.smoothed.values()])
        < 1e-3 * epsilon**2 / model.unit + 1e-14
    )
    assert pyo.value(model.profit) == pytest.approx(solution.profit, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("reactive", [False, True])
@pytest.mark.parametrize(("case", "bus"), [("3_lmbd", 3), ("14_ieee", 9), ("30_ieee", 26)])
def test_the_full_engine_converges_without_the_reduced_one(case, bus, reactive, monkeypatch):
    options = {"profile": [0.6, 0.8, 1.0], "reactive": reactive, "technique": "SM1"}
    reduced = bilevel.solve(case, Storage(bus), certify=not reactive, **options)  # of two peaks
    monkeypatch.delattr("bilevel.reduced.path.CentralPath.solve")
    full = bilevel.solve(case, Storage(bus), engine="full", **options)
    assert full.computed_profit == pytest.approx(reduced.computed_profit, rel=1e-5)


def test_a_point_on_the_hyperbolas_other_branch_fails_the_check():
    run, problem = prepared("3_lmbd", Storage(3), (1.0,), engine="full", market="dc")
    engine = FullEngine(run.method.technique, run.options)
    model = engine.build(problem, engine.start(problem))
    for sign, passes in ((1, True), (-1, False)):
        for (s,), (y,) in model.pairs:
            s.set_value(sign * 0.5, skip_validation=True)
            y.set_value(sign * 2 * model.mu.value, skip_validation=True)
        assert (engine.technique.violation(model).size < 1e-12) == passes


def test_the_duality_gap_is_epsilon_squared_for_each_pair():
    run, problem = prepared("5_pjm", Storage(4), epsilon=0.1)
    _, solution = step_5(run)
    pairs = sum(len(market.program.cones.sizes) for market in problem.markets)
    assert solution.duality_gap_percent / 100 * solution.expenses == pytest.approx(
        0.01 * pairs, rel=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("case", [("24_ieee_rts", 3), ("57_ieee", 31), ("30_ieee", 9)])
@pytest.mark.parametrize("epsilon", [1e-3, 1e-4])
def test_hard_cases_solve_without_crawling(case, epsilon):
    result = bilevel.solve(case[0], Storage(case[1]), reactive=True, epsilon=epsilon)
    assert result.solved
    assert result.iterations < 70


@pytest.mark.parametrize("market", ["cpsota", "jabr", "dc"])
def test_a_monopolist_by_hand(market):
    """The price is 10 + 0.2·(load + p). Marginal revenue is equal in both hours at 20 MW."""
    storage = Storage(2, efficiency=1, initial_energy=0)
    result = bilevel.solve(two_buses(load=100), storage, profile=[0.2, 1], market=market)
    assert result.schedule.p_mw.tolist() == pytest.approx([20, -20], abs=0.01)
    assert result.actual_profit == pytest.approx(20 * (26 - 18), abs=0.01)


def test_a_limit_that_was_left_out_comes_back():
    storage = Storage(2, efficiency=1, initial_energy=0)
    case = two_buses(load=100, rating=40)
    case["gen"].append([2, 0, 0, 300, -300, 1, 100, 1, 400, 0])
    case["gencost"].append([2, 0, 0, 3, 0, 90, 0])
    result = bilevel.solve(case, storage, profile=[0.1, 1], technique="SM1")
    assert result.solved
    assert result.schedule.p_mw[1] == pytest.approx(30, abs=0.1)  # not the 60 MW of a free line


def test_a_weak_bus_with_a_final_state_of_energy():
    storage = Storage(2, efficiency=1, initial_energy=0, final_energy=60)
    result = bilevel.solve(two_buses(load=50, rating=60), storage, profile=[0.1, 1], market="dc")
    assert result.schedule.soe_mwh.iloc[-1] == pytest.approx(60, abs=1e-4)
    assert result.schedule.p_mw[2] <= 10.001
    storage = Storage(2, efficiency=1, initial_energy=0, final_energy=70)
    result = bilevel.solve(two_buses(load=50, rating=60), storage, profile=[0.1, 1], market="dc")
    assert result.status == "infeasible"


def test_each_efficiency_acts_in_its_own_direction():
    storage = Storage(
        3, charge_efficiency=0.95, discharge_efficiency=0.8, initial_energy=10, final_energy=30
    )
    schedule = bilevel.solve("3_lmbd", storage).schedule
    assert (
        10 + 0.95 * schedule.charge_mw.sum() - schedule.discharge_mw.sum() / 0.8
        == pytest.approx(30, abs=1e-3)
    )
    assert schedule.discharge_mw.sum() > 10


def test_an_idle_period_is_not_cleared_again(monkeypatch):
    today, ports = day("5_pjm", SHORT), Ports.at(3, 1)
    first, *_ = ExactPeriods(today).starting_at(ports, today.idle)
    monkeypatch.setattr(today.exact, "clear", lambda *_: pytest.fail("Ipopt was asked again"))
    assert first.afresh(np.zeros(1), 1e-9).price == pytest.approx(today.idle[0].prices[ports])


def test_no_lu_factors_are_left_for_another_thread_to_free(monkeypatch):
    used, factorise = set(), Kkt.factorise
    monkeypatch.setattr(Kkt, "factorise", lambda kkt, **_: used.add(kkt) or factorise(kkt, True))
    assert bilevel.solve("3_lmbd", Storage(3), profile=[0.6, 1], search="local").solved
    assert [kkt._lu for kkt in used] == [None]
