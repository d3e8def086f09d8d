"""A progress bar on standard error, for work that turns out to take a while."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from kermack.formats.terminal import is_watched

_QUIET_SECONDS = 0.5
_SECONDS_BETWEEN_LINES = 5.0


@contextmanager
def progress_bar(
    total: int, what: str, shown: bool | None = None
) -> Iterator[Callable[[int], None]]:
    """Yields `advance(count)`. With `shown=None` it appears only on a terminal or in a notebook.

    Where it is asked for and there is no terminal, it is a line every few seconds.
    """
    is_live = is_watched()
    done, last = 0, time.monotonic()
    bar: Any = None

    def advance(count: int = 1) -> None:
        nonlocal done, last, bar
        done += count
        waited = time.monotonic() - last
        if is_live and shown is not False and waited > _QUIET_SECONDS:
            bar = bar or stack.enter_context(_bar(total, what))
            bar.update(bar.task_ids[0], completed=done, refresh=True)
            last = time.monotonic()
        elif shown and waited > _SECONDS_BETWEEN_LINES:
            print(f"{what}: {done:,} of {total:,}", file=sys.stderr, flush=True)
            last = time.monotonic()

    with ExitStack() as stack:
        yield advance


def _bar(total: int, what: str) -> Any:
    from rich import console, progress

    bar = progress.Progress(
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
        console=console.Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        auto_refresh=False,  # that takes a thread, and then workers cannot be forked
    )
    bar.add_task(what, total=total)
    return bar
