"""Combined populations against the same model flattened by hand."""

import itertools
import pickle

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import sparse
from scipy.integrate import solve_ivp

import kermack as km
from kermack.display.figures import strata
from kermack.populations.strata import channels, factored

SIR = "S -> I : beta*S*I/N\nI -> R : gamma*I"
SEIR = "S -> E : beta*S*(I + eps*E)/N\nE -> I : sigma*E\nI -> R : gamma*I"
AGES, TOWNS = ["0-17", "18-64", "65+"], ["city", "port"]
C = np.array([[10, 5, 0.4], [1.75, 7.2, 0.8], [0.44, 2.6, 2.2]])
SIZES = np.array([[700, 90], [2700, 310], [600, 200.0]])
TRIPS = np.array([[0, 400], [150, 0.0]])
START = {"S": "rest", "I": 2}
seeds = st.integers(0, 10**6)
few = settings(max_examples=4, phases=[Phase.generate])


def ages_in_towns(**options):
    towns = km.Patches(names=TOWNS, **({"commuting": TRIPS, "away": 0.5} | options))
    return km.Combined({"age": km.Groups(contacts=C, names=AGES), "region": towns}, SIZES)


def scenario(population, text=SIR, initial=START, **values):
    model = km.Model(text, {"beta": 0.04, "gamma": 0.25, "eps": 0.3, "sigma": 0.5} | values)
    return km.Scenario(model, population, initial=initial)


def time_shares(trips, residents, away):
    shares = away * trips / residents[:, None]
    return shares + np.diag(1 - shares.sum(axis=1))


def random_axes(seed, kinds):
    """Axes with their own shares, the hand's matrix for each, and the joint sizes."""
    random = np.random.default_rng(seed)
    shape = random.integers(2, 4, len(kinds))
    sizes, axes, matrices = random.uniform(500, 2_000, shape), {}, {}
    for k, (name, count) in enumerate(zip(kinds, shape, strict=True)):
        matrix = random.uniform(0.2, 2, (count, count))
        if name == "region":
            np.fill_diagonal(matrix, 0)
            axes[name] = km.Patches(commuting=100 * matrix, away=0.4, migration={"I": matrix / 50})
            residents = np.moveaxis(sizes, k, 0).reshape(count, -1).sum(axis=1)
            matrices[name] = time_shares(100 * matrix, residents, 0.4)
            matrices["moves"] = (matrix.T - np.diag(matrix.sum(axis=1))) / 50
        else:
            axes[name], matrices[name] = km.Groups(contacts=matrix), matrix
    return axes, matrices, sizes


@pytest.mark.parametrize(
    "kinds", [("age", "region"), ("age", "risk"), ("risk", "region", "age"), ("a", "b", "c")]
)
@few
@given(seeds)
def test_it_equals_the_model_flattened_by_hand(kinds, seed):
    axes, matrices, sizes = random_axes(seed, kinds)
    beta, eps, gamma = np.random.default_rng(seed).uniform(0.1, 0.4, (3, *sizes.shape))

    def flat(names):
        parts = [matrices[names[n]] if n in names else np.eye(len(matrices[n])) for n in kinds]
        return [*itertools.accumulate(parts, np.kron)][-1]

    c, p = flat({n: n for n in kinds if n != "region"}), flat({"region": "region"})
    moves = flat({"region": "moves"}) * ("region" in kinds)
    b, g, e, n = beta.ravel(), gamma.ravel(), eps.ravel(), sizes.ravel()

    def change(t, x):
        s, exposed, i, _ = x = x.reshape(4, -1)
        present = p.T @ x.sum(axis=0)
        new = s * (p @ (b * (c @ (p.T @ i / present) + e * (c @ (p.T @ exposed / present)))))
        return np.r_[-new, new - exposed / 2, exposed / 2 - g * i + moves @ i, g * i]

    built = scenario(km.Combined(axes, sizes), SEIR, beta=beta, gamma=gamma, eps=eps)
    expected = solve_ivp(change, (0, 20), built._system.initial, rtol=1e-10, atol=1e-10).y[:, -1]
    found = km.solve(built, 20).by_place
    assert np.ravel([found[name][-1] for name in "SEIR"]) == pytest.approx(expected, rel=1e-5)
    met = c @ (p.T / (p.T @ n)[:, None])
    in_i = np.linalg.inv(np.diag(g) - moves)
    k = n[:, None] * (p @ (b[:, None] * (met @ in_i + 2 * e[:, None] * met)))
    assert km.r0(built).value == pytest.approx(np.abs(np.linalg.eigvals(k)).max(), rel=1e-9)


