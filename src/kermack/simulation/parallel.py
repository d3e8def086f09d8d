"""Independent tasks on this machine's cores, on any executor, or on a Dask cluster."""

from __future__ import annotations

import concurrent.futures as futures
import functools
import hashlib
import importlib
import numbers
import operator
import os
import pickle
import queue
import secrets
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kermack.errors import ComputationError, InputError, SourceLocation
from kermack.simulation import children
from kermack.system.process import stop_flag

Work = Callable[[Any, Any, np.ndarray], Any]
MAX_WORKERS = 1024
_GRACE = 0.4  # seconds for running tasks to hand in what they have after Ctrl-C
_END = object()
_SAME_RELEASE = "Install the same kermack here and on every worker, and restart the workers."


@dataclass(frozen=True)
class _Pool:
    submit: Callable[[Any], futures.Future[Any]]
    width: Callable[[], int]


def distribute(
    work: Work,
    shared: Any,
    tasks: Iterable[Any],
    collect: Callable[[Any, Any], None],
    *,
    workers: int | None = None,
    executor: Any = None,
    threads: bool = False,
) -> bool:
    """Call `collect(task, work(shared, task, stop))` for each task. False if Ctrl-C cut it short.

    `collect` runs in the caller's thread, in any order, and is never interrupted. `work` should
    give up once `stop[0]` is set. Tasks are drawn only as workers fall free, and a task of None
    means "ask again when another has been collected". `threads` says that `work` frees the GIL.
    """
    count = worker_count(workers, executor)
    stop = stop_flag()
    running: dict[futures.Future[Any], Any] = {}
    with ExitStack() as stack:
        pool: _Pool | None
        if executor is not None:
            pool = stack.enter_context(_borrowed(executor, work, shared, stop, workers))
        elif threads:
            pool = _threads(count, lambda task: work(shared, task, stop), stack)
        else:
            try:
                count = min(count, operator.length_hint(tasks, count))
                pool = _processes(count, functools.partial(_apply, work, shared, stop), stack)
            except KeyboardInterrupt:
                return False
        if pool is None:
            return _in_line(work, shared, tasks, collect, stop)
        try:
            with _catching_interrupts(stop):
                return _feed(pool, iter(tasks), running, collect, stop)
        except futures.BrokenExecutor as error:
            remedy = "It may have run out of memory: use fewer workers."
            if isinstance(executor, futures.ProcessPoolExecutor):
                remedy += " A script with its own process pool needs `if __name__ == '__main__':`."
            raise ComputationError(f"a worker was lost ({error})", remedy) from None
        finally:
            stop[0] = 1
            for future in running:
                future.cancel()


def worker_count(workers: int | None, executor: Any = None) -> int:
    """How many tasks run at once. Of executors only a Dask client says; others count as cores."""
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(
            f"executor must be a concurrent.futures executor, not {type(executor).__name__}",
            "Pass one such as ProcessPoolExecutor(), or a Dask Client.",
        )
    if workers is not None:
        if not isinstance(workers, numbers.Integral) or not 1 <= int(workers) <= MAX_WORKERS:
            raise InputError(f"workers must be a whole number from 1 to {MAX_WORKERS}")
        return int(workers)
    if _is_dask(executor):
        return max(sum(executor.nthreads().values()), 1)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


