"""A model's loop of events, in the engine's language, with a run in each lane and no branch.

The source depends on the model's structure and on no value, so one compilation serves all
parameters and initial states. It holds only numbered slots, never a user's names.
"""

from __future__ import annotations

import functools
import math
import struct
from collections.abc import Iterable

import numpy as np
import sympy

from kermack.kernels import assembler as op
from kermack.kernels import direct_runs as runs
from kermack.kernels.direct_plan import Channel, Plan

_SOURCES = {
    op.MULTIPLY: "{a}*{b}",
    op.DIVIDE: "0.0 if {a} == 0.0 else {a}/{b}",
    op.ADD: "{a} + {b}",
    op.SUBTRACT: f"0.0 if abs({{a}} - {{b}}) < {op.ROUNDING}*abs({{a}}) else {{a}} - {{b}}",
    op.TIMES: "0.0 if {a} == 0.0 or {b} == 0.0 else {a}*{b}",
    op.POWER: "power({a}, {b})",
    op.CHOOSE: "{b} if {a} != 0.0 else {c}",
    op.LESS: "1.0 if {a} < {b} else 0.0",
    op.AT_MOST: "1.0 if {a} <= {b} else 0.0",
    op.EQUAL: "1.0 if {a} == {b} else 0.0",
    op.EXP: "exp({a})",
    op.LOG: "log({a})",
    op.SIN: "sin({a})",
    op.COS: "cos({a})",
    op.TANH: "tanh({a})",
    op.FLOOR: "floor({a})",
}
_NEVER_NEGATIVE = (op.MULTIPLY, op.DIVIDE, op.ADD, op.TIMES, op.POWER)  # if no operand is
LIBRARY_CALLS = (op.POWER, op.EXP, op.LOG, op.SIN, op.COS, op.TANH)  # they go lane by lane


def _bits(value: float) -> int:
    return int(struct.unpack("q", struct.pack("d", value))[0])


# 52 bits of xoshiro256++ (Blackman and Vigna 2021), as a number in [1, 2).
RANDOM = [
    "word = s0 + s3",
    "word = (word << 23 | word >> 41) + s0",
    f"drawn = from_words(word >> 12 | {_bits(1.0)})",
    *["shifted = s1 << 17", "s2 ^= s0", "s3 ^= s1", "s1 ^= s2", "s0 ^= s3", "s2 ^= shifted"],
    "s3 = s3 << 45 | s3 >> 19",
]
# From `drawn`, minus the logarithm of a uniform number, which is neither 0 nor 1. That is 2^k*m
# with m within a factor of sqrt(2) of 1, and log(m) = 2*atanh(s), whose series is cut at 3e-17.
EXPONENTIAL = [
    f"word = words(drawn - {1 - 2.0**-53!r}) + {_bits(1.0) - _bits(math.sqrt(0.5))}",
    f"k = from_words(word >> 52 | {_bits(2.0**52)}) - {2.0**52 + 1023!r}",
    f"m = from_words((word & {2**52 - 1}) + {_bits(math.sqrt(0.5))})",
    "s = (1.0 - m)/(1.0 + m)",
    "z = s*s",
    "zz = z*z",
    *[f"pair{n} = fused(z, {2 / (4 * n + 3)!r}, {2 / (4 * n + 1)!r})" for n in range(5)],
    "series = fused(fused(fused(fused(pair4, zz, pair3), zz, pair2), zz, pair1), zz, pair0)",
    f"wait = fused(k, {-math.log(2)!r}, s*series)",
]


@functools.lru_cache(maxsize=64)
def source_of(plan: Plan, is_sound: bool) -> str:
    """`is_sound` says that all constants are finite, and none is negative."""
    writer = _Writer(plan, is_sound)
    return "\n".join([*writer.events(), *writer.is_under_curve()])


