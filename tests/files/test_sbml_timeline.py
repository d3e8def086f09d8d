"""Exported series and interventions, run by libRoadRunner."""

import libsbml
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kermack as km

roadrunner = pytest.importorskip("roadrunner")

MODEL = "S -> I : beta*S*I/N\nI -> R : gamma*I\nR -> S : w*R"
RAMP = {"times": [3.3, 12.3, 30.3], "values": [1, 0.4, 1.2], "interpolate": "linear"}
LOCKDOWN = {"name": "lock down", "when": "I > 80", "scale": {"contact": 0.2}}
DOSES = {"name": "2 doses", "move": "S -> R"}
CASES = {
    "set under scales": [
        {"from": 5.2, "until": 30.2, "scale": {"beta": 0.7}},
        {"from": 10.2, "duration": 5, "set": {"beta": "2*beta"}},
        {"from": 12.2, "scale": {"contact": 0.8}},
    ],
    "a brief window": [{"from": 20.2, "until": 20.21, "scale": {"gamma": 200}}],
    "from the start": [{"until": 9.5, "set": {"contact": 0.5}}],
    "dates": [{"from": "2020-03-05", "until": "2020-03-20", "scale": {"beta": 0.5}}],
    "repeats": [{"from": -8.5, "until": -6, "every": 7, "scale": {"beta": 0.1}}],
    "repeats that end": [
        {"from": 2.5, "duration": 2, "every": 5, "until": 23.2, "set": {"beta": 0}}
    ],
    "repeats without a gap": [{"from": 2.5, "duration": 5, "every": 5, "scale": {"beta": 0.7}}],
    "release": [LOCKDOWN | {"until": "I < 30"}],
    "armed for a time": [LOCKDOWN | {"from": 12.5, "until": 20.5}],
    "duration": [LOCKDOWN | {"duration": 1.5}],
    "release alone": [{"from": 10.5, "until": "I < 40", "scale": {"beta": 0.1}}],
    "on rates": [LOCKDOWN | {"when": "rate(I -> R) > 15", "until": "rate(I -> R) < 5"}],
    "on counts": [LOCKDOWN | {"when": "cumulative(infections) > 200"}],
    "on counted moves": [
        DOSES | {"at": 2.5, "every": 3, "people": 40},
        LOCKDOWN | {"when": "cumulative(S -> R) > 100"},
    ],
    "doses that run out": [DOSES | {"from": 4.5, "people": 60}],
    "a rate": [DOSES | {"from": 4.5, "until": 9.5, "rate": 0.05}],
    "a series of doses": [DOSES | {"people": {"times": [0, 8.5, 16.5], "values": [0, 9, 2]}}],
    "instants": [
        DOSES | {"at": [3.5, 8.5], "people": 600},
        {"at": 3.5, "every": 10, "until": 30, "move": "R -> S", "share": 0.5},
    ],
    "at once": [DOSES | {"at": 0, "share": 0.25}],
    "a triggered share": [DOSES | {"when": "I > 60", "until": "I < 55", "share": 0.2}],
    "arrivals": [{"at": 5.5, "move": "-> I", "people": 30}, {"move": "-> S", "people": 2}],
}


def scenario(interventions, **changes):
    values = {"beta": "0.5*contact", "contact": 1, "gamma": 0.2, "w": 0.02}
    return km.Scenario(
        km.Model(MODEL, values | changes),
        initial={"S": 990, "I": 10},
        time={"unit": "day", "start": "2020-03-01"},
        interventions=interventions,
    )


def assert_same(subject):
    text = km.to_sbml(subject)
    document = libsbml.readSBMLFromString(text)
    document.setConsistencyChecks(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, False)
    document.checkConsistency()
    assert document.getNumErrors(libsbml.LIBSBML_SEV_ERROR) == 0, document.getErrorLog().toString()
    runner = roadrunner.RoadRunner(text)
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-10, 1e-12
    runner.integrator.maximum_num_steps = 10**6
    theirs = np.array(runner.simulate(0, 60, 31, ["S", "I", "R"]))[1:]
    ours = np.transpose(list(km.solve(subject, 60, points=31).totals.values()))[1:]
    assert theirs == pytest.approx(ours, rel=1e-5, abs=1e-4)


@pytest.mark.parametrize("name", CASES)
def test_interventions(name):
    assert_same(scenario(CASES[name]))


@pytest.mark.parametrize("interpolate", ["step", "linear"])
def test_a_series_under_an_intervention(interpolate):
    series = RAMP | {"interpolate": interpolate}
    assert_same(scenario(CASES["set under scales"], contact=series))


def test_a_series_of_many_pieces():
    values = np.random.default_rng(0).uniform(0, 2, 120)
    assert_same(scenario([], contact={"times": np.arange(120) / 2, "values": values}))


@settings(max_examples=3)
@given(st.lists(st.tuples(st.integers(0, 20), st.integers(0, 9)), min_size=2, max_size=3))
def test_windows_in_any_order(windows):
    assert_same(scenario([{"from": a, "duration": n, "scale": {"beta": 0.6}} for a, n in windows]))


def test_the_export_is_read_back(tmp_path):
    subject = scenario(CASES["release"] + CASES["instants"], contact=RAMP)
    km.to_sbml(subject, tmp_path / "out.xml")
    again = km.solve(km.load(tmp_path / "out.xml"), 60, points=31)
    assert again["I"] == pytest.approx(km.solve(subject, 60, points=31)["I"], rel=1e-6)


def test_a_parameter_that_the_models_own_events_assign_is_refused(tmp_path):
    plain = km.Scenario(km.Model(MODEL, {"beta": 0.5, "gamma": 0.2, "w": 0}), initial={"S": 9})
    document = libsbml.readSBMLFromString(km.to_sbml(plain))
    document.getModel().getParameter("beta").setConstant(False)
    event = document.getModel().createEvent()
    event.setUseValuesFromTriggerTime(True)
    trigger, assignment = event.createTrigger(), event.createEventAssignment()
    trigger.setMath(libsbml.parseL3Formula("time > 5"))
    trigger.setPersistent(True), trigger.setInitialValue(True)
    assignment.setVariable("beta"), assignment.setMath(libsbml.parseL3Formula("0.1"))
    libsbml.writeSBMLToFile(document, str(tmp_path / "in.xml"))
    subject = km.load(tmp_path / "in.xml").with_interventions({"from": 1, "scale": {"beta": 0.5}})
    with pytest.raises(km.NotApplicable, match="own events assign beta"):
        km.to_sbml(subject)
