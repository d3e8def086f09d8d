"""Outputs that could be taken for something else."""

import pytest

import kermack as km

MODEL = km.Model("A -> B + C : A/10\nA -> B : 9*A/10", {"rho": 1})


def outputs(text, **more):
    return km.Scenario(MODEL, initial={"A": 1000}, outputs={"x": text}, **more)


@pytest.mark.parametrize("text", ["A -> B + C", "C + A -> B"])
def test_a_flow_with_several_ends_is_not_read_as_a_sum(text):
    with pytest.raises(km.InputError, match="one compartment on each side"):
        outputs(text)


@pytest.mark.parametrize(
    ("text", "total"), [("A -> C", 100), ("(A -> B) + C", 1100), ("A -> C + A -> B", 1100)]
)
def test_what_the_remedy_offers(text, total):
    assert km.solve(outputs(text), times=[0, 50]).outputs["x"][-1] == pytest.approx(total)


def test_a_running_total_refuses_a_factor_that_changes():
    series = {"parameters": {"rho": {"times": [0, 1], "values": [0.1, 0.4]}}}
    scaled = {"interventions": [km.Intervention("more", from_=1, scale={"rho": 4})]}
    for factor, more in (("rho", series), ("rho", scaled), ("t", {})):
        with pytest.raises(km.InputError, match=f"cannot follow the factor {factor}"):
            km.solve(outputs(f"cumulative({factor}*(A -> B))", **more), 5)
    outside = km.solve(outputs("rho*cumulative(A -> B)", **series), 50)
    assert outside.outputs["x"][-1] == pytest.approx(400)
