"""The arrays of the compiled explicit method, for one problem or several side by side."""

from __future__ import annotations

import numpy as np

from kermack.engine import evaluator, machine
from kermack.engine import runge_kutta as rk
from kermack.engine.program import Evaluator, Job, Program, Rows, address
from kermack.engine.tableau import TABLEAU
from kermack.numerics.matrix import DENSE_UP_TO
from kermack.numerics.tolerances import TRAJECTORY

LANES = 16
_FOLLOWED = 20_000  # states; among more, some always die out, and would set the pace
_MARGIN = 8  # at this many times the tolerance, the explicit method errs as LSODA does


class Stepper:
    """It steps the sums `rows`, of which the first are the right-hand side."""

    def __init__(
        self, program: Program, rows: Rows, rtol: float, directions: np.ndarray | None = None
    ) -> None:
        channels, count = program.channels, 0 if directions is None else len(directions)
        self._at, self._rows, self._n = Evaluator(program), rows, channels.size
        self._job = Job(self._at, rows, "all" if count else None, count)
        if count:
            self._job.tangents[:, channels.slots] = directions
        self._is_small = channels.size <= DENSE_UP_TO
        self.size = size = rows.size * (count + 1)
        self._width = width = -(-size // 4) * 4
        self._y, self._marks = program.zeros(width), np.zeros(rows.size)
        self._marks[channels.infected], self._marks[self._n :] = 1.0, 2.0
        self._scratch = program.zeros(rk.SCRATCH_ROWS * width)
        self._ints, self._reals = np.zeros(rk.INTS, dtype=np.int64), np.zeros(rk.REALS)
        self._ints[: rk.SCRATCH + 1] = [
            *(
                machine.address_of(evaluator.field, program.lanes),
                self._job.address,
                address(TABLEAU),
            ),
            *(address(self._marks), self._n, rows.size, size, width, address(self._scratch)),
        ]
        self._ints[rk.PATIENCE] = self._patience = max(300, 400_000 // (program.work + size + 50))
        fine = 1e-15 if self._is_small else 1e-3 * rtol
        # Households and pairs are not patches: their rarest states are lost in rounding.
        follows = rtol <= TRAJECTORY and channels.people is None and channels.size <= _FOLLOWED
        self._own = 10 * rtol if follows else rk.UNFOLLOWED
        still = (_MARGIN * rtol) ** 0.2 / (1 + 2 * self._is_small)
        self._reals[rk.RTOL : rk.STILL + 1] = _MARGIN * rtol, fine, self._own, 0.0, still
        self._allowed = self._scratch[rk.ALLOWED * width :][:size]
        self._arguments = address(self._ints), address(self._reals), address(self._y)
        self._advance = machine.compiled(rk.advance, program.lanes)

    def _begin(self, y: np.ndarray, p: np.ndarray) -> None:
        self._y[: len(y)], self._y[len(y) :] = y, 0.0
        self._at.load(p)
        self._reals[rk.STEP] = self._reals[rk.FLOOR] = self._reals[rk.LOWEST] = 0.0
        self._reals[rk.OWN] = self._own
        self._ints[rk.CALM] = self._allowed[:] = 0

    def for_machine(self, times: np.ndarray) -> list[int]:
        """For machine code that steps it through these times, and never asks if it is stiff.

        Gives the addresses of its whole numbers, reals, state and fields, the number of fields,
        and the address of their changes in each direction.
        """
        self._times, self._states = times, np.zeros((len(times), self._width))
        self._ints[rk.TIMES : rk.OUTPUT + 1] = address(times), len(times), 0, address(self._states)
        self._ints[rk.PATIENCE] = 2**40
        return [*self._arguments, self._at.address, len(self._at.w), address(self._job.tangents)]

    @property
    def lowest(self) -> tuple[float, float, int]:
        """The most negative value that a state took since the start, its time and its index."""
        value, time = self._reals[rk.LOWEST : rk.DEFECT].tolist()
        return value, time, int(self._ints[rk.LOWEST_STATE])


class SideBySide(Stepper):
    """LANES problems that share their steps, each of them within its own tolerance.

    It takes channels that never switch and do not read the clock.
    """

    def __init__(self, program: Program, rtol: float, times: np.ndarray) -> None:
        super().__init__(program, program.change, rtol)
        program.change.unroll(program.lanes)
        self._times, self._states = times, program.zeros(len(times), self._width)
        self._ints[rk.TIMES : rk.OUTPUT + 1] = address(times), len(times), 0, address(self._states)
        self._ints[rk.MOST_STEPS], self._reals[rk.END] = 20_000, times[-1]

    def solve(self, x: np.ndarray, p: np.ndarray) -> np.ndarray | None:
        """Times by states by lanes, until the next call. None if they have to go one by one."""
        self._begin(x, p)
        self._reals[rk.NOW] = self._ints[rk.NEXT_TIME] = 0
        status = self._advance(*self._arguments)
        is_done = status == rk.ARRIVED and self._ints[rk.NEXT_TIME] == len(self._times)
        return self._states[:, : self._n] if is_done else None
