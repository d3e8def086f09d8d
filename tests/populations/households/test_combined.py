"""Households with groups and patches, against equations that follow each member by name."""

import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from populations.households.household_cases import (
    MIX,
    SEIR,
    SILENT_CASES,
    SIR,
    SIR_BIRTHS,
    SIS,
    VALUES,
    town,
)
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.stats import chisquare

import kermack as km
from kermack.system.system import System

CONTACTS = np.array([[2.0, 1.0], [0.4, 1.5]])
FAMILIES = {"young": [0, 1, 2], "old": [2, 1, 1], "households": [300, 200, 100]}
SIZES, COMMUTERS = np.array([3000.0, 1300.0]), np.array([[0, 300], [650, 0]])
TEXT = "S -> I : alpha*u*v*S*I/N\nI -> R : gamma*care*I\n"
BY_AXIS = {
    "alpha": {"region": [0.3, 0.1]},
    "u": {"age": [1.5, 1.0]},
    "v": {"age": {"young": 0.6, "default": 1.2}},
    "gamma": {"age": [0.3, 0.25]},
    "care": {"region": [1.0, 0.8]},
    "omega": 0.1,
}


def ages(contacts=CONTACTS, **options):
    return km.Groups(contacts=contacts, names=["young", "old"], **options)


def regions(sizes=SIZES, commuting=COMMUTERS, **options):
    return km.Patches(sizes, names=["city", "land"], commuting=commuting, **options)


def together(**axes):
    return km.Combined(axes)


def full(text=TEXT, initial=None, order=("home", "age", "region"), patches=None, **options):
    axes = {
        "home": km.Households(**{"members": FAMILIES, "within": "0.4*u*v", **options}),
        "age": ages(of_infector=["v"]),
        "region": patches or regions(away=0.4),
    }
    population = together(**{name: axes[name] for name in order})
    initial = initial or {"S": "rest", "I": {"region": {"land": 13}}}
    return km.Scenario(km.Model(text, BY_AXIS), population, initial=initial)


class ByName:
    """SIRS with the rates of BY_AXIS. A home is a patch and the kinds of its members."""

    alpha, u, v = np.array([0.3, 0.1]), np.array([1.5, 1.0]), np.array([0.6, 1.2])
    gamma = np.outer([0.3, 0.25], [1.0, 0.8])

    def __init__(self, omega=0.0, sick_stay=False, constant=False, away=(0.04, 0.2)):
        self.omega, self.sick_stay, self.constant = omega, sick_stay, constant
        self.time = np.array([[1 - away[0], away[0]], [away[1], 1 - away[1]]])

    def force(self, people):
        """From compartments by ages by regions, as the design of combined populations has it."""
        present = people @ self.time
        if self.sick_stay:
            present[1] = people[1]
        met = CONTACTS @ (self.v[:, None] * present[1] / present.sum(axis=0))
        return self.u[:, None] * (self.alpha * met) @ self.time.T

    def moves(self, patch, kinds, state, force):
        for k, (kind, own) in enumerate(zip(kinds, state, strict=True)):
            ill = [self.v[a] for a, s in zip(kinds, state, strict=True) if s == 1]
            home = max(ill, default=0) if self.constant else sum(ill) / max(len(kinds) - 1, 1)
            infection = force[kind, patch] + 0.4 * self.u[kind] * home
            rate = (infection, self.gamma[kind, patch], self.omega)[own]
            yield (*state[:k], (own + 1) % 3, *state[k + 1 :]), rate

    def town(self):
        """Each state of each home, its people, and how many there are at the start of `full`."""
        homes = {(1, 1): 300, (0, 1): 200, (0, 0, 1): 100}
        self.states, self.people, start = [], [], []
        for patch, (kinds, count) in itertools.product(range(2), homes.items()):
            for state in itertools.product(range(3), repeat=len(kinds)):
                self.states.append((patch, kinds, state))
                self.people.append(np.zeros((3, 2, 2)))
                np.add.at(self.people[-1], (state, kinds, patch), 1)
                shares = np.array([1 - 0.01 * patch, 0.01 * patch, 0])[list(state)]
                start.append(count * SIZES[patch] / 1300 * shares.prod())
        self.people = np.array(self.people)
        return np.array(start)

    def generator(self, force):
        index = {state: k for k, state in enumerate(self.states)}
        matrix = np.zeros((len(index),) * 2)
        for (patch, kinds, state), k in index.items():
            for after, rate in self.moves(patch, kinds, state, force):
                matrix[index[patch, kinds, after], k] += rate
        return matrix - np.diag(matrix.sum(axis=0))

    def solved(self, until):
        start, alone = self.town(), self.generator(np.zeros((2, 2)))
        each = np.array([self.generator(one.reshape(2, 2)) - alone for one in np.eye(4)])

        def change(_, x):
            force = self.force(np.tensordot(x, self.people, 1))
            return alone @ x + force.ravel() @ (each @ x)

        return solve_ivp(change, (0, until), start, "LSODA", rtol=1e-10, atol=1e-11).y[:, -1]


