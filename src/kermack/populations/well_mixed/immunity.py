"""The share to immunise. Immunity thins the flows that draw on a pool; infected births go on."""

from __future__ import annotations

import math
from collections.abc import Collection

import numpy as np
import sympy

from kermack.model.codegen import Compiled
from kermack.model.flows import owners
from kermack.model.immunity import LEFT, thinned_rates
from kermack.numerics.matrix import Matrix
from kermack.numerics.next_generation import NextGeneration
from kermack.numerics.tolerances import ROUNDING
from kermack.system.system import System


def herd_immunity(system: System, t: float, r0: float) -> dict[str, float | None]:
    model, x = system.model, system.disease_free(t)
    thinned = thinned_rates(model)
    rates = [thinned.get(index, sympy.S.Zero) for index in range(len(model.flows))]
    parameters = [*map(sympy.Symbol, model.parameters), LEFT]
    slopes = Compiled(rates, model.states, parameters, derivatives=True)
    whole, gains = system.next_generation(t, x), system.channels.gains(model.roles.new_infections)
    usual = system.derivatives_per_case(system.program.fluxes, t, x).dense()

    def share(flows: Collection[int]) -> float | None:
        def excess(immune: float) -> float:
            changed, chosen = np.zeros((len(rates), system.size)), list(flows)
            changed[slopes.rows, slopes.columns] = slopes(t, x, [*system.p.tolist(), 1 - immune])
            lost = gains[:, chosen] @ (usual - changed[:, system.infected])[chosen]
            return NextGeneration(whole.f - Matrix(lost), whole.v).radius - 1

        if r0 <= 1 + ROUNDING:
            return 0.0
        if not thinned or math.isclose(excess(1 - 1 / r0), 0, abs_tol=1e-13):
            return 1 - 1 / r0
        from scipy.optimize import brentq

        nearly_all = 1 - 1e-12
        return float(brentq(excess, 0, nearly_all, xtol=1e-14)) if excess(nearly_all) < 0 else None

    shares = {"all": share(thinned)}
    hosts = {
        group: flows
        for group in model.roles.populations
        if (flows := [index for index in thinned if model.flows[index].target in group])
    }
    for group, flows in hosts.items() if len(hosts) > 1 else ():
        names = [name for name in group if name in model.roles.susceptible] or group
        shares[" + ".join(owners(names))] = share(flows)
    return shares
