"""What only households can say, as data and in words."""

from __future__ import annotations

from typing import Any

import numpy as np

from kermack.errors import ComputationError, NotApplicable
from kermack.populations.households import final_size, interventions
from kermack.populations.households.individual import individual_r0
from kermack.populations.households.invasion import Invasion
from kermack.populations.households.master_equation import MasterEquation
from kermack.system.system import Finding

_MOST_LISTED = 12


def findings(system: MasterEquation, t: float) -> list[Finding]:
    found = [_sizes(system), _endemic(system, t)]
    try:
        early = system.next_generation(t, system.disease_free(t))
    except NotApplicable:  # the note on R* gives the reason
        early = None
    if early is not None and early.v_is_m_matrix:
        found.insert(0, _individual(system, t))
        found += [_outbreak(system, t, early), _interventions(system, t, early.radius)]
    return [*found, *_final_size(system)]


def _percent(share: float) -> str:
    digits = next((d for d in range(3, 12) if float(f"{100 * share:.{d}g}") != 100), 3)
    return f"{100 * share:.{digits}g}%"


def _listed(values: dict[int, str]) -> str:
    shown = np.unique(np.linspace(0, len(values) - 1, _MOST_LISTED).round().astype(int))
    pairs = list(values.items())
    return ", ".join(f"{pairs[k][0]}:\xa0{pairs[k][1]}" for k in shown)


def _individual(system: MasterEquation, t: float) -> Finding:
    try:
        value = individual_r0(system, t)
        line = f"R0 = {value:.4g}: cases grow by this factor in each generation of infection."
    except NotApplicable as error:
        value, line = None, f"It is not given: {error.reason}"
    return Finding("individual_r0", "The basic reproduction number of individuals", value, (line,))


def _sizes(system: MasterEquation) -> Finding:
    sizes, by_size = system.sizes, system.by_size(system.shares)
    mean = float(by_size @ sizes)
    lived_in = float(by_size @ sizes**2) / mean
    shares = dict(zip(sizes.tolist(), by_size.tolist(), strict=True))
    line = (
        f"Shares by size: {_listed({n: _percent(share) for n, share in shares.items()})}. The "
        f"mean is {mean:.3g}, and the average person lives in a household of {lived_in:.3g}."
    )
    data = {"shares": shares, "mean": mean, "mean_by_person": lived_in}
    return Finding("household_sizes", "Households", data, (line,) * (len(sizes) > 1))


def _endemic(system: MasterEquation, t: float) -> Finding:
    """For each endemic equilibrium, in ascending order, the share of people infected by size."""
    sizes, data, lines = system.sizes.tolist(), [], []
    try:
        states = sorted(system.equilibria(t).states, key=system.total_infected)
    except ComputationError:  # the note on the equilibria gives the reason
        states = []
    for x in filter(system.total_infected, states):
        table = system.distributions(x)
        prevalence = dict(zip(sizes, table @ np.arange(table.shape[1]) / sizes, strict=True))
        data.append(prevalence)
        overall = dict(enumerate(map(_percent, system.by_size(system.shares) @ table)))
        lines.append(f"Households by the number infected: {_listed(overall)}.")
        if len(sizes) > 1:
            each = _listed({n: _percent(share) for n, share in prevalence.items()})
            lines[-1] += f" The share of people infected, by size: {each}."
    title = f"At the endemic equilibri{'a' if data[1:] else 'um'}"
    return Finding("household_prevalence", title, data, tuple(lines))


def _outbreak(system: MasterEquation, t: float, early: Invasion) -> Finding:
    """One case in a household, of the kind that infection from outside brings."""
    states, sizes = system.states, system.sizes
    first = np.zeros(states.size)
    first[states.infected] = early.right if early.radius else _first_cases(system, t)
    title = "One case in a household, with no more from outside"
    if not (seeded := system.by_size(states.by_block(first))).all():
        return Finding("household_outbreak", title, None)
    caused = np.zeros(states.size)
    caused[states.infected] = final_size.further_cases(system, early)
    means = system.by_size(states.by_block(first * caused)) / seeded
    once = system.has_lasting_immunity
    table = None
    if final_size.can_list_sizes(system):
        start = np.zeros((states.size, sizes.max() + 1))
        start[:, 1] = first
        table = system.by_size(final_size.final_counts(system, early, start)) / seeded[:, None]
    by_size: dict[int, dict[str, Any]] = {
        n: {
            "mean_secondary_cases": means[b],
            "secondary_attack_rate": means[b] / (n - 1) if once and n > 1 else None,
            "final_size": None if table is None else table[b, : n + 1],
        }
        for b, n in enumerate(sizes.tolist())
    }
    mean, contacts = seeded @ means / seeded.sum(), seeded @ (sizes - 1) / seeded.sum()
    overall = mean / contacts if once and contacts else None
    data = {"by_size": by_size, "mean_secondary_cases": mean, "secondary_attack_rate": overall}
    if overall is None:
        each = {n: f"{row['mean_secondary_cases']:.3g}" for n, row in by_size.items() if n > 1}
        line = f"It leads to {mean:.3g} more on average, reinfections included."
    else:
        each = {n: _percent(row["secondary_attack_rate"]) for n, row in by_size.items() if n > 1}
        line = f"It leads to {mean:.3g} more, a secondary attack rate of {_percent(overall)}."
    line += f" By size: {_listed(each)}." if len(each) > 1 else ""
    return Finding("household_outbreak", title, data, (line,) * bool(each))


