"""Nothing is solved until its point passes our check, whichever solver found it."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import casadi
import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.common import Executable
from scipy import sparse

import bilevel
from bilevel import InputError, Storage
from bilevel.conic.program import cone_constraints
from bilevel.full import nonlinear
from bilevel.solvers import check, ipopt, named
from bilevel.solvers.status import Outcome, Status

pytestmark = pytest.mark.filterwarnings("ignore::bilevel.ResultWarning")

EXPANSION = {"market": "dc", "technique": "BE-SD", "steps": 4, "profile": [0.6, 0.8, 1.0]}


@pytest.fixture
def executables(tmp_path, monkeypatch):
    """CasADi's cbc, and the ipopt on the PATH or else its stand-in."""
    commands = {"cbc": f'"{Path(casadi.__file__).parent / "cbc"}"'}
    if not shutil.which("ipopt"):
        commands["ipopt"] = f'"{sys.executable}" "{Path(__file__).parent / "ipopt_executable.py"}"'
    for name, command in commands.items():
        (tmp_path / name).write_text(f'#!/bin/sh\nexec {command} "$@"\n')
        (tmp_path / name).chmod(0o755)
    with monkeypatch.context() as patch:
        patch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
        for name in commands:
            Executable(name).rehash()
        yield
    for name in commands:
        Executable(name).rehash()


@pytest.mark.parametrize(
    ("values", "broken"),
    [
        ((1, 0.6, 0.8, 1), None),
        ((1, 0.6, 0.8, 0.5), "the integrality of on"),
        ((3, 0.6, 0.8, 1), "the bounds of x[0]"),
        ((1, 0.6, 0.7, 0), "ratio"),
        ((0, 6e-4, 8e-4, 0), "cone[0]"),  # squared, this would pass
        ((1, np.nan, 0.8, 1), "the bounds of x[1]"),
        ((1, None, 0.8, 1), "ratio"),
    ],
)
def test_the_check_of_a_model(values, broken):
    model = pyo.ConcreteModel()
    model.x, model.on = pyo.Var(range(3), bounds=(0, 2)), pyo.Var(domain=pyo.Binary)
    model.ratio = pyo.Constraint(expr=4 * model.x[1] == 3 * model.x[2])

    @cone_constraints(model, [0])
    def cone(m, _):
        return list(m.x.values())

    for variable, value in zip([*model.x.values(), model.on], values):
        variable.set_value(value, skip_validation=True)
    outcome = check.judged(Outcome(Status.SOLVED, "any", "", True), check.of_model(model))
    assert (outcome.status, outcome.has_point) == (
        ("failed", False) if broken else ("solved", True)
    )
    assert not broken or broken in outcome.message


@pytest.mark.parametrize(
    ("x", "size"),
    [([0, 1, 1, 0.6, 0.8], 0), ([0.1, 1, 1, 0, 0], 0.1), ([0, -0.2, 1, 0, 0], 0.2),
     ([0, 0, 0.5, 0.6, 0.8], 0.5)],
)  # fmt: skip
def test_the_check_of_matrices(x, size):
    found = check.of_cones(sparse.eye_array(5), np.array(x, float), np.zeros(5), np.array([1, 3]))
    assert found.size == pytest.approx(size)


def test_acceptable_is_not_solved_unless_the_point_passes():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(2), initialize=3)
    model.circle = pyo.Constraint(expr=model.x[0] ** 2 + model.x[1] ** 2 == 1)
    model.objective = pyo.Objective(expr=-model.x[0] - model.x[1])
    lax = {f"acceptable_{name}tol": 100.0 for name in ("", "constr_viol_", "dual_inf_")}
    outcome = ipopt.Ipopt(ipopt.Nlp(model), acceptable_iter=1, **lax).solve().outcome
    assert outcome.status == "failed"
    assert "acceptable level, but its point breaks" in outcome.message


