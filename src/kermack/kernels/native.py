"""Kernels that go from their source straight to LLVM, without the seconds of Numba's passes."""

from __future__ import annotations

import ctypes
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from kermack.engine import machine
from kermack.kernels.compiler import fingerprint, notice
from kermack.kernels.dialect import Translator
from kermack.kernels.raw_array import raw
from kermack.kernels.specialiser import Structure, specialised, structure_of
from kermack.system.process import Batch

_EVENTS_PER_ENTRY = 10_000  # of a structure, from which a kernel of its own is worth compiling


class Native:
    """Decorates a kernel in the `dialect`. It takes what `raw` does, and runs without the GIL."""

    def __init__(self, function: Callable[..., None]) -> None:
        self.py_func = function
        self._stamp = fingerprint(Path(function.__code__.co_filename)), fingerprint(Path(__file__))
        self._loaded: dict[tuple[Any, ...], tuple[Any, Any]] = {}
        self._events: Counter[Structure] = Counter()

    def __call__(self, *arguments: Any) -> None:
        self._run(arguments, ())

    def simulate(self, people: int, batch: Batch, *tables: Any) -> None:
        """As a call, but a model with many events, past or to come, gets a kernel of its own."""
        structure = structure_of(tables)
        entries = sum(len(numbers) for *_, numbers in structure)
        events = self._events[structure] + int(people) * len(batch.status)
        is_worth = events >= _EVENTS_PER_ENTRY * entries
        self._run((batch, *tables), structure if is_worth else ())
        self._events[structure] += int(batch.events.sum())

    def _run(self, arguments: Sequence[Any], structure: Structure) -> None:
        given = [raw(argument) for argument in arguments]
        key = tuple(argument._numba_type_ for argument in given), structure
        if key not in self._loaded:
            with machine.LOCK:
                self._loaded[key] = self._loaded.get(key) or self._load(*key)
        words = [(ctypes.c_int64 * len(part.words))(*part.words) for part in given]
        self._loaded[key][0]((ctypes.c_void_p * len(words))(*map(ctypes.addressof, words)))

    def _load(self, kinds: tuple[Any, ...], structure: Structure) -> tuple[Any, Any]:
        """The function, and the owner of its machine code."""
        target, function = machine.target_machine(3), self.py_func
        name = (function.__module__, function.__qualname__, function.__code__.co_firstlineno)
        key = repr((machine.processor(), self._stamp, name, [*map(str, kinds)], structure))

        def module() -> Any:
            notice.show()
            translator = specialised(structure, kinds[1:]) if structure else Translator
            text = translator.translate(function, kinds)
            return machine.optimised(text, target, 3, loop_vectorization=False)

        try:
            engine = machine.loaded(key, target, module)
        finally:
            notice.hide()
        return ctypes.CFUNCTYPE(None, ctypes.c_void_p)(engine.get_function_address("run")), engine
