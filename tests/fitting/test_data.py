"""The same counts, saved as agencies save them, give the same rows."""

import datetime

import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kermack as km
from kermack.fitting.problem import Problem

COUNTS = [3, 5, 0, 9, 14, 11, 20, 16, 12, 9, 8, 4, 2, 1]
DAYS = [datetime.date(2020, 3, 2) + datetime.timedelta(k) for k in range(len(COUNTS))]
PAIRS = list(zip(DAYS, COUNTS, strict=True))
TOTALS = [(datetime.date(2020, 3, 1), 7), *zip(DAYS, 7 + np.cumsum(COUNTS), strict=True)]


def sir(population=None, start="2020-03-01"):
    return km.Scenario(
        km.Model("S -> I : beta*S*I/N\nI -> R : I/5", {"beta": 0.5}),
        population,
        initial={"S": "rest" if population else 990, "I": 10},
        time={"unit": "day", "start": start} if start else None,
    )


def lines(header, form, rows=PAIRS):
    return "\n".join([header, *[form.format(*row) for row in rows]])


@pytest.fixture
def read(tmp_path):
    def read(text, scenario=None, **keys):
        (path := tmp_path / "cases.csv").write_text(text, keys.pop("encoded", "utf-8"))
        return Problem(scenario or sir(), [{"file": path} | keys], ["beta"]).series[0]

    return read