def people_at(scenario, time):
    return scenario._system.by_stratum(km.solve(scenario, time, points=2)._states[-1])


@pytest.mark.parametrize("variant", ["plain", "sick_stay", "constant"])
def test_the_trajectory_and_the_endemic_state_are_those_of_named_members(variant):
    patches = regions(away=0.4, commuters=["S", "R"] if variant == "sick_stay" else None)
    rule = "constant" if variant == "constant" else None
    scenario = full(TEXT + "R -> S : omega*R", patches=patches, within_rule=rule)
    named = ByName(0.1, variant == "sick_stay", variant == "constant")
    expected = np.tensordot(named.solved(9.0), named.people, 1)
    assert_allclose(people_at(scenario, 9.0), expected.reshape(3, 4), rtol=1e-6)
    endemic = km.equilibria(scenario)[-1]
    expected = np.tensordot(named.solved(600.0), named.people, 1)
    assert_allclose(scenario._system.by_stratum(endemic._x), expected.reshape(3, 4), rtol=1e-6)
    assert endemic.stability == "stable"


def test_final_sizes_by_kind_and_by_household_are_those_of_named_members():
    result, named = km.analyze(full()), ByName()
    last = named.solved(400.0)
    people = np.tensordot(last, named.people, 1).reshape(3, 4)
    assert list(result.final_size.by_place)[:2] == ["young / city", "young / land"]
    assert_allclose(list(result.final_size.by_place.values()), people[2] / people.sum(0), 1e-6)
    row = result.details["household_compositions"][-1]
    assert (row["members"], row["patch"]) == ({"young": 2, "old": 1}, "land")
    own = last[-27:] / last[-27:].sum()
    ever = named.people[-27:, 2, :, 1]
    assert_allclose(row["distribution"], np.bincount(ever.sum(axis=1).astype(int), own), 1e-6)
    assert_allclose(list(row["attack_rate"].values()), own @ ever / [2, 1], 1e-6)
    assert all(check.passed is not False for check in result.checks)


def test_those_who_start_immune_are_not_counted_in_a_household():
    cases, immune = {"region": {"land": 13}}, {"age": {"old": 900}}
    result = km.analyze(full(initial={"S": "rest", "I": cases, "R": immune}))
    for stratum, expected in result.final_size.by_place.items():
        kind, patch = stratum.split(" / ")
        rows = [row for row in result.details["household_compositions"] if row["patch"] == patch]
        people = [row["households"] * row["members"][kind] for row in rows]
        rates = [row["attack_rate"].get(kind, 0) for row in rows]
        assert np.average(rates, weights=people) == pytest.approx(expected, rel=1e-7)
    population = together(home=km.Households(MIX, within="beta"), at=regions())
    initial = {"S": 3_000, "I": 10, "R": 1_290}
    pair = km.Scenario(SIR, population, initial=initial), town(SIR, initial=initial)
    found, expected = (km.analyze(each).details["household_final_size"][4] for each in pair)
    assert_allclose(found["distribution"], expected["distribution"], rtol=1e-8)


