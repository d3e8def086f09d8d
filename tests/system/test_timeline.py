"""Series and interventions in `solve`, against SciPy and the same change written by hand."""

import datetime
import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import kermack as km

SIR = "S -> I : beta*S*I/N\nI -> R : gamma*I"
TIGHT = {"rtol": 1e-11, "atol": 1e-11, "method": "DOP853"}
CONTACTS = [[2.0, 0.5], [0.25, 1.0]]
POPULATIONS = {
    "well-mixed": lambda: None,
    "groups": lambda: km.Groups([400, 600], CONTACTS, names=["young", "old"]),
    "patches": lambda: km.Patches([400, 600], commuting=[[0, 90], [30, 0]], away=0.3),
    "households": lambda: km.Households({1: 0.3, 3: 0.7}, within=0.3),
    "pairwise": lambda: km.Network(degrees={2: 0.5, 4: 0.5}),
    "annealed": lambda: km.Network(degrees={2: 0.5, 4: 0.5}, closure="annealed"),
    "edge-based": lambda: km.Network(degrees={2: 0.5, 4: 0.5}, closure="edge-based"),
    "heterogeneous": lambda: km.Heterogeneous(susceptibility={"distribution": "gamma", "cv": 1}),
}


def sir(*interventions, text=SIR, population=None, initial=None, outputs=None, time=None, **values):
    if initial is None:
        has_sizes = population is not None and population.kind in ("groups", "patches")
        initial = {"S": "rest" if has_sizes else 990, "I": 10}
    model = km.Model(text, {"beta": 0.5, "gamma": 0.2} | values)
    return km.Scenario(
        model, population, initial=initial, interventions=interventions, outputs=outputs, time=time
    )


def by_hand(knots, beta, moved=lambda t, s: 0.0, jump=lambda t, y: y):
    """S, I and R at each knot."""

    def change(t, y, middle):
        new = beta(t, middle) * y[0] * y[1] / 1000
        doses = moved(middle, y[0])
        return [-new - doses, new - 0.2 * y[1], 0.2 * y[1] + doses]

    rows = [jump(knots[0], np.array([990.0, 10, 0]))]
    for a, b in itertools.pairwise(knots):
        y = solve_ivp(change, (a, b), rows[-1], args=((a + b) / 2,), **TIGHT).y[:, -1]
        rows.append(jump(b, y))
    return np.array(rows)


def table(result):
    return np.transpose(list(result.totals.values()))


@settings(max_examples=15)
@given(
    st.lists(
        st.tuples(st.integers(0, 30), st.integers(0, 20), st.floats(0, 2)), min_size=1, max_size=3
    )
)
def test_overlapping_scales_multiply(windows):
    scenario = sir(*[{"from": a, "until": a + n, "scale": {"beta": k}} for a, n, k in windows])
    knots = sorted({0, 50, *[a for a, _, _ in windows], *[a + n for a, n, _ in windows]})
    expected = by_hand(
        knots, lambda _, t: 0.5 * np.prod([k for a, n, k in windows if a <= t < a + n])
    )
    assert table(km.solve(scenario, times=knots)) == pytest.approx(expected, rel=1e-7, abs=1e-7)


@pytest.mark.parametrize("kind", POPULATIONS)
def test_every_population_follows_a_window_and_a_ramp_as_it_does_a_rate_of_time(kind):
    ramp = {"times": [2, 12], "values": [0.5, 0.2], "interpolate": "linear"}
    window = km.Intervention("masks", from_=5, until=20, scale={"beta": 0.5})
    driven = sir(window, population=POPULATIONS[kind](), beta=ramp)
    rate = "(0.5 - 0.03*min(max(t - 2, 0), 10))*if(5 <= t < 20, 0.5, 1)"
    written = sir(text=SIR.replace("beta", rate), population=POPULATIONS[kind]())
    one, other = km.solve(driven, 40, every=5), km.solve(written, 40, every=5)
    assert table(one) == pytest.approx(table(other), rel=1e-7)
    assert one.outputs["infections"][1:] == pytest.approx(-np.diff(other["S"]), rel=1e-6)
    assert one.r_effective == pytest.approx(other.r_effective, rel=1e-6, nan_ok=True)
    assert km.final_size(driven).attack_rate == pytest.approx(km.final_size(written).attack_rate)
    assert km.r0(driven, at=7).growth_rate == pytest.approx(km.r0(written, at=7).growth_rate)


