import numpy as np
import pyomo.environ as pyo
import pytest
from conftest import enumerate_best, prepared, step_5, two_buses

import bilevel
from bilevel import Storage
from bilevel.clearing.day import Day
from bilevel.full import nonlinear
from bilevel.markets import CONVEX_MARKETS
from bilevel.markets.horizon import Horizon
from bilevel.problem.options import Options
from bilevel.solvers.ipopt import Ipopt, Nlp
from bilevel.studies import paper
from bilevel.techniques import TECHNIQUES
from bilevel.techniques.smoothing import chks, kanzow

pytestmark = pytest.mark.filterwarnings("ignore::bilevel.ResultWarning")

EXPANSIONS = ["BE-SD", "BE-PF", "UE-SD", "UE-PF"]
WIDE = {"price_band": 60, "reactive_price_band": 20}


def test_the_papers_17_are_there():
    assert len(set(TECHNIQUES) & set(paper.published("techniques").technique)) == 17


@pytest.mark.parametrize(
    ("option", "names"), [("technique", TECHNIQUES), ("market", CONVEX_MARKETS)]
)
def test_the_help_names_every_choice(option, names):
    listed = Options.__dataclass_fields__[option].metadata["help"].replace(";", ",")
    assert set(names) <= set(listed.replace(",", " ").split())


@pytest.mark.slow
@pytest.mark.parametrize("reactive", [False, True])
@pytest.mark.parametrize("market", CONVEX_MARKETS)
@pytest.mark.parametrize("technique", TECHNIQUES)
def test_every_technique_keeps_its_promise(technique, market, reactive):
    options = {"technique": technique, "market": market, "reactive": reactive, "steps": 2}
    run, _ = prepared("3_lmbd", Storage(1, power=20), (0.6, 1.0), engine="full", **options, **WIDE)
    problem, solution = step_5(run)
    unit = problem.price_unit
    assert solution.outcome.status == "solved"

    products = []
    for t, (each, (x, w, pi, y)) in enumerate(zip(problem.markets, solution.markets)):
        program, cones = each.program, each.program.cones
        b, s = program.b.copy(), cones.G @ x + cones.h
        b[problem.rows(t)] += solution.plan.u[t]
        assert program.A @ x == pytest.approx(b, abs=1e-5)
        assert cones.margins(s).min() > -1e-5
        stationarity = program.H * w + program.c - program.A.T @ pi - cones.G.T @ y
        assert np.abs(stationarity).max() < 1e-5 * unit
        assert cones.margins(y).min() > -1e-3 * unit  # solvers see the squares
        products += list(np.bincount(cones.owner, s * y))

    share = solution.duality_gap_percent / 100  # of the mean of Ωp and Ωd
    gap, noise = share * solution.expenses / (1 + share / 2), 2e-5 * unit
    paid = -np.sum(solution.prices * solution.plan.u)
    epsilon, penalty = run.options.epsilon, run.options.penalty or 0
    assert gap > -noise
    assert solution.profit == pytest.approx(paid - (1 + penalty) * gap, abs=(1 + penalty) * noise)
    if technique in ("SD", "CS", "CS-A", "BE-SD", "UE-SD"):
        assert gap < noise
    elif technique in ("SM1", "SM2"):
        assert products == pytest.approx([epsilon**2] * len(products), abs=noise)
    elif technique == "SD-R":
        assert gap < epsilon + noise
    elif technique in ("CS-R", "CS-AR"):
        assert (max if technique == "CS-R" else np.mean)(products) < epsilon + 1e-4
    if technique not in EXPANSIONS:  # the others are exact, or relax the exact problem
        exact = prepared(
            "3_lmbd", Storage(1, power=20), (0.6, 1.0), market=market, reactive=reactive
        )[0]
        optimum = step_5(exact)[1].profit
        assert solution.profit > optimum - 0.1
        assert not penalty or gap < 0.01 * optimum


@pytest.mark.parametrize("equation", [chks, kanzow])
@pytest.mark.parametrize("size", [1, 3, 4])
def test_smoothing_equations_vanish_on_the_central_path_alone(equation, size):
    tail = np.random.default_rng(size).normal(size=size - 1)
    s = np.r_[np.linalg.norm(tail) + 0.3, tail]
    y = 0.2**2 * np.r_[s[0], -tail] / (s[0] ** 2 - tail @ tail)  # ε² times the inverse of s
    assert equation(s.tolist(), y.tolist(), 0.2) == pytest.approx([0] * size, abs=1e-12)
    assert np.abs(equation(s.tolist(), y.tolist(), 0.3)).max() > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("technique", EXPANSIONS)
