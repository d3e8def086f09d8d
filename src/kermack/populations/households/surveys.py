"""What a survey after an epidemic finds: how many were infected in households of each size."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kermack.errors import NotApplicable, listing
from kermack.populations.households import final_size
from kermack.populations.households.master_equation import MasterEquation
from kermack.populations.households.start import Start
from kermack.populations.households.states import check_state_count
from kermack.populations.households.strata import Block


class Survey(NamedTuple):
    shares: np.ndarray  # sizes by the number infected
    is_timeless: bool  # else it matters that those infected from outside are so at one time


def survey(system: MasterEquation, t: float, sizes: Sequence[int], escape: Any) -> Survey:
    """With the rates at `t`. Each person escapes infection from outside with the chance `escape`
    (Longini and Koopman 1982). If that is None, the population's own epidemic decides."""
    if not system.has_lasting_immunity:
        system.model.cohort.require()
        raise NotApplicable("a final size does not apply to all of the model's compartments")
    if missing := sorted(set(sizes) - set(system.sizes.tolist())):
        if escape is None or system.strata:
            raise NotApplicable(
                f"the population has no households of {listing(missing)}",
                "Add them under [population], or leave them out with rows.",
            )
        blocks = {Block(size, (size,)): 1 / len(sizes) for size in sizes}
        check_state_count(system.rules, blocks, None)
        start = Start(system.start.totals)
        system = type(system)(system.model, system.values, system.transmission, blocks, start)
    if not final_size.can_list_sizes(system):
        raise NotApplicable(
            "the households have too many states for their final sizes",
            "Use fewer compartments, or leave the largest households out.",
        )
    if escape is not None:
        counts = _after_escape(system, t, escape)
    elif ends := final_size.epidemic_counts(system):
        counts = ends[0]
    else:
        raise NotApplicable(
            "with these rates the epidemic's final size by household cannot be told",
            'Name the chance of escaping infection from outside, as in escape = "q".',
        )
    shares = system.by_size(counts) / system.by_size(system.households)[:, None]
    is_timeless = escape is None or final_size.is_timeless(system, system.rates(t))
    return Survey(np.maximum(shares[system.sizes.searchsorted(sizes)], 0.0), is_timeless)


def _after_escape(system: MasterEquation, t: float, escape: Any) -> np.ndarray:
    """In each stratum, `escape` is that of the most susceptible. Others keep their ratio."""
    rates, moves, strata = system.rates(t), system.moves, system.rules.strata.size
    free = system.without_cases()
    outbreak = system.next_generation(t, free)
    if np.any(rates.spontaneous * moves.infects):
        raise NotApplicable(
            "the model infects people without contact, and so for ever",
            "Leave that term out: escape stands for all infection from outside.",
        )
    if not outbreak.v_is_m_matrix:
        raise NotApplicable("an outbreak in a household never ends", "Let all cases recover.")
    forces = (rates.outside if rates.outside.any() else rates.inside).sum(axis=1) * moves.infects
    most = np.bincount(moves.source, forces, len(system.compartments) * strata).reshape(-1, strata)
    hazards = -np.log(np.maximum(escape, 1e-300)) / np.maximum(most.max(axis=0), 1e-290)
    if not forces.any():
        raise NotApplicable("nobody can be infected", "Give a rate of infection above 0.")
    outside = final_size.Escape(system, outbreak)
    outside.outside = (forces * hazards[moves.source % strata])[:, None]
    start = np.zeros((system.size, system.states.sizes.max() + 1))
    start[:, 0] = free
    return final_size.final_counts(system, outbreak, outside.struck(start, 1.0))
