"""A method outside its range gives a reason, and `analyze` catches its own faults."""

import dataclasses
import importlib
import math

import pytest

import kermack as km
from kermack.populations.well_mixed.system import WellMixedSystem
from kermack.system.search import EquilibriumStates

SIR = "S -> I : beta*S*I/N\nI -> R : gamma*I\n"
SIS = "S -> I : beta*S*I/N\nI -> S : gamma*I\n"
VALUES = {"beta": 0.5, "gamma": 0.25}
analysis = importlib.import_module("kermack.analysis.analyze")


def scenario(text, values=VALUES, **initial):
    return km.Scenario(km.Model(text, values), initial=initial or {"S": 9_990, "I": 10})


def failed(result):
    return [check["name"] for check in result.to_dict()["checks"] if check["passed"] is False]


@pytest.mark.parametrize("text", [SIR, SIS])
def test_a_sound_analysis_passes(text):
    checks = {check.name: check.passed for check in km.analyze(scenario(text)).checks}
    assert checks.pop("final_size") == (True if text == SIR else None)
    assert list(checks.values()) == [True] * 5


@pytest.mark.parametrize("factor", [0.01, 0.99, 1.1])
def test_a_wrong_final_size_is_withheld(monkeypatch, factor):
    def wrong(subject):
        right = km.final_size(subject)
        return dataclasses.replace(right, attack_rate=right.attack_rate * factor)

    monkeypatch.setattr(analysis, "final_size", wrong)
    result = km.analyze(scenario(SIR))
    assert (failed(result), result.final_size) == (["final_size"], None)
    assert "79.7154%" in result.notes[-1]
    assert result.r0.value == 2


def test_a_missing_equilibrium_ends_the_claim_to_be_complete(monkeypatch):
    monkeypatch.setattr(WellMixedSystem, "equilibria", lambda self, t: EquilibriumStates([], True))
    result = km.analyze(scenario(SIS))
    assert (failed(result), result.equilibria.complete) == (["equilibria"], False)
    assert "S = 5000, I = 5000" in result.notes[-1]


def test_an_infection_that_is_not_counted_withholds_r0():
    model = km.Model(SIS + "S -> J : 3*beta*S*J/N\nJ -> S : gamma*J", VALUES)
    model.roles = km.Model(model.text, VALUES, infected=["I"]).roles
    result = km.analyze(km.Scenario(model, initial={"S": 99, "I": 1}))
    assert (failed(result), result.r0, result.growth_rate) == (["growth_rate"], None, None)
    assert "J can grow at the rate 1.25" in result.notes[-1]


def test_an_impossible_outbreak_is_withheld(monkeypatch):
    monkeypatch.setattr(analysis, "outbreak_probability", lambda subject, at: 0.0)
    assert failed(km.analyze(scenario(SIS))) == ["outbreak_probability"]
    monkeypatch.setattr(analysis, "outbreak_probability", lambda subject, at: 0.5)
    assert km.analyze(scenario(SIS, VALUES | {"beta": 0.1})).outbreak_probability is None


def test_a_cycle_is_said_not_to_settle():
    text = "S' = S*(1 - S/10) - 2*S*I/(1 + S)\nI' = 2*S*I/(1 + S) - I"
    result = km.analyze(scenario(text, S=3, I=1))
    assert not failed(result)
    assert any("has not settled" in note for note in result.notes)


def test_a_state_that_a_condition_holds_is_listed():
    result = km.analyze(scenario(SIS.replace("beta", "beta*(I < 1000)")))
    assert not failed(result)
    assert dict(result.equilibria[-1].totals) == pytest.approx({"S": 9_000, "I": 1_000})


def test_a_reading_that_gives_1_for_any_parameters_is_withheld():
    text = "S' = -beta*S*(1000 - S - R)/1000\nR' = gamma*(1000 - S - R)"
    assert km.analyze(scenario(text, S=998)).r0 is None


def test_a_wave_that_starts_from_free_virus_has_its_peak():
    subject = scenario("T' = 1 - T/99 - T*V/99\nY' = T*V/99 - Y\nV' = 9*Y - V", T=99, V=1e-3)
    assert km.analyze(subject).peak.size == pytest.approx(km.solve(subject, 30).peak.size)