SAVED = {
    "long": (lines("date,cases", "{},{}"), {}),
    "newest first": (lines("date,cases", "{},{}", PAIRS[::-1]), {}),
    "day first": (lines("Datum;Fälle", "{:%d.%m.%Y};{}"), {"encoded": "cp1252"}),
    "month names": (lines("day\tn", "{:%b %d, %Y}\t{}"), {"encoded": "utf-16"}),
    "serials": (lines("date,cases", "{},{}", enumerate(COUNTS, 43892)), {}),
    "times": (lines("t,cases", "{},{}", enumerate(COUNTS, 1)), {}),
    "running totals": (lines("date,total", "{},{}", TOTALS), {"cumulative": True}),
    "filtered": (
        lines("date,cases,country", "{0},{1},Chad\n{0},99,Peru"),
        {"rows": {"country": "Chad"}},
    ),
    "added": (lines("date,cases,sex", "{0},{1},f\n{0},0,m"), {"repeated": "add"}),
    "wide": (
        "country,lat," + ",".join(f"{d.month}/{d.day}/20" for d, _ in TOTALS)
        + "\nChad,15.4," + ",".join(str(n) for _, n in TOTALS),
        {"cumulative": True},
    ),
    "line list": (
        lines("id,onset,sex", "{},{},f", enumerate(d for d, n in PAIRS for _ in range(n))),
        {},
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", SAVED)
def test_each_layout_gives_the_same_rows(read, name):
    found = read(SAVED[name][0], **SAVED[name][1])
    assert found.value.tolist() == COUNTS
    assert found.time.tolist() == (found.since + 1).tolist() == list(range(1, 15))


def test_pandas_objects_and_a_scenario_without_a_start():
    series = pandas.Series(COUNTS, pandas.to_datetime(DAYS), name="cases")
    for data in (series, series.rename_axis("date").reset_index()):
        problem = Problem(sir(start=None), data, ["beta"])
        assert problem.series[0].value.tolist() == COUNTS
        assert problem.scenario._clock.dates(problem.series[0].time)[0] == "2020-03-02"


@given(st.sets(st.integers(1, 12), max_size=4), st.booleans())
def test_a_gap_is_missing_and_is_never_added_to_the_next_row(gaps, is_total):
    rows = [row for k, row in enumerate(TOTALS if is_total else PAIRS, -is_total) if k not in gaps]
    frame = pandas.DataFrame(rows, columns=["date", "n"])
    keys = {"file": frame, "cumulative": is_total, "interval": 1}
    found = Problem(sir(), [keys], ["beta"]).series[0]
    kept = [k for k in range(14) if k not in gaps and not (is_total and k - 1 in gaps)]
    assert found.time.tolist() == [k + 1 for k in kept]
    assert found.value.tolist() == [COUNTS[k] for k in kept]


def test_a_line_list_by_week(read):
    found = read(SAVED["line list"][0], interval="week")
    assert found.value.tolist() == [sum(COUNTS[:7]), sum(COUNTS[7:])]


def test_a_series_for_each_stratum_in_rows_or_in_columns(read):
    ages = sir(km.Groups([400, 600], [[2, 1], [1, 1]], names=["young", "old"]))
    long = read(lines("date,age,cases", "{0},old,1\n{0},young,{1}"), ages, by="age")
    for found in (long, read(lines("date,old,young", "{},1,{}"), ages)):
        young = found.labels.index("young")
        assert found.masks[young].tolist() == [True, False]
        assert found.value[found.group == young].tolist() == COUNTS


@pytest.mark.parametrize(
    ("row", "keys", "words"),
    [
        ("2020-03-16,-2", {}, "line 16.*negative"),
        ("2020-03-16,2.5", {"noise": "poisson"}, "line 16.*whole"),
        ("2020-02-27,2", {}, "line 16.*before the start"),
        ("2020-03-15,2", {}, "line 16.*line 15 too"),
        ("2020-03-16,many", {}, "line 16"),
        ("", {"value": "deaths"}, "deaths"),
        ("", {"noise": "poison"}, "poisson"),
        ("", {"where": ["old"]}, "no strata"),
    ],
)
def test_bad_rows_are_named(read, row, keys, words):
    with pytest.raises(km.InputError, match=f"(?s){words}"):
        read(f"{SAVED['long'][0]}\n{row}", **keys)


MONTHS = pandas.date_range("2020-01-01", periods=5, freq="MS")


@pytest.mark.parametrize(
    ("header", "dates", "keys"),
    [
        ("month", MONTHS.strftime("%Y-%m"), {}),
        ("month", MONTHS.strftime("%b %Y"), {}),
        ("month_start", MONTHS.strftime("%Y-%m-%d"), {}),
        ("date", MONTHS.strftime("%Y-%m-%d"), {"dated": "start"}),
        ("date", MONTHS.shift(1).strftime("%Y-%m-%d"), {}),
        ("date", (MONTHS.shift(1) - pandas.Timedelta(days=1)).strftime("%Y-%m-%d"), {}),
    ],
)
def test_a_month_counts_its_own_days(header, dates, keys):
    arrivals = km.Scenario(km.Model("-> A : 100"), initial={"A": 0})
    frame = pandas.DataFrame({header: dates, "n": 100 * MONTHS.days_in_month})
    data = [{"file": frame, "model": "-> A", "noise": "poisson"} | keys]
    found = km.fit(arrivals, data, evaluate=True, forecast=80)
    assert found.data[0]["fitted"] == pytest.approx([3100, 2900, 3100, 3000, 3100])
    assert np.diff(found.forecast[0]["time"]).tolist() == [31, 31]


@pytest.mark.parametrize(
    ("header", "form", "first"),
    [
        ("week", "2020-W{}", 10),
        ("year_week", "2020-{}", 10),
        ("yearweek", "2020{}", 10),
        ("week", "{}", 1),
    ],
)
def test_weeks_are_seven_days_from_the_start(read, header, form, first):
    text = lines(f"{header},cases", form + ",{}", enumerate(COUNTS, first))
    found = read(text, sir(start="2020-03-02"))
    assert found.since.tolist() == (found.time - 7).tolist() == list(range(0, 98, 7))
    later = read(text, sir(start="2020-03-02"), cumulative=False, until=14)
    assert len(later.time) == (2 if first == 1 else 3)


def test_years_and_a_part_that_is_missing_from_a_sum(read):
    found = read(lines("year,cases", "{},{}", [(2019, 4), (2020, 5)]), sir(start=None))
    assert (found.since.tolist(), found.time.tolist()) == ([0, 365], [365, 731])
    text = SAVED["added"][0].replace("2020-03-04,0,m\n", "")
    assert any("2020-03-04" in note for note in read(text, repeated="add").notes)


def test_a_header_alone_is_said_to_have_no_data(read):
    with pytest.raises(km.InputError, match="no rows of data"):
        read("date,cases\n")


@pytest.mark.parametrize("keys", [{}, {"time": "ISO_WEEK"}])
def test_weeks_beside_their_years_are_those_of_the_calendar(read, keys):
    text = "ISO_YEAR,ISO_WEEK,cases\n2020,52,3\n2020,53,5\n2021,1,9\n2021,2,7"
    found = read(text, sir(start="2020-12-14"), **keys)
    assert (found.since.tolist(), found.value.tolist()) == ([7, 14, 21, 28], [3, 5, 9, 7])


def test_months_and_days_beside_their_years(read):
    assert read("year,month,n\n2020,3,4\n2020,4,6\n2020,5,7").time.tolist() == [31, 61, 92]
    found = read(lines("Day,Month,Year,cases", "{0.day},{0.month},{0.year},{1}"))
    assert (found.time.tolist(), found.value.tolist()) == ([*range(1, 15)], COUNTS)


def test_a_month_with_two_digits_is_not_guessed(read):
    with pytest.raises(km.InputError, match="Write months as 2020-03"):
        read("Month,cases\nMar-20,4\nApr-20,6\nMay-20,7", time="Month")


@pytest.mark.parametrize(
    ("text", "start", "keys", "ends"),
    [
        ("year,day,n\n2020,365,1\n2020,366,2\n2021,1,3", "2020-12-01", {}, [29, 30, 31]),
        ("year,week,n\n2020,1,1\n2020,2,2\n2021,3,3", "2020-12-14", {"time": "week"}, [7, 14, 21]),
        ("year,month,n\n2020,March,1\n2020,April,2\n2020,May,3", "2020-03-01", {}, [31, 61, 92]),
        (
            "year,cases_per_day,week\n2020.0,1,52.0\n2020.0,2,53.0\n2021.0,3,1.0",
            "2020-12-21",
            {},
            [7, 14, 21],
        ),
        (
            "year,yday,n\n2019,365,9\n2020,1,1\n2020,2,2\n2020,3,3",
            "2019-12-22",
            {"rows": {"year": 2020}},
            [10, 11, 12],
        ),
        # Week 53 of 2014 ran from 28 December to 3 January.
        ("year,MMWR_week,n\n2014,52,1\n2014,53,2\n2015,1,3", "2014-12-21", {}, [7, 14, 21]),
        (
            "year,month,n\n2019,12,9\n2020,1,1\n2020,2,2\n2020,3,3",
            "2019-12-01",
            {"rows": {"year": 2020}},
            [62, 91, 122],
        ),
    ],
)
def test_parts_of_dates_as_agencies_give_them(read, text, start, keys, ends):
    found = read(text, sir(start=start), **keys)
    assert (found.time.tolist(), found.value.tolist()) == (ends, [1, 2, 3])
