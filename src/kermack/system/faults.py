"""How a run ended, and why it failed in the user's terms."""

from __future__ import annotations

from kermack.errors import InputError, NotApplicable
from kermack.model.model import Model

# From NEGATIVE_RATE on, `Batch.culprit` holds the event or the flow at fault, or -1 for no flow.
UNFINISHED, FINISHED, ENDLESS, OVERFLOW = 0, 1, 2, 3
NEGATIVE_RATE, BELOW_ZERO, UNBOUNDED_RATE, BAD_ASSIGNMENT = 4, 5, 6, 7

MOST_PEOPLE = 2**53  # the last count that a float holds exactly
GIVE_AN_END = "Give an end time with --until, or ask persistence how long infection lasts."


def fault(model: Model, status: int, culprit: int, t: float, budget: int) -> InputError:
    when = f"at t = {t:.6g}"
    if status == ENDLESS:
        return NotApplicable(
            f"infection has not died out after {budget:,} events, {when}: the run would not end "
            "in any useful time",
            GIVE_AN_END,
        )
    if status == OVERFLOW:
        return NotApplicable(
            f"a compartment grows past {MOST_PEOPLE:.0e}, the most that can be counted",
            "Simulate up to an earlier time, or limit its growth.",
        )
    if status == BAD_ASSIGNMENT:
        return InputError(
            f"{when} the event '{model.events[culprit].name}' gives a compartment a value that is "
            "negative or not finite",
            "Keep its assignment in range, for example with max(0, ...).",
        )
    return flow_fault(model, culprit, status, when)


def flow_fault(model: Model, index: int, status: int, when: str) -> InputError:
    if index < 0:
        wrong = {BELOW_ZERO: "would take a count below zero", NEGATIVE_RATE: "has a negative rate"}
        return InputError(
            f"{when} migration, or another move of the population's own, "
            + wrong.get(status, "has a rate that is undefined or too large to simulate"),
            "Check the population's rates, and that no compartment grows without bound.",
        )
    written = getattr(model, "undriven", model).flows  # without what series add
    flow = (written if index < len(written) else model.flows)[index].written
    if status == BELOW_ZERO:
        source = flow.source or "its source"
        return InputError(
            f"{when} the flow {flow.arrow} would take a compartment below zero",
            f"Its rate, {flow.rate}, has to be 0 when there is nobody left to take. Multiply it "
            f"by {source}, or by a condition such as ({source} > 0).",
            flow.place,
        )
    if status == NEGATIVE_RATE:
        return InputError(
            f"{when} the rate of {flow.arrow}, {flow.rate}, is negative",
            "Write it as two flows, one each way, or keep it in range with max(0, ...).",
            flow.place,
        )
    return InputError(
        f"{when} the rate of {flow.arrow}, {flow.rate}, is undefined or too large to simulate",
        "Look for a division by a compartment that has emptied, or for a root or logarithm of a "
        "negative number.",
        flow.place,
    )