@pytest.mark.parametrize(
    "options",
    [
        {"technique": "PF-SD", "penalty": 1000},
        {"technique": "SM2", "profile": [0.6, 1.0], "epsilon": 0.1, "reactive": True},
        {"technique": "PD", "profile": [0.6, 1.0]},
    ],
)
def test_a_named_ipopt_gives_the_bundled_result(executables, options):
    theirs, ours = (
        bilevel.solve("3_lmbd", Storage(3), engine="full", solver=solver, **options)
        for solver in ("ipopt", None)
    )
    assert theirs.solved, theirs.message
    assert theirs.computed_profit == pytest.approx(ours.computed_profit, rel=2e-5)
    assert theirs.duality_gap_percent > 0


def test_a_named_ipopt_without_our_settings_is_caught(executables, monkeypatch):
    monkeypatch.setattr(nonlinear, "NONCONVEX", [{}])
    result = bilevel.solve("3_lmbd", Storage(3), technique="PF-SD", penalty=1000, solver="ipopt")
    assert (result.status, result.computed_profit) == ("failed", None)
    assert "but its point breaks" in result.message


@pytest.mark.slow
def test_a_named_ipopt_times_out(executables):
    asked = {"technique": "CS", "solver": "ipopt", "profile": [0.6, 0.74, 1.0, 0.9]}
    result = bilevel.solve("3_lmbd", Storage(3), time_limit=1e-3, **asked)
    assert result.status == "time_limit"


def test_a_named_ipopt_is_refused_binaries_or_else_caught(executables, monkeypatch):
    with pytest.raises(InputError, match="ipopt cannot take the binary variables"):
        bilevel.solve("5_pjm", Storage(4), solver="ipopt", **EXPANSION)
    find = named.find
    monkeypatch.setattr(named, "find", lambda name, integers=False: find(name))
    result = bilevel.solve("5_pjm", Storage(4), solver="ipopt", **EXPANSION)
    assert result.status == "failed"
    assert "integrality" in result.message


@pytest.mark.parametrize("solver", ["cbc", "highs", "appsi_highs", "scip_persistent"])
def test_named_integer_solvers(executables, solver):
    result = bilevel.solve("5_pjm", Storage(4), solver=solver, time_limit=60, **EXPANSION)
    assert (result.status, result.solver) == ("solved", solver)
    bundled = bilevel.solve("5_pjm", Storage(4), **EXPANSION)
    assert result.computed_profit == pytest.approx(bundled.computed_profit, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["gurobi_direct", "appsi_highs"])
@pytest.mark.monthly
def test_a_named_solver_reports_its_bound_and_gap(solver):
    if solver == "gurobi_direct":
        gurobipy = pytest.importorskip("gurobipy")
        try:
            gurobipy.Model()
        except gurobipy.GurobiError:
            pytest.skip("the licence that comes with gurobipy has run out")
    options = EXPANSION | {"technique": "BE-PF", "steps": 16, "profile": [0.6, 0.7, 0.8, 0.9, 1]}
    result = bilevel.solve("5_pjm", Storage(4), solver=solver, time_limit=60, **options)
    assert result.solved
    assert 0 <= result.mip_gap_percent < 0.02
    assert solver != "gurobi_direct" or result.nodes >= 1


@pytest.mark.parametrize(("version", "name"), [((12, 3), "maxtime_real"), ((14, 2), "maxtime")])
def test_knitros_name_for_a_time_limit(monkeypatch, version, name):
    solver, options = pyo.SolverFactory("asl"), {}
    monkeypatch.setattr(solver, "version", lambda: version)
    named.Named("knitroampl", pyo.ConcreteModel())._time_limit(solver, 5.0, options)
    assert options == {name: 5.0}


@pytest.mark.parametrize("solver", ["cbc", "appsi_highs"])
def test_a_named_solver_keeps_its_incumbent_at_the_time_limit(executables, solver):
    # A market-split problem: feasible points are trivial, and the proof takes hours.
    weights = np.random.default_rng(0).integers(100, size=(6, 50)).tolist()
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(50), domain=pyo.Binary)
    model.miss = pyo.Var(range(6), [1, -1], bounds=(0, None))

    @model.Constraint(range(6))
    def half(m, i):
        taken = sum(weight * m.x[j] for j, weight in enumerate(weights[i]))
        return taken + m.miss[i, 1] - m.miss[i, -1] == sum(weights[i]) // 2

    model.objective = pyo.Objective(expr=sum(model.miss.values()))
    outcome = named.Named(solver, model).solve(1.5)
    assert (outcome.status, outcome.has_point) == ("time_limit", True)
    assert 0 < pyo.value(model.objective) < 1000