@few
@given(seeds, st.permutations(range(3)))
def test_swapping_the_axes_changes_nothing(seed, order):
    axes, _, sizes = random_axes(seed, ("age", "region", "risk"))
    values = {"beta": {"region": np.linspace(0.1, 0.2, sizes.shape[1])}}
    values["gamma"] = {"age": {"1": 0.4, "default": 0.2}}
    swapped = {name: axes[name] for name in np.array(list(axes))[list(order)].tolist()}
    one, other = (
        km.final_size(scenario(km.Combined(*given), **values))
        for given in ((axes, sizes), (swapped, sizes.transpose(order)))
    )
    for axis in axes:
        assert other.by_axis[axis] == pytest.approx(one.by_axis[axis], rel=1e-7)


@few
@given(seeds, st.integers(1, 3), st.booleans())
def test_an_axis_of_one_stratum_or_of_identical_strata_changes_nothing(seed, count, are_patches):
    random = np.random.default_rng(seed)
    shares, sizes = random.dirichlet(np.full(count, 5)), SIZES.sum(axis=1)
    if are_patches:
        alone = km.Groups(sizes, C)
        trips = {"matrix": random.uniform(0, 0.3, (count, count)), "shares": True}
        extra = km.Patches(shares, commuting=trips)
    else:
        alone = km.Patches(sizes, commuting=C * 9)
        extra = km.Groups(shares, random.dirichlet(np.ones(count), count))
    beta = random.uniform(0.04, 0.06, 3) * (1 if are_patches else 10)
    plain = scenario(alone, beta=beta)
    crossed = scenario(km.Combined({"own": alone, "extra": extra}), beta={"own": beta})
    assert km.r0(crossed).value == pytest.approx(km.r0(plain).value, rel=1e-9)
    expected, found = km.final_size(plain), km.final_size(crossed)
    assert found.by_axis["own"] == pytest.approx(expected.by_place, rel=1e-7)
    assert found.by_axis_limit["own"] == pytest.approx(expected.by_place_limit, rel=1e-7)


def test_two_axes_of_groups_have_the_product_of_their_radii_in_the_formula():
    risk = np.array([[0.5, 0.5], [0.25, 2]])
    both = km.Combined({"age": km.Groups([20, 60, 20], C), "risk": km.Groups([0.8, 0.2], risk)})
    found = km.r0(scenario(both))
    assert str(found.formula) == "beta*rho_C/gamma"
    assert found.where["rho_C"] == pytest.approx(max(np.linalg.eigvals(np.kron(C, risk)).real))


def test_four_strata_have_all_their_equilibria():
    ages = km.Groups([300, 700], C[:2, :2])
    both = km.Combined({"age": ages, "region": km.Patches([600, 400], commuting=TRIPS / 2)})
    sis = scenario(both, "S -> I : beta*S*I/N\nI -> S : gamma*I", beta={"region": [0.04, 0.02]})
    last = {name: rows[-1] for name, rows in km.solve(sis, 600).by_place.items()}
    assert km.equilibria(sis)[-1].state["I"] == pytest.approx(last["I"], rel=1e-6)


