"""Sizes, parameters and initial values by axis, and what is refused."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import kermack as km

SIR = "S -> I : beta*S*I/N\nI -> R : gamma*I"
AGES, TOWNS = ["0-17", "18+"], ["city", "port", "farm"]
SIZES = np.array([[70, 9, 30], [270, 31, 10]])
ROWS = [f"{a},{t},{SIZES[i, j]}" for i, a in enumerate(AGES) for j, t in enumerate(TOWNS)]
FILE = f'''model = """
{SIR}
"""
[parameters]
beta = BETA
gamma = 0.2
[population]
kind = "combined"
sizes = SIZES
[population.age]
kind = "groups"
contacts = [[3, 1], [1, 2]]
AGE
[population.region]
kind = "patches"
REGION
'''


@pytest.fixture
def load(tmp_path):
    def load(rows=("age,region,people", *ROWS), **parts):
        (tmp_path / "sizes.csv").write_text("\n".join(rows) + "\n")
        text = FILE
        usual = {"BETA": "0.1", "SIZES": '"sizes.csv"', "AGE": f"names = {AGES}"}
        for key, part in (usual | {"REGION": f"names = {TOWNS}"} | parts).items():
            text = text.replace(key, part)
        (tmp_path / "model.toml").write_text(text)
        return km.load(tmp_path / "model.toml")

    return load


def built(sizes=SIZES, beta=0.1, initial=None):
    axes = {"age": km.Groups(contacts=np.eye(2), names=AGES), "region": km.Patches(names=TOWNS)}
    model = km.Model(SIR, {"beta": beta, "gamma": 0.2})
    return km.Scenario(model, km.Combined(axes, sizes), initial=initial)


def people(scenario, row=0):
    return scenario._system.initial.reshape(3, 2, -1)[row]


@pytest.mark.parametrize(
    ("rows", "parts"),
    [
        (["Age,Region,n", *ROWS[::-1]], {}),
        (["band,town,population", *ROWS], {}),
        (ROWS, {}),
        (["region,18+,0-17", "port,31,9", "city,270,70", "farm,10,30"], {}),
        (["age,region,n", *ROWS], {"AGE": "", "REGION": "commuting = [[0,1,0],[1,0,0],[0,0,0]]"}),
        (["age,region,n", *ROWS], {"REGION": "commuting = [['city', 'port', 5]]"}),
        (['"","age","region","Freq"', *[f'"{k}",{row}' for k, row in enumerate(ROWS, 1)]], {}),
        (
            ["year,age,region,men,women"]
            + [f"{year},{row},{2020 - year}" for row in ROWS for year in (2010, 2020)],
            {"SIZES": '{ file = "sizes.csv", rows = { year = 2020 }, value = ["men", "women"] }'},
        ),
        (
            ["age,region,n", *ROWS[3:], *[row.replace("0-17", "0-4") for row in ROWS[:3]]]
            + [f"5-17,{town},0" for town in TOWNS],
            {"AGE": "bands = [0, 18]"},
        ),
    ],
)
def test_a_joint_table_in_any_form_gives_the_same_sizes(load, rows, parts):
    scenario = load(rows, **parts)
    assert scenario._system.channels.axes == {"age": tuple(AGES), "region": tuple(TOWNS)}
    assert people(scenario).tolist() == SIZES.tolist()


def test_sizes_and_parameters_from_pandas_and_xarray():
    wide = pd.DataFrame(SIZES, AGES, TOWNS).rename_axis(index="age", columns="region")
    array = xr.DataArray(wide).T
    for table in (wide, wide.T, wide.stack(), wide.stack().reset_index(), array, SIZES.tolist()):
        scenario = built(table, table)
        assert people(scenario).tolist() == SIZES.tolist()
        assert scenario.parameters["beta"].tolist() == SIZES.ravel().tolist()


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"age": [1, 2]}, [1, 1, 1, 2, 2, 2]),
        ({"region": {"port": "1/2", "default": 3}}, [3, 0.5, 3, 3, 0.5, 3]),
        ({"18+": 2, "default": 1}, [1, 1, 1, 2, 2, 2]),
        ({"18+ / port": 2, ("0-17", "farm"): 3, "default": 1}, [1, 1, 3, 1, 2, 1]),
        (np.arange(6), range(6)),
    ],
)
def test_parameters_by_axis(given, expected):
    assert built(beta=given).parameters["beta"].tolist() == list(expected)


def test_a_file_under_an_axis_is_found_beside_the_scenario(load, tmp_path):
    (tmp_path / "beta.csv").write_text("region,beta\nfarm,3\ncity,1\nport,2\n")
    for beta in (
        '{ region = "beta.csv" }',
        '{ region = { file = "beta.csv" } }',
        '{ file = "beta.csv" }',
    ):
        assert load(BETA=beta).parameters["beta"].tolist() == [1, 2, 3] * 2


def test_plain_groups_take_their_axis_by_name():
    model = km.Model(SIR, {"beta": {"group": {"2": 5, "default": 1}}, "gamma": 1})
    assert km.Scenario(model, km.Groups([1, 1], np.eye(2))).parameters["beta"].tolist() == [1, 5]


def test_initial_values_by_axis_are_shared_out_by_size():
    scenario = built(initial={"S": "rest", "I": {"region": {"farm": 4}}})
    assert people(scenario, 1).tolist() == [[0, 0, 3], [0, 0, 1]]
    assert (people(scenario) + people(scenario, 1)).tolist() == SIZES.tolist()


def test_the_first_axis_gives_the_people_unless_it_has_only_shares():
    towns = km.Patches([400, 100])
    for sizes, total in (([30, 10], 40), ([0.75, 0.25], 500)):
        both = km.Combined({"age": km.Groups(sizes, np.eye(2)), "region": towns})
        found = people(km.Scenario(km.Model(SIR, {"beta": 1, "gamma": 1}), both))
        assert found == pytest.approx(total * np.array([[0.6, 0.15], [0.2, 0.05]]))


@pytest.mark.parametrize(
    ("rows", "parts", "words"),
    [
        ([*ROWS[:4], "18+,prot,31", ROWS[5]], {}, ["sizes.csv, line 6", "'prot'", "'port'"]),
        ([*ROWS[:4], "18+,,31", ROWS[5]], {}, ["sizes.csv, line 6", "missing"]),
        (ROWS[:4] + ROWS[5:], {}, ["sizes.csv", "age '18+' and region 'port'"]),
        ([*ROWS, ROWS[1]], {}, ["line 8", "duplicate", "line 3"]),
        ([*ROWS[:5], "18+,farm,-1"], {}, ["line 7", "negative"]),
        ([*ROWS[:5], "19+,farm,1"], {"AGE": ""}, ["line 7", "3 labels of age"]),
        (ROWS, {"REGION": f"names = {TOWNS}\ncommuting = [['port', 'city', 41]]"}, ["travellers"]),
        (ROWS, {"BETA": "{ agee = [1, 2] }"}, ["line 6", "'age'"]),
        (ROWS, {"BETA": "{ age = [1, 2, 3] }"}, ["3 values for 2 groups"]),
        (ROWS, {"BETA": "[1, 2]"}, ["{ age = ... }"]),
        (ROWS, {"BETA": "{ age = [1, 2], region = [1, 2, 3] }"}, ["multiply two parameters"]),
        (ROWS, {"BETA": "{ city = 1, '18+' = 2 }"}, ["belong to the axes"]),
        (ROWS, {"SIZES": '"sizes.csv"\naway = 0.3'}, ["'away' is not an axis"]),
        (
            ROWS,
            {
                "REGION": "commuting = [['city', 'port', 5]]\naway = 'beta'",
                "BETA": "{ age = [1, 0] }",
            },
            ["away differs"],
        ),
    ],
)
def test_bad_input_names_its_place(load, rows, parts, words):
    with pytest.raises(km.InputError) as caught:
        km.r0(load(["age,region,people", *rows], **parts))
    assert all(word in str(caught.value) for word in words), caught.value


def test_structures_that_cannot_be_combined_are_refused_with_the_nearest_that_can():
    ages, towns = km.Groups([1, 2], np.eye(2), names=AGES), km.Patches([1, 2])
    older = km.Groups([1, 2], np.eye(2), names=AGES, ageing=True)
    for axes, words in (
        ({"a": ages}, "two or three axes"),
        (dict.fromkeys("abcd", ages), "Merge two axes"),
        ({"a": towns, "b": towns}, "one axis of patches"),
        ({"a": ages, "b": km.Network(degrees={3: 1})}, "its nodes in groups"),
        ({"a": older, "b": older}, "one axis"),
        ({"a": older, "b": km.Households([1, 1], within=1)}, "Leave out ageing"),
        ({"time": ages, "b": towns}, "cannot name an axis"),
        ({"a": km.Groups(contacts=np.eye(2)), "b": towns}, "has no sizes"),
        ([ages, towns], "populations by name"),
    ):
        with pytest.raises(km.InputError, match=words):
            km.Combined(axes)


def test_too_many_strata_or_links_are_refused_before_they_are_built():
    ages = km.Groups(np.ones(200), np.ones((200, 200)))
    with pytest.raises(km.InputError, match="8,000,000 strata"):
        km.Combined(dict.fromkeys("abc", ages))
    wide = km.Groups(np.ones(1_000), np.ones((1_000, 1_000)))
    both = km.Combined({"age": wide, "region": km.Patches(np.ones(101))})
    with pytest.raises(km.InputError, match="101,000,000 links"):
        km.r0(km.Scenario(km.Model(SIR, {"beta": 1, "gamma": 1}), both))


def test_age_bands_that_ageing_joins_are_not_called_closed_classes():
    ages = km.Groups(contacts=np.ones((2, 2)), names=AGES, ageing=True)
    towns = km.Patches(names=TOWNS, migration=0.1 * (1 - np.eye(3)))
    model = km.Model(
        f"{SIR}\n-> S : N/70\nS -> : S/70\nI -> : I/70\nR -> : R/70", {"beta": 1, "gamma": 2}
    )
    found = km.analyze(km.Scenario(model, km.Combined({"age": ages, "region": towns}, SIZES)))
    assert "S, I, R: balanced." in str(found)
    assert "closed class" not in str(found)