def _first_cases(system: MasterEquation, t: float) -> np.ndarray:
    """Where nothing spreads outside: the first case is like those that are infected inside."""
    states = system.states
    weights = system.rates(t).inside.sum(axis=1) * system.moves.infects
    response = system.response(weights[:, None], system.disease_free(t))
    return np.maximum(response[states.infected, 0], 0)


def _interventions(system: MasterEquation, t: float, r0: float) -> Finding:
    whole = 1 - 1 / r0 if r0 > 1 else 0.0
    random = system.herd_immunity(t, r0).get("all")
    largest = interventions.largest_first_coverage(system, t)
    inside, floor = interventions.inside_reduction(system, t)
    data = {
        "vaccination": {"random": random, "whole_households": whole, "largest_first": largest},
        "isolation": {"outside": whole, "inside": inside, "r0_without_inside": floor},
    }
    ways = [f"{_percent(whole)} as whole households"]
    if random is not None:
        ways.insert(0, f"{_percent(random)} of people at random")
    if len(system.sizes) > 1:
        ways.append(f"{_percent(largest)} as whole households from the largest down")
    at_home = (
        f"No cut inside is enough: with no spread at home, R* is still {floor:.4g}."
        if inside is None
        else f"So does a cut of {_percent(inside)} in the rate inside."
    )
    lines = [
        f"Make immune {', or '.join(ways)}.",
        f"A cut of {_percent(whole)} in the rate outside does it too. {at_home}",
    ]
    if random is None:
        lines.insert(1, "Vaccination at random would need too many states to compute.")
    return Finding("interventions", "To bring R* to 1", data, tuple(lines) * (r0 > 1))


def _final_size(system: MasterEquation) -> list[Finding]:
    title = "At the end of the epidemic"
    ends = final_size.epidemic_counts(system) if final_size.can_list_sizes(system) else None
    if ends is None:
        reason = (
            "The final size by household is not given: with these rates it cannot be told from "
            "the last state.",
        )
        lines = reason * system.has_lasting_immunity
        return [Finding("household_final_size", title, None, lines)]
    table = system.by_size(ends[0]) / system.by_size(system.households)[:, None]
    data = {
        n: {"attack_rate": float(row @ np.arange(len(row)) / n), "distribution": row[: n + 1]}
        for n, row in zip(system.sizes.tolist(), table, strict=True)
    }
    line = (
        f"{_percent(ends[0][:, 0].sum() / system.households.sum())} of households have had no case."
    )
    if len(data) > 1:
        rates = {n: _percent(float(row["attack_rate"])) for n, row in data.items()}
        line += f" The share of people infected, by size: {_listed(rates)}."
    found = Finding("household_final_size", title, data, (line,))
    return [found, _by_composition(system, *ends)] if system.strata else [found]


def _by_composition(system: MasterEquation, counts: np.ndarray, cases: np.ndarray) -> Finding:
    """The final size in each block. In words, the patches are added up."""
    strata, states, rows = system.rules.strata, system.states, []
    kinds = system.channels.axes.get(strata.kinds or "", ["people"])
    people = system.households[:, None] * states.members
    for b, block in enumerate(states.blocks):
        patch = system.channels.axes[strata.patches][block.patch] if strata.patches else None
        present = np.flatnonzero(block.members).tolist()
        rows.append(
            {
                "members": dict(zip(kinds, block.members, strict=True)),
                "patch": patch,
                "households": system.households[b],
                "attack_rate": {kinds[k]: cases[b, k] / people[b, k] for k in present},
                "distribution": counts[b, : block.size + 1] / system.households[b],
            }
        )
    lines = []
    commonest = dict.fromkeys(states.blocks[b].members for b in np.argsort(-system.households))
    for members in sorted(list(commonest)[:_MOST_LISTED]) if len(kinds) > 1 else ():
        alike = (states.members == members).all(axis=1)
        each = zip(kinds, members, alike @ cases, alike @ people, strict=True)
        parts = [f"{kind} ({n}): {_percent(ill / among)}" for kind, n, ill, among in each if n]
        lines.append(f"{'; '.join(parts)}.")
    title = "The share ever infected, by who lives together"
    return Finding("household_compositions", title, rows, tuple(lines))