def test_the_jacobian_equals_differences_and_new_values_keep_the_channels():
    moving = ages_in_towns(away="a", migration="m", commuters=["S", "E", "R"])
    built = scenario(moving, SEIR, a={"region": [0.2, 0.6]}, m=0.01)
    system = built._system
    x = np.random.default_rng(0).uniform(10, 99, system.size)
    columns = [system.rhs(0, x + h) - system.rhs(0, x - h) for h in 1e-4 * np.eye(system.size)]
    assert system.jacobian(0, x).dense() == pytest.approx(np.transpose(columns) / 2e-4, abs=1e-8)
    assert system.channels.axes == {"age": tuple(AGES), "region": tuple(TOWNS)}
    changed = built.with_parameters(a=np.zeros(6), m=0)
    assert changed._system.channels is system.channels
    processes = [each.population._process(each._setting) for each in (built, changed)]
    assert processes[0].p.shape == processes[1].p.shape
    assert processes[0].strata == system.strata == moving.names
    assert km.r0(pickle.loads(pickle.dumps(built))).value == km.r0(built).value


def many_towns(count, text=SEIR):
    random = np.random.default_rng(0)
    trips = sparse.random_array((count, count), density=0.1, rng=random) * 20
    towns = km.Patches(random.uniform(2_000, 5_000, count).round(), commuting=trips)
    ages = km.Groups([0.2, 0.6, 0.2], C, of_infector=["eps"])
    values = {"beta": {"region": random.uniform(0.03, 0.06, count)}, "eps": {"age": [0, 0.2, 0.4]}}
    return scenario(km.Combined({"region": towns, "age": ages}), text, **values)


def test_the_routes_for_large_systems_equal_the_general_ones(monkeypatch):
    expected = km.r0(many_towns(80))
    monkeypatch.setattr(factored, "WORTH_FACTORING", 1)
    monkeypatch.setattr(channels, "WORTH_SLICING", 1)
    found = km.r0(many_towns(80))
    assert isinstance(found._matrices.f, factored.Chained)
    assert not isinstance(expected._matrices.f, factored.Chained)
    values = [(r.value, r.growth_rate, r.elasticities["eps"]) for r in (found, expected)]
    assert "left" not in vars(found._matrices.f)
    assert values[0] == pytest.approx(values[1], rel=1e-6)
    assert found._matrices.left == pytest.approx(expected._matrices.left, abs=1e-9)
    assert np.allclose(found.F, expected.F, rtol=1e-12)
    system, x = found._system, np.random.default_rng(0).uniform(10, 99, found._system.size)
    chained = system.next_generation(0, x).f.dense()
    monkeypatch.undo()
    assert np.allclose(chained, system.next_generation(0, x).f.dense(), rtol=1e-12)


@pytest.mark.parametrize("name", ["beta", "eps", "gamma"])
def test_the_effects_by_stratum_equal_differences(name):
    ages = km.Groups(contacts=C, names=AGES, of_infector=["eps"])
    both = km.Combined({"age": ages, "region": km.Patches(commuting=TRIPS)}, SIZES)
    value = np.linspace(0.1, 0.3, 6)
    built = scenario(both, SEIR, **{name: value})

    def r0(steps):
        return km.r0(built.with_parameters({name: value + steps})).value

    found = built._system.effects_by_stratum(0, built.with_parameters({name: value + 1e-7})._system)
    expected = [(r0(step) - r0(-step)) / 2e-5 for step in 1e-5 * np.eye(6)]
    assert found / 1e-7 == pytest.approx(expected, rel=1e-4)


def test_threshold_sweep_and_control_agree_with_r0():
    built = scenario(ages_in_towns(migration={"I": 0.05}), gamma={"region": [0.5, 0.1]})
    r0 = km.r0(built).value
    assert km.threshold(built, "beta").value == pytest.approx(0.04 / r0)
    assert km.control(built, {"beta": (0, 0.04)}, target=1).parameters["beta"] == pytest.approx(
        0.04 / r0, rel=1e-4
    )
    best = km.control(built, {"migration.I": (0, 0.2)})
    outward = [[0, 0], [0.2, 0]]
    expected = scenario(ages_in_towns(migration={"I": outward}), gamma={"region": [0.5, 0.1]})
    assert best.r0 == pytest.approx(km.r0(expected).value, rel=1e-6)
    swept = km.sweep(built, {"beta": (0.02, 0.04)}).to_dict()
    assert [swept["r0"][k] for k in (0, -1)] == pytest.approx([r0 / 2, r0])