@pytest.mark.parametrize("kind", POPULATIONS)
def test_every_population_is_vaccinated_by_doses_and_at_an_instant(kind):
    scenario = sir(
        {"name": "day", "at": 3, "move": "S -> V", "share": 0.25},
        {"name": "doses", "from": 5, "move": "S -> V", "people": 40},
        population=(population := POPULATIONS[kind]()),
        initial={"S": "rest" if kind in ("groups", "patches") else 990, "I": 10, "V": 0},
        outputs={"doses": "S -> V"},
    )
    found, before = (
        km.solve(scenario, times=[0, 3, 5, 6, 60]),
        km.solve(sir(population=population), 3),
    )
    first = before["S"][-1] / 4
    assert found["V"][:4] == pytest.approx([0, first, first, first + 40])
    assert found.cumulative["doses"] == pytest.approx(found["V"])
    assert found["S"][-1] == pytest.approx(0, abs=1e-5) and table(found).min() >= 0
    assert found.interventions["doses"][0][1] == pytest.approx(5 + (found["V"][-1] - first) / 40)
    assert table(found).sum(axis=1) == pytest.approx(1000)


def test_a_share_at_an_instant_equals_a_start_with_fewer_susceptible_in_households():
    homes = km.Households({2: 0.5, 4: 0.5}, within=0.4)
    moved = sir({"at": 0, "move": "S -> R", "share": 0.3}, population=homes)
    start = sir(population=homes, initial={"S": 693, "I": 10, "R": 297})
    assert table(km.solve(moved, 30)) == pytest.approx(table(km.solve(start, 30)), rel=1e-7)


def test_repeated_moves_windows_and_a_series_of_doses():
    scenario = sir(
        {"name": "days", "at": 2, "every": 5, "until": 13, "move": "S -> R", "people": 30},
        {"name": "weekends", "from": 5, "duration": 2, "every": 7, "set": {"beta": 0.1}},
        {"move": "S -> R", "people": {"times": [0, 8, 16], "values": [0, 5, 2]}},
    )
    knots = list(range(21))
    expected = by_hand(
        knots,
        lambda _, t: 0.1 if t % 7 > 5 else 0.5,
        lambda t, _: 0 if t < 8 else 5 if t < 16 else 2,
        lambda t, y: y + np.array([-30, 0, 30]) * (t in (2, 7, 12)),
    )
    found = km.solve(scenario, times=knots)
    assert table(found) == pytest.approx(expected, rel=1e-8)
    assert found.interventions["weekends"] == [[5, 7], [12, 14], [19, None]]
    assert found.interventions["days"] == [[2, 2], [7, 7], [12, 12]]


@pytest.mark.parametrize("beta", [0.5, 2.0])
def test_a_campaign_ends_when_an_epidemic_has_left_it_nobody(beta):
    def change(t, y):
        return [-beta * y[0] * y[1] / 1000 - 0.5, beta * y[0] * y[1] / 1000 - 0.2 * y[1]]

    end = solve_ivp(change, (0, 400), [990, 10], events=lambda t, y: y[0], **TIGHT).t_events[0][0]
    doses = km.Intervention("doses", move="S -> R", people=0.5)
    for others in ([], [km.Intervention("never", when="I > 2000", scale={"beta": 0.5})]):
        found = km.solve(sir(doses, *others, beta=beta), 400)
        assert found._solution.periods[0] == [[0, pytest.approx(end, rel=1e-5)]]


def test_doses_take_newcomers_as_they_come_once_nobody_is_left():
    text = SIR + "\n-> S : 2\nS -> : 0.002*S\nI -> : 0.002*I\nR -> : 0.002*R"
    doses = {"move": "S -> R", "people": 50}
    found = km.solve(sir(doses, text=text, outputs={"doses": "S -> R"}), 100, every=10)
    assert found.outputs["doses"][[1, -1]] == pytest.approx([500, 20], rel=1e-6)
    assert 0 <= found["S"][-1] < 1e-6


