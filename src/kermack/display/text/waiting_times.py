from __future__ import annotations

from kermack.analysis.waiting_times import WaitingTimes


def lines(result: WaitingTimes, growth_rate: float | None) -> list[str]:
    found = [
        f"{wait.flow} after {wait.law}: {'exact' if wait.exact else 'approximated'}, in "
        f"{wait.stages} stage{'s' * (wait.stages > 1)}."
        for wait in result.waits
    ]
    if all(wait.exact for wait in result.waits):
        return found
    errors = [
        f"the {what} too {'high' if error > 0 else 'low'} by about {abs(error):.2g}"
        for what, error in (
            ("growth rate", result.growth_rate_error),
            ("outbreak probability", result.outbreak_probability_error),
        )
        if error
    ]
    if errors:
        found.append(f"That makes {', and '.join(errors)}.")
    elif result.growth_rate_error is None:
        found.append("The answers could not be compared with those of more stages; see the notes.")
    if (growth_rate or 0) < 0 and any(
        w.law.casefold().startswith("lognormal") for w in result.waits
    ):
        found.append(
            "A lognormal tail is longer than any stages give, so the last cases fade slower."
        )
    return found
