import _thread
import importlib
import json
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from dataclasses import asdict, fields, replace

import pandas as pd
import psutil
import pytest
from conftest import network, two_buses
from distributed import Client, LocalCluster
from tqdm import tqdm

import bilevel
from bilevel.runtime.worker import Lost, Worker
from bilevel.solvers.status import MACHINE
from bilevel.sweeps import provenance
from bilevel.sweeps.cluster import _Workers
from bilevel.sweeps.sweep import tasks_of

pytestmark = pytest.mark.slow
SHORT = {"profile": [0.6, 0.8, 1.0], "jobs": 1}
LOOPBACK = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


def timeless(table):
    return table.loc[:, ~table.columns.str.startswith("seconds")]


@pytest.fixture(scope="module")
def serial():
    return bilevel.sweep(["3_lmbd", "5_pjm"], **SHORT)


def test_a_sweep_gives_what_single_solves_give(serial):
    assert list(serial.status) == ["solved"] * 8
    alone = bilevel.solve("5_pjm", bilevel.Storage(4), profile=SHORT["profile"])
    assert serial.set_index(["case", "bus"]).actual_profit["5_pjm", 4] == pytest.approx(
        alone.actual_profit, rel=1e-9
    )


@pytest.mark.monthly
def test_a_killed_sweep_resumes_to_the_same_table(tmp_path):
    serial = bilevel.sweep(["3_lmbd", "5_pjm"], jobs=1)  # whole days leave time to kill it
    command = [sys.executable, "-m", "bilevel", "sweep", "3_lmbd", "5_pjm", "--jobs", "1"]
    with subprocess.Popen([*command, "--out", tmp_path], stderr=subprocess.DEVNULL) as process:
        while len(list(tmp_path.glob("cases/*.json"))) < 3 and process.poll() is None:
            time.sleep(0.02)
        process.kill()
    done = {path: path.read_bytes() for path in tmp_path.glob("cases/*.json")}
    assert 3 <= len(done) < 8
    resumed = bilevel.sweep(["3_lmbd", "5_pjm"], out=tmp_path, jobs=2)
    pd.testing.assert_frame_equal(timeless(resumed), timeless(serial), rtol=1e-9)
    assert all(path.read_bytes() == before for path, before in done.items())


def test_dask_gives_the_serial_table(serial):
    with LocalCluster(n_workers=2, **LOOPBACK) as cluster:
        table = bilevel.sweep(["3_lmbd", "5_pjm"], scheduler=cluster.scheduler_address, **SHORT)
    pd.testing.assert_frame_equal(timeless(table), timeless(serial), rtol=1e-9)


def test_different_inputs_are_never_reused(tmp_path):
    grid = network("3_lmbd")
    heavier = replace(grid, buses=(grid.buses[0]._replace(p_load=1.2), *grid.buses[1:]))
    changes = [
        {"market": "cpsota"},
        {"epsilon": 0.5},
        {"profile": [0.6, 0.7, 1]},
        {"storage": bilevel.Storage(0, energy=50)},
    ]
    tables = [bilevel.sweep(grid, buses=[3], out=tmp_path, **SHORT | each) for each in changes]
    tables.append(bilevel.sweep(heavier, buses=[3], out=tmp_path, **SHORT))
    assert len({table.computed_profit[0] for table in tables}) == 5
    again = bilevel.sweep(grid, buses=[3], out=tmp_path, technique="sm1", epsilon=1e-3, **SHORT)
    assert again.seconds_total[0] == tables[0].seconds_total[0]


def test_damaged_records_are_solved_again_and_newer_ones_kept(tmp_path):
    first = bilevel.sweep("3_lmbd", buses=[1], out=tmp_path, **SHORT)
    (path,) = tmp_path.glob("cases/*.json")
    path.write_text(path.read_text()[:100])
    assert (
        bilevel.sweep("3_lmbd", buses=[1], out=tmp_path, **SHORT).actual_profit[0]
        == first.actual_profit[0]
    )
    assert len(path.read_text()) == 100
    path = path.with_stem(f"{path.stem}-3")
    path.write_text(json.dumps({"format_version": 99}))
    with pytest.raises(bilevel.InputError, match="newer bilevel"):
        bilevel.sweep("3_lmbd", buses=[1], out=tmp_path, **SHORT)
    assert "99" in path.read_text()


