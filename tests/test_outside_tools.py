"""Where the library must agree with what another tool does or expects."""

import io
import math
import signal
import sys
from dataclasses import dataclass
from functools import cache

import cloudpickle
import pyomo.environ as pyo
import pytest
from conftest import two_buses
from pyomo.opt import SolverResults, TerminationCondition

import bilevel
from bilevel import Storage
from bilevel.solvers import named

pytestmark = pytest.mark.filterwarnings("ignore::bilevel.ResultWarning")
DAY = {"profile": [0.6, 1.0]}


@pytest.mark.parametrize("by", ["signal", "status"])
def test_ctrl_c_in_a_named_solver_interrupts(monkeypatch, request, by):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    class Solver:
        def solve(self, *_, **__):
            if by == "signal":  # an executable dies of it, and Pyomo then raises its own error
                try:
                    signal.raise_signal(signal.SIGINT)
                finally:
                    raise RuntimeError("the solver did not exit normally")
            found = SolverResults()
            found.solver.termination_condition = TerminationCondition.userInterrupt
            return found

    monkeypatch.setattr(named, "find", lambda _: Solver())
    with pytest.raises(KeyboardInterrupt):
        named.Named("any", pyo.ConcreteModel()).solve(10)


def test_cbc_counts_wall_time():
    options = {}
    named.Named("cbc", pyo.ConcreteModel())._time_limit(pyo.SolverFactory("asl"), 5.0, options)
    assert options == {"sec": 5.0, "timeMode": "elapsed"}


@pytest.mark.parametrize("options", [{}, {"technique": "SM1", "reactive": True}, {"certify": True}])
def test_a_result_prints_on_windows(monkeypatch, options):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    result = bilevel.solve("3_lmbd", Storage(3), **DAY, **options)
    print(result, result.market, flush=True)
    assert b"solved" in stream.buffer.getvalue()


@pytest.mark.new_workers
def test_a_cached_function_reaches_a_worker():
    @cache
    def limit(mw):
        return mw / 2

    @dataclass
    class Pump(bilevel.Asset):
        bus: int

        def build(self, model):
            model.p.setlb(limit(10))
            model.p.setub(limit(20))
            return 0

    assert cloudpickle.loads(cloudpickle.dumps(limit))(10) == 5
    row = bilevel.sweep(two_buses(), storage=Pump(2), buses=[2], jobs=1, **DAY).iloc[0]
    assert row.actual_profit == pytest.approx(-5 * (17 + 21), abs=0.01)  # at 10 + 0.2 P each


@pytest.mark.slow
def test_gurobi_takes_the_cones_of_a_penalty():
    gurobipy = pytest.importorskip("gurobipy")
    try:
        gurobipy.Model()
    except gurobipy.GurobiError:
        pytest.skip("the licence that comes with gurobipy has run out")
    options = {"technique": "PF-CS", "profile": [1.0]}
    theirs = bilevel.solve("3_lmbd", Storage(3), solver="gurobi_direct", time_limit=1, **options)
    assert theirs.status in ("solved", "time_limit"), theirs.message


def test_a_reserve_case_that_matpower_has_solved():
    reserves = {"zones": [[1]], "req": 10, "cost": [2], "qty": [50]}
    solved = reserves | {"rgens": [[1]], "igr": [1], "R": [10], "prc": [2], "totalcost": 20}
    plain, saved = (bilevel.clear(two_buses() | {"reserves": x}, **DAY) for x in (reserves, solved))
    assert saved.expenses == plain.expenses
    assert list(saved.reserve_prices) == pytest.approx([2, 2], abs=1e-4)


@pytest.mark.parametrize("name", ["asinh", "acosh", "atanh"])
def test_the_bundled_ipopt_has_the_inverse_hyperbolic_functions(name):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=1.5 if name == "acosh" else 0)
    model.objective = pyo.Objective(expr=(getattr(pyo, name)(model.x) - 0.7) ** 2)
    assert bilevel.ipopt(model) == "solved"
    assert model.x() == pytest.approx(getattr(math, name[1:])(0.7), abs=1e-6)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_the_bundled_ipopt_gives_the_multipliers_of_bounds(sense):
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(bounds=(None, 1)), pyo.Var(bounds=(5, None))
    cost = (model.x - 3) ** 2 + (model.y - 2) ** 2
    model.objective = pyo.Objective(expr=int(sense) * cost, sense=sense)
    model.ipopt_zL_out = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    model.ipopt_zU_out = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert bilevel.ipopt(model) == "solved"
    found = model.ipopt_zU_out[model.x], model.ipopt_zL_out[model.y]
    assert found == pytest.approx((-4 * int(sense), 6 * int(sense)), abs=1e-5)