def test_a_total_is_not_named_after_a_parameter_that_happens_to_equal_it():
    text = "Sh' = Ih - Sh*Iv/(Sh + Ih)\nIh' = Sh*Iv/(Sh + Ih) - Ih\n"
    text += "Sv' = Sv*(1 - Sv/K) - 4*Sv*Ih/(Sh + Ih)\nIv' = 4*Sv*Ih/(Sh + Ih) - Iv"
    formula = km.r0(scenario(text, {"K": 1_000}, Sh=1_000, Sv=1_000)).formula
    assert float(formula.subs({"K": 4_000})) == pytest.approx(4)


def test_bacteria_are_not_immunised():
    text = "S' = 1 - S - 3*S*B\nI' = 3*S*B - I\nB' = gamma*B*(1 - B/9) - B + 2*I"
    assert km.r0(scenario(text, S=1)).herd_immunity == pytest.approx(1 - 0.75 / 6)


def test_nothing_is_read_off_a_negative_compartment():
    subject = scenario(SIR + "S -> V : 400")
    result = km.analyze(subject)
    assert (result.final_size, result.peak, result.outbreak_probability) == (None, None, None)
    assert failed(result) == ["nonnegative"]
    with pytest.raises(km.NotApplicable, match=r"rate\*\(S > 0\)"):
        km.final_size(subject)
    assert km.solve(subject, 100).peak is None
    assert 0 < km.final_size(scenario(SIR + "S -> V : 400*(S > 0)")).attack_rate < 0.1


def test_r0_is_not_taken_after_a_campaign():
    subject = scenario(SIR + "S -> V : min(50, S)")
    result = km.analyze(subject)
    assert (result.r0, result.growth_rate) == (None, None)
    assert "cannot invade" not in str(result)
    assert "disease_free = { S = 10000 }" in result.notes[0]
    given = km.Scenario(subject.model, initial=subject.initial, disease_free={"S": 10_000})
    assert km.analyze(given).r0.value == 2


def test_r0_is_not_taken_after_a_leaky_campaign_that_comes_too_late():
    result = km.analyze(scenario(SIR + "S -> V : S/500\nV -> I : beta*V*I/N/10"))
    assert failed(result) == ["r0"]
    assert result.final_size.attack_rate > 0.5


TREATED = "S -> I : 3*S*I/N\nI -> R : I/2 + 5*I/(1 + {}*I)"


def test_treatment_that_saturates_at_a_few_cases_has_no_branching_process():
    with pytest.raises(km.NotApplicable, match="do not act independently"):
        km.outbreak_probability(scenario(TREATED.format(2)))
    assert km.outbreak_probability(scenario(TREATED.format(1e-4))) == 0


@pytest.mark.parametrize(
    "text", [SIR.replace("beta", "(0.3 + 0.2*exp(-I/50))"), "I' = beta*I*(1 - I/30) - gamma*I"]
)
def test_a_mild_bend_or_a_small_pool_keeps_the_probability(text):
    initial = {"I": 1} | ({"S": 9_999} if "S" in text else {})
    assert km.outbreak_probability(scenario(text, **initial)) == pytest.approx(0.5)


def test_oscillations_do_not_fade_beside_an_unstable_state():
    text = "-> S : N/50\nS -> : S/50\nS -> I : 9*S*I/N\nI -> R : I\nI -> : I/50\nR -> : R/50\n"
    result = km.analyze(scenario(text + "S -> J : 12*S*J/N\nJ -> R : J\nJ -> : J/50"))
    alone = next(point for point in result.equilibria if point.totals["I"] > 0)
    assert (alone.stability, alone.damping_time) == ("unstable", None)
    assert str(result).count("damping time") == 1


def test_people_are_not_added_to_mosquitoes():
    assert km.solve(km.load("malaria").with_parameters(r=1), 50).peak.of == ("Ih",)
    two_ages = "\n".join(
        f"S{k} -> I{k} : S{k}*(I1 + I2)/1000\nI{k} -> R{k} : I{k}/2" for k in (1, 2)
    )
    assert km.analyze(scenario(two_ages, S1=500, S2=500, I1=1)).peak.of == ("I1", "I2")


