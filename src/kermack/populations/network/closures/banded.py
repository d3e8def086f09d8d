"""A quick solution for closures whose Jacobian is a narrow band, but for its low-rank part."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from scipy import sparse

from kermack.system.system import Course, System

BAND = 2
_MOST_STATES = 50_000
_LOOKS = 100  # further times at which to look for a peak


def as_band(matrix: Any, spare_rows: int = 0) -> np.ndarray:
    """In LAPACK's layout."""
    entries = sparse.coo_array(matrix)
    band = np.zeros((2 * BAND + 1 + spare_rows, matrix.shape[0]), order="F")
    band[BAND + spare_rows + entries.row - entries.col, entries.col] = entries.data
    return band


def banded_course(system: System, times: np.ndarray, watched: np.ndarray) -> Course | None:
    """One call of LSODA. Switches, peaks and fading infection are left to the general route."""
    from scipy.integrate import ODEintWarning, odeint

    start, end = system.initial, float(times[-1])
    cases = system.total_infected(start)
    if system.model.depends_on_time or system.size > _MOST_STATES or not (cases and end):
        return None
    looks = np.r_[np.linspace(0, end, _LOOKS), np.geomspace(1e-5 * end, end, _LOOKS)[:-1]]
    after = np.minimum(np.searchsorted(times, looks), len(times) - 1)
    apart = np.minimum(np.abs(times[after] - looks), np.abs(times[after - 1] - looks)) > 1e-9 * end
    grid = np.unique(np.r_[0.0, times, looks[apart]])

    def band(t: float, x: np.ndarray) -> np.ndarray:
        return as_band(system.jacobian(t, x).direct)

    options = {"ml": BAND, "mu": BAND, "rtol": 1e-9, "atol": 1e-12 * cases, "mxstep": 5_000}
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", ODEintWarning)
        states, log = odeint(
            system.rhs, start, grid, Dfun=band, tfirst=True, full_output=True, **options
        )
    if "success" not in log["message"]:
        return None
    totals = np.array([system.totals(x) for x in states]).T
    sums = watched @ totals
    highest = np.maximum(sums[:, 0], sums[:, -1])
    falls_last = (
        watched @ system.totals_change(end, states[-1]) * (end - grid[-2]) < -1e-7 * highest
    )
    rose = sums[:, -1] > sums[:, 0]
    peaks = np.any(sums.max(axis=1) > (1 + 1e-7) * highest) or np.any(rose & falls_last)
    if peaks or not sums.min() > 1e-4 * cases:
        return None
    rows = np.searchsorted(grid, times)
    return Course(states[rows], totals[:, rows], {}, highest, rose * end)