@pytest.mark.parametrize("series", ["step", "linear"])
def test_a_contact_layer_follows_a_series_and_a_measure_acts_in_one_group(series):
    school = np.array([[3.0, 0.0], [0.0, 0.1]])
    groups = km.Groups(
        [400, 600], [CONTACTS, {"matrix": school.tolist(), "scale": "1/closed"}], names=["a", "b"]
    )
    scenario = sir(
        {"from": 4, "scale": {"beta": 0.5}, "where": ["b"]},
        population=groups,
        beta=0.15,
        closed={"times": [0, 10], "values": [1, 4], "interpolate": series},
    )
    sizes = np.array([400.0, 600.0])

    def change(t, y, middle):
        closed = np.interp(t, [0, 10], [1, 4]) if series == "linear" else 1 + 3 * (middle > 10)
        force = (
            (CONTACTS + school / closed) @ (y[2:] / sizes) * [0.15, 0.075 if middle > 4 else 0.15]
        )
        return np.r_[-force * y[:2], force * y[:2] - 0.2 * y[2:]]

    y = np.r_[0.99 * sizes, 0.01 * sizes]
    for a, b in [(0, 4), (4, 10), (10, 30)]:
        y = solve_ivp(change, (a, b), y, args=((a + b) / 2,), **TIGHT).y[:, -1]
    found = km.solve(scenario, 30)
    assert found.by_place["S"][-1] == pytest.approx(y[:2], rel=1e-8)
    assert found.cumulative_by_place["infections"][-1] == pytest.approx(0.99 * sizes - y[:2])


def test_within_and_away_follow_linear_series_as_fine_steps_do():
    times = np.linspace(0, 10, 201)
    line = {"times": [0, 10], "values": [0.8, 0.1], "interpolate": "linear"}
    steps = {"times": times, "values": np.interp(times + 0.025, [0, 10], [0.8, 0.1])}
    for population in (
        km.Households({3: 1}, within="w"),
        km.Patches([400, 600], commuting=[[0, 300], [30, 0]], away="w"),
    ):
        initial = {"S": "rest", "I": [10, 0]} if population.kind == "patches" else None
        one, other = (sir(population=population, initial=initial, w=w) for w in (line, steps))
        assert km.solve(one, 15)["I"][-1] == pytest.approx(km.solve(other, 15)["I"][-1], rel=2e-5)


def test_a_trigger_and_its_release_switch_at_scipys_events():
    lockdown = {"name": "lockdown", "when": "I > 60", "until": "I < 20", "scale": {"beta": 0.2}}
    found = km.solve(sir(lockdown), 80)
    t, y, switches = 0.0, [990.0, 10.0], []
    while t < 80:
        beta, level = (0.1, 20) if len(switches) % 2 else (0.5, 60)
        event = lambda _, y, level=level: y[1] - level  # noqa: E731
        event.terminal, event.direction = True, -1 if len(switches) % 2 else 1
        field = lambda _, y, b=beta: [-b * y[0] * y[1] / 1e3, b * y[0] * y[1] / 1e3 - 0.2 * y[1]]  # noqa: E731
        run = solve_ivp(field, (t, 80), y, events=event, **TIGHT)
        t, y = run.t[-1], run.y[:, -1]
        switches += list(run.t_events[0])
    periods = [t for period in found.interventions["lockdown"] for t in period if t is not None]
    assert len(switches) > 3 and periods == pytest.approx(switches, rel=1e-7)
    assert found["S"][-1] == pytest.approx(y[0], rel=1e-7)
    assert km.r0(sir(lockdown), at=switches[0] + 1).value == pytest.approx(0.5)


def test_a_trigger_is_not_missed_at_a_peak_that_only_grazes_it():
    peak = km.solve(sir(), 60).peak
    near = {"name": "a", "when": f"I > {peak.size * (1 - 1e-7)}", "scale": {"beta": 0.5}}
    above = near | {"when": f"I > {peak.size * (1 + 1e-7)}"}
    assert km.solve(sir(near), 60).interventions["a"][0][0] == pytest.approx(peak.time, abs=0.01)
    assert km.solve(sir(above), 60).interventions["a"] == []


def test_triggers_on_running_totals_and_rates_and_for_a_duration():
    first = {"name": "a", "when": "cumulative(cases) > 50", "duration": 3, "until": "t > 100"}
    second = {"name": "b", "when": "rate(I -> R) > 20"}
    scenario = sir(
        *[each | {"scale": {"beta": 1}} for each in (first, second)],
        outputs={"cases": "0.5*infections"},
    )
    periods = km.solve(scenario, 30).interventions
    plain = km.solve(sir(), times=[periods["a"][0][0], periods["b"][0][0]])
    assert plain["S"][0] == pytest.approx(890) and plain["I"][1] == pytest.approx(100)


