import itertools
import json
from functools import cache

import numpy as np
import pytest
from hypothesis import settings

import bilevel
from bilevel.algorithm import Run
from bilevel.cli import main
from bilevel.grid.profile import load_profile
from bilevel.markets.day import Day
from bilevel.options import Options

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

network = cache(bilevel.load_network)


@cache
def day(case, profile=None):
    return Day(network(case), load_profile(profile))


def prepared(case, storage, profile=None, **options):
    """A run that has not started, and the problem of its step 5."""
    run = Run(day(case, profile), storage, Options.of(**options))
    return run, run.convex_problem(run.day.idle)


def enumerate_best(problem, powers):
    """The best one-way schedule on a grid of powers, priced by Clarabel: (profit, p)."""
    profits = []
    for t, market in enumerate(problem.markets):
        points = [market.with_all_limits().clear(problem.bus, np.array([p])) for p in powers]
        row = problem.rows(t)[0]
        profits.append(
            [-x.pi[row] * p if x.outcome.has_point else -np.inf for x, p in zip(points, powers)]
        )
    best = (-np.inf, None)
    for picks in itertools.product(range(len(powers)), repeat=len(profits)):
        profit, p = sum(hour[k] for hour, k in zip(profits, picks)), powers[list(picks)]
        if profit > best[0] and problem.bidder.can_follow(p):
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
