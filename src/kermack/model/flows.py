"""The parts that a model is made of."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace

import sympy
from sympy import Expr

from kermack.errors import SourceLocation
from kermack.model.waits import Wait

_STAGE = re.compile(r" \(stage \d+\)")


def stage_name(compartment: str, stage: int) -> str:
    """No user can write the name of a later one."""
    return f"{compartment} (stage {stage + 1})" if stage else compartment


def owner(text: str) -> str:
    """With the user's compartment in the place of each hidden stage."""
    return _STAGE.sub("", text)


def owners(names: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(map(owner, names)))


@dataclass(frozen=True)
class Flow:
    """Something that happens at a total `rate` and changes compartments by `changes`.

    The first loss is the source and the first gain the target; others are side effects, such as
    a count of cumulative cases. `rate` has all definitions written out.

    The rate of a flow with a `wait` only shows its structure; a `StagedModel` has the true flows,
    each with the user's own as its `origin`.
    """

    changes: tuple[tuple[str, float], ...]
    rate: Expr
    place: SourceLocation = field(default=SourceLocation(), compare=False)
    wait: Wait | None = None
    origin: Flow | None = field(default=None, compare=False)
    burst: tuple[str, ...] = ()  # gains that are no target

    @classmethod
    def between(
        cls, source: str | None, target: str | None, rate: Expr, place: SourceLocation
    ) -> Flow:
        ends = ((source, -1.0), (target, 1.0))
        return cls(tuple((name, step) for name, step in ends if name), rate, place)

    @property
    def source(self) -> str | None:
        return next((name for name, step in self.changes if step < 0), None)

    @property
    def target(self) -> str | None:
        gains = (name for name, step in self.changes if step > 0 and name not in self.burst)
        return next(gains, None)

    @property
    def gains(self) -> list[str]:
        return [name for name, step in self.changes if step > 0]

    @property
    def written(self) -> Flow:
        """As messages show it."""
        return self.origin or self

    @property
    def counted(self) -> dict[str, float]:
        """What it changes in the user's compartments."""
        return dict(net_changes((owner(name), step) for name, step in self.changes))

    @property
    def arrow(self) -> str:
        if self.origin:
            return self.origin.arrow

        def side(sign: int) -> str:
            steps = [(name, sign * step) for name, step in self.changes if sign * step > 0]
            return " + ".join(name if step == 1 else f"{step:g} {name}" for name, step in steps)

        return f"{side(-1)} -> {side(1)}".strip()

    def __str__(self) -> str:
        flow = self.written
        return f"{flow.arrow} {flow.wait}" if flow.wait else f"{flow.arrow} : {flow.rate}"


@dataclass(frozen=True)
class Event:
    """When `trigger` turns true, compartments or parameters jump to new values after `delay`."""

    name: str
    trigger: Expr
    assignments: tuple[tuple[str, Expr], ...]
    delay: Expr = sympy.S.Zero
    priority: Expr = sympy.S.Zero
    fires_at_start: bool = False
    persistent: bool = True
    values_from_trigger_time: bool = True
    has_priority: bool = False

    def rewritten(self, change: Callable[[Expr], Expr]) -> Event:
        """With `change` applied to each of its expressions."""
        return replace(
            self,
            trigger=change(self.trigger),
            delay=change(self.delay),
            priority=change(self.priority),
            assignments=tuple((name, change(value)) for name, value in self.assignments),
        )


def net_changes(members: Iterable[tuple[str, float]]) -> tuple[tuple[str, float], ...]:
    """`S + I -> 2 I` changes S by -1 and I by +1."""
    net: dict[str, float] = {}
    for name, step in members:
        net[name] = net.get(name, 0.0) + step
    return tuple((name, step) for name, step in net.items() if step)


def reachable(start: Iterable[str], edges: Mapping[str, set[str]]) -> set[str]:
    found = set(start)
    frontier = list(found)
    while frontier:
        new = edges.get(frontier.pop(), set()) - found
        found |= new
        frontier.extend(new)
    return found


def with_bursts(flows: Sequence[Flow], states: Set[Expr]) -> list[Flow]:
    """What bursts out, as in `I -> 100 V`, is not the one who left; two may be.

    Where others set the rate, it is a contact that gives several cases, unless those who burst came
    from a contact themselves and nothing else joins them to what comes out.
    """

    def many(flow: Flow) -> tuple[str, ...]:
        taken = -sum(step for _, step in flow.changes if step < 0)
        return tuple(name for name, step in flow.changes if step > 2 * taken > 0)

    def lost(flow: Flow) -> set[Expr]:
        return {sympy.Symbol(name) for name, step in flow.changes if step < 0}

    def needs_others(flow: Flow) -> bool:
        return bool(flow.rate.free_symbols & states - lost(flow))

    if not any(map(many, flows)):
        return list(flows)
    moves = [flow for flow in flows if flow.source and not many(flow)]
    reached = [
        flow.target for flow in moves if flow.target and (needs_others(flow) or len(lost(flow)) > 1)
    ]
    cases = reachable(reached, graph((flow.source, flow.target) for flow in moves))
    populations = joined(map(str, states), [flow for flow in moves if len(lost(flow)) == 1])

    def is_burst(flow: Flow) -> bool:
        is_apart = not any(flow.source in own and {*own} & {*many(flow)} for own in populations)
        return (flow.source in cases and is_apart) or not needs_others(flow)

    return [replace(flow, burst=many(flow)) if is_burst(flow) else flow for flow in flows]


def with_hosts_first(flows: Sequence[Flow]) -> list[Flow]:
    """In `V + T -> I` it is T who becomes I, if V is what the infected shed."""

    def reordered(flow: Flow) -> Flow:
        lost = [name for name, step in flow.changes if step < 0]
        if len(lost) < 2 or not flow.target:
            return flow
        later = reachable([flow.target], graph((f.source, f.target) for f in flows)) - {*lost}
        shed = {
            name
            for other in flows
            if (names := {symbol.name for symbol in other.rate.free_symbols}) & later
            for name in (other.burst if other.source or names & {*lost} else other.gains)
        }
        if flow.source not in shed or shed.issuperset(lost):
            return flow
        return replace(flow, changes=tuple(sorted(flow.changes, key=lambda c: c[0] in shed)))

    return [*map(reordered, flows)]


def graph(pairs: Iterable[tuple[str | None, str | None]]) -> dict[str, set[str]]:
    edges: dict[str, set[str]] = {}
    for start, end in pairs:
        if start and end:
            edges.setdefault(start, set()).add(end)
    return edges


def joined(compartments: Iterable[str], flows: Iterable[Flow]) -> list[tuple[str, ...]]:
    """The compartments, grouped where flows carry people from one to another."""
    compartments = list(compartments)
    pairs = [(flow.source, flow.target) for flow in flows]
    edges = graph(pairs + [(end, start) for start, end in pairs])
    groups: list[tuple[str, ...]] = []
    placed: set[str] = set()
    for name in compartments:
        if name not in placed:
            members = reachable([name], edges)
            placed |= members
            groups.append(tuple(other for other in compartments if other in members))
    return groups
