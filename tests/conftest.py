import itertools
import json
import math
import os
import random
from collections import defaultdict
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from kept_workers import KeptPool

import bilevel
from bilevel.algorithm import Steps
from bilevel.clearing.day import Day
from bilevel.cli import main
from bilevel.leaders.listing import assets_of
from bilevel.markets.horizon import Horizon
from bilevel.readers.inputs import load_profile
from bilevel.readers.keywords import read_method
from bilevel.run import Run
from bilevel.runtime.progress import Stopwatch

os.environ["BILEVEL_BUDGET"] = "0"  # the build solves the paper's tables, so the tests need not
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

CASES = Path(__file__).parent / "cases"
network = cache(bilevel.load_network)


def pytest_addoption(parser):
    parser.addoption("--every-case", action="store_true", help="run all tests, with all cases")


def pytest_collection_modifyitems(config, items):
    """Leave out the monthly tests, and keep a seeded quarter of each slow test's cases."""
    if config.getoption("every_case"):
        return
    left_out = {item for item in items if item.get_closest_marker("monthly")}
    cases = defaultdict(list)
    for item in items:
        if item.get_closest_marker("slow") and not item.get_closest_marker("every_case"):
            cases[item.nodeid.partition("[")[0]].append(item)
    for name, own in cases.items():
        left_out |= set(own) - set(random.Random(name).sample(own, math.ceil(len(own) / 4)))
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]


@cache
def day(case, profile=None):
    return Day(network(case), Horizon.of(load_profile(profile)))


def prepared(case, storage, profile=None, **options):
    """A run that has not started, and the problem of its step 5."""
    today = day(case, profile) if isinstance(case, str) else case
    run = Run.of(
        today.network, today, assets_of(storage), read_method(**{"market": "cpsota"} | options)
    )
    return run, run.idle_problem()


def step_5(run):
    """The problem as it ended, and its solution."""
    steps, problem = Steps(run.day, run.method, Stopwatch()), run.idle_problem()
    return steps.single_level(problem, steps.primal_and_dual(problem))


def enumerate_best(problem, powers):
    """A storage's best one-way schedule on a grid of powers, priced by Clarabel: (profit, p)."""
    leader, horizon, revenues = problem.leader, problem.horizon, []
    for n, market in enumerate(problem.markets):
        points = [market.with_all_limits().clear(leader.ports, p) for p in powers]
        row = problem.rows(n)[0]
        revenues.append(
            [-x.pi[row] * p if x.outcome.has_point else -np.inf for x, p in zip(points, powers)]
        )
    profits, (storage,) = horizon.length * horizon.expected(revenues), leader.portfolio.assets
    best = (-np.inf, None)
    for picks in itertools.product(range(len(powers)), repeat=len(profits)):
        profit, p = sum(hour[k] for hour, k in zip(profits, picks)), powers[list(picks)]
        if profit > best[0]:
            stored = np.where(p > 0, p * storage.efficiency, p / storage.efficiency)
            soe = (
                storage.energy_at_start + horizon.length * leader.network.base_mva * stored.cumsum()
            )
            if soe.min() > -1e-3 and soe.max() < storage.energy + 1e-3:
                best = profit, p
    return best


def two_buses(cost=(0.1, 10.0, 0.0), load=50.0, rating=0.0):
    """A generator at bus 1 and a load at bus 2, as a PYPOWER dict."""
    return {
        "baseMVA": 100.0,
        "bus": [
            [1, 3, 0, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9],
            [2, 1, load, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9],
        ],
        "gen": [[1, 0, 0, 300, -300, 1, 100, 1, 400, 0]],
        "branch": [[1, 2, 0.0, 0.05, 0, rating, 0, 0, 0, 0, 1, -360, 360]],
        "gencost": [[2, 0, 0, len(cost), *cost]],
    }


@pytest.fixture(autouse=True)
def kept_workers(request, monkeypatch):
    if not request.node.get_closest_marker("new_workers"):
        monkeypatch.setattr("bilevel.sweeps.solving.Pool", KeptPool)
        monkeypatch.setenv("PYTHONSTARTUP", str(Path(__file__).with_name("kept_workers.py")))


@pytest.fixture
def cli(capfd):
    """Run the command line: (exit code, stdout or its JSON, stderr)."""

    def run(*arguments):
        try:
            code = main([str(each) for each in arguments])
        except SystemExit as stop:
            code = stop.code
        out, err = capfd.readouterr()
        return code, json.loads(out) if "--json" in arguments and out else out, err

    return run


@pytest.fixture
def shared_solves(monkeypatch, tmp_path_factory, worker_id):
    """A study's case is solved once in a run of the tests, whichever test asks for it first."""
    own = tmp_path_factory.getbasetemp()
    (folder := (own if worker_id == "master" else own.parent) / "solved").mkdir(exist_ok=True)
    monkeypatch.chdir(folder)
