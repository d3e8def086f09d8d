import concurrent.futures
import functools
import operator
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
from simulation.chains import SIR, scenario

import kermack as km
from kermack.analysis import mapping
from kermack.analysis.mapping import Mapper
from kermack.kernels import direct
from kermack.simulation import children, parallel, progress, runs
from kermack.simulation.parallel import connect, distribute

SOURCE = Path(km.__file__).parent
TOWN = scenario(SIR, S=499, I=1)


@pytest.mark.parametrize("kernel", ["direct", "rejection"])
def test_a_seed_gives_the_same_result_anywhere(kernel, monkeypatch):
    if kernel == "rejection":
        monkeypatch.setattr(direct, "fits", lambda structure: False)
    alone = km.simulate(TOWN, runs=2000, seed=5, workers=1).to_dict()
    assert km.simulate(TOWN, runs=2000, seed=5, workers=3).to_dict() == alone
    for pool in (concurrent.futures.ThreadPoolExecutor, concurrent.futures.ProcessPoolExecutor):
        with pool(2) as executor:
            assert km.simulate(TOWN, runs=2000, seed=5, executor=executor).to_dict() == alone
    assert km.simulate(TOWN, runs=2000, seed=6).to_dict() != alone


@pytest.fixture(params=["fork", "spawn"])
def start_method(request, monkeypatch):
    if request.param == "fork" and sys.platform != "linux":
        pytest.skip("only Linux forks")
    monkeypatch.setattr(children, "_can_fork", lambda: request.param == "fork")


