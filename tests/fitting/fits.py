"""Small fits that several test files share. Each is made once."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas

import kermack as km
from kermack.fitting.result import Estimate

SIR = "S -> I : beta*S*I/N\nI -> R : gamma*I"
ILL = [3, 9, 21, 58, 104, 139, 127, 98, 61, 44]
WARD = pandas.DataFrame({"date": pandas.date_range("2025-03-02", periods=10), "ill": ILL})


def ward(**parameters):
    model = km.Model(SIR, {"beta": 1, "gamma": 0.3} | parameters)
    return km.Scenario(model, initial={"S": 399, "I": 1}, title="Ward <b>$1$")


def fitted(scenario, estimate, table=WARD, **options):
    data = {"file": table, "model": "I", "noise": "poisson"}
    return km.fit(scenario, [data], estimate, workers=1, **options)


@cache
def plain():
    return fitted(ward(), {"beta": (0.1, 5), "gamma": (0.01, 5)}, forecast=5)


@cache
def scaled():
    """A posterior in which beta is a factor, of about 3, on a series."""
    scenario = ward(beta={"times": [0, 6], "values": [0.5, 0.4]}, gamma=0.45)
    return fitted(scenario, {"beta": (0.1, 10)}, posterior=True, ess=50)


def with_chains(evaluation, ranges):
    """A fit without the cost of one: its draws are spread evenly over these ranges."""
    return replace(
        evaluation,
        method="maximum likelihood",
        estimates={name: Estimate(low, point=low) for name, (low, _) in ranges.items()},
        chains={name: np.linspace(*ends, 20).reshape(4, 5) for name, ends in ranges.items()},
    )


def same(one, other):
    """With the same types all the way down."""
    if hasattr(one, "to_dict"):
        return type(one) is type(other) and same(vars(one), vars(other))
    if isinstance(one, dict):
        return list(one) == list(other) and all(same(one[key], other[key]) for key in one)
    if isinstance(one, list | tuple):
        return type(one) is type(other) and len(one) == len(other) and all(map(same, one, other))
    if isinstance(one, np.ndarray):
        return one.dtype == other.dtype and np.array_equal(one, other, equal_nan=True)
    return one == other
