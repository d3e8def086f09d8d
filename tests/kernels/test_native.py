"""The translated kernels against Python, and against Numba's compilation of the same source."""

import math
import sys
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import kermack as km
from kermack.kernels import direct, individuals, leaping, native, rejection
from kermack.kernels.compiler import inline, kernel
from kermack.kernels.native import Native
from kermack.kernels.raw_array import raw

SQUARES = np.arange(5.0) ** 2


class Numbers(NamedTuple):
    a: int
    b: int
    x: float
    y: float
    flag: bool


@Native
def arithmetic(given, out):
    a, b, x, y = given.a, given.b, given.x, given.y
    out[0], out[1], out[2], out[3] = a // b, a % b, a >> 3, a / b
    out[4], out[5], out[6] = min(x, y, a), max(x, y), a or b
    out[7], out[8], out[9] = x < a <= y, given.flag + (x != y), not x
    out[10], out[11], out[12] = a if given.flag else x, SQUARES[a % 5], -a * x + abs(y)
    out[13], out[14] = np.uint64(b * b) - np.uint64(b * b + 1) > np.uint64(1), x and y
    for k in range(4, a % 7, -1):
        out[15] += k
        k += 10


@given(
    st.integers(-999, 999),
    st.integers(-99, 99).filter(bool),
    st.floats(),
    st.floats(),
    st.booleans(),
)
@example(-7, 2, math.nan, 1.0, True)
@example(6, -3, 1.0, math.nan, False)
def test_arithmetic_is_that_of_python(a, b, x, y, flag):
    ours, python = np.zeros(16), np.zeros(16)
    arithmetic(Numbers(a, b, x, y, flag), ours)
    with np.errstate(all="ignore"):
        arithmetic.py_func(Numbers(a, b, x, y, flag), python)
    np.testing.assert_array_equal(ours, python)


@inline
def counted(calls, result):
    calls[0] += 1
    return result


def test_only_what_is_needed_is_computed_and_only_once():
    @Native
    def run(calls, out):
        out[0] = counted(calls, True) or counted(calls, False)
        out[1] = counted(calls, False) and counted(calls, True)
        out[2] = counted(calls, 2) if out[0] else counted(calls, 0.5)
        out[3] = 0 < counted(calls, 5) < 3 < counted(calls, 9)
        out[counted(calls, 4)] += 1

    calls, out = np.zeros(1, int), np.zeros(5)
    run(calls, out)
    assert (calls[0], out.tolist()) == (5, [1, 0, 2, 0, 1])


@Native
def copy(source, target):
    for row in range(source.shape[0]):
        for column in range(source.shape[1]):
            target[column, row] = source[row, column]


@pytest.mark.parametrize("dtype", [np.bool_, np.int16, np.uint32, np.int64])
def test_entries_keep_their_width_and_sign(dtype):
    source = np.array([[-1, 0, 1], [2, -3, 4]]).astype(dtype)
    for target in (np.zeros((3, 2)), np.zeros((3, 2), dtype)):
        copy(source, target)
        assert (target == source.T).all()


def narrowing(out):
    total = 0
    total += out[0]


def sometimes_nothing(out):
    if out[0]:
        return 1.0
    return None


def real_index(out):
    out[out[0]] = 1


def keyword(out):
    counted(out, result=1)


@pytest.mark.parametrize("function", [narrowing, sometimes_nothing, real_index, keyword])
def test_what_would_mean_something_else_is_refused(function):
    with pytest.raises((TypeError, SyntaxError)):
        Native(function)(np.zeros(1))


def test_it_is_compiled_once_and_says_so(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("KERMACK_CACHE", str(tmp_path))
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    for is_first in (True, False):
        target = np.zeros((1, 1))
        Native(copy.py_func)(np.ones((1, 1)), target)
        assert target[0, 0] == 1 and ("Compiling" in capsys.readouterr().err) == is_first
        monkeypatch.setattr(native, "Translator", None)


def assert_same_as_numba(module, scenarios, monkeypatch, **options):
    def paths():
        found = [km.simulate(one, 8, runs=20, seed=3, paths=True, **options) for one in scenarios]
        assert all(ensemble.events > 1000 for ensemble in found)
        return [ensemble.paths for ensemble in found]

    ours, theirs = paths(), kernel(module._runs.py_func)
    monkeypatch.setattr(module._runs, "_run", lambda given, _: theirs(*map(raw, given)))
    np.testing.assert_equal([*map(dict, paths())], [*map(dict, ours)])
    assert theirs.signatures


def test_the_kernel_for_large_models_gives_the_runs_that_numba_does(monkeypatch):
    monkeypatch.setattr(direct, "fits", lambda structure: False)
    text = "S -> I : 2*(1 + sin(t)/2)*S*I/N\nI -> R : I^1.1*exp(-R/900)\nR -> S : max(R - 5, 0)"
    model, links = km.Model(text, {}), np.array([[0, 0.2, 0.1], [0.1, 0, 0], [0.3, 0.1, 0]])
    initial = {"S": [200, 100, 50], "I": [9, 0, 3]}
    places = [km.Patches(migration=links), km.Patches([209, 100, 53], commuting=50 * links)]
    scenarios = [km.Scenario(model, patches, initial=initial) for patches in places]
    assert_same_as_numba(rejection, scenarios, monkeypatch)


def test_the_kernel_for_individuals_gives_the_runs_that_numba_does(monkeypatch):
    model = km.Model("S -> I : 3*(1 + sin(t)/2)*S*I/N\nI -> R : I\nR -> S : R/3", {})
    trait = {"distribution": "gamma", "cv": 0.7}
    scenarios = [
        km.Scenario(model, km.Heterogeneous(trait, infectivity), initial={"S": people, "I": 20})
        for people, infectivity in ((20_000, "tied"), (300, trait))
    ]
    assert_same_as_numba(individuals, scenarios, monkeypatch)


def test_leaps_are_those_that_numba_gives(monkeypatch):
    model = km.Model("S -> I : 3*(1 + sin(t)/2)*S*I/N\nI -> R : I\nR -> S : R/3", {})
    scenario = km.Scenario(model, initial={"S": 50_000, "I": 5})
    assert_same_as_numba(leaping, [scenario], monkeypatch, leap=0.03)
