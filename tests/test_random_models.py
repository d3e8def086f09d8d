"""Laws that hold for every model, tried on random ones."""

import contextlib
import re
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import kermack as km

RATE = st.integers(2, 60).map(lambda n: n / 20)


@dataclass
class Disease:
    flows: list[tuple[str, str, str]]  # each rate starts with its own parameter
    rates: dict[str, float]
    initial: dict[str, float]

    def scenario(self, population=None):
        text = "\n".join(f"{start} -> {end} : {rate}" for start, end, rate in self.flows)
        return km.Scenario(km.Model(text, self.rates), population, initial=self.initial)


@st.composite
def diseases(draw, births=True, vaccine=True):
    """Stages of infection with shortcuts, and perhaps waning, a leaky vaccine and turnover."""
    stages = [f"I{k}" for k in range(draw(st.integers(1, 3)))]
    flows, rates = [], {}

    def add(start, end, factor, scale=1.0):
        name = f"k{len(rates)}"
        rates[name] = draw(RATE) * scale
        flows.append((start, end, f"{name}*{factor}"))

    infectious = draw(st.lists(st.sampled_from(stages), min_size=1, unique=True))
    for stage in infectious:
        add("S", "I0", f"S*{stage}/N")
    end = draw(st.sampled_from(["S", "R"]))
    for k, stage in enumerate(stages):
        add(stage, [*stages, end][k + 1], stage)
        if k and draw(st.booleans()):
            add(stage, draw(st.sampled_from([end, "I0"])), stage)
    if end == "R" and draw(st.booleans()):
        add("R", "S", "R", 0.1)
    if vaccine and draw(st.booleans()):
        add("S", "V", "S", 0.1)
        add("V", "S", "V", 0.1)
        add("V", "I0", f"V*{infectious[0]}/N", 0.2)
    if births and draw(st.booleans()):
        rates["mu"] = draw(RATE) / 50
        flows += [(name, "", f"mu*{name}") for name in sorted({flow[0] for flow in flows} | {end})]
        flows.append(("", "S", "mu*N"))
    return Disease(flows, rates, {"S": 990.0, "I0": 10.0})


def conclusions(scenario, people=1.0, pace=1.0):
    r0, points = km.r0(scenario), km.equilibria(scenario)
    numbers = [r0.value, r0.r_initial, r0.growth_rate / pace]
    with contextlib.suppress(km.NotApplicable):
        size = km.final_size(scenario)
        numbers += [size.attack_rate, size.attack_rate_limit, size.peak.time * pace]
    numbers += [sum(e.totals[n] for n in r0.infected) / people for e in points]
    return numbers, [e.stability for e in points]


def assert_same(first, second):
    assert first[0] == pytest.approx(second[0], rel=1e-6, abs=1e-9)
    assert first[1] == second[1]


def off_threshold(disease):
    assume(abs(km.r0(disease.scenario()).value - 1) > 1e-6)
    return disease.scenario()


@given(diseases())
def test_r0_is_above_1_exactly_when_cases_grow(disease):
    scenario = off_threshold(disease)
    r0 = km.r0(scenario)
    assert (r0.value > 1) == (r0.growth_rate > 0)
    assert (r0.value > 1) == (km.equilibria(scenario)[0].stability == "unstable")
    assert float(r0.formula.subs(disease.rates)) == pytest.approx(r0.value)


@given(diseases())
def test_equilibria_have_no_residual_and_stable_ones_attract(disease):
    scenario = off_threshold(disease)
    found = km.equilibria(scenario)
    assert found.complete
    for point in found:
        start = scenario.with_initial(point.totals)._system
        assert np.abs(start.rhs(0, start.initial)).max() < 1e-9
    stable = [e for e in found if e.stability == "stable"]
    if stable and stable[-1].kind == "endemic":
        near = {name: 0.999 * value for name, value in stable[-1].totals.items()}
        near["S"] += 1
        end = km.solve(scenario.with_initial(near), -20 / stable[-1].leading_eigenvalue.real)
        assert end["I0"][-1] == pytest.approx(stable[-1].totals["I0"], rel=1e-5)


@given(diseases(), st.data())
def test_names_and_order_change_nothing(disease, data):
    old = ["S", "R", "V", "I0", "I1", "I2"]
    new = dict(zip(old, data.draw(st.permutations(["S", "I", "E", "pi", "λ", "t"])), strict=True))

    def renamed(text):
        return re.sub(r"\b(S|R|V|I\d)\b", lambda match: new[match[0]], text)

    flows = [tuple(map(renamed, flow)) for flow in data.draw(st.permutations(disease.flows))]
    other = Disease(flows, disease.rates, {new[n]: v for n, v in disease.initial.items()})
    assert_same(conclusions(off_threshold(disease)), conclusions(other.scenario()))


@given(diseases(), st.sampled_from([1e-6, 1 / 365, 86_400]), st.sampled_from([1e-9, 1e-3, 1e7]))
def test_units_of_time_and_of_people_change_nothing(disease, pace, people):
    rates = {name: rate * pace for name, rate in disease.rates.items()}
    other = Disease(disease.flows, rates, {n: v * people for n, v in disease.initial.items()})
    assert_same(conclusions(off_threshold(disease)), conclusions(other.scenario(), people, pace))


@given(diseases())
def test_equations_and_flows_give_the_same_answers(disease):
    sides = {}
    for start, end, rate in disease.flows:
        for name, sign in ((start, "-"), (end, "+")):
            sides[name] = f"{sides.get(name, '')} {sign} {rate}"
    text = "\n".join(f"d{name}/dt = {side}" for name, side in sides.items() if name)
    written = km.Scenario(km.Model(text, disease.rates), initial=disease.initial)
    assert_same(conclusions(off_threshold(disease)), conclusions(written))
    arrows = {flow.arrow for flow in disease.scenario().model.flows}
    assert {flow.arrow for flow in written.model.flows} == arrows


PLAIN = {
    "one patch": lambda: km.Patches([1000]),
    "one group": lambda: km.Groups([1000], [[1]]),
    "households of one": lambda: km.Households({1: 1}, within=0.7),
    "no variance": lambda: km.Heterogeneous({"distribution": "gamma", "cv": 0}),
    "two like classes": lambda: km.Heterogeneous({"values": [1, 1 + 1e-9], "weights": [1, 3]}),
}


@pytest.mark.parametrize("name", PLAIN)
@given(diseases())
@settings(max_examples=8)
def test_a_population_without_structure_is_well_mixed(name, disease):
    plain, structured = off_threshold(disease), disease.scenario(PLAIN[name]())
    assert_same(conclusions(plain), conclusions(structured))
    assert km.solve(structured, 20)["S"] == pytest.approx(km.solve(plain, 20)["S"], rel=1e-6)
