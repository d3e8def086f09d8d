"""Independent tasks on this machine's cores, on any executor, or on a Dask cluster."""

from __future__ import annotations

import concurrent.futures as futures
import multiprocessing
import numbers
import os
import pickle
import secrets
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from kermack.errors import ComputationError, InputError, Place

Work = Callable[[Any, Any, np.ndarray], Any]
MAX_WORKERS = 1024
_GRACE = 0.4  # seconds for running tasks to hand in what they have after Ctrl-C
_END = object()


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
    stop = np.zeros(1, dtype=np.uint8)
    if executor is None and count == 1 and not threads:
        return _in_line(work, shared, tasks, collect, stop)
    if executor is not None:
        opened = _borrowed(executor, work, shared, stop, workers)
    else:
        opened = (_threads if threads else _processes)(count, work, shared, stop)
    running: dict[futures.Future[Any], Any] = {}
    with _catching_interrupts(stop), opened as pool:
        try:
            return _feed(pool, iter(tasks), running, collect, stop)
        except futures.BrokenExecutor as error:
            raise ComputationError(
                f"a worker was lost ({error})", "It may have run out of memory: use fewer workers."
            ) from None
        finally:
            stop[0] = 1
            for future in running:
                future.cancel()


def worker_count(workers: int | None, executor: Any = None) -> int:
    """How many tasks run at once."""
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(
            f"executor must be a concurrent.futures executor, not {type(executor).__name__}",
            "Pass one such as ProcessPoolExecutor(), or a Dask Client.",
        )
    if workers is not None:
        if not isinstance(workers, numbers.Integral) or not 1 <= int(workers) <= MAX_WORKERS:
            raise InputError(f"workers must be a whole number from 1 to {MAX_WORKERS}")
        return int(workers)
    if client := _dask_client(executor):
        return max(sum(client.nthreads().values()), 1)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(getattr(executor, "_max_workers", None) or cores or 1)


@contextmanager
def connect(address: str | None) -> Iterator[Any]:
    """An executor on the Dask scheduler at `address`, or None without one."""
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
            Place(f"--scheduler {address}"),
        ) from None
    with client:
        if not client.nthreads():
            print(f"Waiting for workers: start them with 'dask worker {address}'.", file=sys.stderr)
        yield client.get_executor(pure=False)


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
        while not exhausted and len(running) < 2 * pool.width():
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
    is_ours = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if not is_ours:
        yield
        return

    def handle(number: int, frame: Any) -> None:
        stop[0] = 1
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def _threads(count: int, work: Work, shared: Any, stop: np.ndarray) -> Iterator[_Pool]:
    pool = futures.ThreadPoolExecutor(count, thread_name_prefix="kermack")
    try:
        yield _Pool(lambda task: pool.submit(work, shared, task, stop), lambda: count)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@contextmanager
def _processes(count: int, work: Work, shared: Any, stop: np.ndarray) -> Iterator[_Pool]:
    # A fork starts at once, and needs no `if __name__ == "__main__"` in the user's script.
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    pool = futures.ProcessPoolExecutor(count, context, _adopt, (work, shared))
    try:
        yield _Pool(lambda task: pool.submit(_work_in_child, task), lambda: count)
    finally:
        children = list((pool._processes or {}).values())
        pool.shutdown(wait=False, cancel_futures=True)
        for child in children:
            child.terminate()


@contextmanager
def _borrowed(
    executor: Any, work: Work, shared: Any, stop: np.ndarray, workers: int | None
) -> Iterator[_Pool]:
    count = worker_count(workers, executor)
    if isinstance(executor, futures.ThreadPoolExecutor):
        yield _Pool(lambda task: executor.submit(work, shared, task, stop), lambda: count)
        return
    job, parcel = secrets.token_hex(8), pickle.dumps((work, shared), pickle.HIGHEST_PROTOCOL)
    client = _dask_client(executor)
    if client is None:
        yield _Pool(lambda task: executor.submit(_work_remotely, job, parcel, task), lambda: count)
        return
    # As the result of a task it travels once to each worker, and outlives the loss of any.
    held = client.submit(bytes, parcel, key=f"kermack-{job}")
    remote, asked = client.get_executor(pure=False), time.monotonic()

    def width() -> int:
        nonlocal count, asked
        if time.monotonic() > asked + 2:  # workers come and go
            count, asked = worker_count(workers, executor), time.monotonic()
        return count

    try:
        yield _Pool(lambda task: remote.submit(_work_remotely, job, held, task), width)
    except Exception as error:
        if type(error).__module__.partition(".")[0] not in ("distributed", "concurrent"):
            raise
        raise ComputationError(
            f"the Dask cluster failed ({type(error).__name__}: {error})",
            "Check that its scheduler runs, and that its workers have this version of kermack.",
        ) from None
    finally:
        with suppress(Exception):
            client.run(_end_job, job, on_error="ignore", callback_timeout=_GRACE)


def _dask_client(executor: Any) -> Any:
    client = getattr(executor, "_client", executor)
    return client if hasattr(client, "get_executor") and hasattr(client, "nthreads") else None


# What a worker process keeps between tasks: for each job its work, shared data and stop flag.
_jobs: dict[str, tuple[Work, Any, np.ndarray]] = {}
_jobs_lock = threading.Lock()


def _adopt(work: Work, shared: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _jobs[""] = (work, shared, np.zeros(1, dtype=np.uint8))


def _work_in_child(task: Any) -> Any:
    work, shared, stop = _jobs[""]
    return work(shared, task, stop)


def _work_remotely(job: str, parcel: bytes, task: Any) -> Any:
    with _jobs_lock:
        if job not in _jobs:
            for old in list(_jobs)[:-1]:
                del _jobs[old]
            work, shared = pickle.loads(parcel)
            _jobs[job] = (work, shared, np.zeros(1, dtype=np.uint8))
        work, shared, stop = _jobs[job]
    return work(shared, task, stop)


def _end_job(job: str) -> None:
    if (known := _jobs.pop(job, None)) is not None:
        known[2][0] = 1
