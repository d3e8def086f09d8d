import math

import libsbml
import numpy as np
import pytest

import kermack as km

roadrunner = pytest.importorskip("roadrunner")


def peer(text, until, names, points=41):
    runner = roadrunner.RoadRunner(text)
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-10, 1e-14
    runner.integrator.maximum_num_steps = 10**6
    return np.array(runner.simulate(0, until, points, names)).T


def sbml(*, species, parameters=None, reactions=(), size=1.0, extra=None):
    """A small document from formulas in libSBML's own syntax."""
    document = libsbml.SBMLDocument(3, 2)
    model = document.createModel()
    home = model.createCompartment()
    home.setId("home"), home.setSize(size), home.setConstant(True)
    for name, value in species.items():
        one = model.createSpecies()
        one.setId(name), one.setCompartment("home"), one.setInitialConcentration(value)
        one.setConstant(False), one.setBoundaryCondition(False), one.setHasOnlySubstanceUnits(False)
    for name, value in (parameters or {}).items():
        one = model.createParameter()
        one.setId(name), one.setValue(value), one.setConstant(False)
    for number, (source, target, rate) in enumerate(reactions):
        one = model.createReaction()
        one.setId(f"r{number}"), one.setReversible(False)
        for reference, name in ((one.createReactant(), source), (one.createProduct(), target)):
            reference.setSpecies(name), reference.setStoichiometry(1), reference.setConstant(True)
        one.createKineticLaw().setMath(libsbml.parseL3Formula(rate))
    if extra:
        extra(model)
    return libsbml.writeSBMLToString(document)


def add_event(model, trigger, assignments, delay=None, at_trigger=True, initially=True):
    event = model.createEvent()
    event.setUseValuesFromTriggerTime(at_trigger)
    when = event.createTrigger()
    when.setMath(libsbml.parseL3Formula(trigger))
    when.setPersistent(True), when.setInitialValue(initially)
    if delay:
        event.createDelay().setMath(libsbml.parseL3Formula(delay))
    for name, formula in assignments.items():
        assignment = event.createEventAssignment()
        assignment.setVariable(name), assignment.setMath(libsbml.parseL3Formula(formula))


def add_rule(rule, name, formula):
    if name:
        rule.setVariable(name)
    rule.setMath(libsbml.parseL3Formula(formula))


def sir(extra=None, size=1.0, rate="home*beta*S*I"):
    return sbml(
        species={"S": 0.99, "I": 0.01, "R": 0},
        parameters={"beta": 2, "gamma": 1, "x": 0.5},
        reactions=[("S", "I", rate), ("I", "R", "home*gamma*I")],
        size=size,
        extra=extra,
    )


def load(text, tmp_path):
    (tmp_path / "model.xml").write_text(text, encoding="utf-8")
    return km.load(tmp_path / "model.xml")


def function(model):
    definition = model.createFunctionDefinition()
    definition.setId("f"), definition.setMath(libsbml.parseL3Formula("lambda(S, b, b*S)"))


def initial_assignment(model):
    add_rule(model.createAssignmentRule(), "x", "2*I + time")
    assignment = model.createInitialAssignment()
    assignment.setSymbol("R"), assignment.setMath(libsbml.parseL3Formula("x + gamma"))


FEATURES = {
    "volume": sir(size=7.0, rate="beta*S*I"),
    "function": sir(function, rate="f(I, beta)*S"),
    "piecewise": sir(rate="piecewise(beta, time < 3.1, x, time < 5.1, 3)*S*I"),
    "mathematics": sir(rate="S*I*(ceil(time/3.3) + root(3, 8 + I) + log10(10 + I) + abs(x - S))"),
    "boundary": sir(lambda m: m.getSpecies("S").setBoundaryCondition(True)),
    "initial assignment": sir(initial_assignment),
    "rate rule": sir(lambda m: add_rule(m.createRateRule(), "beta", "-x*I*beta")),
    "timed event": sir(lambda m: add_event(m, "time > 2.1", {"beta": "beta/2", "S": "S/2"})),
    "state event": sir(lambda m: add_event(m, "I > 0.05", {"I": "I/2", "R": "R + I/2"})),
    "delay": sir(lambda m: add_event(m, "I > 0.05", {"S": "S/2"}, delay="1.3")),
    "late values": sir(lambda m: add_event(m, "I > 0.05", {"S": "S/2"}, "1.3", at_trigger=False)),
    "at the start": sir(lambda m: add_event(m, "time >= 0", {"beta": "3"}, initially=False)),
}