@pytest.mark.parametrize("workers", [1, 2])
def test_tasks_in_processes(workers, start_method):
    found, tasks, shared = {}, list(enumerate(range(1, 9))), (operator.floordiv, 99)
    assert distribute(mapping._work, shared, tasks, found.__setitem__, workers=workers)
    assert found == {task: 99 // task[1] for task in tasks}
    with pytest.raises(ZeroDivisionError):
        distribute(mapping._work, shared, [(0, 1), (1, 0)], found.__setitem__, workers=workers)


def in_children(*calls):
    """Any child can import these calls, which it cannot do with this module."""
    return Mapper(2)(operator.call, operator.call, calls, "testing")


def test_children_do_the_work_and_leave_nothing_behind(start_method):
    threads = set(threading.enumerate())
    noise = functools.partial(print, "noise", flush=True)
    *pids, _ = in_children(os.getpid, os.getpid, noise)
    assert os.getpid() not in pids and set(threading.enumerate()) <= threads
    for pid in pids:
        with pytest.raises(OSError):
            os.waitpid(pid, 0)


def test_a_lost_child_is_reported_and_a_busy_one_is_ended(start_method):
    with pytest.raises(km.ComputationError, match="worker was lost"):
        in_children(functools.partial(time.sleep, 10**6), functools.partial(os._exit, 1))


def test_ctrl_c_ends_busy_children(terminal):
    interrupt = functools.partial(os.kill, os.getpid(), signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        in_children(functools.partial(time.sleep, 10**6), interrupt)


def test_work_that_cannot_travel_is_done_here(monkeypatch):
    monkeypatch.setattr(children, "_can_fork", lambda: False)
    assert Mapper(2)(lambda shared, task: shared + task, 1, [1, 2], "testing") == [2, 3]
    monkeypatch.setattr(sys, "frozen", True, raising=False)
    assert in_children(os.getpid, os.getpid) == [os.getpid()] * 2


def test_a_process_with_threads_is_not_forked(monkeypatch):
    monkeypatch.setattr(os, "fork", lambda: pytest.fail("it forked"), raising=False)
    with concurrent.futures.ThreadPoolExecutor(1) as other:
        other.submit(int).result()
        assert os.getpid() not in in_children(os.getpid, os.getpid)


def test_a_progress_bar_does_not_stand_in_the_way_of_a_fork(monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", -1)
    threads = set(threading.enumerate())
    with progress.progress_bar(2, "testing") as advance:
        advance(1)
        assert set(threading.enumerate()) <= threads


SCRIPT = """
import multiprocessing, operator, os
multiprocessing.set_start_method("spawn", force=True)
spawn = multiprocessing.get_context()
multiprocessing.get_context, os.fork = lambda method=None: spawn, None
with open("log", "a") as log:
    log.write("ran")

import kermack as km
from kermack.analysis.mapping import Mapper

assert os.getpid() not in Mapper(2)(operator.call, operator.call, [os.getpid] * 2, "")
class Own: ...
assert Mapper(2)(operator.is_, None, [Own(), Own()], "") == [False, False]
sir, vary = km.load("sir"), {"beta": (0.2, 0.9), "gamma": (0.1, 0.3)}
town = km.Scenario(sir.model, initial={"S": 99, "I": 1})
for ask in (
    lambda **where: km.simulate(town, 5, runs=20, seed=1, **where),
    lambda **where: km.regime_map(sir, vary, points=3, **where),
):
    assert ask(workers=2).to_dict() == ask(workers=1).to_dict()
"""


def test_a_script_without_a_guard_where_processes_are_spawned(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    environment = {**os.environ, "PYTHONPATH": str(SOURCE.parent)}
    subprocess.run([sys.executable, "script.py"], check=True, cwd=tmp_path, env=environment)
    assert (tmp_path / "log").read_text() == "ran"


def test_threads_of_an_executor_work_side_by_side():
    both = threading.Barrier(2, timeout=60)
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        assert sorted(Mapper(executor=pool)(lambda *_: both.wait(), None, [0, 1], "")) == [0, 1]


def test_an_executor_wider_than_this_machine_is_filled_without_reading_its_fields():
    class Opaque(concurrent.futures.ThreadPoolExecutor):
        def __getattribute__(self, name):
            is_ours = sys._getframe(1).f_globals["__name__"].startswith("kermack")
            assert not (is_ours and name.startswith("_") and not name.startswith("__"))
            return super().__getattribute__(name)

    width = 3 * parallel.worker_count(None)
    everyone = threading.Barrier(width, timeout=60)
    with Opaque(width) as pool:
        assert distribute(lambda *_: everyone.wait(), None, range(width), max, executor=pool)


@contextmanager
def dask_cluster(folder, sources):
    """A cluster on this machine, with a worker for each folder that holds a kermack."""
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 0, "protocol": "tcp"}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += ["--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", "--no-dashboard"]
        command += ["--dashboard-address", "127.0.0.1:0", "--local-directory", str(folder)]
        environments = [{**os.environ, "PYTHONPATH": str(source)} for source in sources]
        workers = [
            subprocess.Popen(command, stderr=subprocess.DEVNULL, env=e) for e in environments
        ]
        try:
            cluster.wait_for_workers(len(workers), timeout=120)
            with connect(cluster.scheduler_address) as executor:
                yield executor, workers
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


def test_a_dask_cluster_that_loses_a_worker(monkeypatch, tmp_path):
    local = km.simulate(TOWN, 30, runs=8000, seed=5).to_dict()
    collect, killed_at = runs.Collector.collect, []

    def collect_and_kill(self, *batch):
        collect(self, *batch)
        if not killed_at:  # at the first batch, while both workers hold others
            killed_at.append(self.count)
            workers[0].kill()

    monkeypatch.setattr(runs.Collector, "collect", collect_and_kill)
    monkeypatch.setattr(runs, "_BATCH_BYTES", 2**19)
    with dask_cluster(tmp_path, [SOURCE.parent] * 2) as (executor, workers):
        remote = km.simulate(TOWN, 30, runs=8000, seed=5, executor=executor).to_dict()
    assert killed_at[0] < 4000
    assert remote == local


@pytest.mark.parametrize(
    ("file", "old", "new", "words"),
    [
        ("__init__.py", '__version__ = "', '__version__ = "9', "has kermack 9"),
        ("kernels/random.py", "2.0**-53", "2.0**-54", "has kermack .* and this is"),
        ("simulation/parallel.py", "_require_release", "_unknown", "older version"),
    ],
    ids=["version", "source", "without the check"],
)
def test_a_dask_worker_with_another_kermack_is_refused(tmp_path, file, old, new, words):
    copy = shutil.copytree(SOURCE, tmp_path / "other/kermack") / file
    copy.write_text(copy.read_text("utf-8").replace(old, new), "utf-8")
    with dask_cluster(tmp_path, [tmp_path / "other"]) as (client, _):
        for executor in (client, client.get_executor()):
            with pytest.raises(km.InputError, match=words):
                km.simulate(TOWN, 30, runs=10, seed=5, executor=executor)


@pytest.fixture
def terminal():
    """A process that was started in the background ignores Ctrl-C."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, earlier)


def test_ctrl_c_keeps_the_first_runs(monkeypatch, terminal):
    collect = runs.Collector.collect

    def collect_and_interrupt(self, *batch):
        before = self.count
        collect(self, *batch)
        if before <= 300 < self.count:
            signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch:
        patch.setattr(runs.Collector, "collect", collect_and_interrupt)
        found = km.simulate(TOWN, 30, runs=10**9, seed=1)
    assert found.interrupted and "Interrupted" in found.notes[0]
    again = km.simulate(TOWN, 30, runs=found.runs, seed=1)
    assert again.to_dict()["totals"] == found.to_dict()["totals"]


@pytest.mark.parametrize("is_direct", [True, False])
def test_ctrl_c_stops_one_long_run(is_direct, monkeypatch, terminal):
    monkeypatch.setattr(direct, "fits", lambda layout: is_direct)
    run_batch, ended = runs.run_batch, threading.Event()

    def interrupted(*arguments):
        threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
        done = run_batch(*arguments)
        ended.set()
        return done

    monkeypatch.setattr("kermack.simulation.folding.run_batch", interrupted)
    with pytest.raises(KeyboardInterrupt):
        km.simulate(scenario(SIR, S=10**14, I=1000), 100, runs=1)
    assert ended.wait(30)
