"""Waiting times, against the Laplace transforms of SciPy's laws and stages written by hand."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

import kermack as km
from kermack.model import phase_type

START = {"S": 999, "I": 1}


def transform(law, mean, sd):
    """E[exp(-s T)], by Gauss-Legendre quadrature over the quantiles."""
    if law == "fixed":
        return lambda s: np.exp(-s * mean)
    if law == "gamma":
        frozen = stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)
    elif law == "lognormal":
        frozen = stats.lognorm(
            np.log1p((sd / mean) ** 2) ** 0.5, scale=mean**2 / np.hypot(mean, sd)
        )
    else:
        k = optimize.brentq(
            lambda k: (
                special.gamma(1 + 2 / k) / special.gamma(1 + 1 / k) ** 2 - 1 - (sd / mean) ** 2
            ),
            0.2,
            50,
        )
        frozen = stats.weibull_min(k, scale=mean / special.gamma(1 + 1 / k))
    nodes, weights = special.roots_legendre(1500)
    times = frozen.ppf((nodes + 1) / 2)
    return lambda s: weights @ np.exp(-s * times) / 2


def growth_and_probability(beta, latent, infectious):
    growth = optimize.brentq(lambda r: beta * latent(r) * (1 - infectious(r)) / r - 1, 1e-3, 5)
    return growth, optimize.brentq(lambda p: 1 - infectious(beta * p) - p, 1e-2, 1)


def seir(latent, infectious, more="", **parameters):
    text = f"S -> E : beta*S*I/N\nE -> I after {latent}\nI -> R after {infectious}\n{more}"
    return km.Scenario(km.Model(text, {"beta": 0.5} | parameters), initial=START)


@pytest.mark.parametrize("law", ["gamma", "lognormal", "weibull"])
@pytest.mark.parametrize("sd", [2.2, 7])
def test_a_fitted_law_has_its_own_growth_rate_and_outbreak_probability(law, sd):
    exact = growth_and_probability(0.5, *[transform(law, 5, sd)] * 2)
    for setting, tolerance in (("", 2e-3), (", tolerance = 2e-5", 5e-5))[: 1 + (sd > 5)]:
        scenario = seir(*[f"{law}(5, {sd}{setting})"] * 2)
        found = km.r0(scenario)
        assert found.value == pytest.approx(2.5, rel=1e-12)
        answers = found.growth_rate, km.outbreak_probability(scenario)
        assert answers == pytest.approx(exact, rel=tolerance)


@pytest.mark.parametrize(
    ("latent", "infectious"),
    [(("lognormal", 5.5, 2.4), ("gamma", 5, 3.1)), (("fixed", 4, 0), ("fixed", 5, 0))],
)
def test_the_stated_errors_are_the_true_ones(latent, infectious):
    from kermack.analysis.waiting_times import waiting_times

    texts = [f"{law}({mean}, {sd or 'stages = 12'})" for law, mean, sd in (latent, infectious)]
    scenario = seir(*texts)
    answers = km.r0(scenario).growth_rate, km.outbreak_probability(scenario)
    exact = growth_and_probability(0.5, transform(*latent), transform(*infectious))
    (found,) = waiting_times(scenario, 0.0, *answers)
    stated = found.data["growth_rate_error"], found.data["outbreak_probability_error"]
    assert stated == pytest.approx(np.subtract(answers, exact), rel=0.25)
    assert texts[0] in " ".join(km.solve(scenario, 1).notes)


def test_a_chain_with_a_free_shape_follows_it_without_jumps():
    low, high = 0.31, 0.5  # from below the narrowest, to well above it
    for _ in range(4):  # close in on where it departs fastest from the law
        cvs, s = np.linspace(low, high, 60), np.array(2.0)
        found = [phase_type.fitted("lognormal", cv, 10, continuous=True).transform(s) for cv in cvs]
        steps = np.abs(
            np.diff(np.subtract(found, [phase_type.transform("lognormal", cv, s) for cv in cvs]))
        )
        low, high = cvs[steps.argmax() :][:2]
    assert steps.max() < 1e-8


RATES = st.floats(0.1, 2).map(lambda value: round(value, 2))


@settings(max_examples=8)
@given(st.lists(st.tuples(RATES, st.integers(0, 3), st.booleans()), min_size=3, max_size=3), RATES)
def test_an_exponential_wait_is_the_plain_flow(links, mu):
    names = ["S", "E", "I", "R"]
    plain, waits = (["S -> E : 3*S*(I + E/2)/N", f"I -> S : {mu}*I"] for _ in range(2))
    for k, (mean, other, is_split) in enumerate(links, 1):
        onward = names[(k + 1) % 4]
        is_split &= names[other] not in (names[k], onward)
        for target, share in [(onward, 0.3), (names[other], 0.7)] if is_split else [(onward, 1)]:
            plain.append(f"{names[k]} -> {target} : {share}*{names[k]}/{mean}")
            waits.append(f"{names[k]} -> {target} after exponential({mean}) : {share}")
    one, other = (km.Scenario(km.Model("\n".join(t)), initial=START) for t in (plain, waits))
    assert km.r0(other).value == pytest.approx(km.r0(one).value, rel=1e-9)
    assert km.r0(other).growth_rate == pytest.approx(km.r0(one).growth_rate, abs=1e-9)
    expected, found = km.solve(one, 10, points=6).totals, km.solve(other, 10, points=6).totals
    assert list(found) == list(expected)
    assert np.array([*found.values()]) == pytest.approx(np.array([*expected.values()]), abs=1e-3)


def test_those_who_start_have_just_entered_and_leave_by_their_shares():
    text = "I -> H after erlang(4, 3) : p\nI -> R after erlang(8, 2) : 1 - p"
    outputs = {"admitted": "I -> H", "half": "I/2"}
    found = km.solve(
        km.Scenario(km.Model(text, {"p": 0.25}), initial={"I": 1}, outputs=outputs), 20
    )
    admitted = 0.25 * stats.gamma(3, scale=4 / 3).cdf(found.time)
    recovered = 0.75 * stats.gamma(2, scale=4).cdf(found.time)
    assert found["H"] == pytest.approx(admitted, abs=1e-7)
    assert found.cumulative["admitted"] == pytest.approx(admitted, abs=1e-7)
    assert found["I"] == pytest.approx(1 - admitted - recovered, abs=1e-7)
    assert found["half"] == pytest.approx(found["I"] / 2)


def test_r0_is_written_in_the_means():
    found = km.r0(seir("lognormal(L, 2)", "gamma(D, s)", L=4, D=5, s=3))
    assert str(found.formula) == "D*beta"
    assert found.states == ("E", "I")
    assert np.allclose(found.V, [[1 / 4, 0], [-1 / 4, 1 / 5]])
    assert np.allclose(found.K, [[2.5, 2.5], [0, 0]])
    assert found.elasticities == pytest.approx({"beta": 1, "L": 0, "D": 1, "s": 0}, abs=1e-5)
    assert (
        str(km.r0(km.Model("S -> I : beta*S*I/N\nI -> R after erlang(D, 3)")).formula) == "D*beta"
    )


def test_r0_with_deaths_holds_the_share_that_survive():
    deaths = "-> S : mu*N\n" + "\n".join(f"{name} -> : mu*{name}" for name in "SEIR")
    found = km.r0(seir("gamma(4, 2.5)", "erlang(D, 3)", deaths, mu=0.05, D=5))
    assert found.where["survival_E"] == pytest.approx(transform("gamma", 4, 2.5)(0.05), rel=1e-4)
    other = {"beta": 2, "mu": 0.3, "D": 7, "survival_E": 0.6}
    assert float(found.formula.subs(other)) == pytest.approx(2 * 0.6 * (1 - 1.7**-3) / 0.3)


@pytest.mark.parametrize("removal", ["0.3*I/(1 + I/50)", "min(0.3*I, 20)"])
def test_a_rate_that_saturates_takes_from_all_stages_alike(removal):
    from scipy.integrate import solve_ivp

    model = km.Model(f"S -> I : S*I/N\nI -> R after erlang(5, 2)\nI -> R : {removal}")
    scenario = km.Scenario(model, initial=START)

    def change(_, x):
        s, a, b = x
        each = eval(removal, {"I": a + b}) / (a + b)
        return [
            -s * (a + b) / 1000,
            s * (a + b) / 1000 - (0.4 + each) * a,
            0.4 * a - (0.4 + each) * b,
        ]

    _, a, b = solve_ivp(change, (0, 15), [999, 1, 0], rtol=1e-10, atol=1e-10).y[:, -1]
    assert km.solve(scenario, 15)["I"][-1] == pytest.approx(a + b, rel=1e-5)
    assert km.r0(scenario).value == pytest.approx((1 - (4 / 7) ** 2) / 0.3)


def test_a_compartment_may_be_called_after():
    model = km.Model("before -> after after fixed(2, stages = 3)\nafter -> after erlang(1, 2)")
    assert model.compartments == ("before", "after")
    assert str(model).splitlines()[1] == "after -> after erlang(1, 2)"


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("I -> R after gamma(-1, 2)", "the mean is -1"),
        ("I -> R after gamma(0, 2)", "the mean is 0"),
        ("I -> R after gamma(5, p - 0.5)", "the sd is 0"),
        ("I -> R after lognormal(1, 50)", "more than 10 times"),
        ("I -> R after erlang(5, 2.5)", "stages is 2.5"),
        ("I -> R after fixed(5, tolerance = 2)", "tolerance is 2"),
        ("I -> R after gamma(5, 2) : p", "add up to 0.5"),
        ("I -> D after fixed(2) : p\nI -> R after fixed(3)", "add up to 1.5"),
        ("I -> D after fixed(2) : 0.5\nI -> R after fixed(3) : -p", "the share is -0.5"),
        ("I -> R after gama(5, 2)", "Did you mean 'gamma'"),
        ("I -> R after gamma(5)", "lacks its sd"),
        ("I -> R after gamma(5, 2, 3)", "does not take 3 numbers"),
        ("I -> R after gamma(5, shape = 2)", "does not take 'shape'"),
        ("I -> R after 5", "needs the law"),
        ("-> I after fixed(5)", "out of one compartment"),
        ("S + I -> R after fixed(5)", "out of one compartment"),
        ("I -> R after erlang(5 + I, 2)", "cannot depend on the state"),
        ("I -> R after gamma(5 + t, 2)", "the shape depends on t"),
        ("I -> R after erlang(5, 2)\n2 I -> R : I", "takes 2 at once"),
    ],
)
def test_bad_input_gets_its_line_and_a_remedy(lines, cause):
    with pytest.raises(km.InputError) as caught:
        km.Scenario(km.Model(f"S -> I : S*I/N\n{lines}", {"p": 0.5}))
    assert cause in str(caught.value)
    assert caught.value.place.line == 2 + lines.count("\n")
    assert caught.value.remedy
