"""Kernels with a structure written in, against Python and against the shared kernel."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kermack as km
from kermack.kernels import households, individuals, native, sellke
from kermack.kernels.compiler import Fixed, only
from kermack.kernels.native import Native
from kermack.kernels.raw_array import raw
from kermack.kernels.specialiser import specialised, structure_of

GAMMA = {"distribution": "gamma", "cv": 0.7}


class Lists(NamedTuple):
    first: Fixed
    pairs: Fixed
    chosen: int


def wander(out, lists):
    for which in only(lists.chosen, len(lists.first) - 1):
        for entry in range(lists.first[which], lists.first[which + 1]):
            if lists.pairs[entry, 0] > lists.chosen:
                continue
            if entry == 0 or lists.pairs[entry - 1, 1] != lists.chosen:
                last = lists.pairs[entry, 1]
            elif entry > lists.first[which]:
                break
            else:
                last = -5
            out[0] = 3 * out[0] + last
    once = 7
    for back in range(len(lists.pairs) - 1, -1, -2):
        if back < lists.chosen:
            break
        once += back
        out[1] += once * lists.pairs[back, lists.chosen & 1]
    for index in range(3):
        if index == 0 or index == lists.chosen:
            kept = lists.first[index]
        out[2] = 10 * out[2] + kept


def in_python(out, lists):
    """`only` can be called by compiled code alone."""
    type(wander)(wander.__code__, globals() | {"only": only.py_func})(out, lists)


@settings(max_examples=12)
@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3)), min_size=1, max_size=7), st.data())
def test_what_is_worked_out_ahead_is_what_python_finds(pairs, data):
    first = sorted(data.draw(st.lists(st.integers(0, len(pairs)), min_size=5, max_size=5)))
    compiled = Native(wander)
    for chosen in range(4):
        lists, found = Lists(np.array(first), np.array(pairs), chosen), np.zeros((3, 3), int)
        in_python(found[0], lists)
        compiled(found[1], lists)
        compiled._run((found[2], lists), structure_of([lists]))
        assert (found == found[0]).all()


def test_no_loop_over_the_structure_is_left():
    lists = Lists(np.arange(5), np.ones((4, 2), int), 0)
    kinds = [raw(given)._numba_type_ for given in (np.zeros(3, int), lists)]
    text = specialised(structure_of([lists]), kinds[1:]).translate(wander, kinds)
    assert text.count("ptr %v.entry\n") == 4


SEIRS = """
-> S : N/20
S -> E : 3*(1 + sin(t)/2)*S*I/N
E -> I : 2*E
I -> R : I
R -> S : R/3
I -> : I/10
"""
SIR = "S -> I : 2*S*I/N\nI -> R : I\nS -> V : S/50"
DOSES = km.Intervention("doses", from_=1, until=3, move="S -> V", people=40)


@pytest.mark.parametrize(
    ("module", "text", "population", "interventions"),
    [
        (individuals, SEIRS, km.Heterogeneous(GAMMA, GAMMA, inherited=True), []),
        (individuals, SIR, km.Heterogeneous(GAMMA, "tied"), [DOSES]),
        (sellke, "S -> I : 2*S*I/N\nI -> R : I\nI -> : I/9", km.Heterogeneous(GAMMA), []),
        (households, SIR, km.Households({1: 0.2, 3: 0.8}, within=1), [DOSES]),
    ],
)
def test_a_kernel_of_its_own_gives_the_same_runs(
    module, text, population, interventions, monkeypatch
):
    scenario = km.Scenario(
        km.Model(text, {}), population, initial={"S": 780, "I": 20}, interventions=interventions
    )
    found, structures, plain = [], [], module._runs._run

    def run(arguments, structure):
        structures.append(structure)
        plain(arguments, structure)

    monkeypatch.setattr(module._runs, "_run", run)
    for events in (10**12, 0):
        monkeypatch.setattr(native, "_EVENTS_PER_ENTRY", events)
        structures.clear()
        found.append(km.simulate(scenario, 6, runs=20, seed=3, paths=True))
        assert set(map(bool, structures)) == {events == 0}
    assert found[0].events == found[1].events > 5000
    np.testing.assert_equal(*(dict(ensemble.paths) for ensemble in found))


def test_only_a_model_with_many_events_gets_one(monkeypatch):
    kernel = Native(individuals._runs.py_func)
    monkeypatch.setattr(individuals, "_runs", kernel)
    model = km.Model("S -> I : 2*S*I/N\nI -> S : I", {})
    small = km.Scenario(model, km.Heterogeneous(None, GAMMA), initial={"S": 900, "I": 100})
    km.simulate(small, 10, runs=5, seed=1)
    assert len(kernel._loaded) == 1
    for _ in range(2):
        km.simulate(small, 1000, runs=1, seed=1)
    assert len(kernel._loaded) == 2
