"""Ageing, with births into the first band."""

import numpy as np
import pytest
import sympy

import kermack as km
from kermack.populations.strata.written_out import WrittenOut

DEATHS = "\n".join(f"{name} -> : mu*{name}" for name in "SIR")
TEXT = (
    f"-> S : (1 - cover)*mu*N\n-> R : cover*mu*N\nS -> I : beta*S*I/N\nI -> R : gamma*I\n{DEATHS}"
)
VALUES = {"beta": 300, "gamma": 50, "mu": 1 / 70, "cover": 0.3}
BANDS, SIZES = ["0-4", "5-17", "18+"], np.array([1e5, 2e5, 7e5])
START = {"S": "rest", "I": 10}


def aged(contacts=None, text=TEXT, population=None, **values):
    contacts = np.full((3, 3), 1 / 3) if contacts is None else contacts
    population = population or km.Groups(SIZES, contacts, names=BANDS, ageing=True)
    return km.Scenario(km.Model(text, VALUES | values), population, initial=START)


def settled_shares(mu=1 / 70):
    first = mu / (mu + 1 / 5)
    second = first / 5 / (mu + 1 / 13)
    return np.array([first, second, 1 - first - second])


def test_with_random_mixing_age_changes_nothing_and_the_mean_age_is_known():
    found = km.analyze(aged(np.tile(settled_shares(), (3, 1))))
    r0 = 0.7 * 300 / (50 + 1 / 70)
    force, by_age = (r0 - 1) / 70, found.details["ageing"]
    assert found.r0.value == pytest.approx(r0)
    assert by_age["people"] == pytest.approx(1e6 * settled_shares())
    assert by_age["force_of_infection"] == pytest.approx([force] * 3)
    assert by_age["mean_age_at_infection"] == pytest.approx(1 / (force + 1 / 70))
    young = 0.7 * (1 / 5 + 1 / 70) / (force + 1 / 5 + 1 / 70)
    assert by_age["seroprevalence"][0] == pytest.approx(1 - young)
    assert "18+ goes from 70% to 78.7%" in " ".join(str(found).split())
    assert all(check.passed is not False for check in found.checks)


def test_it_equals_migration_with_a_birth_rate_in_one_band():
    contacts = np.array([[0.6, 0.2, 0.4], [0.1, 1.2, 0.5], [0.04, 0.1, 0.9]])
    older = [[0, 1 / 5, 0], [0, 0, 1 / 13], [0, 0, 0]]
    by_hand = aged(
        text=TEXT.replace("mu*N", "born"),
        population=km.Groups(SIZES, contacts, migration=older),
        born=[1e6 / 70, 0, 0],
    )
    expected, found = km.equilibria(by_hand)[-1], km.equilibria(aged(contacts))[-1]
    assert found.kind == "endemic"
    for name in "SIR":
        assert found.state[name] == pytest.approx(expected.state[name], rel=1e-7)


def test_the_equations_that_the_algebra_gets_are_those_of_the_engine():
    ages = km.Groups([2e5, 8e5], [[1, 0.4], [0.1, 0.6]], bands=[0, 15], ageing=True)
    towns = km.Patches([60, 40], commuting=[[0, 9], [5, 0]], migration={"I": 2})
    both = km.Combined({"age": ages, "region": towns})
    system = aged(population=both, beta=[100, 200, 300, 400])._system
    written = WrittenOut(system, named_couplings=False)
    x = np.random.default_rng(0).uniform(10, 99, system.size)
    known = dict(zip(written.states, x, strict=True))
    known |= {sympy.Symbol(name): v for name, v in system.values.items() if not np.ndim(v)}
    found = [float(equation.xreplace(known)) for equation in written.equations()]
    assert found == pytest.approx(system.rhs(0, x))


def test_the_unit_of_time_sets_the_pace():
    years = aged()
    days = aged(**{name: VALUES[name] / 365.25 for name in ("beta", "gamma", "mu")})
    system = km.Scenario(days.model, days.population, initial=START, time={"unit": "day"})._system
    x = years._system.initial
    assert 365.25 * system.rhs(0, x) == pytest.approx(years._system.rhs(0, x))
    assert any("taken to be a year" in note for note in years._system.notes)
    assert not any("taken to be a year" in note for note in system.notes)
    mean = [each.findings(0)[0].data["mean_age_at_infection"] for each in (system, years._system)]
    assert mean[0] == pytest.approx(mean[1])


def towns_with_ages(scale=1.0):
    ages = km.Groups([0.1, 0.2, 0.7], np.full((3, 3), 1 / 3), names=BANDS, ageing=True)
    towns = km.Patches([6e5 * scale, 4e5 * scale], migration=[[0, 0.02], [0.03, 0]])
    return km.Combined({"region": towns, "age": ages})


def test_identical_patches_change_nothing_by_age():
    alone, both = (km.analyze(aged(population=each)) for each in (None, towns_with_ages()))
    for key in ("people", "seroprevalence", "mean_age_at_infection"):
        assert both.details["ageing"][key] == pytest.approx(alone.details["ageing"][key], rel=1e-6)


def test_the_slopes_of_r0_follow_the_newborn():
    cover = np.linspace(0.1, 0.6, 6)
    scenario = aged(population=towns_with_ages(), cover=cover, beta={"age": [400, 300, 200]})

    def r0(steps):
        return km.r0(scenario.with_parameters(cover=cover + steps)).value

    changed = scenario.with_parameters(cover=cover + 1e-7)._system
    expected = [(r0(step) - r0(-step)) / 2e-4 for step in 1e-4 * np.eye(6)]
    assert scenario._system.effects_by_stratum(0, changed) / 1e-7 == pytest.approx(expected, 1e-3)


@pytest.mark.parametrize("leap", [None, 0.03])
def test_runs_follow_the_equations(leap):
    text = TEXT.replace("-> R : cover*mu*N", "-> R : 20*(1 + sin(t))")
    scenario = aged(text=text, population=towns_with_ages(0.01), beta=0, mu=0.1)
    runs = km.simulate(scenario, 5, runs=80, seed=1, workers=1, leap=leap)
    found, expected = runs.to_xarray()["place_final_mean"][0], km.solve(scenario, 5).by_place
    for name in "SR":
        assert found.sel(compartment=name).to_numpy() == pytest.approx(
            expected[name][-1], rel=0.02, abs=3
        )


def test_the_dead_keep_their_age_and_imports_arrive_everywhere():
    text = "-> S : mu*N\n-> I : 3\nS -> I : beta*S*I/N\nI -> D : gamma*I\nS -> : mu*S\nN = S + I"
    system = aged(text=text)._system
    x = system.initial.copy()
    x[3:] = [0, 0, 0, 5, 5, 5]
    assert system.rhs(0, x)[3:].tolist() == [3, 3, 3, 0, 0, 0]


@pytest.mark.parametrize("names", [None, ["young", "old"], ["5+", "0-4"], ["0-4", "10+"]])
def test_ageing_needs_ages(names):
    with pytest.raises(km.InputError, match="bands' widths"):
        km.r0(aged(population=km.Groups([50, 50], np.eye(2), names=names, ageing=True)))


def test_ageing_without_births_has_no_r0():
    with pytest.raises(km.NotApplicable, match="ageing empties"):
        km.r0(aged(text="S -> I : beta*S*I/N\nI -> R : gamma*I"))