@pytest.mark.parametrize("feature", FEATURES)
def test_import_and_export_agree_with_roadrunner(feature, tmp_path):
    scenario = load(FEATURES[feature], tmp_path)
    course = km.solve(scenario, 10, points=41)
    ours = np.array([course[name] for name in "SIR"])
    assert ours == pytest.approx(peer(FEATURES[feature], 10, ["[S]", "[I]", "[R]"]), 1e-5, 1e-8)
    assert ours == pytest.approx(peer(km.to_sbml(scenario), 10, list("SIR")), 1e-5, 1e-8)


@pytest.mark.parametrize("name", ["measles", "avian_influenza", "hiv", "malaria"])
def test_exported_examples(name, tmp_path):
    scenario = km.load(name)
    text = km.to_sbml(scenario, tmp_path / "out.xml")
    document = libsbml.readSBMLFromString(text)
    document.checkConsistency()
    assert document.getNumErrors(libsbml.LIBSBML_SEV_ERROR) == 0
    course = km.solve(scenario, 3, points=41)
    theirs = peer(text, 3, list(scenario.model.compartments))
    assert np.array(list(course.totals.values())) == pytest.approx(theirs, rel=1e-4, abs=1e-9)
    assert km.r0(km.load(tmp_path / "out.xml")).value == pytest.approx(km.r0(scenario).value)


def test_an_exported_pulse_and_greek_names():
    model = km.Model("Σ -> V : if(t >= 50 and t < 50.1, β, 0)*Σ", {"β": 10, "beta": 1})
    text = km.to_sbml(km.Scenario(model, initial={"Σ": 1}))
    assert peer(text, 1000, ["Sigma"], 3)[0, -1] == pytest.approx(math.exp(-1), rel=1e-5)


def test_r0_after_an_event(tmp_path):
    scenario = load(sir(lambda m: add_event(m, "time > 2", {"beta": "beta/4"})), tmp_path)
    assert [km.r0(scenario, at=at).value for at in (0, 3)] == pytest.approx([2, 0.5])


@pytest.mark.parametrize(
    ("text", "named"),
    [
        (sir(lambda m: add_rule(m.createAlgebraicRule(), "", "x - S")), "algebraic rule"),
        (sir(rate="beta*S*delay(I, 2)"), "'delay'"),
        (sir(rate="beta*S*arctan(I)"), "'arctan'"),
        (sir(lambda m: add_rule(m.createRateRule(), "home", "1")), "changing size"),
        (sir(lambda m: m.setConversionFactor("x")), "conversion factor"),
        (sir(lambda m: m.getParameter("beta").unsetValue()), "'beta' has no finite value"),
        (sir(lambda m: m.getReaction(0).unsetKineticLaw()), "no kinetic law"),
        (sir(rate="beta*S*J"), "unknown name 'J'"),
        (sir().replace("<sbml", '<!DOCTYPE s [<!ENTITY e SYSTEM "model.xml">]><sbml'), "entity"),
        (sir()[:900], "not valid SBML"),
        ("<html></html>", "SBML"),
        ("<a>" * 5000, "nested deeper"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_not_supported_is_refused_by_name(text, named, tmp_path):
    with pytest.raises(km.InputError, match=named):
        load(text, tmp_path)


def test_a_scenario_can_override_an_sbml_model(tmp_path):
    load(sir(), tmp_path)
    (tmp_path / "s.toml").write_text('sbml = "model.xml"\n[parameters]\nbeta = "3*gamma"')
    assert km.r0(km.load(tmp_path / "s.toml")).value == pytest.approx(3)


@pytest.mark.parametrize(
    ("author", "r0"),
    [("Liu", 1.346874), ("Ruan", 1.969829), ("Chitnis2008", 1.126664), ("Ndairou", 4.5807)],
)
def test_published_models(data, author, r0):
    (path,) = (data / "sbml").glob(f"*{author}*")
    scenario = km.load(path)
    result = km.analyze(scenario)
    assert result.r0.value == pytest.approx(r0, rel=1e-4)
    assert result.equilibria.complete
    names = scenario.model.compartments
    course = km.solve(scenario, 60, points=41)
    theirs = peer(path.read_text("utf-8"), 60, [f"[{name}]" for name in names])
    assert np.array([course[name] for name in names]) == pytest.approx(theirs, rel=1e-5, abs=1e-6)
