"""Source in the engine's language as functions of this processor, compiled once and cached."""

from __future__ import annotations

import ctypes
import functools
import math
import sys
import threading
from collections.abc import Callable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from kermack.engine import language
from kermack.formats import cache

LOCK = threading.RLock()
OPTIMISED_UP_TO = 40_000  # characters of source; beyond that, optimising costs more than it saves
_C_TYPES = {"float": ctypes.c_double}


def loaded(key: str, target: Any, module_of: Callable[[], Any]) -> Any:
    """The owner of the machine code that is cached under `key`, or else made from a new module."""
    import llvmlite.binding as llvm

    if (code := cache.load(key)) is None:
        cache.store(key, code := target.emit_object(module_of()))
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine


def optimised(text: str, target: Any, effort: int, **settings: bool) -> Any:
    """The module of some LLVM assembly. `settings` are those of LLVM's pipeline."""
    import llvmlite.binding as llvm

    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = target.triple, str(target.target_data)
    module.verify()
    if effort:
        tuning = llvm.create_pipeline_tuning_options(speed_level=effort)
        for name, value in settings.items():
            setattr(tuning, name, value)
        passes = llvm.create_pass_builder(target, tuning)
        passes.getModulePassManager().run(module, passes)
    return module


class Code:
    """It has to outlive every use of its addresses."""

    def __init__(self, source: str, constants: Mapping[str, Any]) -> None:
        is_loop = "range(n)" in source and constants["LANES"] == 1
        effort = 1 + (is_loop or constants["LANES"] > 1) if len(source) <= OPTIMISED_UP_TO else 0

        def module() -> Any:
            return optimised(
                language.translate(source, constants),
                target,
                effort,
                slp_vectorization=True,
                loop_unrolling=False,
                loop_vectorization=is_loop,
            )

        with LOCK:
            target = target_machine(effort)
            key = "\n".join([*processor(), source, repr(sorted(constants.items()))])
            self._engine = loaded(key, target, module)

    def address(self, name: str) -> int:
        with LOCK:
            return int(self._engine.get_function_address(name))


@functools.lru_cache(maxsize=256)
def generated(source: str, lanes: int = 1) -> Code:
    return Code(source, {"inf": math.inf, "nan": math.nan, "LANES": lanes})


@functools.cache
def _written(module: ModuleType, lanes: int) -> Code:
    constants = {n: v for n, v in vars(module).items() if isinstance(v, int | float)}
    return Code(
        Path(module.__file__ or "").read_text(encoding="utf-8"), constants | {"LANES": lanes}
    )


def address_of(function: Callable[..., int], lanes: int = 1) -> int:
    """For a function of a module that is written in the engine's language."""
    with LOCK:
        return _written(sys.modules[function.__module__], lanes).address(function.__name__)


@functools.cache
def compiled(function: Callable[..., int], lanes: int = 1) -> Callable[..., int]:
    """The function in machine code. It takes addresses for arrays, and releases the GIL."""
    kinds = [kind for name, kind in function.__annotations__.items() if name != "return"]
    arguments = [_C_TYPES.get(kind, ctypes.c_int64) for kind in kinds]
    return ctypes.CFUNCTYPE(ctypes.c_int64, *arguments)(address_of(function, lanes))


def register_lanes() -> int:
    """The numbers that one of this processor's vector registers holds."""
    features = processor()[1].split(",")
    return 8 if "+avx512dq" in features else 4 if "+avx2" in features else 2


@functools.cache
def processor() -> tuple[str, ...]:
    """Its name and features, and all else that machine code depends on."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    if sys.platform == "win32":  # elsewhere, Python has loaded the mathematical functions
        llvm.load_library_permanently("ucrtbase.dll")
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    compiler = [Path(file).read_text(encoding="utf-8") for file in (language.__file__, __file__)]
    triple = llvm.get_process_triple()
    return llvm.get_host_cpu_name(), features, triple, str(llvm.llvm_version_info), *compiler


def target_machine(effort: int) -> Any:
    import llvmlite.binding as llvm

    name, features, triple, *_ = processor()
    target = llvm.Target.from_triple(triple)
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(name, features, effort, relocation, "jitdefault", jit=True)
