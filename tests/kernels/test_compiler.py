import gc
import subprocess
import sys
from collections import namedtuple

import numba
import pytest

from kermack.kernels import compiler


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("KERMACK_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def fresh(name, result):
    """As a new process would define it."""
    names = {"__name__": __name__}
    exec(compile(f"def {name}(x):\n    return {result}", __file__, "exec"), names)
    return compiler.kernel(names[name])


def hits(step=1):
    function = fresh(f"plus{step}", f"x + {step}")
    assert function(1) == 1 + step
    return sum(function.stats.cache_hits.values())


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def test_damage_anywhere_costs_only_time(folder):
    assert [hits(), hits()] == [0, 1]
    for file, sound in contents(folder).items():
        starts = [k for k in range(0, len(sound), 512) if any(sound[k : k + 512])]
        zeroed = [(sound[:k] + bytes(512) + sound[k + 512 :])[: len(sound)] for k in starts]
        for damaged in (*zeroed, sound[:-1], b"", b"damaged"):
            file.write_bytes(damaged)
            assert hits() == 0
        assert hits() == 1


def test_swapped_files_cost_only_time(folder):
    assert [hits(1), hits(2)] == [0, 0]
    sound = contents(folder)
    first, second = sorted(sound, key=lambda file: len(sound[file]))[-2:]
    first.write_bytes(sound[second])
    second.write_bytes(sound[first])
    assert [hits(1), hits(2), hits(1), hits(2)] == [0, 0, 1, 1]


def test_an_unwritable_cache_costs_only_time(folder):
    folder.touch()
    assert [hits(), hits()] == [0, 0]


def test_types_that_print_alike_are_told_apart():
    for fields in ("a b", "b a"):
        function = fresh("field", "x.a")
        assert function(namedtuple("Pair", fields)(a=1, b=2)) == 1


def test_closures_keep_their_own_values():
    def adding(step):
        return compiler.kernel(lambda x: x + step)

    assert [adding(1)(1), adding(2)(1)] == [2, 3]


@pytest.mark.parametrize(
    "name",
    [
        "caching._CacheLocator",
        "caching.CompileResultCacheImpl",
        "compiler.CompileResult._reduce",
        "compiler.CompileResult._rebuild",
        "codegen.CPUCodegen.magic_tuple",
    ],
)
def test_a_private_name_that_numba_drops_costs_only_time(name, monkeypatch):
    hits()
    monkeypatch.delattr(f"numba.core.{name}")
    hits(), hits(2)


def test_an_option_that_numba_drops_costs_only_time(monkeypatch):
    for option in ("_nrt", "no_cfunc_wrapper", "no_cpython_wrapper", "forceinline"):
        monkeypatch.delattr(numba.core.cpu._options_mixin, option)
    helper = compiler.inline(lambda x: x + 1)
    assert compiler.kernel(lambda x: helper(x))(1) == 2
    hits()


def test_kernels_import_without_the_private_modules_of_numba():
    code = """
import builtins, importlib, pkgutil, kermack.kernels as kernels
def refusing(name, home=None, *rest, load=builtins.__import__, **options):
    if name.startswith("numba.core") and (home or {}).get("__name__", "").startswith("kermack"):
        raise ImportError(name)
    return load(name, home, *rest, **options)
builtins.__import__ = refusing
for module in pkgutil.iter_modules(kernels.__path__):
    importlib.import_module(f"kermack.kernels.{module.name}")
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_cache_notices_a_change_in_an_imported_helper(tmp_path, monkeypatch):
    (tmp_path / "kernels").mkdir()
    (tmp_path / "user.py").write_text("from kermack.kernels.helper import step\n")
    monkeypatch.setattr(compiler, "_PACKAGE", tmp_path)
    stamps = set()
    for step in (1, 2):
        (tmp_path / "kernels/helper.py").write_text(f"step = {step}\n")
        stamps.add(compiler.fingerprint.__wrapped__(tmp_path / "user.py"))
    assert len(stamps) == 2


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_terminal_is_told_of_compiling_and_not_of_loading(is_terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    hits()
    said = capsys.readouterr().err
    assert ("Compiling" in said and said.endswith(" \r")) if is_terminal else not said
    assert hits() == 1 and not capsys.readouterr().err and gc.isenabled()


@pytest.mark.parametrize("name", ["_get_module_for_linking", "_optimize_final_module"])
def test_helpers_work_if_numba_renames_a_step_of_its_libraries(name, monkeypatch):
    library = numba.core.codegen.CPUCodeLibrary
    plain, finalize = getattr(library, name), library.finalize

    def renamed(self):
        names = tuple("other" if used == name else used for used in finalize.__code__.co_names)
        return type(finalize)(finalize.__code__.replace(co_names=names), finalize.__globals__)(self)

    monkeypatch.setattr(library, "other", plain, raising=False)
    monkeypatch.setattr(library, "finalize", renamed)
    monkeypatch.delattr(library, name)
    helper = compiler.inline(lambda x: x + 1)
    assert compiler.kernel(lambda x: helper(x))(1) == 2