def test_only_this_codes_record_is_served_and_none_is_overwritten(tmp_path):
    asked = {"buses": [1, 2], "out": tmp_path} | SHORT
    first = bilevel.sweep("3_lmbd", **asked)
    path = tmp_path / f"cases/{first.key[0]}.json"
    record = json.loads(path.read_text())
    record["result"]["actual_profit"] = -1.0
    path.write_text(json.dumps(record))
    assert bilevel.sweep("3_lmbd", **asked).actual_profit[0] == -1
    path.write_text(edited := json.dumps(record | {"fingerprint": "another"}))
    again = bilevel.sweep("3_lmbd", **asked)
    assert list(again.actual_profit) == list(first.actual_profit)
    assert list(again.key) == [f"{first.key[0]}-2", first.key[1]]
    fresh = bilevel.sweep("3_lmbd", fresh=True, **asked)
    assert list(fresh.key) == [f"{first.key[0]}-3", f"{first.key[1]}-2"]
    assert list(bilevel.sweep("3_lmbd", **asked).key) == list(fresh.key)
    assert (path.read_text(), len(bilevel.read_sweep(tmp_path))) == (edited, 5)


def test_every_field_of_a_network_and_a_day_is_among_the_inputs():
    (task,) = tasks_of("3_lmbd", buses=1, profile=[1])
    for name, wordy in (("network", {"name", "changes"}), ("horizon", {"reading"})):
        own = getattr(task, name)
        for field in fields(own):
            if field.name == "case":  # the tables that the other fields were made from
                continue
            other = replace(own, **{field.name: "other"})
            assert (other.fingerprint == own.fingerprint) == (field.name in wordy)
            assert other != own
        assert own.fingerprint in task.inputs.values()
    assert task.inputs["options"] == asdict(task.options)


def test_the_fingerprint_feels_the_source_and_the_solvers(tmp_path, monkeypatch):
    monkeypatch.setattr(provenance, "PACKAGE", tmp_path)
    prints = {provenance.fingerprint()}
    for text in ("x = 1", "x = 2"):
        (tmp_path / "market.py").write_text(text)
        prints.add(provenance.fingerprint())
    monkeypatch.setattr(provenance, "_versions", lambda: "clarabel 99")
    assert len(prints | {provenance.fingerprint()}) == 4


def test_the_fingerprint_covers_every_kind_of_case(tmp_path, monkeypatch):
    sources = {x: x.read_text(encoding="utf-8") for x in provenance.PACKAGE.rglob("*.py")}
    homes = [x.relative_to(provenance.PACKAGE) for x, code in sources.items() if "(Case):" in code]
    monkeypatch.setattr(provenance, "PACKAGE", tmp_path)
    prints = set()
    for home in homes:
        (tmp_path / home).parent.mkdir(exist_ok=True)
        (tmp_path / home).write_text("x = 1")
        prints.add(provenance.fingerprint())
    assert len(prints) == len(homes) >= 2


def test_lists_and_dicts_are_axes_and_a_folder_opens_whole(tmp_path):
    leaders = {"small": bilevel.Storage(0, energy=5), "large": bilevel.Storage(0, energy=400)}
    axes = {"technique": ["SM1", "PD"], "epsilon": [1e-3, 0.5], "storage": leaders}
    table = bilevel.sweep("3_lmbd", buses=3, out=tmp_path, **axes, **SHORT)
    assert list(table.leader) == 3 * ["small"] + 3 * ["large"]  # PD has no ε
    alone = bilevel.solve(
        "3_lmbd", replace(leaders["large"], bus=3), epsilon=0.5, profile=[0.6, 0.8, 1]
    )
    assert table.computed_profit[4] == pytest.approx(alone.computed_profit)
    cut = network("5_pjm").with_branch(1, circuits=0)
    other = bilevel.sweep(
        cut, buses=2, out=tmp_path, draws={1: [5, 0, 0]}, reserve=bilevel.Reserve(9), **SHORT
    )
    opened = bilevel.read_sweep(tmp_path).set_index("key")
    assert (
        opened.actual_profit.to_dict()
        == pd.concat([table, other]).set_index("key").actual_profit.to_dict()
    )
    row = opened.loc[other.key[0]]
    assert "branch 1" in row.changes
    assert json.loads(row.draws) == {"1": {"p_mw": [5, 0, 0]}}
    assert json.loads(row.reserve)["requirement"] == 9


def test_a_flag_takes_several_values(cli, tmp_path):
    (tmp_path / "day.csv").write_text("factor\n0.6\n1\n")
    common = "--bus", 3, "--out", tmp_path, "--profile", tmp_path / "day.csv", "--json"
    _, one, _ = cli("sweep", "3_lmbd", "--reactive", "--technique", "PD", *common)
    _, four, _ = cli(
        "sweep", "3_lmbd", "--technique", "PD", "SM1", "--reactive", "no", "yes", *common
    )
    assert len({case["key"] for case in four["cases"]}) == 4
    assert one["cases"][0] in four["cases"]


