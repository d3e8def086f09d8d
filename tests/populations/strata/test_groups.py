import numpy as np
import pytest

import kermack as km

SIR = km.Model("S -> I : beta*S*I/N\nI -> R : gamma*I", {"beta": 0.05, "gamma": 0.2})
CONTACTS, SIZES = np.array([[9, 4], [1, 5.0]]), np.array([2000, 6000.0])


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def used(groups, model=SIR):
    return km.Scenario(model, groups)._system.contacts.matrix.toarray()


def test_r0_and_the_final_size_solve_their_equations():
    beta = np.array([0.03, 0.06])
    scenario = km.Scenario(
        SIR, km.Groups(SIZES, CONTACTS), initial={"S": "rest", "I": 1}, parameters={"beta": beta}
    )
    result, k = km.analyze(scenario), beta[:, None] * CONTACTS / 0.2
    attack = np.array(list(result.final_size.by_place_limit.values()))
    assert result.r0.value == pytest.approx(radius(k))
    assert attack.min() > 0.1
    assert attack == pytest.approx(1 - np.exp(-k @ attack))
    caused = (SIZES[:, None] * k / SIZES).sum(axis=0)
    assert result.details["transmission"]["secondary_cases"] == pytest.approx(caused)


def test_a_parameter_belongs_to_the_susceptible_unless_it_is_the_infectors():
    model = km.Model("S -> I : 0.05*c*S*I/N\nI -> R : 0.2*I", {"c": [1, 3]})
    for theirs, expected in (([], CONTACTS * [[1], [3]]), (["c"], CONTACTS * [1, 3])):
        found = km.r0(km.Scenario(model, km.Groups(SIZES, CONTACTS, of_infector=theirs)))
        assert pytest.approx(0.05 * SIZES[:, None] * expected / SIZES) == found.F


def test_a_parameter_n_is_read_as_the_size_of_the_group_that_is_met():
    model = km.Model(SIR.text, {**SIR.parameters, "N": 8000})
    result = km.analyze(km.Scenario(model, km.Groups(SIZES, CONTACTS)))
    assert result.r0.value == pytest.approx(radius(CONTACTS) / 4)
    assert any("parameter N was read as" in note for note in result.notes)


def test_endemic_sis_solves_its_equations():
    model = km.Model("S -> I : 0.05*S*I/N\nI -> S : 0.2*I")
    found = km.equilibria(km.Scenario(model, km.Groups(SIZES, CONTACTS)))
    share = found[1].state["I"] / SIZES
    assert found.complete
    assert 0.05 * (1 - share) * (CONTACTS @ share) == pytest.approx(0.2 * share)


def test_imported_cases_stay_within_the_group():
    model = km.Model("S -> I : S*(I/N + e)\nI -> R : I", {"e": [0.1, 0]})
    system = km.Scenario(model, km.Groups(SIZES, CONTACTS))._system
    assert system.by_stratum(system.rhs(0, system.initial))[1].tolist() == [200, 0]


def test_reciprocity_keeps_the_number_of_contacts():
    meetings = SIZES[:, None] * used(km.Groups(SIZES, CONTACTS, reciprocal=True))
    assert meetings == pytest.approx(np.array([[18_000, 7_000], [7_000, 30_000]]))


def test_settings_add_up_with_their_scales():
    groups = km.Groups(SIZES, [CONTACTS, {"matrix": np.eye(2), "scale": "10*gamma"}])
    assert used(groups) == pytest.approx(CONTACTS + 2 * np.eye(2))


@pytest.mark.parametrize(
    ("ages", "bands"),
    [
        ([1, 2, 3, 4, 5], 2),
        ({"0": 1, "1": 2, "2-3": 7, "4+": 5}, [0, 2]),
        ({"[0,2)": 3, "2 years and over": 12}, 2),
    ],
)
def test_ages_are_added_up_into_bands(ages, bands):
    groups = km.Groups(ages, CONTACTS, bands=bands)
    assert groups.names == ("0-1", "2+")
    assert km.Scenario(SIR, groups)._system.initial[:2].tolist() == [3, 12]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"sizes": [1, 2, 3]}, "add them up with bands"),
        ({"sizes": {"0-2": 1, "3+": 2}, "bands": 2}, "within one band"),
        ({"sizes": {"0": 1, "5": 2}, "bands": 5}, "gap"),
        ({"sizes": {"young": 1, "old": 2}, "bands": 5}, "not an age"),
        ({"sizes": [1, 2, 3], "bands": 5}, "end before the last band"),
        ({"sizes": [1, 2, 3], "bands": [0, 1, 2]}, "3 bands"),
        ({"reciprocal": True}, "needs sizes"),
        ({"of_infector": ["betta"]}, "Did you mean 'beta'"),
    ],
)
def test_bad_groups_are_refused(options, cause):
    with pytest.raises(km.InputError, match=cause):
        used(km.Groups(contacts=CONTACTS, **options))


def test_a_rate_without_a_susceptible_compartment_is_refused():
    with pytest.raises(km.NotApplicable, match="groups cannot carry"):
        used(km.Groups(SIZES, CONTACTS), km.Model("dI/dt = 2*I*(1 - I) - I"))


def test_five_year_bands_from_single_years(data):
    folder = data / "contacts/United_Kingdom"
    matrix = folder / "prem_2021/contacts_matrix_all.csv"
    groups = km.Groups(folder / "age_distribution.csv", matrix, bands=5)
    found = km.r0(km.Scenario(SIR, groups))
    assert (groups.names[0], groups.names[-1]) == ("0-4", "75+")
    assert found.value == pytest.approx(radius(np.loadtxt(matrix, delimiter=",")) / 4)
    assert found.disease_free["S"] == 68_923_043


def test_the_radius_of_the_contacts_is_no_factor_on_infection_from_a_reservoir():
    model = km.Model("S -> I : S*I/(S + I + R) + S*W/100\nI -> R : I\n-> W : I\nW -> : W")
    found = km.r0(km.Scenario(model, km.Groups([50, 50, 50], np.full((3, 3), 1 / 3))))
    assert (found.value, found.formula) == (pytest.approx(1.5), None)


def test_a_long_contact_table_is_read_from_the_contactor_in_either_column(tmp_path):
    rows = ["age_cotactee,age_contactor,n", "kid,kid,0", "old,kid,6", "kid,old,1", "old,old,0"]
    (path := tmp_path / "contacts.csv").write_text("\n".join(rows))
    ages = km.Groups({"kid": 100, "old": 600}, path)
    scenario = km.Scenario(km.Model("S -> I : S*I/N\nI -> R : I"), ages)
    assert np.allclose(km.r0(scenario).K, [[0, 1], [6, 0]])
