import pickle

import numpy as np
import pandas
import pytest
from populations.heterogeneous.differing import family, gamma, lognormal, scenario
from scipy import integrate, optimize, special, stats

import kermack as km
from kermack.populations.heterogeneous.families import FAMILIES, family_member


def limit(*arguments, **options):
    return km.final_size(scenario("sir", *arguments, **options)).attack_rate_limit


def root(transform):
    return optimize.brentq(lambda a: 1 - transform(2 * a) - a, 1e-9, 1, xtol=1e-15)


def reachable(name, cv):
    return cv < {"uniform": 0.577, "beta": 1}.get(name, np.inf)


@pytest.mark.parametrize("name", FAMILIES)
def test_every_rule_has_the_mean_and_the_cv(name):
    for cv in [cv for cv in (0, 1e-6, 0.01, 0.5, 0.95, 3, 10) if reachable(name, cv)]:
        law = family_member(name, cv, 2.0)
        for nodes in (law.fine, law.classes(32)):
            assert len(nodes) >= 32 and nodes.values.min() >= 0 and nodes.weights.min() >= 0
            assert nodes.weights @ nodes.values == pytest.approx(2, rel=1e-9)
            spread = np.sqrt(nodes.weights @ (nodes.values - 2) ** 2) / 2
            assert spread == pytest.approx(cv, rel=1e-5, abs=1e-12)


@pytest.mark.parametrize("cv", [0.3, 3, 10, 30])
def test_heavy_tails_match_the_closed_transforms(cv):
    expected = root(lambda u: (1 + cv**2 * u) ** -(cv**-2))
    assert limit(family("gamma", cv)) == pytest.approx(expected, rel=1e-8)
    expected = root(lambda u: np.exp((1 - np.sqrt(1 + 2 * cv**2 * u)) / cv**2))
    assert limit(family("Inverse Gaussian", cv)) == pytest.approx(expected, rel=1e-8)


def test_bounded_families_match_their_closed_transforms():
    half = np.sqrt(3) * 0.5
    expected = root(lambda u: np.exp(-u) * np.sinh(half * u) / (half * u))
    assert limit(family("uniform", 0.5)) == pytest.approx(expected, rel=1e-9)
    # Beta(1/2, 2) on [0, 5] has mean 1 and variance 8/7.
    expected = root(lambda u: special.hyp1f1(0.5, 2.5, -5 * u))
    assert limit(family("beta", np.sqrt(8 / 7), max=5)) == pytest.approx(expected, rel=1e-9)


def test_a_heavy_lognormal_matches_adaptive_integration():
    sigma = np.sqrt(np.log(26))

    def transform(u):
        def integrand(z):
            return np.exp(-u * np.exp(sigma * z - sigma**2 / 2) - z * z / 2) / np.sqrt(2 * np.pi)

        return integrate.quad(integrand, -12, 12, epsabs=1e-13, epsrel=1e-13, limit=200)[0]

    assert limit(family("lognormal", 5)) == pytest.approx(root(transform), rel=1e-8)


def test_scipy_distributions():
    assert limit(gamma(2)) == pytest.approx(limit(family("gamma", 2)), rel=1e-9)
    assert limit(lognormal(3)) == pytest.approx(limit(family("lognormal", 3)), rel=1e-9)
    uniform = limit(family("uniform", 3**-0.5))
    assert limit(stats.Uniform(a=0, b=2)) == pytest.approx(uniform, rel=1e-9)
    assert limit(stats.poisson(1)) == pytest.approx(root(lambda u: np.exp(np.expm1(-u))), rel=1e-9)
    # Infinite variance: the transform of Pareto's 3/2 law is an exponential integral.
    heavy = scenario("sir", stats.pareto(1.5, scale=1 / 3))
    expected = root(lambda u: np.exp(-u / 3) * 1.5 * special.hyperu(1, -0.5, u / 3))
    assert km.final_size(heavy).attack_rate_limit == pytest.approx(expected, rel=1e-8)
    assert km.solve(heavy, 1)["susceptibility_variance"][0] == np.inf


def test_a_rough_quantile_function_is_reported():
    def histogram(*counts):
        return stats.rv_histogram((counts, [0, 0.5, 1.5, 2]), density=False)()

    notes = km.solve(scenario("sir", histogram(3, 1, 2)), 1).notes
    assert any("accurate only" in note for note in notes)
    with pytest.raises(km.InputError, match="too rough"):
        km.Heterogeneous(histogram(1, 0, 1))


def test_samples_in_every_form(tmp_path):
    expected = root(lambda u: 0.6 * np.exp(-0.25 * u) + 0.4 * np.exp(-2 * u))
    sample = [0.25, 2, 0.25, 2, 0.25]
    files = {
        "bare.txt": "\n".join(map(str, sample)),
        "ids.csv": "id,titre\n" + "\n".join(f"{k},{v}" for k, v in enumerate(sample)),
        "counts.csv": "susceptibility;count\n0,25;3\n2;2\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    forms = [
        sample,
        np.array(sample),
        pandas.Series(sample),
        pandas.DataFrame({"risk": [0.25, 2], "weight": [3, 2]}),
        {"values": ["c/4", 2], "weights": ["0.6*c", 0.4]},
        {"file": tmp_path / "counts.csv", "value": 1, "weight": "count"},
        *[tmp_path / name for name in files],
    ]
    for form in forms:
        assert limit(form) == pytest.approx(expected, rel=1e-10)