def test_r_star_is_that_of_named_members_and_the_growth_rate_that_of_the_engine():
    scenario, named = full(), ByName()
    start, alone = named.town(), named.generator(np.zeros((2, 2)))
    homes = start.reshape(2, -1)
    free = np.zeros_like(homes)
    free[:, [0, 9, 18]] = np.add.reduceat(homes, [0, 9, 18], axis=1)
    healthy = np.tensordot(free.ravel(), named.people, 1)
    ill = np.flatnonzero(named.people[:, 1].any(axis=(1, 2)))
    f = np.zeros((len(ill),) * 2)
    for k, state in enumerate(ill):
        few = healthy + 1e-9 * named.people[state]
        f[:, k] = ((named.generator(named.force(few) * 1e9) - alone) @ free.ravel())[ill]
    radius = np.abs(np.linalg.eigvals(f @ np.linalg.inv(-alone[np.ix_(ill, ill)]))).max()
    found, system = km.r0(scenario), scenario._system
    assert (found.value, found.kind) == (pytest.approx(radius, rel=1e-8), "household")
    general = System.next_generation(system, 0.0, system.disease_free(0.0))
    assert found.growth_rate == pytest.approx(general.growth_rate, rel=1e-8)


def summary(scenario):
    result = km.analyze(scenario)
    found = [result.r0.value, result.growth_rate, result.outbreak_probability]
    found += [scenario._system.total_infected(point._x) for point in result.equilibria]
    found += [result.final_size.attack_rate_limit] if result.final_size else []
    details = result.details
    found += [details["individual_r0"] or 0, details["household_outbreak"]["mean_secondary_cases"]]
    found += details["interventions"]["vaccination"].values()
    for row in (details["household_final_size"] or {}).values():
        found += list(row["distribution"])
    return [*found, *people_at(scenario, 15.0).sum(axis=1)]


@pytest.mark.parametrize("model", [SIS, SILENT_CASES, SIR_BIRTHS])
def test_one_stratum_or_identical_strata_change_nothing(model):
    sizes, initial = {1: 0.2, 2: 0.5, 3: 0.3}, {"S": 2_098, "I": 2}
    expected = summary(town(model, sizes, initial))
    one = km.Groups(contacts=[[1.0]])
    # Children and adults differ only in name: everybody makes one contact, with anybody.
    members = {"young": [0, 1, 0, 2], "old": [1, 1, 2, 1], "households": [2, 3, 2, 3]}
    alike = ages([[9 / 21, 12 / 21]] * 2)
    for population in (
        together(home=km.Households(sizes, within="beta"), age=one),
        together(home=km.Households(members=members, within="beta"), age=alike, at=regions()),
    ):
        found = summary(km.Scenario(model, population, initial=initial))
        assert_allclose(found, expected, rtol=2e-6, atol=1e-9)


@settings(max_examples=4, derandomize=True, deadline=None)
@given(st.permutations(["home", "age", "region"]))
def test_the_order_of_the_axes_changes_nothing(order):
    first, other = full(), full(order=order)
    people = people_at(other, 10.0).reshape(3, 2, 2)
    people = people if order.index("age") < order.index("region") else people.swapaxes(1, 2)
    assert_allclose(people.reshape(3, 4), people_at(first, 10.0), rtol=1e-7)
    assert km.r0(other).value == pytest.approx(km.r0(first).value, rel=1e-12)
    assert km.outbreak_probability(other) == pytest.approx(km.outbreak_probability(first))