@pytest.mark.new_workers
def test_hangs_and_crashes_are_recorded_and_the_rest_go_on(tmp_path, monkeypatch):
    real = Worker.call

    def sabotaged(worker, function, task, timeout):
        mishap = {1: (time.sleep, 600), 2: (os._exit, 9), 3: (int, "x")}.get(task.assets[0].bus)
        return real(
            worker, *mishap or (function, task), timeout=0.2 if task.assets[0].bus == 1 else timeout
        )

    monkeypatch.setattr(Worker, "call", sabotaged)
    table = bilevel.sweep("5_pjm", out=tmp_path, **SHORT)
    assert list(table.status) == ["timed_out", "crashed", "failed", "solved", "solved"]
    monkeypatch.undo()
    assert list(bilevel.sweep("5_pjm", out=tmp_path, **SHORT).status) == list(table.status)
    assert set(bilevel.sweep("5_pjm", out=tmp_path, retry=True, **SHORT).status) == {"solved"}


def test_a_closed_worker_starts_nothing():
    worker = Worker()
    worker.close()
    with pytest.raises(Lost):
        worker.call(abs, -1, timeout=10)


def test_a_name_is_not_written_as_a_formula(tmp_path):
    bilevel.sweep(replace(network("3_lmbd"), name="=1+1"), buses=[1], out=tmp_path, **SHORT)
    assert pd.read_csv(tmp_path / "results.csv").case[0] == "'=1+1"


def test_the_command_line(cli, tmp_path):
    code, answer, _ = cli("sweep", "3_lmbd", "--bus", 3, "--out", tmp_path, "--json")
    assert (code, answer["status"]) == (0, "solved")
    assert answer["cases"][0]["computed_profit"] == pytest.approx(2016.93, abs=0.01)
    assert cli("sweep", "3_lmbd", "--bus", 3, "--out", tmp_path, "--time-limit", 1e-9)[0] == 1
    assert cli("sweep", "3_lmbd", "--out", tmp_path / "results.csv")[0] == 2


@pytest.mark.parametrize(
    "message",
    [
        f"{MACHINE}: No space left on device",
        "OSError: [Errno 28] No space left on device",
        *(f"its process died with code -{number}" for number in (1, 9, 15)),
    ],
)
def test_a_failure_of_the_machine_is_tried_again(tmp_path, monkeypatch, message):
    def fail(*_, **__):
        raise Lost("failed", message)

    with monkeypatch.context() as patch:
        patch.setattr(Worker, "call", fail)
        assert bilevel.sweep("3_lmbd", buses=[1], out=tmp_path, **SHORT).status[0] == "failed"
    assert bilevel.sweep("3_lmbd", buses=[1], out=tmp_path, **SHORT).status[0] == "solved"


def test_no_thread_of_a_worker_waits_on_stdin():
    others = (
        "[frame.f_code.co_name for ident, frame in __import__('sys')._current_frames().items()"
        " if ident != __import__('threading').get_ident()]"
    )
    assert set(Worker().call(eval, others, timeout=60)) <= {"beat", "wait", "__enter__", "__exit__"}


def test_a_worker_stops_in_mid_call_when_its_parent_dies():
    parent = (
        "import os, threading, time; from bilevel.runtime.worker import Worker; w = Worker();"
        "print(w.call(os.getpid, timeout=60), flush=True);"
        "threading.Timer(0.5, os._exit, [0]).start(); w.call(time.sleep, 600, timeout=600)"
    )
    child = int(subprocess.check_output([sys.executable, "-c", parent]))
    with suppress(psutil.NoSuchProcess):
        for _ in range(600):
            if psutil.Process(child).status() == psutil.STATUS_ZOMBIE:
                return
            time.sleep(0.1)
        pytest.fail("the worker outlived its parent")


def test_a_cluster_without_workers_says_so_and_goes_on_when_one_joins(monkeypatch):
    said = []
    with LocalCluster(n_workers=0, processes=False, protocol="tcp", **LOOPBACK) as cluster:

        def write(message, _):
            said.append(message)
            cluster.scale(1)

        monkeypatch.setattr(tqdm, "write", write)
        table = bilevel.sweep("3_lmbd", buses=[1], scheduler=cluster.scheduler_address, **SHORT)
    assert table.status[0] == "solved"
    assert len(said) == 1
    assert "has no workers" in said[0]