@pytest.mark.parametrize("solver", [None, "highs"])
def test_ctrl_c_during_highs_interrupts(monkeypatch, request, solver):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    run = highspy.Highs.run

    def interrupted(highs):
        highs.cbMipInterrupt += lambda _: signal.raise_signal(signal.SIGINT)
        return run(highs)

    monkeypatch.setattr(highspy.Highs, "run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        bilevel.solve("5_pjm", Storage(4), solver=solver, **EXPANSION)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("name", ["solve", "single_level_model", "clear", "opf"])
def test_ctrl_c_in_a_finaliser_is_not_swallowed(monkeypatch, request, name):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    class Garbage:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    def loaded(case):
        Garbage()
        return bilevel.load_network(case)

    monkeypatch.setattr("bilevel.api.load_network", loaded)
    given = {"clear": {}, "opf": {}}.get(name, {"storage": Storage(1), "profile": [1.0]})
    with pytest.raises(KeyboardInterrupt):
        getattr(bilevel, name)("3_lmbd", **given)


@pytest.mark.parametrize("command", [["opf", "3_lmbd"], ["solve", "3_lmbd", "--bus", 1]])
def test_a_full_temporary_disk_is_one_line(cli, monkeypatch, command):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, "mkdtemp", full)
    code, _, err = cli(*command)
    assert (code, err.count("\n")) == (1, 1)
    assert "No space left on device" in err
    assert "TMPDIR" in err


def parabola(sense):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=0)
    model.limit = pyo.Constraint(expr=model.x <= 1)
    model.objective = pyo.Objective(expr=int(sense) * (model.x - 3) ** 2, sense=sense)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return model


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_the_bundled_ipopt_solves_any_model(sense):
    model = parabola(sense)
    assert bilevel.ipopt(model) == "solved"
    assert (model.x(), model.dual[model.limit]) == pytest.approx((1, -4 * int(sense)), abs=1e-6)
    model.other = pyo.Constraint(expr=model.x >= 2)
    assert bilevel.ipopt(model) == "infeasible"
    assert model.x() == pytest.approx(1, abs=1e-6)


def test_the_bundled_ipopt_names_what_it_cannot_take():
    model = parabola(pyo.minimize)
    with pytest.raises(bilevel.InputError, match="these options: tool"):
        bilevel.ipopt(model, tool=1)
    model.x.domain = pyo.Integers
    with pytest.raises(bilevel.InputError, match="x, which is discrete"):
        bilevel.ipopt(model)


@pytest.mark.slow
def test_the_bundled_ipopt_solves_the_single_level_model():
    given = "3_lmbd", bilevel.Storage(3)
    model = bilevel.single_level_model(*given)
    assert bilevel.ipopt(model) == "solved"
    assert model.profit() == pytest.approx(
        bilevel.solve(*given, technique="SM1").computed_profit, rel=1e-5
    )


LONG_LOG = """
import random
import pyomo.environ as pyo
from bilevel.solvers import named, pyomo_solvers

random.seed(0)
model = pyo.ConcreteModel()
model.x = pyo.Var(range(40), within=pyo.Binary, initialize=0)
model.halves = pyo.ConstraintList()
for _ in range(5):
    weights = [random.randrange(100) for _ in model.x]
    model.halves.add(sum(w * model.x[k] for k, w in enumerate(weights)) == sum(weights) // 2)
model.objective = pyo.Objective(expr=model.x[0], sense=pyo.maximize)
pyomo_solvers.SCIP_SETTINGS.update({"display/freq": 1, "limits/nodes": 2000})
print("before")
print(pyomo_solvers.scip(model, 60).nodes)
print(named.Named("scip_direct", model).solve(60).has_point)
"""


def test_a_log_longer_than_a_pipe_neither_hangs_scip_nor_reaches_the_user():
    command = [sys.executable, "-c", LONG_LOG]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (done.stdout.split(), done.stderr) == (["before", "2000", "False"], "")
