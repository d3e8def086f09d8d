"""Published model forms, each with the roles and the R0 that its paper derives."""

from math import sqrt

import pytest

import kermack as km

P = {
    "beta": 0.9, "b2": 0.35, "gamma": 0.2, "sigma": 0.5, "mu": 0.02, "p": 0.3, "q": 0.15,
    "w": 0.05, "k": 0.7, "K": 50.0, "L": 2.0, "d": 0.11,
}  # fmt: skip
beta, b2, gamma, sigma, mu, p, q, w, k, K, L, d = P.values()

# name: (model, initial, infected, R0)
CASES = {
    "relapse": (
        "S -> I : beta*S*I/N\nI -> R : gamma*I\nR -> I : w*R\nR -> D : mu*R",
        {"S": 99, "I": 1}, "I R", beta / gamma * (w + mu) / mu,
    ),
    "reinfection": (
        "S -> I : beta*S*I/N\nI -> R : gamma*I\nR -> I : p*beta*R*I/N",
        {"S": 60, "I": 1, "R": 39}, "I", beta / gamma,
    ),
    "closed with a leaky vaccine": (
        "S -> I : beta*S*I/N\nV -> I : p*beta*V*I/N\nI -> S : gamma*I",
        {"S": 60, "V": 40}, "I", beta / gamma * (0.6 + 0.4 * p),
    ),
    "recovered at the start": (
        "S -> I : beta*S*I/N\nI -> R : gamma*I", {"S": 30, "I": 1, "R": 69}, "I", beta / gamma,
    ),
    "tuberculosis": (
        """dS/dt = L - beta*S*I/N - mu*S
        dE/dt = (1 - p)*beta*S*I/N - q*beta*E*I/N - (w + mu)*E
        dI/dt = p*beta*S*I/N + q*beta*E*I/N + w*E - (gamma + mu)*I
        dT/dt = gamma*I - mu*T""",
        {"S": 99, "I": 1}, "E I", beta * (p * mu + w) / ((w + mu) * (gamma + mu)),
    ),
    "asymptomatic": (
        """S' = -beta*S*(I + q*A)/N
        E' = beta*S*(I + q*A)/N - sigma*E
        I' = p*sigma*E - gamma*I
        A' = (1 - p)*sigma*E - k*A
        R' = gamma*I + k*A""",
        {"S": 99, "I": 1}, "E I A", beta * (p / gamma + q * (1 - p) / k),
    ),
    "vertical": (
        """dS/dt = mu*(S + R) + (1 - p)*mu*I - beta*S*I - mu*S
        dI/dt = p*mu*I + beta*S*I - (gamma + mu)*I
        dR/dt = gamma*I - mu*R""",
        {"S": 0.99, "I": 0.01}, "I", (beta + p * mu) / (gamma + mu),
    ),
    "cholera": (
        """H = S + I + R
        dS/dt = mu*H - beta*S*B/(K + B) - mu*S
        dI/dt = beta*S*B/(K + B) - (gamma + mu)*I
        dR/dt = gamma*I - mu*R
        dB/dt = L*I - d*B""",
        {"S": 100, "B": 5}, "I B", beta * 100 * L / (K * d * (gamma + mu)),
    ),
    "Ross and Macdonald": (
        "dx/dt = L*beta*y*(1 - x) - gamma*x\ndy/dt = b2*x*(1 - y) - d*y",
        {"x": 0.01}, "x y", sqrt(L * beta * b2 / (gamma * d)),
    ),
    "no equation for S": (
        "dE/dt = beta*(K - E - I - R)*I/K - sigma*E\ndI/dt = sigma*E - gamma*I\n"
        "dR/dt = gamma*I - w*R",
        {"I": 1}, "E I", beta / gamma,
    ),
    "within a host": (
        "T' = L - d*T - beta*T*V\nY' = beta*T*V - k*Y\nV' = K*Y - sigma*V",
        {"T": 1, "V": 0.001}, "Y V", beta * L / d * K / (k * sigma),
    ),
    "logistic hosts": (
        "S' = k*S*(1 - S/K) - beta*S*I\nI' = beta*S*I - gamma*I",
        {"S": 1, "I": 0.1}, "I", beta * K / gamma,
    ),
    "logistic births of all": (
        "S' = k*N*(1 - N/K) - beta*S*I - mu*S\nI' = beta*S*I - (gamma + mu)*I",
        {"S": 1, "I": 0.1}, "I", beta * K * (1 - mu / k) / (gamma + mu),
    ),
    "a total with its own equation": (
        "M' = k*M*(1 - M/K)\nY' = b2*(M - Y)*x - d*Y\nx' = beta*Y*(1 - x) - gamma*x",
        {"M": 10, "x": 0.1}, "Y x", sqrt(b2 * K * beta / (d * gamma)),
    ),
    "awareness": (
        "S -> I : beta*S*I\nS -> A : k*S*M\nA -> S : w*A\nI -> S : gamma*I\n-> M : q*I\nM -> : d*M",
        {"S": 0.99, "I": 0.01}, "I", beta / gamma,
    ),
    "saturating": (
        "S -> I : S*(1 - exp(-beta*I/N))\nI -> R : gamma*I", {"S": 99, "I": 1}, "I", beta / gamma,
    ),
    "negative binomial": (
        "S -> I : k*S*log(1 + beta*I/k)\nI -> R : gamma*I", {"S": 1}, "I", beta / gamma,
    ),
    "limited treatment": (
        "S -> I : beta*S*I/N\nI -> S : gamma*I\nI -> S : k*min(I, L)",
        {"S": 99, "I": 1}, "I", beta / (gamma + k),
    ),
    "switch around the rate": (
        "S -> I : if(t < 10, beta*S*I, b2*S*I)/N\nI -> R : gamma*I", {"S": 9}, "I", beta / gamma,
    ),
    "switch on prevalence": (
        "S -> I : if(I > 5, L, beta)*S*I/N\nI -> R : gamma*I", {"S": 99}, "I", beta / gamma,
    ),
    "cumulative count": (
        "S' = -beta*S*I\nC' = beta*S*I\nI' = beta*S*I - gamma*I\nR' = gamma*I",
        {"S": 0.9, "I": 0.1, "C": 0.1}, "I", beta / gamma,
    ),
    "gain and loss apart": (
        "S -> : beta*S*I\n-> I : p*beta*S*I\nI -> : gamma*I\n-> S : mu\nS -> : mu*S",
        {"S": 1}, "I", p * beta / gamma,
    ),
    "growing population": (
        "-> S : k*N\nS -> I : beta*S*I/N\nI -> R : gamma*I\nS -> : mu*S\nI -> : mu*I\nR -> : mu*R",
        {"S": 99, "I": 1}, "I", beta / (gamma + mu),
    ),
    "shrinking population": (
        "S -> I : beta*S*I/N\nI -> R : gamma*I\nS -> : mu*S\nI -> : mu*I\nR -> : mu*R",
        {"S": 99, "I": 1}, "I", beta / (gamma + mu),
    ),
    "the dead who infect": (
        "S -> E : (beta*I + b2*D)*S\nE -> I : sigma*E\nI -> D : p*gamma*I\n"
        "I -> R : (1 - p)*gamma*I\nD -> B : k*D",
        {"S": 1}, "E I D", beta / gamma + b2 * p / k,
    ),
    "factored by the compartment": (
        "S' = mu - S*(beta*I + mu)\nI' = I*(beta*S - gamma - mu)", {"S": 0.5, "I": 0.1},
        "I", beta / (gamma + mu),
    ),
    "three hosts in a ring": (
        "x' = beta*z*(1 - x) - gamma*x\ny' = b2*x*(1 - y) - d*y\nz' = k*y*(1 - z) - w*z",
        {"x": 0.1}, "x y z", (beta * b2 * k / (gamma * d * w)) ** (1 / 3),
    ),
    "two groups": (
        "x' = (beta*x + k*y)*(1 - x) - x\ny' = (b2*x + q*y)*(1 - y) - y",
        {"x": 0.1}, "x y", (beta + q + sqrt((beta - q) ** 2 + 4 * k * b2)) / 2,
    ),
    "vaccinated at birth": (
        "S' = (1 - p)*mu - beta*S*I - mu*S\nI' = beta*S*I - (gamma + mu)*I\n"
        "R' = p*mu + gamma*I - mu*R",
        {"S": 0.1, "R": 0.9}, "I", beta * (1 - p) / (gamma + mu),
    ),
    "deaths that accumulate": (
        "-> S : L\nS -> I : beta*S*I\nI -> D : gamma*I\nS -> D : mu*S",
        {"S": 1}, "I", beta * L / (mu * gamma),
    ),
    "contact tracing": (
        "S -> I : beta*S*I/N\nI -> Q : gamma*I\nI -> Q : k*I*Q/N",
        {"S": 99, "I": 1}, "I", beta / gamma,
    ),
    "aquatic stage": (
        """-> A : L*(1 - A/K)*(U + W)
        A -> U : k*A
        U -> W : b2*U*x
        U -> : d*U
        W -> : d*W
        -> x : beta*W*(1 - x)
        x -> : gamma*x""",
        {"U": 5, "x": 0.1}, "W x", sqrt(b2 * k * K * (1 - d / L) / d * beta / (d * gamma)),
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", CASES)
def test_roles_r0_and_formula(name):
    text, initial, infected, expected = CASES[name]
    result = km.r0(km.Scenario(km.Model(text, P), initial=initial))
    assert set(result.infected) == set(infected.split())
    assert result.value == pytest.approx(expected, rel=1e-8)
    assert float(result.formula.subs(P | dict(result.where))) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("name", CASES)
def test_the_whole_analysis_runs_and_is_consistent(name):
    text, initial, _, expected = CASES[name]
    result = km.analyze(km.Scenario(km.Model(text, P), initial=initial))
    assert (result.growth_rate > 0) == (expected > 1)
    assert not [note for note in result.notes if "could not" in note]
    assert "R0 = " in str(result)
    assert result.to_dict()["r0"]["value"] == pytest.approx(expected)


def test_imported_cases_leave_no_r0_but_an_endemic_state():
    model = km.Model("S -> I : (beta*I + q)*S\nI -> S : gamma*I", P)
    result = km.analyze(km.Scenario(model, initial={"S": 1}))
    assert result.infected == ("I",)
    assert result.r0 is None
    assert any("imported" in note for note in result.notes)
    b = beta - q - gamma
    assert [e.totals["I"] for e in result.equilibria] == pytest.approx(
        [(b + sqrt(b * b + 4 * beta * q)) / (2 * beta)]
    )


@pytest.mark.parametrize(
    "text", ["A -> B : k*A", "-> S : k*S\nS -> : mu*S", "S -> I : 0.02*t*S", "x' = -k*x"]
)
def test_no_transmission_is_refused(text):
    with pytest.raises(km.NotApplicable, match="no transmission"):
        km.analyze(km.Model(text, P))


def test_another_split_changes_r0_but_not_the_threshold():
    text = "S -> I : beta*S*V\nI -> R : gamma*I\n-> V : k*I\nV -> : d*V"
    usual = km.Model(text, P)
    for named in (["S -> I", "-> V"], ["beta*S*V", "k*I"], ["S -> I", "-> V : k*I"]):
        other = km.Model(text, P, new_infections=named)
        assert km.r0(other).value == pytest.approx(sqrt(km.r0(usual).value))
        assert km.threshold(other, "k").value == pytest.approx(km.threshold(usual, "k").value)


def test_overrides():
    text = "S -> I : beta*S*I\nI -> H : gamma*I\nH -> R : k*H"
    assert km.r0(km.Model(text, P, infected=["I", "H"])).K.shape == (2, 2)
    given = km.Scenario(km.Model(text, P), initial={"S": 1}, disease_free={"S": 0.5, "R": 0.5})
    assert km.r0(given).value == pytest.approx(0.5 * beta / gamma)
    linear = km.Model("I' = beta*I - gamma*I", P, infected=["I"], new_infections=["-> I"])
    assert km.r0(linear).value == pytest.approx(beta / gamma)
    with pytest.raises(km.InputError, match="unknown compartment 'X'"):
        km.Model(text, P, infected=["X"])
    with pytest.raises(km.InputError, match="not a flow"):
        km.Model(text, P, new_infections=["S -> R"])


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("S -> I : beta*S*I", "M-matrix"),
        ("S -> I : beta*S*sqrt(I)\nI -> S : gamma*I", "no finite slope"),
        ("-> S : L\nS -> I : beta*S*I\nI -> : gamma*I", "never settles"),
    ],
)
def test_where_the_method_fails_it_says_why(text, reason):
    scenario = km.Scenario(km.Model(text, P), initial={"S": 0.9, "I": 0.1})
    with pytest.raises(km.NotApplicable, match=reason):
        km.r0(scenario)
    assert any(reason in note for note in km.analyze(scenario).notes)
