"""Small chains written out by hand, as an independent reference."""

from operator import add

import numpy as np
from scipy import sparse, stats
from scipy.integrate import solve_ivp

import kermack as km

SIR = "S -> I : beta*S*I/N\nI -> R : gamma*I"
SIS = "S -> I : beta*S*I/N\nI -> S : gamma*I"


def scenario(text, beta=2.0, gamma=1.0, **initial):
    return km.Scenario(km.Model(text, {"beta": beta, "gamma": gamma}), initial=initial)


def generator(start, moves, t=0.3):
    """`moves(state, t)` yields steps and rates. Gives the states, and the generator at any time."""
    index, states = {start: 0}, [start]
    for state in states:
        for step, rate in moves(state, t):
            if rate > 0 and (new := tuple(np.add(state, step).tolist())) not in index:
                index[new] = len(states)
                states.append(new)

    def at(t):
        entries = [
            (row, column, sign * rate)
            for row, state in enumerate(states)
            for step, rate in moves(state, t)
            if rate > 0
            for column, sign in ((index[tuple(map(add, state, step))], 1), (row, -1))
        ]
        rows, columns, rates = zip(*entries, strict=True) if entries else ([], [], [])
        return sparse.csr_array((rates, (rows, columns)), (len(states),) * 2)

    return np.array(states), at


def master_equation(start, moves, until, timed=False):
    states, at = generator(start, moves)
    steady = at(0.3).T
    found = solve_ivp(
        lambda t, p: (at(t).T if timed else steady) @ p,
        (0, until),
        np.eye(len(states))[0],
        rtol=1e-6,
        atol=1e-9,
    )
    return states, found.y[:, -1]


def assert_drawn_from(samples, states, chances):
    """Pearson's test, with the rare states pooled."""
    index = {tuple(state): k for k, state in enumerate(states.tolist())}
    seen = np.bincount([index[tuple(row)] for row in samples.tolist()], minlength=len(states))
    expected = chances / chances.sum() * len(samples)
    common = expected >= 8
    assert common.sum() >= 4
    seen = np.r_[seen[common], seen[~common].sum()]
    expected = np.r_[expected[common], max(expected[~common].sum(), 1.0)]
    assert stats.chi2.sf(((seen - expected) ** 2 / expected).sum(), len(seen) - 1) > 1e-3
