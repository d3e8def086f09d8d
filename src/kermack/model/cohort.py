"""The people over whom a final size is counted."""

from __future__ import annotations

from collections.abc import Sequence, Set
from dataclasses import dataclass

from sympy import Expr

from kermack.errors import NotApplicable, listing
from kermack.model.flows import Flow, graph, owner, owners, reachable
from kermack.model.functions import nodes
from kermack.model.parameters import names_in
from kermack.model.roles import Roles
from kermack.model.terms import needed_groups


@dataclass(frozen=True)
class Cohort:
    """The populations in which nobody is born and nobody is infected twice."""

    compartments: tuple[str, ...]
    cases: tuple[str, ...]  # where someone who is infected at the start can be
    infections: dict[int, float]  # flows, with the people that each occurrence infects
    left_out: tuple[str, ...]  # the reason for each other population with infection

    def require(self) -> None:
        if not self.compartments:
            raise NotApplicable(
                f"a final size does not apply, because {' and '.join(self.left_out[:2])}",
                "Give the susceptible an equation of their own, or solve up to a given time."
                if all(reason.endswith("no compartment") for reason in self.left_out)
                else "See the equilibria, or solve up to a given time.",
            )


def find_cohort(flows: Sequence[Flow], roles: Roles, idle: Set[int] = frozenset()) -> Cohort:
    """The `idle` flows never happen."""
    live = [move for index, move in enumerate(roles.moves) if index not in idle]
    moves = graph(live)
    members: list[str] = []
    counted: dict[int, float] = {}
    left_out: list[str] = []
    for group in roles.populations:
        own = {i: flows[i] for i in roles.infections if flows[i].target in group}
        own = {i: flow for i, flow in own.items() if i not in idle} or own
        if not own:
            continue
        after = reachable([flow.target for flow in own.values() if flow.target], moves)
        again = [flow.source for flow in own.values() if flow.source in after]
        born = [target for source, target in live if not source and target in group]
        if any(not flow.source for flow in own.values()) and not set(born) & set(roles.susceptible):
            left_out.append(
                f"the infections into {listing(owners(group))} come from no compartment"
            )
        elif born:
            first = min(born, key=lambda name: name not in roles.susceptible)
            left_out.append(f"people are born into {first}")
        elif again:
            left_out.append(f"people can return to {owner(again[0] or '')} and be infected again")
        else:
            members += group
            counted |= {i: -dict(flow.changes)[flow.source or ""] for i, flow in own.items()}
    entries = {flows[index].target for index in counted}
    cases = [name for name in members if name in roles.infected or name in entries]
    return Cohort(tuple(members), tuple(cases), counted, tuple(left_out))


def find_species(
    flows: Sequence[Flow], states: frozenset[Expr], roles: Roles
) -> list[tuple[str, ...]]:
    """One species' groups share a total or a rate of recovery, or all infect each other."""
    groups = [g for g in roles.populations if any(flows[i].target in g for i in roles.infections)]
    home = {name: group[0] for group in groups for name in group}
    infects = {
        (home[name], home[flows[index].target or ""])
        for index in roles.infections
        for group in needed_groups(flows[index].rate, states)
        for name in group & set(roles.infected) & home.keys()
    }
    pairs = [(a, b) for a, b in infects if {(b, a), (a, a), (b, b)} <= infects]
    for total in nodes(*[flow.rate for flow in flows]) if len(groups) > 1 else ():
        if total.is_Add and set(total.args) <= states:
            members = [
                home[name] for name in names_in(total) & set(roles.susceptible) & home.keys()
            ]
            pairs += [(a, b) for a in members for b in members]
    progress = [
        (home[flow.source], names_in(flow.rate))
        for flow in (flows if len(groups) > 1 else ())
        if flow.source in roles.infected and flow.source in home and flow.target
    ]
    pairs += [(a, b) for a, own in progress for b, other in progress if own & other - home.keys()]
    kin = [reachable([group[0]], graph(pairs)) for group in groups]
    return list(dict.fromkeys(tuple(name for name in home if home[name] in own) for own in kin))