def test_a_worker_of_another_version_is_named_and_the_loss_of_all_is_said(capsys):
    with LocalCluster(n_workers=1, **LOOPBACK) as cluster, Client(cluster) as client:
        workers = _Workers(client, "here")
        workers.look()
        (name,) = client.run(lambda: setattr(__import__("bilevel"), "__version__", "0.0.9"))
        with pytest.raises(bilevel.InputError, match=f"{name} has bilevel 0.0.9"):
            bilevel.sweep("3_lmbd", scheduler=cluster.scheduler_address)
        client.retire_workers([name], close_workers=True)
        workers.look(now=True)
    assert "has lost all its workers" in capsys.readouterr().err


MODULE = """
import os, pathlib, time
import bilevel

class Load(bilevel.Asset):
    def build(self, model):
        if os.environ.get("MKL_NUM_THREADS") and {hang!r}:  # in a sweep's child
            pathlib.Path({hang!r}).write_text(str(os.getpid()))
            time.sleep(600)
        model.p.setlb(0), model.p.setub({most})
        return -100 * sum(model.p.values())
"""


@pytest.fixture
def module(tmp_path, monkeypatch):
    """Writes an asset's module, and gives the asset as this process first imported it."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delenv("MKL_NUM_THREADS", raising=False)

    def write(most, hang=""):
        (tmp_path / "own_load.py").write_text(MODULE.format(most=most, hang=str(hang)))
        return importlib.import_module("own_load").Load(0)

    yield write
    del sys.modules["own_load"]


@pytest.mark.parametrize("on_dask", [False, True])
@pytest.mark.new_workers
def test_an_edited_module_is_never_stored_under_the_old_ones_key(module, tmp_path, on_dask):
    with LocalCluster(n_workers=1, processes=False, protocol="tcp", **LOOPBACK) as cluster:
        where = {"out": tmp_path, "scheduler": cluster.scheduler_address if on_dask else None}
        first = bilevel.sweep("3_lmbd", storage=module(1), buses=[1], **where, **SHORT)
        with pytest.raises(bilevel.InputError, match="other constraints or costs in a new process"):
            bilevel.sweep("3_lmbd", storage=module(10), buses=[2], **where, **SHORT)
        assert len(list(tmp_path.glob("cases/*.json"))) == 1
        edited = importlib.reload(sys.modules["own_load"]).Load(0)
        second = bilevel.sweep("3_lmbd", storage=edited, buses=[1], **where, **SHORT)
    assert second.actual_profit[0] == pytest.approx(10 * first.actual_profit[0], rel=0.05)


@pytest.mark.new_workers
def test_a_child_that_cannot_import_says_why_and_is_tried_again(module, tmp_path):
    asked = {"storage": module(1), "buses": [1], "out": tmp_path} | SHORT
    (tmp_path / "own_load.py").write_text("import a_package_that_is_missing")
    row = bilevel.sweep("3_lmbd", **asked).iloc[0]
    assert row.status == "failed"
    assert "No module named 'a_package_that_is_missing'" in row.message
    module(1)
    assert bilevel.sweep("3_lmbd", **asked).status[0] == "solved"


@pytest.mark.new_workers
def test_ctrl_c_stops_the_cases_on_dask(module, tmp_path, request):
    asset, path = module(1, hang=tmp_path / "pid"), tmp_path / "pid"

    def interrupt():
        for _ in range(600):
            if path.exists() and path.read_text():
                return _thread.interrupt_main()
            time.sleep(0.1)

    # A process that was started in the background ignores Ctrl-C.
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, usual))
    with LocalCluster(n_workers=1, processes=False, protocol="tcp", **LOOPBACK) as cluster:
        threading.Thread(target=interrupt, daemon=True).start()
        with pytest.raises(KeyboardInterrupt):
            bilevel.sweep("3_lmbd", storage=asset, scheduler=cluster.scheduler_address, **SHORT)
        with suppress(psutil.NoSuchProcess):
            psutil.Process(int(path.read_text())).wait(timeout=60)


def test_the_key_tells_which_unit_an_availability_is_for(tmp_path):
    def swept(spare_row):
        case = two_buses(load=100)
        case["gen"] *= 2
        case["gencost"] = [[2, 0, 0, 3, 0.1, price, 0] for price in (10, 30)]
        case["gen"].insert(spare_row, [1, 0, 0, 9, -9, 1, 100, 0, 99, 0])
        case["gencost"].insert(spare_row, [2, 0, 0, 3, 0, 1, 0])
        return bilevel.sweep(case, buses=[2], availability={2: [0] * 3}, out=tmp_path, **SHORT)

    assert swept(0).idle_expenses[0] == pytest.approx(swept(2).idle_expenses[0] + 20 * 240)
