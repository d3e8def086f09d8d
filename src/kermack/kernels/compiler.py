"""Compiling with Numba: without the GIL, with IEEE arithmetic, and cached on disk if possible.

Numba's own cache looks only at a function's file, so it would keep serving code that has an old
version of an imported helper built in. This one also looks at what the file imports, and
verifies what it loads. Numba has no public way to do that, so each use of a private name is allowed
to fail, and then costs only time.
"""

from __future__ import annotations

import copy
import functools
import gc
import hashlib
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba import types

from kermack.formats import cache
from kermack.formats.terminal import is_watched

Fixed = np.ndarray  # whole numbers that describe a model's structure; see `specialiser`

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from kermack\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)
_VERSIONS = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)


class _Notice:
    """A line that stands on a terminal or in a notebook for as long as compiling takes."""

    text, is_shown = "Compiling a simulation kernel. It is kept for next time.", False

    def show(self) -> None:
        with suppress(Exception):
            if not self.is_shown and is_watched():
                self.is_shown = True
                print(self.text, end="", file=sys.stderr, flush=True)

    def hide(self) -> None:
        if self.is_shown:
            self.is_shown = False
            print("\r" + " " * len(self.text), end="\r", file=sys.stderr, flush=True)


notice = _Notice()


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, or a large one that kernels call."""
    return _announced(_cached(_jit(function), fingerprint(_file_of(function))))


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small helper into its callers. It cannot allocate or return arrays.

    Python cannot call it. It counts no references, which would cost more than its work.
    """
    function.is_inline = True  # type: ignore[attr-defined]
    return _inner(function, forceinline=True)


def subroutine(function: Callable[..., Any]) -> Any:
    """As `inline`, for a helper that is too large or too rarely needed to be copied."""
    return _inner(function)


def _jit(function: Callable[..., Any], **hints: bool) -> Any:
    """`hints` are options that only add speed. Those that this Numba lacks are left out."""
    jit = functools.partial(numba.njit, nogil=True, error_model="numpy")
    known = None
    with suppress(AttributeError):
        known = jit()(function).targetdescr.options
    hints["no_cfunc_wrapper"] = True
    return jit(**{name: value for name, value in hints.items() if hasattr(known, name)})(function)


def _announced(dispatcher: Any) -> Any:
    """Clears the notice after compiling, and holds back the garbage collector, which is slow."""
    plain = dispatcher.compile

    def compile_(signature: Any) -> Any:
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return plain(signature)
        finally:
            notice.hide()
            if was_collecting:
                gc.enable()

    dispatcher.compile = compile_
    return dispatcher


def _inner(function: Callable[..., Any], **options: bool) -> Any:
    compiled = _jit(function, **options, _nrt=False, no_cpython_wrapper=True)
    if hasattr(compiled, "get_call_template"):
        # Otherwise it is compiled again for each constant that it is called with.
        typed = compiled.get_call_template
        compiled.get_call_template = lambda args, kws: typed([*map(types.unliteral, args)], kws)
    with suppress(Exception):
        compiled._compiler.pipeline_class = _unfinished(compiled._compiler.pipeline_class)
    return compiled


@functools.cache
def _unfinished(pipeline: Any) -> Any:
    """A helper is optimised and turned into machine code with each kernel, so not also alone."""

    def start(typing: Any, target: Any, library: Any, *rest: Any, **options: Any) -> Any:
        def keep_for_linking() -> None:
            library._finalized = True
            with suppress(Exception):
                if library._get_module_for_linking() is not library._final_module:
                    for function in library.get_defined_functions():
                        function.linkage = "available_externally"
            library._finalized = False

        with suppress(Exception):
            library = target.codegen().create_library("helper")
            library._optimize_final_module = keep_for_linking
        return pipeline(typing, target, library, *rest, **options)

    return start


def _file_of(function: Callable[..., Any]) -> Path:
    return Path(function.__code__.co_filename)


@functools.cache
def fingerprint(path: Path) -> str:
    """A digest of a file, of what it imports, and so on through all files that hold kernels."""
    sources: dict[Path, str] = {}
    waiting = [path]
    while waiting:
        file = waiting.pop()
        if file in sources or not file.is_file():
            continue
        sources[file] = file.read_text(encoding="utf-8")
        if "kermack.kernels" in sources[file]:
            for module, names in _IMPORT.findall(sources[file]):
                base = _PACKAGE.joinpath(*module.split("."))
                waiting.append(base.with_suffix(".py"))
                waiting += [base / f"{name}.py" for name in re.findall(r"\w+", names)]
    return hashlib.sha256("".join(sorted(sources.values())).encode()).hexdigest()


def _cached(dispatcher: Any, stamp: str) -> Any:
    def key(signature: Any) -> str:
        function, processor = dispatcher.py_func, dispatcher.targetctx.codegen().magic_tuple()
        code = function.__code__
        name = (function.__module__, function.__qualname__, code.co_firstlineno, code.co_code)
        return repr((_VERSIONS, processor, stamp, name, signature))

    def load(signature: Any, context: Any) -> Any:
        from numba.core.compiler import CompileResult

        if (data := cache.load(key(signature))) is None:
            notice.show()
            return None
        context.refresh()
        saved_for, parts = pickle.loads(data)
        # Different types can print alike.
        return CompileResult._rebuild(context, *parts) if saved_for == signature else None

    def save(signature: Any, result: Any) -> None:
        from numba.core.serialize import dumps

        # Addresses in this process, and a closure's values, would be wrong in the next one.
        if not (result.library.has_dynamic_globals or dispatcher.py_func.__closure__):
            cache.store(key(signature), dumps((signature, result._reduce())))

    with suppress(Exception):
        # Whatever else Numba asks of a cache is still answered by its own, which holds nothing.
        ours = copy.copy(dispatcher._cache)
        ours.load_overload, ours.save_overload = _forgiving(load), _forgiving(save)
        dispatcher._cache = ours
    return dispatcher


def _forgiving(function: Callable[..., Any]) -> Callable[..., Any]:
    def attempt(*arguments: Any, **options: Any) -> Any:
        with suppress(Exception):
            return function(*arguments, **options)

    return attempt


@inline
def only(chosen: int, count: int) -> range:
    """A loop over one number below `count`. Specialised, it has a copy of its body for each."""
    return range(chosen, chosen + 1)
