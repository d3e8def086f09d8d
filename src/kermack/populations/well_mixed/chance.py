"""What chance adds to the analysis of a well-mixed model."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from kermack.errors import NotApplicable
from kermack.system.branching import Branching
from kermack.system.system import Finding

if TYPE_CHECKING:
    from kermack.populations.well_mixed.system import WellMixedSystem


def branching(system: WellMixedSystem, t: float) -> Branching:
    if system.model.depends_on_time:
        raise NotApplicable(
            "the outbreak probability is not computed for rates that change in time",
            "Use simulate.",
        )
    x = system.without_cases()
    slopes = system.slopes_per_case(t, x)
    steps = system.kinetics.stoichiometry[system.infected].T
    flows, parents = np.nonzero((slopes != 0) & steps.any(axis=1)[:, None])
    offspring = steps[flows] + np.eye(len(system.infected))[parents]
    rates = slopes[flows, parents]
    if not (np.all(rates >= 0) and np.all(offspring >= 0) and np.all(offspring % 1 == 0)):
        raise NotApplicable(
            "the early spread of this model is not a branching process",
            "Each flow out of an infected compartment has to be proportional to it.",
        )
    return Branching(parents, rates, sparse.csr_array(offspring), system.initial[system.infected])


def findings(system: WellMixedSystem, t: float) -> list[Finding]:
    return []
