"""Merging a contact matrix into coarser bands."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kermack as km

SIR = km.Model("S -> I : S*I/N\nI -> R : 5*I", {})


def read(*arguments, **options):
    system = km.Scenario(SIR, km.Groups(*arguments, **options))._system
    return system.strata, system.initial[: system.count], system.contacts.matrix.toarray()


@given(st.integers(0, 10**6), st.sets(st.integers(1, 84), min_size=1, max_size=6))
def test_the_contacts_between_two_bands_are_all_kept(seed, cuts):
    """The matrix ends at 84+, and the sizes go on to 100."""
    random, bands = np.random.default_rng(seed), [0, *sorted(cuts)]
    people, contacts = random.uniform(1, 9, 101), random.uniform(0, 1, (85, 85))
    _, sizes, merged = read(people, contacts, bands=bands)
    meetings = np.r_[people[:84], people[84:].sum()][:, None] * contacts
    expected = np.add.reduceat(np.add.reduceat(meetings, bands, axis=0), bands, axis=1)
    assert sizes[:, None] * merged == pytest.approx(expected)


def test_the_matrix_has_its_ages_from_its_labels_the_sizes_or_contact_bands():
    ages, contacts = ["0-4", "5-9", "10-14", "15+"], np.arange(16.0).reshape(4, 4)
    sizes = dict(zip(ages, [1, 3, 2, 2], strict=True))
    years = np.repeat([1, 3, 2, 2], 5) / 5
    for people, matrix, options in (
        (sizes, contacts, {"bands": [0, 10]}),
        (sizes, contacts, {"bands": 10}),
        (years, pd.DataFrame(contacts, ages, ages), {"bands": [0, 10]}),
        (years, [contacts / 2, contacts / 2], {"bands": 10, "contact_bands": 5}),
    ):
        names, found, merged = read(people, matrix, **options)
        assert names == ("0-9", "10+")
        assert found == pytest.approx([4, 4])
        assert merged == pytest.approx(np.array([[7, 11], [21, 25]]))


@pytest.mark.parametrize(
    ("sizes", "options", "words"),
    [
        (np.ones(20), {"bands": [0, 10]}, "contact_bands = 5"),
        (np.ones(20), {"bands": [0, 12], "contact_bands": 5}, "starts at 12, within one"),
        (np.ones(20), {"bands": [5, 10], "contact_bands": 5}, "leave out"),
        (np.ones(20), {"contact_bands": 5}, "without bands"),
        (None, {"bands": [0, 10]}, "needs the sizes"),
    ],
)
def test_what_cannot_be_merged_is_refused(sizes, options, words):
    with pytest.raises(km.InputError, match=words):
        km.Groups(sizes, np.ones((4, 4)), **options)


def test_a_published_matrix_of_single_years_keeps_its_mean_contacts(data):
    folder = data / "contacts/United_Kingdom"
    files = folder / "age_distribution.csv", folder / "mistry_2021/contacts_matrix_all.csv"
    (_, people, fine), (names, sizes, merged) = read(*files), read(*files, bands=5)
    assert (len(names), names[-1]) == (17, "80+")
    assert sizes @ merged.sum(axis=1) == pytest.approx(people @ fine.sum(axis=1))