class _Writer:
    """Slot s of stratum p is the variable `x{p}_{s}`."""

    def __init__(self, plan: Plan, is_sound: bool) -> None:
        self.plan, self.layout, self.is_sound = plan, plan.layout, is_sound
        self.strata, self.last = range(plan.strata), len(plan.channels) - 1
        self.is_safe = dict.fromkeys(range(len(plan.layout.counts)), True)
        self.is_safe |= dict.fromkeys(plan.assembler.constants, is_sound)

    def events(self) -> list[str]:
        """Make each lane's next event, and draw another, until some of those `live` are due."""
        layout, steps, channels = self.layout, self.plan.steps, range(self.last + 1)
        rows = {"t": runs.NEXT, "point": runs.POINT, "left": runs.LEFT, "peak": runs.PEAK}
        rows |= {"peak_time": runs.PEAK_TIME, "duration": runs.DURATION}
        rows |= {f"sum{j}": _row(j, runs.SUM) for j in channels}
        rows |= {f"tally{j}": _row(j, runs.TALLY) for j in channels}
        people = [f"x{p}_{slot}" for slot in range(layout.compartments) for p in self.strata]
        rows |= {name: _row(len(channels), k) for k, name in enumerate(people)}

        # Totals are added up on entry, and then follow the events as the people do.
        members, table = (
            layout.members.toarray(),
            np.reshape(people, (-1, len(self.strata))),
        )
        counts = {f"x{p}_{s}": (s, p) for s in range(len(members)) for p in self.strata}
        totals = {
            name: table[members[slot] > 0, p]
            for name, (slot, p) in counts.items()
            if slot >= layout.compartments
        }
        totals["infected"] = table[layout.infected[: layout.compartments] > 0].ravel()
        changes = {name: steps[:, slot, p] for name, (slot, p) in counts.items()}
        changes["infected"] = steps.sum(axis=2) @ layout.infected

        load = [f"stride = int({runs.ROOM}/LANES)"]
        load += [f"s{k} = words({_at(k)})" for k in range(4)]
        load += [f"{name} = {_at(row)}" for name, row in rows.items()]
        load += [f"{name} = {' + '.join(parts) or 'lanes(0.0)'}" for name, parts in totals.items()]
        make = ["now = t", "duration = now if infected > 0.0 else duration"]
        make += [f"from{j} = 1.0 if point >= {_below(j)} else 0.0" for j in channels]
        make += [f"is{j} = from{j}" + f" - from{j + 1}" * (j < self.last) for j in channels]
        make += [f"tally{j} += is{j}" for j in channels]
        make += [f"{name} += {_change(column)}" for name, column in changes.items() if column.any()]
        make += [f"left = fused(-is{j}, {_at(_row(j, runs.COST))}, left)" for j in channels]
        make += ["peak_time = now if infected > peak else peak_time", "peak = max(peak, infected)"]
        draw = [f"total = abs(sum{self.last})", *RANDOM, *EXPONENTIAL, "t = now + wait/total"]
        draw += [*RANDOM, "point = (drawn - 1.0)*total"]
        is_fine = f"t < {_at(runs.LIMIT)} and infected > {_at(runs.FLOOR)} and left > 0.0"
        rates, doubts = self._rates()
        check = [f"due = which({is_fine} and total < inf) ^ -1"]
        save = [f"{_at(k)} = from_words(s{k})" for k in range(4)]
        rows |= {"now": runs.NOW, "infected": runs.INFECTED}
        if doubts:
            check += [f"doubt = {' or '.join(doubts)}", "due |= which(doubt)"]
            rows["doubt"] = runs.DOUBT
        save += [f"{_at(row)} = {name}" for name, row in rows.items()]
        loop = [*make, *rates, *draw, *check, "if due & live:", "    break"]
        body = [*load, *self._constants("lanes"), "while 1:", *_indented(loop), *save]
        head = "def events(work: Lanes, c: Floats, live: int) -> int:"
        return [head, *_indented([*body, "return due & live"])]

    def is_under_curve(self) -> list[str]:
        body = self._constants("") if self.plan.timed else []
        for j in self.plan.timed:
            kind, p = self.plan.channels[j][:2]
            lines = {f"x{p}_{len(self.layout.counts) + len(self.layout.sums)} = t": None}
            curve = self._value(len(self.layout.kinds) + kind, p, lines)
            body += [f"if channel == {j}:", *_indented([*lines, f"return height < {curve}"])]
        head = "def is_under_curve(c: Floats, channel: int, t: float, height: float) -> int:"
        return [head, *_indented([*body, "return 1"])]

    def _constants(self, cast: str) -> list[str]:
        names = [f"x{p}_{slot}" for slot in self.plan.assembler.constants for p in self.strata]
        return [f"{name} = {cast}(c[{k}])" for k, name in enumerate(names)]

    def _value(self, program: int, p: int, lines: dict[str, None], *, is_rate: bool = False) -> str:
        """Add the lines of a program in stratum p, and give the variable that has its result."""
        first, last, result = self.plan.assembler.programs[program]
        for operation, *slots in self.plan.assembler.instructions[first:last]:
            name, a, b, c = (f"x{p}_{slot}" for slot in slots)
            is_safe = all(self.is_safe.get(slot) for slot in slots[1:3])
            self.is_safe[slots[0]] = operation in _NEVER_NEGATIVE and is_safe
            operation = op.TIMES if operation == op.MULTIPLY and not self.is_sound else operation
            value = _SOURCES[operation].format(a=a, b=b, c=c)
            is_fixed = slots[2] < len(self.layout.counts) and not self.plan.steps[:, slots[2]].any()
            if is_rate and slots[0] == result and operation == op.DIVIDE and is_fixed:
                # The division leaves the loop. Nothing compares a rate, so its last bit is free.
                lines[f"{name}_rate = 0.0 if {a} == 0.0 else {a}*(1.0/{b})"] = None
                return f"{name}_rate"
            lines[f"{name} = {value}"] = None
        return f"x{p}_{result}"

    def _rates(self) -> tuple[list[str], list[str]]:
        """Lines for the running sums of the rates, and when the next event has to be examined."""
        plan, layout, programs = self.plan, self.layout, self.plan.assembler.programs
        lines: dict[str, None] = {}
        for k, symbol in enumerate(layout.sums):
            program, slot = 2 * len(layout.kinds) + k, len(layout.counts) + k
            terms: list[list[str]] = [[] for _ in self.strata]
            for p, q, link in plan.links[symbol].tolist():
                terms[p].append(f"c[{plan.first_link + link}]*{self._value(program, q, lines)}")
            for p in self.strata:
                lines[f"x{p}_{slot} = {' + '.join(terms[p]) or 'lanes(0.0)'}"] = None
            self.is_safe[slot] = self.is_safe.get(programs[program][2], False)
        doubts = []
        for j, channel in enumerate(plan.channels):
            kind, p, q, link = channel
            rate, among = self._value(kind, p, lines, is_rate=True), layout.kinds[kind].among
            if among >= 0:
                whole, part = len(layout.counts) + among, programs[2 * len(layout.kinds) + among][2]
                rate = f"(0.0 if x{p}_{whole} == 0.0 else {rate}*x{q}_{part}/x{p}_{whole})"
            lines[f"rate{j} = {rate}" + f"*c[{plan.first_link + link}]" * (link >= 0)] = None
            rate, is_this = f"rate{j}", f"point < sum{j} and point >= {_below(j)}"
            doubts += [f"({is_this} and {lack})" for lack in self._lacks(channel)]
            if j in plan.timed:
                doubts.append(f"({is_this} + {rate}*{_at(_row(j, runs.LOWER))})")
                rate += f"*{_at(_row(j, runs.UPPER))}"
            if not self.is_safe[programs[kind][2]]:  # so that the sums show who is at fault
                rate = f"(-inf if {rate} < 0.0 else {rate})"
            lines[f"sum{j} = {f'sum{j - 1} + ' * (j > 0)}{rate}"] = None
        return list(lines), doubts

    def _lacks(self, channel: Channel) -> Iterable[str]:
        """When a channel has too few to take, unless its rate is 0 by then."""
        kind = self.layout.kinds[channel.kind]
        factors = sympy.Mul.make_args(kind.rate)
        if kind.among >= 0:
            factors = (list(self.layout.sums.values())[kind.among].expression,)
        for slot, state in enumerate(self.layout.model.states):
            if kind.steps[slot] < -(state in factors):
                yield f"x{channel.target}_{slot} < {-kind.steps[slot]}"


def _row(channel: int, part: int) -> int:
    return runs.FIRST_CHANNEL + channel * runs.CHANNEL_ROWS + part


def _at(row: int) -> str:
    return f"work[{row}*stride]"


def _below(channel: int) -> str:
    return f"sum{channel - 1}" if channel else "0.0"


def _change(steps: np.ndarray) -> str:
    return " + ".join(f"{step!r}*is{j}" for j, step in enumerate(steps.tolist()) if step)


def _indented(lines: Iterable[str]) -> list[str]:
    return [f"    {line}" for line in lines]