def test_the_infected_are_not_the_ones_to_immunise():
    model = km.Model("x' = 4*y*(1 - x) - x\ny' = x*(1 - y) - y")
    assert "or 75% of those who can enter x" in " ".join(str(km.r0(model)).split())


def test_a_start_at_its_equilibrium_but_for_rounding_settles():
    text = "T' = 10 + 0.03*T*(1 - (T + Y)/1500) - 0.02*T - 2.4e-5*V*T\nY' = 2.4e-5*V*T - 0.24*Y\n"
    found = km.r0(scenario(text + "V' = 120*Y - 2.4*V", T=1_000, V=1e-3))
    assert found.value == pytest.approx(5)


def test_the_first_cases_infect_for_as_long_as_they_last():
    text = "S -> E : beta*S*I/N\nE -> F : E/1e5\nF -> I : F/1e5\nI -> R : gamma*I"
    z = km.final_size(scenario(text, S=9_990, E=10)).attack_rate
    assert 1 - z == pytest.approx(0.999 * math.exp(-2 * z))
    endless = "S -> E : beta*S*I/N\nE -> F : E\nF -> G : F\nG -> I : G"
    assert km.final_size(scenario(endless, S=9_990, E=10)).attack_rate == pytest.approx(1)


PROPORTIONS = """
i' = beta*s*i - (b + a + c)*i + a*i^2 + e*i*r
r' = c*i - (b + d + e)*r + a*i*r + e*r^2
"""


def test_proportions_with_deaths_from_the_disease():
    values = {"beta": 0.6, "a": 0.1, "b": 0.02, "c": 0.1, "d": 0.05, "e": 0.03}
    first = "s' = b*(1 - s) + d*r - (beta - a)*s*i + e*s*r"
    whole = km.analyze(scenario(first + PROPORTIONS, values, s=0.99, i=0.01))
    assert (whole.infected, whole.r0.value) == (("i",), pytest.approx(0.6 / 0.22))
    assert "replace the equation of s by s = 1 - i - r" in str(whole.notes)
    reduced = km.analyze(scenario("s = 1 - i - r" + PROPORTIONS, values, i=0.01))
    assert (reduced.infected, reduced.r0.value) == (("i",), pytest.approx(0.6 / 0.22))
    (endemic,) = [point for point in reduced.equilibria if point.kind == "endemic"]
    assert endemic.stability == "stable"
    assert endemic.totals["i"] == pytest.approx(km.solve(whole._scenario, 400)["i"][-1])
    assert whole.peak.size == pytest.approx(reduced.peak.size)


def test_incidence_that_needs_two_cases():
    found = km.analyze(scenario("S -> I : S*I^2/1e4\nI -> R : I/5", S=990, I=10))
    assert (found.r0.value, found.r_initial) == (0, pytest.approx(4.95))
    assert found.outbreak_probability is None
    assert "do not act independently" in str(found.notes)


def test_a_virion_that_enters_a_cell_may_be_one_event_or_two():
    text = "T' = -beta*T*V\nI' = beta*T*V - I\nV' = 10*I - 3*V - beta*T*V"
    assert "'T + V -> I'" in km.analyze(scenario(text, T=2, V=4)).notes[0]


def test_herd_immunity_where_the_pool_is_not_written():
    model = km.Model(
        "B' = 2*I - B\nI' = B/(1 + B) - I/2", infected=["B", "I"], new_infections=["-> I"]
    )
    assert km.r0(km.Scenario(model, initial={"B": 0.1})).herd_immunity == pytest.approx(0.75)


def test_no_normal_final_size_across_a_trough():
    text = "S -> I : S*I/2000\nI -> R : I/5\n-> M : I/10\nM -> : M/10\n"
    text += "S -> A : S*M/1000\nA -> S : A/50"
    found = km.analyze(scenario(text, S=998, I=2))
    assert found.final_size is not None
    assert "major_attack_rate" not in found.details


def test_crowding_counts_the_other_cases_in_the_reproduction_number():
    text = "S -> E : S*I/100\nE -> I : E\nE -> : E*N/1000\nI -> : I*(1 + N/1000)"
    found = km.r0(scenario(text, S=500, E=300, I=200))
    assert found.r_initial == pytest.approx(5 / (1 + 1) / (1 + 1))