@contextmanager
def connect(address: str | None) -> Iterator[Any]:
    """A client of the Dask scheduler at `address`, or None without one."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask, which is not installed", "Run: pip install 'dask[distributed]'"
        ) from None
    try:
        if not address.strip():
            raise ValueError("the address is empty")
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"no Dask scheduler answers ({str(error).splitlines()[0]})",
            "Start one with 'dask scheduler', and give the address that it prints.",
            SourceLocation(f"--scheduler {address}"),
        ) from None
    with client:
        if not client.nthreads():
            print(f"Waiting for workers: start them with 'dask worker {address}'.", file=sys.stderr)
        yield client


def _feed(
    pool: _Pool,
    tasks: Iterator[Any],
    running: dict[futures.Future[Any], Any],
    collect: Callable[[Any, Any], None],
    stop: np.ndarray,
) -> bool:
    def gather(timeout: float) -> None:
        for future in futures.wait(running, timeout, futures.FIRST_COMPLETED).done:
            task = running.pop(future)
            # At a terminal, Ctrl-C also reaches the processes of an executor.
            if not stop[0] or not (future.cancelled() or future.exception()):
                collect(task, future.result())

    exhausted = False
    while not stop[0]:
        # An executor shows that it is wider than was thought by starting more tasks.
        width = max(pool.width(), min(sum(future.running() for future in running), MAX_WORKERS))
        while not exhausted and len(running) < 2 * width:
            task = next(tasks, _END)
            exhausted = task is _END
            if exhausted or task is None:
                break
            running[pool.submit(task)] = task
        if exhausted and not running:
            return True
        gather(0.05)
    deadline = time.monotonic() + _GRACE
    while running and (left := deadline - time.monotonic()) > 0:
        gather(left)
    return False


def _in_line(
    work: Work, shared: Any, tasks: Iterable[Any], collect: Callable[..., None], stop: np.ndarray
) -> bool:
    with suppress(KeyboardInterrupt):
        for task in tasks:
            result = work(shared, task, stop)
            with _catching_interrupts(stop):
                collect(task, result)
            if stop[0]:
                return False
        return True
    return False


@contextmanager
def _catching_interrupts(stop: np.ndarray) -> Iterator[None]:
    """The first Ctrl-C sets `stop`. A second one interrupts as usual."""
    earlier = signal.getsignal(signal.SIGINT)
    is_usual = getattr(earlier, "stands_for", earlier) is signal.default_int_handler
    if not (is_usual and threading.current_thread() is threading.main_thread()):
        yield
        return

    def handle(number: int, frame: Any) -> None:
        stop[0] = 1
        signal.signal(signal.SIGINT, earlier)

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, earlier)


def _threads(count: int, function: Callable[[Any], Any], stack: ExitStack) -> _Pool:
    pool = futures.ThreadPoolExecutor(count, thread_name_prefix="kermack")
    stack.callback(pool.shutdown, wait=False, cancel_futures=True)
    return _Pool(lambda task: pool.submit(function, task), lambda: count)


def _processes(count: int, function: Callable[[Any], Any], stack: ExitStack) -> _Pool | None:
    """None if the work is better done here, or can only be."""
    # Its threads wait for the children. They end after those, and before anything forks again.
    pool = stack.enter_context(futures.ThreadPoolExecutor(max(count, 1), "kermack"))
    started = children.start(count, function, stack) if count > 1 else []
    if len(started) < max(count, 1):
        stack.close()
        return None
    idle: queue.SimpleQueue[children.Child] = queue.SimpleQueue()
    for child in started:
        idle.put(child)

    def ask(task: Any) -> Any:
        child = idle.get()
        try:
            return child(task)
        finally:
            idle.put(child)

    return _Pool(lambda task: pool.submit(ask, task), lambda: count)


def _apply(work: Work, shared: Any, stop: np.ndarray, task: Any) -> Any:
    return work(shared, task, stop)


@contextmanager
def _borrowed(
    executor: Any, work: Work, shared: Any, stop: np.ndarray, workers: int | None
) -> Iterator[_Pool]:
    count, asked = worker_count(workers, executor), time.monotonic()
    if isinstance(executor, futures.ThreadPoolExecutor):
        yield _Pool(lambda task: executor.submit(work, shared, task, stop), lambda: count)
        return
    job, remote = secrets.token_hex(8), executor
    parcel = pickle.dumps((_ReleaseCheck(), work, shared), pickle.HIGHEST_PROTOCOL)
    if _is_dask(executor):
        # As the result of a task it travels once to each worker, and outlives the loss of any.
        parcel = executor.submit(bytes, parcel, key=f"kermack-{job}")
        remote = executor.get_executor(pure=False)

    def width() -> int:
        nonlocal count, asked
        if time.monotonic() > asked + 2:  # workers come and go
            count, asked = worker_count(workers, executor), time.monotonic()
        return count

    try:
        yield _Pool(lambda task: remote.submit(_work_remotely, job, parcel, task), width)
    except Exception as error:
        if isinstance(error, AttributeError) and _require_release.__name__ in str(error):
            raise InputError("a worker has an older version of kermack", _SAME_RELEASE) from None
        homes = {type(thing).__module__.partition(".")[0] for thing in (error, executor)}
        if "distributed" not in homes or not homes <= {"distributed", "concurrent"}:
            raise
        raise ComputationError(
            f"the Dask cluster failed ({type(error).__name__}: {error})",
            "Check that its scheduler runs, and that its workers have this version of kermack.",
        ) from None
    finally:
        if _is_dask(executor):
            with suppress(Exception):
                executor.run(_end_job, job, on_error="ignore", callback_timeout=_GRACE)


def _is_dask(executor: Any) -> bool:
    return hasattr(executor, "get_executor") and hasattr(executor, "nthreads")


class _ReleaseCheck:
    """Unpickling it checks the worker: before all else, and even if it joins late or is old."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _require_release, (_release(),)


def _require_release(wanted: str) -> None:
    """Other releases call this and `_work_remotely` by name, so both have to stay."""
    if _release() != wanted:
        raise InputError(f"a worker has kermack {_release()}, and this is {wanted}", _SAME_RELEASE)


@functools.cache
def _release() -> str:
    """The version and a digest of the source, since two clones can differ under one version."""
    texts = sorted(file.read_text("utf-8") for file in Path(__file__).parents[1].rglob("[!.]*.py"))
    digest = hashlib.sha256("".join(texts).encode()).hexdigest()
    return f"{importlib.import_module('kermack').__version__} (source {digest[:12]})"


# What a worker process keeps between tasks: for each job its work, shared data and stop flag.
_jobs: dict[str, tuple[Work, Any, np.ndarray]] = {}
_jobs_lock = threading.Lock()


def _work_remotely(job: str, parcel: bytes, task: Any) -> Any:
    with _jobs_lock:
        if job not in _jobs:
            for old in list(_jobs)[:-1]:
                del _jobs[old]
            _, work, shared = pickle.loads(parcel)
            _jobs[job] = (work, shared, stop_flag())
        work, shared, stop = _jobs[job]
    return work(shared, task, stop)


def _end_job(job: str) -> None:
    if (known := _jobs.pop(job, None)) is not None:
        known[2][0] = 1