@settings(max_examples=4, derandomize=True, deadline=None)
@given(st.lists(st.floats(0.1, 3), min_size=4, max_size=4), st.booleans())
def test_people_who_live_alone_are_plain_groups(contacts, is_mass_action):
    text = TEXT.replace("/N", "/500") if is_mass_action else TEXT
    model = km.Model(
        text, {"care": 1, "alpha": 0.3, "u": [1.5, 1], "v": [0.6, 1.2], "gamma": [0.3, 0.2]}
    )
    groups = ages(np.reshape(contacts, (2, 2)), sizes=[300, 700], of_infector=["v"])
    members = {"young": [1, 0], "old": [0, 1], "households": [300, 700]}
    homes = together(home=km.Households(members=members, within=1), age=groups)
    ours, plain = (
        km.Scenario(model, p, initial={"S": "rest", "I": [1, 2]}) for p in (homes, groups)
    )
    assert km.r0(ours).value == pytest.approx(km.r0(plain).value, rel=1e-10)
    assert km.outbreak_probability(ours) == pytest.approx(km.outbreak_probability(plain), abs=1e-8)
    assert_allclose(people_at(ours, 20.0), people_at(plain, 20.0), rtol=1e-6)


def test_the_table_counts_the_people_where_the_axes_give_shares_or_nothing():
    scenario = full(patches=km.Patches([0.75, 0.25], names=["city", "land"]))
    assert_allclose(people_at(scenario, 1.0).sum(axis=0), [300, 100, 675, 225])
    homes = km.Households(members=FAMILIES, within=0)
    pair = [ages(reciprocal=True, **sizes) for sizes in ({}, {"sizes": [400, 900]})]
    ours, plain = km.Scenario(SIR, together(home=homes, age=pair[0])), km.Scenario(SIR, pair[1])
    assert km.r0(ours).value == pytest.approx(km.r0(plain).value)


def test_a_patch_apart_keeps_its_own_equilibrium():
    population = together(home=km.Households(MIX, within="beta"), at=regions(commuting=None))
    scenario = km.Scenario(SIS, population, parameters={"alpha": [0.5, 0.05]})
    alone = km.equilibria(town(SIS, initial={"S": 2_999, "I": 1}))[-1].state["I"]
    assert_allclose(km.equilibria(scenario)[-1].state["I"], [alone, 0], rtol=1e-9)


def test_a_parameter_n_counts_those_who_are_met():
    model = km.Model(TEXT, BY_AXIS | {"N": 4_300})
    scenario = km.Scenario(model, full().population, initial=full().initial)
    assert_allclose(people_at(scenario, 9.0), people_at(full(), 9.0), rtol=1e-8)


def test_flows_are_counted_by_stratum_and_new_values_keep_the_channels():
    text = TEXT + "S -> I : omega*S*I/N\nS -> R : u*S/50\n-> S : omega*N\n"
    scenario = full(text + "\n".join(f"{name} -> : omega*{name}" for name in "SIR"))
    system = scenario._system
    x = km.solve(scenario, 5.0, points=2)._states[-1]
    flows = range(len(scenario.model.flows))
    counts = np.array([system.channels.counted({k: 1}) @ system.fluxes(0.0, x) for k in flows])
    change = system.by_stratum(system.rhs(0.0, x))
    assert_allclose(scenario.model.kinetics.stoichiometry @ counts, change, rtol=1e-9)
    other = scenario.with_parameters(u=np.arange(1.0, 5.0), omega=0.2)._system
    assert other.channels is system.channels


