"""One way to compile: without the GIL, with IEEE arithmetic, and cached on disk if possible.

Numba's own cache looks only at a function's file, so it would keep serving code that has an old
version of an imported helper built in. This one also looks at what the file imports.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numba
import platformdirs
from numba import types
from numba.core import caching
from numba.core.runtime import rtsys

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from kermack\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, or a large one that kernels call."""
    return _cached(numba.njit(**_OPTIONS)(function), _fingerprint(_file_of(function)))


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small helper into its callers. It cannot allocate or return arrays.

    Python cannot call it. It counts no references, which would cost more than its work.
    """
    return _inner(function, forceinline=True)


def subroutine(function: Callable[..., Any]) -> Any:
    """As `inline`, for a helper that is too large or too rarely needed to be copied."""
    return _inner(function)


def generated(source: str, helpers: Mapping[str, Any]) -> Any:
    """Compile source that defines `run`. `helpers` is the namespace of the module that wrote it."""
    stamp = _fingerprint(Path(helpers["__file__"]))
    name = "run_" + hashlib.sha256(source.encode()).hexdigest()[:24]
    namespace = dict(helpers)
    exec(source.replace("def run(", f"def {name}(", 1), namespace)
    return _cached(numba.njit(**_OPTIONS, _nrt=False)(namespace[name]), stamp, is_plain=True)


def cache_folder() -> Path:
    return Path(os.environ.get("KERMACK_CACHE") or platformdirs.user_cache_dir("kermack"))


def _inner(function: Callable[..., Any], **options: bool) -> Any:
    compiled = numba.njit(**_OPTIONS, **options, _nrt=False, no_cpython_wrapper=True)(function)
    if hasattr(compiled, "get_call_template"):
        # Otherwise it is compiled again for each constant that it is called with.
        typed = compiled.get_call_template
        compiled.get_call_template = lambda args, kws: typed([*map(types.unliteral, args)], kws)
    return _cached(compiled, _fingerprint(_file_of(function)))


def _file_of(function: Callable[..., Any]) -> Path:
    return Path(function.__code__.co_filename)


@functools.cache
def _fingerprint(path: Path) -> str:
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


def _cached(dispatcher: Any, stamp: str, *, is_plain: bool = False) -> Any:
    class Locator(caching._CacheLocator):
        def get_cache_path(self) -> str:
            return str(cache_folder() / f"numba-{numba.__version__}")

        def get_source_stamp(self) -> str:
            return stamp

        def get_disambiguator(self) -> str:
            return stamp[:16]

        @classmethod
        def from_function(cls, function: Any, file: str) -> Locator:
            return cls()

    class Files(caching.CompileResultCacheImpl):
        _locator_classes = (Locator,)

    class Cache(_ForgivingCache):
        _impl_class, needs_little = Files, is_plain

    if hasattr(dispatcher, "py_func"):  # it has none under NUMBA_DISABLE_JIT
        with contextlib.suppress(Exception):
            dispatcher._cache = Cache(dispatcher.py_func)
    return dispatcher


class _ForgivingCache(caching.FunctionCache):
    """A folder that cannot be written, a full disk or a damaged file only costs time."""

    needs_little = False

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            if not self.needs_little:
                return super().load_overload(signature, context)
            # Plain arithmetic runs without the compiler's registries, which take long to load.
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, result)
