import datetime
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

import kermack as km
from kermack.errors import InputError, SourceLocation
from kermack.formats.dates import read_dates

SPELLINGS = [
    *[
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%Y%m%d",
        "%d.%m.%Y",
        "%d/%m/%y",
        "%m/%d/%Y",
        "%m-%d-%y",
        "X%m.%d.%y",
    ],
    *["%d %B %Y", "%b %d, %Y", "%d-%b-%y", "%A, %B %d, %Y", "%Y-%m-%dT00:00:00Z", "%d%b%Y"],
    "%m/%d/%Y 12:00:00 AM",
]


def where(row):
    return SourceLocation("file", row + 1)


@given(st.dates(datetime.date(1970, 1, 1), datetime.date(2050, 1, 1)), st.sampled_from(SPELLINGS))
def test_any_spelling_of_a_month_of_days_reads_alike(first, spelling):
    days = [first + datetime.timedelta(k) for k in range(31)]
    assert [d.date() for d in read_dates([f"{d:{spelling}}" for d in days], None, where)] == days


def test_weeks_and_other_languages():
    found = read_dates(
        ["2020-W10", "2. März 2020", "2 de marzo de 2020", "2nd Mar 2020"], None, where
    )
    assert set(found) == {datetime.datetime(2020, 3, 2)}


def test_day_and_month_are_never_guessed():
    cells = ["01/03/2020", "02/03/2020"]
    with pytest.raises(InputError, match=r'1 March or 3 January[\s\S]*dates = "day-first"'):
        read_dates(cells, None, where)
    assert read_dates(cells, "month-first", where)[1] == datetime.datetime(2020, 2, 3)
    with pytest.raises(InputError, match="line 2"):
        read_dates(["13/03/2020", "03/14/2020"], None, where)


def series(tmp_path, rows, **options):
    (path := tmp_path / "beta.csv").write_text("date,beta\n" + rows)
    model = km.Model("A -> : k*A", {"k": {"series": path, **options}})
    return km.Scenario(model, initial={"A": 1}, time={"unit": "day", "start": "2020-03-01"})


@pytest.mark.parametrize(
    "rows",
    ["2020-03-02,1\n2020-03-03,2\n2020-03-05,0", "43892,1\n43893,2\n43895,0", "4,0\n2,2\n1,1"],
)
def test_a_series_keeps_its_first_and_last_values(tmp_path, rows):
    assert km.solve(series(tmp_path, rows), 9)["A"][-1] == pytest.approx(2.718281828459045**-6)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("2020-03-02,1\n2020-03-05,2\n2020-03-03,0", r"line 4[\s\S]*Sort"),
        ("2020-03-02,1\n2020-03-02,2", "line 3: 2020-03-02 is repeated"),
        ("2020-03-02,1\n2020-02-30,2\n2020-03-09,2", "line 3: '2020-02-30' is not a date"),
    ],
)
def test_a_series_out_of_order_names_its_row(tmp_path, rows, words):
    with pytest.raises(InputError, match=words):
        series(tmp_path, rows)


def decay_from(when):
    stop = km.Intervention("stop", from_=when, set={"k": 0})
    model, time = km.Model("A -> : k*A", {"k": 0.01}), {"unit": "day", "start": "2021-01-01"}
    return km.Scenario(model, initial={"A": 1}, time=time, interventions=[stop])


@pytest.mark.parametrize(
    ("when", "day"),
    [
        ("2021-04", 90),
        ("2021-W15", 101),
        ("March 15, 2021", 73),
        ("April 2021", 90),
        ("90/2", 45),
        ("03/2021", 59),
        ("4/2021", 90),
        ("2021/4", 90),
    ],
)
def test_months_and_weeks_as_times(when, day):
    assert km.solve(decay_from(when), 200)["A"][-1] == pytest.approx(math.exp(-0.01 * day))


@pytest.mark.parametrize(
    "when",
    [
        "13/04/21",
        "13-04-21",
        "13/11/21",
        "13/04",
        "13/04/2021 + 7",
        "15/10/2021 + 14",
        "2021-3-1 + 14",
    ],
)
def test_a_date_is_never_worked_out_as_arithmetic(when):
    with pytest.raises(InputError, match="2020-03-01"):
        decay_from(when)
    with pytest.raises(InputError, match="2020-03-01"):
        km.solve(decay_from(5), when)


def test_a_parameter_that_may_be_a_date_is_refused_where_there_are_dates():
    model = km.Model("A -> : k*A", {"k": "3/14/2000", "day": "15/3/2021"})
    dated = {"initial": {"A": 1}, "time": {"unit": "day", "start": "2021-01-01"}}
    with pytest.raises(InputError, match="15/3/2021 may be a date or arithmetic"):
        km.Scenario(model, **dated)
    for day, value in (("2021-03-15", 73), ("15 / 3 / 2021", 15 / 3 / 2021)):
        found = km.Scenario(model, parameters={"day": day}, **dated).parameters
        assert (found["k"], found["day"]) == pytest.approx((3 / 14 / 2000, value))


def test_a_series_by_year_and_week(tmp_path):
    (path := tmp_path / "k.csv").write_text("year,week,k\n2020,53,0.1\n2021,1,0.2\n2021,2,0")
    model = km.Model("A -> : k*A", {"k": {"series": path}})
    weekly = km.Scenario(model, initial={"A": 1}, time={"unit": "day", "start": "2020-12-28"})
    assert km.solve(weekly, 30)["A"][-1] == pytest.approx(math.exp(-2.1))