@pytest.mark.parametrize("sick_stay", [False, True])
def test_runs_follow_the_master_equation_of_a_small_town(sick_stay):
    members = {"young": [1], "old": [1], "households": [1]}
    patches = regions([2, 2], {"matrix": [[0, 0.1], [0.5, 0]], "shares": True}, away=0.4)
    patches._commuters = ["S", "R"] if sick_stay else None
    text = TEXT.replace("alpha", "if(t < 1, 2, 0.5)*alpha") + "R -> S : omega*R"
    initial = {"S": "rest", "I": {"age": {"old": 1}}}
    scenario, named = full(text, initial, patches=patches, members=members), ByName(0.1, sick_stay)
    states = list(itertools.product(range(3), repeat=4))  # young and old in the city, then the land

    def generator(factor):
        matrix = np.zeros((81, 81))
        for k, state in enumerate(states):
            people = np.zeros((3, 2, 2))
            people[state, (0, 1, 0, 1), (0, 0, 1, 1)] = 1
            for patch in range(2):
                own, force = state[2 * patch :][:2], factor * named.force(people)
                for after, rate in named.moves(patch, (0, 1), own, force):
                    end = after + state[2:] if patch == 0 else state[:2] + after
                    matrix[k, states.index(end)] += rate
        return matrix - np.diag(matrix.sum(axis=1))

    start = np.array([0.5 * (state in ((0, 1, 0, 0), (0, 0, 0, 1))) for state in states])
    expected = 6_000 * start @ expm(generator(2)) @ expm(2 * generator(0.5))
    process = pickle.loads(pickle.dumps(scenario.population._process(scenario._setting)))
    rng = np.random.default_rng(1)
    first = np.repeat(np.unique(process.start(40, rng), axis=0), 3_000, axis=0)
    last = process.advance(first, 0.0, 3.0, process.p, rng)
    people = (last.states @ process._states.counts).reshape(-1, 3, 2, 2)
    codes = people.argmax(axis=1).swapaxes(1, 2).reshape(-1, 4) @ [27, 9, 3, 1]
    seen, common = np.bincount(codes, minlength=81), expected > 5
    pooled = [np.r_[counts[common], counts[~common].sum()] for counts in (seen, expected)]
    assert chisquare(*pooled).pvalue > 1e-3
    assert (last.totals == [3, 1, 0] + last.flows @ scenario.model.kinetics.stoichiometry.T).all()
    assert process.strata == scenario._system.strata


def test_a_large_town_follows_the_equations_in_each_stratum():
    initial = {"S": "rest", "I": 2_000, "R": {"age": {"old": 30_000}}}
    text = TEXT + "-> S : omega*N/10\n" + "\n".join(f"{c} -> : omega*{c}/10" for c in "SIR")
    scenario = full(text, initial, patches=regions(SIZES * 50, COMMUTERS * 50, away=0.4))
    runs = km.simulate(scenario, runs=12, until=8, seed=2, by_place=True).to_xarray()
    final = runs["place_final_mean"].to_numpy()[0]
    assert_allclose(final, people_at(scenario, 8.0), rtol=0.04)
    assert final.sum() == pytest.approx(215_000)


def test_sizes_and_members_may_differ_by_patch(tmp_path):
    joint = {"home": [1, 3, 1, 3], "at": ["city"] * 2 + ["land"] * 2, "people": [900, 300, 0, 600]}
    apart = km.Patches(names=["city", "land"])
    population = km.Combined({"home": km.Households(within="beta"), "at": apart}, joint)
    scenario = km.Scenario(SIR, population, initial={"S": "rest", "I": 18})
    alone = [town(SIR, {1: 9, 3: 1}, {"S": 1_188, "I": 12}), town(SIR, 3, {"S": 594, "I": 6})]
    expected = np.hstack([people_at(each, 9.0) for each in alone])
    assert_allclose(people_at(scenario, 9.0), expected, rtol=1e-7)
    (path := tmp_path / "m.csv").write_text("at;all;count\ncity;1;900\ncity;3;100\nland;3;200\n")
    axes = {"age": km.Groups(contacts=[[1]], names=["all"]), "at": apart}
    population = together(home=km.Households(members=path, within="beta"), **axes)
    scenario = km.Scenario(SIR, population, initial={"S": "rest", "I": 18})
    assert_allclose(people_at(scenario, 9.0), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"members": {"young": [1], "households": [3]}}, "no column for old"),
        ({"members": FAMILIES | {"teens": [1, 1, 1]}}, "unknown column of members 'teens'"),
        ({"members": FAMILIES | {"old": [2, 1.5, 1]}}, "'old' is 1.5"),
        ({"members": FAMILIES | {"old": [0, 1, 1]}}, "have no members"),
        ({"members": FAMILIES | {"region": ["city"] * 3}}, "no row for land"),
        ({"members": FAMILIES | {"region": ["city", "land", "sea"]}}, "unknown patch 'sea'"),
        ({"members": FAMILIES | {"young": [0, 1, 9_000]}}, "states, above the limit"),
        ({"members": None, "sizes": MIX}, "households need members"),
        ({"sizes": MIX}, "both given"),
        ({"patches": km.Patches([1, 2], migration={"all": 0.1})}, "nobody can migrate"),
        ({"patches": km.Patches([5] * 600)}, "too many states"),
        ({"patches": ages()}, "two axes of groups"),
        ({"patches": km.Network(degrees={3: 1})}, "cannot be combined"),
        ({"initial": {"S": "rest", "I": [1, 2]}}, "Name the axis"),
        ({"initial": {"S": "rest", "I": {"age": [5_000, 0]}}}, "the households hold"),
        ({"initial": {"S": {"age": [500, 500]}, "I": 1}}, "the households hold"),
        ({"within_exponent": "u"}, "varies by stratum"),
    ],
)
def test_bad_input_is_refused(options, cause):
    with pytest.raises(km.InputError, match=cause):
        km.r0(full(**options))


