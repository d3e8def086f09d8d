"""Whether each strain can invade the endemic states that lack it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from kermack.analysis.equilibria import Equilibria, Equilibrium
from kermack.analysis.generation_time import compartments_of
from kermack.errors import NotApplicable
from kermack.model.flows import owners
from kermack.numerics.matrix import Matrix
from kermack.numerics.next_generation import NextGeneration
from kermack.result import plain
from kermack.system.system import System


@dataclass(frozen=True)
class InvasionNumber:
    """Strains go by their infected compartments. `equilibrium` is a position in the list."""

    invader: tuple[str, ...]
    resident: tuple[str, ...]
    value: float | None  # None if the invader multiplies without new infections
    growth_rate: float
    equilibrium: int
    resident_is_stable: bool | None  # while the absent strains stay absent

    def to_dict(self) -> dict[str, Any]:
        return plain(vars(self))


def invasion_numbers(system: System, points: Equilibria) -> tuple[InvasionNumber, ...]:
    found, t = [], points.at
    for index, point in enumerate(points):
        x = point._x
        present = x[system.infected] > 1e-13 * x[system.infected].sum()
        resident = compartments_of(system, system.infected[present])
        lacking = [name for name in system.model.roles.infected if name not in resident]
        if not (resident and lacking and len(point.eigenvalues)):
            continue
        absent = _holding(system, lacking)
        _require_plain_channels(system)
        matrices = _among(system, t, x, absent)
        if not (matrices.is_finite and (cycles := matrices.cycles())):
            continue
        is_stable = _is_stable_alone(point, matrices)
        by_name: dict[tuple[str, ...], list[np.ndarray]] = {}
        for block, _ in cycles:  # places that do not meet have a block each
            names = compartments_of(system, absent[block])
            by_name.setdefault(tuple(n for n in names if n in lacking), []).append(block)
        for invader, blocks in by_name.items():
            own = _block(matrices, np.sort(np.concatenate(blocks)))
            value = own.radius if own.f_is_nonnegative and own.v_is_m_matrix else None
            found.append(
                InvasionNumber(
                    owners(invader), owners(resident), value, own.growth_rate, index, is_stable
                )
            )
    return tuple(found)


def _holding(system: System, compartments: list[str]) -> np.ndarray:
    """The infected states that are empty if these compartments are."""
    rows = np.isin(system.compartments, compartments).repeat(system.channels.strata)
    people = system.channels.people
    holds = rows if people is None else people.T @ (1.0 * rows) > 0
    return system.infected[holds[system.infected]]


def _among(system: System, t: float, x: np.ndarray, absent: np.ndarray) -> NextGeneration:
    """F and V of the `absent` states.

    Taking over a host of the resident is a new infection. A host of the invader who catches the
    resident as well only changes state.
    """
    channels = system.channels
    changes = sparse.csr_array(channels.changes)
    own, others = changes[absent], changes[np.setdiff1d(np.arange(system.size), absent)]
    draws, ends = ((part < 0).sum(axis=0) > 0 for part in (others, own))
    is_new = draws | (np.isin(channels.flows, list(system.infecting_flows)) & ~ends)
    gains = own.maximum(0) @ sparse.diags_array(1.0 * is_new)

    def slopes(name: str, matrix: Any) -> Matrix:
        rows = system.program.rows((name, absent.tobytes()), lambda: matrix)
        return system.program.at(system.p).derivative(rows, t, x, absent)

    return NextGeneration(slopes("invader's F", gains), slopes("invader's V", gains - own))


def _block(matrices: NextGeneration, block: np.ndarray) -> NextGeneration:
    return NextGeneration(matrices.f.block(block, block), matrices.v.block(block, block))


def _require_plain_channels(system: System) -> None:
    """A closure whose ratios are 0/0 without infection has an F of its own, for R0 alone."""
    if type(system).new_infections is System.new_infections or system.channels.people is None:
        return
    raise NotApplicable(
        "invasion numbers are not given under this closure",
        "Use the annealed closure, or read the stability of each equilibrium.",
    )


def _is_stable_alone(point: Equilibrium, absent: NextGeneration) -> bool | None:
    if point.stability == "stable":
        return True
    if not absent.f.is_small or len(point._x) > 1_000:  # then only leading eigenvalues are known
        return None
    least = 1e-9 * np.abs(point.eigenvalues).max()
    invading = np.linalg.eigvals((absent.f - absent.v).dense())
    return bool(np.sum(point.eigenvalues.real > least) <= np.sum(invading.real > least))