@pytest.mark.parametrize(("case", "bus", "market"), [("3_lmbd", 3, "cpsota"), ("5_pjm", 4, "dc")])
def test_expansions_find_the_enumerated_optimum(technique, case, bus, market):
    profile, options = (0.6, 0.9, 1.0), {"market": market, "steps": 4, **WIDE}
    profit, p = enumerate_best(
        prepared(case, Storage(bus), profile, **options)[1], np.linspace(-0.6, 0.6, 7)
    )
    result = bilevel.solve(case, Storage(bus), profile=profile, technique=technique, **options)
    assert result.solved
    assert result.solver == ("highs" if market == "dc" else "scip")
    assert result.nodes >= 1
    assert result.computed_profit == pytest.approx(profit, rel=2e-3)
    if market != "dc":  # linear costs tie
        assert result.schedule.p_mw.tolist() == pytest.approx(100 * p, abs=1e-3)


def test_a_price_band_that_binds_is_warned_of():
    options = {"technique": "MC", "price_band": 0.01, "profile": [0.6, 1]}
    assert any("band" in each for each in bilevel.solve("3_lmbd", Storage(3), **options).warnings)
    options["price_band"] = 100
    assert not any(
        "band" in each for each in bilevel.solve("3_lmbd", Storage(3), **options).warnings
    )


@pytest.mark.parametrize("options", [{}, {"engine": "full"}, {"technique": "PD"}])
def test_negative_prices_need_the_binaries(options):
    case, profile = two_buses(cost=(0, -20, 0), load=100), (1.0, 0.9, 0.8)
    storage = Storage(2, energy=30, power=40, efficiency=0.5)
    relaxed = bilevel.solve(case, storage, profile=profile, market="dc", **options)
    assert relaxed.status == "simultaneous"
    assert relaxed.schedule[["charge_mw", "discharge_mw"]].min(axis=1).max() > 1

    _, problem = prepared(
        Day(bilevel.load_network(case), Horizon.of(profile)), storage, market="dc"
    )
    profit, _ = enumerate_best(problem, np.linspace(-0.4, 0.4, 33))
    result = bilevel.solve(case, storage, profile=profile, market="dc", exclusive=True, **options)
    assert result.solved
    assert result.nodes > 1
    assert result.actual_profit == pytest.approx(profit, rel=1e-4)
    assert result.actual_profit < relaxed.computed_profit - 100


def test_a_time_limit_is_reported_as_such():
    result = bilevel.solve("5_pjm", Storage(4), profile=[0.6, 1], technique="CS", time_limit=1e-3)
    assert (result.status, result.computed_profit) == ("time_limit", None)
    assert bilevel.solve("5_pjm", Storage(4), time_limit=1e-6).status == "time_limit"


def test_an_unfinished_solve_says_so_even_if_its_point_charges_and_discharges(monkeypatch):
    monkeypatch.setattr(nonlinear, "NONCONVEX", [nonlinear.NONCONVEX[0] | {"max_iter": 8}])
    result = bilevel.solve("3_lmbd", Storage(3), technique="PF-SD")
    assert result.status == "iteration_limit"


def test_multistart_is_seeded_and_never_worse():
    options = {"technique": "PF-CS", "profile": [0.6, 0.7, 1.0]}
    one = bilevel.solve("5_pjm", Storage(4), **options)
    first, second = (bilevel.solve("5_pjm", Storage(4), starts=3, seed=7, **options) for _ in "ab")
    assert first.computed_profit == second.computed_profit >= one.computed_profit - 1e-6
    assert first.iterations > one.iterations


def test_a_solver_by_its_pyomo_name():
    options = {"technique": "PD", "market": "dc", "profile": [0.6, 1.0]}
    named = bilevel.solve("5_pjm", Storage(4), solver="appsi_highs", time_limit=60, **options)
    assert (named.status, named.solver) == ("solved", "appsi_highs")
    assert named.computed_profit == pytest.approx(
        bilevel.solve("5_pjm", Storage(4), **options).computed_profit
    )
    assert bilevel.solve("3_lmbd", Storage(3), solver="appsi_highs", profile=[1]).status == "failed"
    with pytest.raises(bilevel.InputError, match="cannot find a solver"):
        bilevel.solve("5_pjm", Storage(4), solver="no_such_solver")


def test_users_can_solve_the_full_model_themselves():
    model = bilevel.single_level_model("3_lmbd", Storage(3), technique="SM2")
    nlp = Nlp(model)
    nlp.load(Ipopt(nlp).solve().x)
    assert pyo.value(model.profit) == pytest.approx(2017.78, abs=0.01)