def by_graphs(homes, pairs, outside, escapes):
    """R0 from every graph of infectious contacts at home. Member j is reached at `pairs[j, i]`."""
    by_generation = np.zeros((4, len(pairs), len(pairs)))
    for kinds, count in homes.items():
        members, choices = range(len(kinds)), []
        for i in members:
            others = [j for j in members if j != i]
            choices.append({})
            for marks in itertools.product((0, 1, 2), repeat=len(others)):  # inclusion-exclusion
                rate = sum(pairs[kinds[j], kinds[i]] for j in itertools.compress(others, marks))
                term = (-1) ** marks.count(2) * escapes(rate / max(len(others), 1), kinds[i])
                hit = frozenset(j for j, mark in zip(others, marks, strict=True) if mark != 1)
                choices[i][hit] = choices[i].get(hit, 0) + term
        for graph, first in itertools.product(itertools.product(*choices), members):
            weight = count * np.prod([choices[i][graph[i]] for i in members])
            seen, now = set(), {first}
            for generation in by_generation:
                np.add.at(generation[:, kinds[first]], [kinds[j] for j in now], weight)
                seen |= now
                now = set().union(*[graph[j] for j in now]) - seen
    size = len(pairs)
    companion = np.eye(4 * size, k=-size)
    companion[:size] = np.hstack(outside @ by_generation)
    return np.abs(np.linalg.eigvals(companion)).max()


def test_the_individual_r0_counts_generations_in_the_graph_of_contacts():
    homes = {(0,) * n: share for n, share in MIX.items()}
    outside = np.array([[VALUES["alpha"] / 0.25 / sum(n * share for n, share in MIX.items())]])
    expected = by_graphs(homes, np.array([[0.3]]), outside, lambda x, _: 0.25 / (0.25 + x))
    result = km.analyze(town(SEIR))
    assert result.details["individual_r0"] == pytest.approx(expected, rel=1e-10)
    assert 2 < expected < result.r0.value

    u, v, gamma = ByName.u, ByName.v, np.array([0.3, 0.25])
    model = km.Model(TEXT, {"care": 1, "alpha": 0.3, "u": u, "v": v, "gamma": gamma})
    homes = km.Households(members=FAMILIES, within="0.4*u*v")
    scenario = km.Scenario(model, together(home=homes, age=ages(of_infector=["v"])))
    expected = by_graphs(
        {(1, 1): 300, (0, 1): 200, (0, 0, 1): 100},
        0.4 * np.outer(u, v),
        0.3 * np.outer(u, v / gamma / [400, 900]) * CONTACTS,
        lambda x, kind: gamma[kind] / (gamma[kind] + x),
    )
    assert km.analyze(scenario).details["individual_r0"] == pytest.approx(expected, rel=1e-10)


def test_the_individual_r0_shares_its_threshold_with_r_star_and_needs_lasting_immunity():
    scenario = town(SILENT_CASES)
    critical = scenario.with_parameters(alpha=0.5 / km.r0(scenario).value)
    assert km.analyze(critical).details["individual_r0"] == pytest.approx(1, rel=1e-10)
    assert km.analyze(town(SIS)).details["individual_r0"] is None