def test_two_unnamed_columns_are_not_guessed(tmp_path):
    (tmp_path / "two.csv").write_text("a,b\n1,0.5\n2,1.5\n")
    with pytest.raises(km.InputError, match="not clear which columns"):
        km.Heterogeneous(tmp_path / "two.csv")
    (tmp_path / "minus.csv").write_text("value\n1\n-2\n3\n")
    with pytest.raises(km.InputError, match=r"line 3.*negative"):
        km.Heterogeneous(tmp_path / "minus.csv")


def test_both_kinds_of_protection():
    def protected(kind):
        return {"protection": {"kind": kind, "coverage": 0.5, "efficacy": 0.6}}

    leaky = root(lambda u: 0.5 * np.exp(-u) + 0.5 * np.exp(-0.4 * u))
    all_or_nothing = root(lambda u: 0.3 + 0.7 * np.exp(-u))
    assert limit(**protected("leaky")) == pytest.approx(leaky, rel=1e-10)
    assert limit(**protected("all-or-nothing")) == pytest.approx(all_or_nothing, rel=1e-10)
    assert leaky > all_or_nothing
    on_top = root(lambda u: 0.5 / (1 + u) + 0.5 / (1 + 0.4 * u))
    result = km.analyze(scenario("sir", family("gamma", 1), **protected("leaky")))
    assert result.final_size.attack_rate_limit == pytest.approx(on_top, rel=1e-9)
    rates = result.details["heterogeneity"]["protection"]
    assert rates["attack_rate_unprotected"] == pytest.approx(1 - 1 / (1 + 2 * on_top))
    assert rates["attack_rate_protected"] == pytest.approx(1 - 1 / (1 + 0.8 * on_top))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "something in which people differ"),
        ({"susceptibility": {"values": [1, -1]}}, "value is negative"),
        ({"susceptibility": np.array([1, np.nan])}, "missing, infinite"),
        ({"susceptibility": {"values": [1, 2], "weights": [0, 0]}}, "weights are all zero"),
        ({"susceptibility": {"values": [1, 2], "weights": [1]}}, "2 values and 1 weights"),
        ({"susceptibility": {"values": []}}, "not a list of numbers"),
        ({"susceptibility": {"values": [[1], [1, 2]]}}, "not a number"),
        ({"susceptibility": 1.5}, "not a distribution"),
        ({"susceptibility": "gamma"}, "needs a cv"),
        ({"susceptibility": family("gama", 1)}, "Did you mean 'gamma'"),
        ({"susceptibility": family("gamma", -1)}, "cv is negative"),
        ({"susceptibility": family("gamma", 50)}, "not a percentage"),
        ({"susceptibility": family("gamma", 1, shape=2)}, "unknown key 'shape'"),
        ({"susceptibility": family("uniform", 0.6)}, "cannot reach cv = 0.6"),
        ({"susceptibility": family("beta", 1)}, "max above 2"),
        ({"susceptibility": family("leaky", 1)}, "kind of protection"),
        ({"susceptibility": stats.norm(1, 0.1)}, "negative values"),
        ({"susceptibility": stats.pareto(0.9)}, "infinite mean"),
        ({"susceptibility": stats.gamma}, "each of its parameters"),
        ({"susceptibility": stats.gamma(-1)}, "invalid parameters"),
        ({"susceptibility": stats.pareto(1.5), "infectivity": "tied"}, "R0 infinite"),
        ({"infectivity": "tied"}, "not given"),
        ({"susceptibility": [1, 2], "inherited": True}, "of its own to inherit"),
        ({"susceptibility": [1, 2], "classes": 10**6}, "outside the limits"),
        ({"susceptibility": [1, 2], "among": "Z"}, "unknown compartment"),
        ({"protection": {"kind": "leaky", "coverage": 60, "efficacy": 1}}, "above 1"),
        ({"protection": {"kind": "leaky", "coverage": 0.6}}, "'efficacy' is missing"),
        ({"trait": {"gama": [1, 2]}}, "Did you mean 'gamma'"),
        ({"trait": {"rho": [1, 2]}}, "no rate holds"),
        ({"susceptibility": family("gamma", 1e300)}, "above the limit"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(km.InputError, match=words):
        km.r0(scenario("sir", **options))


def test_a_file_error_names_its_line(cli, tmp_path):
    (tmp_path / "wide.toml").write_text(
        'model = """\nS -> I : 2*S*I/N\nI -> R : I\n"""\n[parameters]\nspread = 0.1\n'
        '[population]\nkind = "heterogeneous"\n'
        'susceptibility = { distribution = "uniform", cv = "spread" }\n'
    )
    assert cli("analyze", "wide.toml").status == 0
    run = cli("analyze", "wide.toml", "--set", "spread=0.9")
    assert run.status == 2 and "line 9" in run.err and "cannot reach" in run.err


def test_scenarios_pickle():
    first = scenario("sirs", lognormal(1), family("gamma", "c"))
    expected = km.solve(first, 5)["I"]
    assert km.solve(pickle.loads(pickle.dumps(first)), 5)["I"] == pytest.approx(expected)


def test_a_dispersion_is_refused_with_the_cv_that_it_stands_for():
    with pytest.raises(km.InputError, match=r'cv = "1/sqrt\(0.25\)"'):
        km.Heterogeneous({"distribution": "gamma", "k": 0.25})
    model = km.Model("S -> I : S*I/N\nI -> R : I")
    tied = km.Heterogeneous({"distribution": "gamma", "cv": "1/sqrt(0.25)"}, "tied")
    assert km.r0(km.Scenario(model, tied, initial={"S": 99, "I": 1})).value == pytest.approx(5)