def test_outputs_are_added_up_or_taken_of_the_totals():
    outputs = {"beds": "p*I", "share": "I/N", "new": "p*(S -> I)", "each": "1000*new/N"}
    found = km.solve(
        sir(population=POPULATIONS["groups"](), outputs=outputs, p=[0.1, 0.5]), 20, every=5
    )
    infected, lost = found.by_place["I"], -np.diff(found.by_place["S"], axis=0) @ [0.1, 0.5]
    assert found["beds"] == pytest.approx(infected @ [0.1, 0.5])
    assert found["share"] == pytest.approx(found["I"] / 1000)
    assert found.outputs_by_place["share"] == pytest.approx(infected / [400, 600])
    assert found["new"] == pytest.approx([0, *lost]) and found["each"] == pytest.approx(
        found["new"]
    )
    assert set(found.cumulative) == {"new", "each", "infections"}
    assert found.to_xarray().outputs_by_place.sel(
        output="beds", place="old"
    ).values == pytest.approx(0.5 * infected[:, 1])


def test_dates_are_read_and_given():
    time = {"unit": "week", "start": datetime.date(2020, 3, 2)}
    scenario = sir(
        {"name": "a", "from": "2020-03-16", "until": datetime.date(2020, 4, 6), "set": {"beta": 0}},
        time=time,
    )
    found = km.solve(scenario, "13 April 2020", every=1)
    assert found.interventions == {"a": [[2, 5]]} and found.dates[1:3] == [
        "2020-03-09",
        "2020-03-16",
    ]
    months = km.solve(sir(time={"unit": "month", "start": "2020-01-31"}), "2020-03-31", every=1)
    assert months.dates == ["2020-01-31", "2020-02-29", "2020-03-31"]


def test_a_target_sets_a_parameter_on_the_baseline():
    scenario = sir(
        {"scale": {"gamma": 2}}, population=POPULATIONS["groups"](), beta={"r0": "R0"}, R0=2
    )
    beta = 2 * 0.2 / max(np.linalg.eigvals(CONTACTS).real)
    assert scenario.parameters["beta"] == pytest.approx(beta)
    assert km.r0(scenario).value == pytest.approx(1)
    assert scenario.with_parameters(gamma=0.4).parameters["beta"] == pytest.approx(2 * beta)
    assert km.threshold(scenario.without("intervention 1"), "gamma").value == pytest.approx(0.4)
    assert sir(beta={"growth_rate": 0.1}).parameters["beta"] == pytest.approx(0.3)


def test_the_numbers_of_an_intervention_and_a_series_can_be_varied():
    scenario = sir({"name": "masks", "from": 5, "scale": {"beta": 0.7}})
    assert km.threshold(scenario, "masks.beta", at=6).value == pytest.approx(0.4)
    assert km.r0(scenario.with_parameters({"masks.from": 7}), at=6).value == pytest.approx(2.5)
    series = sir(beta={"times": [0, 5], "values": [0.5, 0.8]})
    assert km.threshold(series, "beta", at=6).value == pytest.approx(0.25)
    assert km.r0(series, at=6).elasticities == pytest.approx({"beta": 1, "gamma": -1})


def test_the_outbreak_probability_follows_a_window_and_an_earlier_campaign():
    big = {"S": 1e9, "I": 1}
    driven = sir({"until": 3, "set": {"beta": 0.0}}, initial=big)
    assert km.outbreak_probability(driven) == pytest.approx(np.exp(-0.6) * 0.6, rel=1e-6)
    campaign = sir({"at": 1, "move": "S -> R", "share": 0.5}, initial=big)
    assert km.outbreak_probability(campaign, at=2) == pytest.approx(1 - 1 / 1.25, rel=1e-6)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ([{"from": 9, "until": 3, "set": {"beta": 0}}], "comes before the start"),
        ([{"set": {"beta": 0}}, {"from": 4, "set": {"beta": 1}}], "sets it too"),
        ([{"when": "I > 50", "until": "I < 50", "set": {"beta": 0}}], "chatter"),
        ([{"when": "I > 20", "until": "I < 50", "set": {"beta": 0}}], "chatter"),
        ([{"when": "infections > 5", "set": {"beta": 0}}], r"cumulative\(infections\)"),
        ([{"when": "J > 5", "set": {"beta": 0}}], "unknown name 'J'"),
        ([{"move": "S -> V", "people": 3}], r"V = 0 under \[initial\]"),
        ([{"move": "S -> R", "share": 0.5}], "at an instant"),
        ([{"at": 2, "move": "S -> R", "share": 50}], "0 to 1"),
        ([{"start": 2, "set": {"beta": 0}}], "Did you mean 'from'"),
        ([{"from": "2020-03-01", "set": {"beta": 0}}], "no date for t = 0"),
        ([{"set": {"beta": -1}}], "negative"),
        ([{"set": {"beta": 0}, "where": ["old"]}], "no strata"),
    ],
)
def test_bad_interventions_are_refused(given, words):
    with pytest.raises(km.InputError, match=words):
        km.solve(sir(*given), 60)


