"""Kernels that go from their source straight to LLVM, without the seconds of Numba's passes."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from pathlib import Path
from typing import Any

from kermack.engine import machine
from kermack.kernels.compiler import fingerprint, notice
from kermack.kernels.dialect import translate
from kermack.kernels.raw_array import raw


class Native:
    """Decorates a kernel in the `dialect`. It takes what `raw` does, and runs without the GIL."""

    def __init__(self, function: Callable[..., None]) -> None:
        self.py_func = function
        self._stamp = fingerprint(Path(function.__code__.co_filename)), fingerprint(Path(__file__))
        self._loaded: dict[tuple[Any, ...], tuple[Any, Any]] = {}

    def __call__(self, *arguments: Any) -> None:
        given = [raw(argument) for argument in arguments]
        kinds = tuple(argument._numba_type_ for argument in given)
        if kinds not in self._loaded:
            with machine.LOCK:
                self._loaded[kinds] = self._loaded.get(kinds) or self._load(kinds)
        words = [(ctypes.c_int64 * len(part.words))(*part.words) for part in given]
        self._loaded[kinds][0]((ctypes.c_void_p * len(words))(*map(ctypes.addressof, words)))

    def _load(self, kinds: tuple[Any, ...]) -> tuple[Any, Any]:
        """The function, and the owner of its machine code."""
        target, function = machine.target_machine(3), self.py_func
        name = (function.__module__, function.__qualname__, function.__code__.co_firstlineno)
        key = repr((machine.processor(), self._stamp, name, [*map(str, kinds)]))

        def module() -> Any:
            notice.show()
            return machine.optimised(translate(function, kinds), target, 3)

        try:
            engine = machine.loaded(key, target, module)
        finally:
            notice.hide()
        return ctypes.CFUNCTYPE(None, ctypes.c_void_p)(engine.get_function_address("run")), engine
