"""The oscillation at a Hopf point, and whether the cycles born there attract."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import scipy.linalg

from kermack.analysis.continuation.events import Event
from kermack.analysis.continuation.subspace import FAILURES, Lost

_MOST_STATES = 1_000  # the work is dense


class _Hopf:
    """In coordinates that are relative changes of the states."""

    def __init__(self, event: Event) -> None:
        assert event.point is not None and event.frequency
        self._system, u, self._frame = event.point.space.frame(event.u)
        if len(self._frame.rows) > _MOST_STATES:
            raise Lost
        self._x, self._units = u[:-1], 1 / event.point.weights[self._frame.rows]
        self._matrix = self._jacobian(np.zeros(len(self._units)))
        values, left, right = scipy.linalg.eig(self._matrix, left=True)
        k = np.abs(values - 1j * event.frequency).argmin()
        self._frequency, self._q = values[k].imag, right[:, k] / np.abs(right[:, k]).max()
        self._p = left[:, k].conj() / (left[:, k].conj() @ self._q)

    def lifted(self, change: np.ndarray) -> np.ndarray:
        return self._frame.lifted(change * self._units)[:-1]

    def _jacobian(self, change: np.ndarray) -> np.ndarray:
        matrix = self._frame.jacobian(self._system, self._x + self.lifted(change)).dense()
        if not np.isfinite(matrix).all():
            raise Lost
        return matrix * self._units / self._units[:, None]

    def mode(self) -> np.ndarray:
        return self.lifted(self._q.real) + 1j * self.lifted(self._q.imag)

    def terms(self, h: float) -> np.ndarray:
        """They add up to a positive multiple of the first Lyapunov coefficient.

        Kuznetsov, Elements of Applied Bifurcation Theory, chapter 5. The second and third
        derivatives are differences of exact Jacobians.
        """
        a, q = self._matrix, self._q
        ahead, behind = (
            np.array([self._jacobian(side * part) for part in (q.real, q.imag)]) for side in (h, -h)
        )
        real, imaginary = (ahead - behind) / (2 * h)
        second, third = real + 1j * imaginary, (ahead + behind - 2 * a).sum(axis=0) / h**2
        shift = np.linalg.lstsq(a, (second @ q.conj()).real, rcond=1e-13)[0]
        overtone = np.linalg.solve(2j * self._frequency * np.eye(len(q)) - a, second @ q)
        return np.array([third @ q, -2 * second @ shift, second.conj() @ overtone]) @ self._p


def hopf_mode(event: Event) -> np.ndarray:
    """The eigenvector, over all states, of the eigenvalue with a positive frequency."""
    return _Hopf(event).mode()


def criticality(event: Event) -> str | None:
    """None where the coefficient cannot be told from 0, or the rates are not smooth."""
    with suppress(*FAILURES):
        hopf = _Hopf(event)
        terms = hopf.terms(3e-4)
        fine, coarse = terms.sum().real, hopf.terms(6e-4).sum().real
        is_clear = abs(fine) > max(10 * abs(fine - coarse), 1e-6 * np.abs(terms).sum())
        if is_clear and event.located:
            return "supercritical" if fine < 0 else "subcritical"
    return None