@pytest.mark.parametrize("kinds", [("age", "region"), ("risk", "region", "age")])
def test_simulated_outbreaks_match_the_branching_process_and_the_final_size(kinds):
    axes, _, sizes = random_axes(3, kinds)
    built = scenario(km.Combined(axes, (sizes / 6).round()), initial={"S": "rest", "I": 1})
    built = built.with_parameters(beta=0.04 * 2.5 / km.r0(built).value)
    seen = km.simulate(built, runs=500, seed=1, workers=1).to_dict()["outbreaks"]
    assert seen["probability"] == pytest.approx(km.outbreak_probability(built), abs=0.07)
    limit = km.final_size(built).attack_rate_limit
    assert seen["attack_rate"]["mean"] == pytest.approx(limit, abs=0.005)


@pytest.mark.parametrize("leap", [None, 0.03])
def test_runs_follow_the_equations_in_each_stratum(leap):
    """The infector's side changes in time, and is read in strata where nothing else happens."""
    text = "S -> I : beta*S*I/(N + 9*(1 + sin(t))*I)\nI -> R : gamma*I"
    towns = km.Patches(names=TOWNS, commuting=TRIPS * 10, away=0.8)
    both = km.Combined({"age": km.Groups(contacts=C), "region": towns}, SIZES * 10)
    start = {"S": "rest", "I": {"1 / port": 600}}
    built = scenario(both, text, start, beta={"region": [0.06, 0.03]})
    runs = km.simulate(built, 6, runs=60, seed=1, workers=1, leap=leap)
    found = runs.to_xarray()["place_final_mean"][0].sel(compartment="S").to_numpy()
    expected = km.solve(built, 6).by_place["S"][-1]
    assert SIZES.ravel() * 10 - found == pytest.approx(SIZES.ravel() * 10 - expected, rel=0.03)


def test_independent_axes_are_rounded_to_whole_people_for_runs():
    both = km.Combined({"age": km.Groups([101, 333, 57], C), "risk": km.Groups([1, 2], np.eye(2))})
    built = scenario(both, initial={"S": "rest", "I": {"age": [1, 0, 2]}})
    process = built.population._process(built._setting)
    people = process.start(200, np.random.default_rng(0)).reshape(200, 3, 3, 2)
    assert (people.sum(axis=(1, 3)) == [101, 333, 57]).all()
    assert (people[:, 1].sum(axis=2) == [1, 0, 2]).all()
    assert people[:, 1, 0, 1].mean() == pytest.approx(2 / 3, abs=0.1)
    assert any("rounded" in note for note in process.notes)


def test_the_figures_show_each_axis():
    found = km.final_size(scenario(ages_in_towns()))
    bars = found.plot(panel="attack_rates_by_region").patches
    assert [bar.get_width() for bar in bars] == [*found.by_axis["region"].values()]
    assert found.to_dict()["by_axis_limit"]["age"] == [*found.by_axis_limit["age"].values()]
    run = km.solve(found._scenario, 30)
    ax = Figure().subplots()
    strata.axis_panels(found._scenario._system, run.time, run._states)[0].on(ax)
    expected = run.by_place["I"][:, 4:].sum(axis=1) / SIZES[2].sum()
    assert ax.lines[2].get_ydata() == pytest.approx(expected)


def test_the_markov_chain_has_the_drift_of_the_equations():
    towns = km.Patches(names=TOWNS, commuting=[[0, 2], [1, 0]], away=0.9)
    both = km.Combined({"age": km.Groups(contacts=C[:2, :2]), "region": towns}, [[2, 1], [3, 2]])
    sis = scenario(both, "S -> I : beta*S*I/N\nI -> S : gamma*I", {"S": "rest", "I": [1, 0, 0, 1]})
    chain = sis.population._process(sis._setting).chain()
    x = np.array([[1, 0, 2, 1, 1, 1, 1, 1.0]]).T
    assert chain.steps.T @ chain.rates(x)[:, 0] == pytest.approx(sis._system.rhs(0, x[:, 0]))