@pytest.mark.parametrize(
    "population",
    [
        km.Heterogeneous(susceptibility={"distribution": "gamma", "cv": "k"}),
        km.Groups(["500*k", 500], CONTACTS),
    ],
)
def test_who_the_people_are_cannot_change(population):
    with pytest.raises(km.NotApplicable, match="cannot change in time"):
        km.solve(sir({"from": 3, "set": {"k": 2}}, population=population, k=1), 10)


@pytest.mark.parametrize("kind", ["well-mixed", "groups", "households"])
def test_r0_counts_a_move_at_a_rate_while_it_is_in_force(kind):
    own = {"population": POPULATIONS[kind]()}
    isolating = sir(km.Intervention("x", from_=10, move="I -> R", rate=0.5), **own)
    for at, gamma in ((5, 0.2), (20, 0.7)):
        assert km.r0(isolating, at=at).value == pytest.approx(km.r0(sir(gamma=gamma, **own)).value)


def test_equilibria_count_vaccination_at_a_rate_and_name_the_moves_that_they_leave_out():
    text = SIR + "\n-> S : N/100\nS -> : S/100\nI -> : I/100\nR -> : R/100"
    steady, pulse = {"move": "S -> R", "rate": 0.03}, {"move": "S -> R", "at": 0, "share": 0.1}
    found = km.analyze(sir(steady, pulse | {"name": "pulse"}, text=text))
    assert found.r0.value == pytest.approx(0.5 / 0.21 / 4)
    assert [each.totals["S"] for each in found.equilibria] == [pytest.approx(250)]
    assert any("whom 'pulse' moves" in note for note in found.notes)


def test_a_target_that_would_change_in_time_is_refused():
    with pytest.raises(km.InputError, match="met once"):
        sir({"from": 10, "set": {"R0": 1}}, R0=2, beta={"r0": "R0"})
    with pytest.raises(km.InputError, match="met once"):
        sir(R0={"times": [0, 10], "values": [2, 1]}, beta={"r0": "R0"})


MARCH = {"unit": "day", "start": "2020-03-01"}


@pytest.mark.parametrize("date", ["23/03/2020", "3/23/2020", "2020-3-23", "23.3.2020", "2020/3/23"])
def test_a_date_is_never_taken_for_arithmetic(date):
    scenario = sir({"name": "x", "from": date, "scale": {"beta": 0.5}}, time=MARCH)
    assert km.solve(scenario, 50).interventions["x"] == [[22, None]]
    assert km.solve(scenario, date).time[-1] == 22
    assert sir(beta="3/23/2020").parameters["beta"] == 3 / 23 / 2020


@pytest.mark.parametrize(
    "given", [{"when": "t > 2020-03-23"}, {"from": "2020-03-23 + 7"}, {"from": "4/5/2020"}]
)
def test_a_date_that_cannot_be_read_is_refused(given):
    with pytest.raises(km.InputError, match=r"inside an expression|cannot be told apart"):
        sir(given | {"scale": {"beta": 0.5}}, time=MARCH)


def test_calendar_years_in_a_series_are_dates_and_a_late_series_is_named(tmp_path):
    (path := tmp_path / "beta.csv").write_text("year,beta\n2019,0.5\n2020,0.3\n2021,0.1\n")
    assert km.r0(sir(beta={"series": path}, time=MARCH)).value == pytest.approx(1.5)
    late = sir(beta={"times": [2019, 2020], "values": [0.5, 0.3]})
    assert any("until t = 2019" in note for note in km.r0(late).notes)


@pytest.mark.parametrize("every", [7, 30])
def test_a_total_does_not_depend_on_the_intervals_when_its_factor_jumps(every):
    left = by_hand([0, 25, 100], lambda *_: 0.5)[:, 0]
    scenario = sir({"from": 25, "set": {"rho": 0.6}}, rho=0.2, outputs={"seen": "rho*infections"})
    found = km.solve(scenario, 100, every=every)
    assert found.outputs["seen"].sum() == pytest.approx(-np.diff(left) @ [0.2, 0.6], rel=1e-7)
