"""Clearing on several cores gives what one does."""

import subprocess
import sys
import threading

import numpy as np
import pytest
from conftest import network

import bilevel
from bilevel import Storage
from bilevel.clearing import parallel
from bilevel.readers.inputs import horizon_of
from bilevel.runtime import cores
from bilevel.runtime.worker import Lost

pytestmark = pytest.mark.filterwarnings("ignore::bilevel.ResultWarning")


@pytest.mark.slow
@pytest.mark.parametrize("dies", [False, True])
def test_several_cores_find_what_one_does(monkeypatch, dies):
    def solve():
        loads = np.linspace(0.6, 1, 3 * parallel.MARKETS_EACH)
        return bilevel.solve("5_pjm", Storage(4), profile=loads, reactive=True)

    def counted(worker, *arguments, call=parallel.Worker.call, **limits):
        calls.append(worker)
        if dies:
            raise Lost("crashed", "")
        return call(worker, *arguments, **limits)

    one, calls = solve(), []
    monkeypatch.setattr(cores, "LARGE", 3)
    monkeypatch.setattr(cores, "cores", lambda: 3)
    monkeypatch.setattr(parallel.Worker, "call", counted)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    several = solve()
    assert len(set(calls)) == 2
    assert several.actual_profit == pytest.approx(one.actual_profit, rel=1e-6)
    assert several.idle_expenses == pytest.approx(one.idle_expenses, rel=1e-8)


def test_no_thread_pickles_the_network_while_another_fills_its_caches(monkeypatch):
    def watched(grid, protocol):
        threads.add(threading.current_thread())
        return object.__reduce_ex__(grid, protocol)

    grid, threads = network("14_ieee"), set()
    monkeypatch.setattr(type(grid), "__reduce_ex__", watched)
    monkeypatch.setattr(parallel, "cores_for", lambda buses: 2)
    parallel.ParallelMarket(grid).clear_all(dict.fromkeys(horizon_of(grid).markets))
    assert threads == {threading.current_thread()}


def test_python_ends_cleanly_with_a_worker_still_alive():
    program = "import os, bilevel.runtime.worker as w; x = w.Worker(); x.call(os.getpid, timeout=9)"
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (ended.returncode, ended.stderr) == (0, "")
