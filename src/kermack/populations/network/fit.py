"""The closures, and which of them fit a model and a graph."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from kermack.errors import SourceLocation, unknown
from kermack.model.flows import graph as flow_graph
from kermack.model.flows import owner, reachable
from kermack.model.model import Model
from kermack.populations.network.rules import NetworkRules, network_rules

if TYPE_CHECKING:
    from kermack.formats.graph import Graph
    from kermack.populations.network.groups import NodeGroups

CLOSURES = ("annealed", "pairwise", "individual", "edge-based", "effective-degree", "super-compact")
_MOST_PAIRED = 300  # contacts times the pairs of groups that edges join


def closure_name(given: Any, place: SourceLocation | None = None) -> str:
    name = "-".join(str(given).casefold().replace("_", " ").split())
    if name not in CLOSURES:
        raise unknown("closure", str(given), CLOSURES, place)
    return name


def misfit(
    closure: str, model: Model, graph: Graph | None, groups: NodeGroups | None = None
) -> str | None:
    """Why the closure cannot be used, or None if it can."""
    rules = network_rules(model)
    if closure == "individual":
        if graph is None:
            return "the individual closure needs the graph itself, not only its degrees"
        return None
    if graph is not None and (graph.weighted or graph.directed):
        feature = "weights" if graph.weighted else "direction"
        return f"the {closure} closure knows only degrees, so it would ignore the edges' {feature}"
    if groups and closure in ("effective-degree", "super-compact"):
        return f"the {closure} closure takes all nodes of one degree as alike, so it has no groups"
    if groups and closure != "annealed" and len(groups.linked) * rules.contact.sum() > _MOST_PAIRED:
        return (
            f"the {closure} closure would follow {len(groups.linked) * rules.contact.sum():,} "
            f"contacts between groups, above its limit of {_MOST_PAIRED}"
        )
    if closure in ("effective-degree", "super-compact") and not _is_sis(rules):
        return f"the {closure} closure is only for SIS: one infection, and recovery straight back"
    if closure == "edge-based":
        if name := reinfected(rules):
            name = owner(name)
            return f"the edge-based closure allows no reinfection, but people can return to {name}"
        for rule, target in enumerate(rules.target):
            if target in rules.source[rules.contact]:
                return (
                    "the edge-based closure needs the susceptible to be so from the start, but "
                    f"the flow {rules.arrow(rule)} adds to them"
                )
    return None


def fitting(model: Model, graph: Graph | None, groups: NodeGroups | None = None) -> list[str]:
    return [closure for closure in CLOSURES if misfit(closure, model, graph, groups) is None]


def reinfected(rules: NetworkRules) -> str | None:
    """A compartment in which a contact can change someone whom a contact has changed before."""
    names = rules.compartments
    moves = flow_graph(
        (names[s], names[t]) for s, t in zip(rules.source, rules.target, strict=True)
    )
    after = reachable([names[t] for t in rules.target[rules.contact]], moves)
    return next((names[s] for s in rules.source[rules.contact] if names[s] in after), None)


def _is_sis(rules: NetworkRules) -> bool:
    forms = set(zip(rules.source, rules.target, rules.partner, strict=True))
    return len(rules.compartments) == 2 and any(
        forms == {(s, i, i), (i, s, -1)} for s, i in ((0, 1), (1, 0))
    )
