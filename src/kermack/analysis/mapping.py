"""One function of many tasks, through the same executors as ensembles."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, TypeVar

from kermack.simulation.parallel import distribute, worker_count
from kermack.simulation.progress import progress_bar

Answer = TypeVar("Answer")

_WORTH_SHARING = 2.0  # seconds of work that are left


@dataclass(frozen=True)
class Mapper:
    """With neither `workers` nor `executor`, other processes start only for long work."""

    workers: int | None = None
    executor: Executor | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        worker_count(self.workers, self.executor)

    def __call__(
        self,
        function: Callable[[Any, Any], Answer],
        shared: Any,
        tasks: Sequence[Any],
        label: str,
        done: dict[int, Answer] | None = None,
    ) -> list[Answer]:
        """`function(shared, task)` for each task, in order. `done` keeps them after Ctrl-C."""
        alone = self.executor is None and (self.workers == 1 or len(tasks) < 2)
        answers = {} if done is None else done
        with progress_bar(len(tasks), label, self.progress) as advance:

            def collect(task: tuple[int, Any], answer: Answer) -> None:
                answers[task[0]] = answer
                advance(1)

            left = list(enumerate(tasks))
            while left and (alone or (self.executor is None and self.workers is None)):
                started, task = time.perf_counter(), left.pop(0)
                collect(task, function(shared, task[1]))
                ahead = (time.perf_counter() - started) * len(left)
                if not alone and len(answers) > 1 and len(left) > 1 and ahead > _WORTH_SHARING:
                    break
            options: dict[str, Any] = {"workers": self.workers, "executor": self.executor}
            # A child that cannot read the tasks, for a class of the user's, then says so at once.
            parcel = (function, shared, left if self.executor is None else None)
            if left and not distribute(_work, parcel, left, collect, **options):
                raise KeyboardInterrupt
        return [answers[index] for index in range(len(tasks))]


def _work(shared: tuple[Any, ...], task: tuple[int, Any], stop: Any) -> Any:
    return shared[0](shared[1], task[1])
