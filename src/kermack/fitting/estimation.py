"""The steps of a fit. Each adds to what is known, so that Ctrl-C keeps all that is done."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from kermack.analysis.mapping import Mapper
from kermack.errors import listing
from kermack.fitting import derived, diagnostics, profiles
from kermack.fitting.likelihood import Deterministic, Likelihood
from kermack.fitting.maximum import SAME_HEIGHT, Summit, Surface, climb, polished, summits
from kermack.fitting.result import Estimate
from kermack.fitting.sampler import GOOD_ESS, GOOD_RHAT, Chains, is_converged, sample
from kermack.fitting.unknowns import Space

_DERIVED = ("r0", "growth_rate")
_FALL = profiles.LIMIT**2 / 2


class Estimation:
    counts_starts = True  # whether `found` has a summit from each of several

    def __init__(self, likelihood: Likelihood, mapper: Mapper, seed: int) -> None:
        self.likelihood, self.problem, self.mapper = likelihood, likelihood.problem, mapper
        self.rng = np.random.default_rng(seed)
        self.space = Space(self.problem.unknowns)
        self.found: list[Summit] = []
        self.estimates: dict[str, Estimate] = {}
        self.derived: dict[str, Estimate] = {}
        self.chains: dict[str, np.ndarray] = {}
        self.draws: np.ndarray | None = None  # chains by draws by unknowns
        self.unidentifiable: list[str] = []
        self.log_likelihood: float | None = None
        self.log_likelihood_se: float | None = None
        self.is_converged = self.is_interrupted = False
        self.notes: list[str] = []

    @property
    def best(self) -> np.ndarray:
        return self.space.values(self.found[0].x)

    @property
    def model(self) -> Likelihood:
        """The one that predicts the data."""
        return self.likelihood

    @property
    def remarks(self) -> list[str]:
        return self.notes

    def maximise(self) -> None:
        summits(self.likelihood, self.space, self.mapper, self.rng, self.found)
        self._settle(self.found[0].x)
        likelihood = self.likelihood
        likelihood.explain(self.best)
        if isinstance(likelihood, Deterministic) and likelihood.compiled:
            # The general solver has the last word.
            value = likelihood.or_impossible(self.best)
            if not abs(value - self.found[0].value) < 10 * SAME_HEIGHT + 1e-7 * abs(value):
                self.likelihood, self.found = likelihood.without_machine_code(), []
                self.maximise()

    def _settle(self, x: np.ndarray) -> None:
        density = self.likelihood.density(self.space)
        best = Summit(density(x), x)
        for _ in range(4 if len(x) else 0):
            self._surface = Surface(self.likelihood, self.space, best.x)
            found = polished(density, self._surface.root, best.x)
            gain, best = found.value - best.value, found if found.value >= best.value else best
            if not gain > SAME_HEIGHT:
                break
        else:
            best = best._replace(is_settled=not len(x))
        self.found.insert(0, best)
        self.is_converged, self.log_likelihood = best.is_settled, best.value
        self.note_points()

    def note_points(self) -> None:
        """The estimates without their intervals."""
        x, space, self.log_likelihood = self.found[0].x, self.space, self.found[0].value
        is_at_end = np.minimum(x - space.low, space.high - x) < 1e-6 * np.minimum(
            space.high - space.low, 1
        )
        for each, value, at_bound in zip(
            self.problem.unknowns, self.best.tolist(), is_at_end.tolist(), strict=True
        ):
            self.estimates[each.name] = Estimate(
                value, point=value, at_bound=at_bound, range=(each.low, each.high)
            )
        for name in _DERIVED:
            quantity = derived.Derived(self.problem, name)
            if math.isfinite(value := quantity(self.best)):
                self.derived[name] = Estimate(quantity.shown(value), point=quantity.shown(value))

    def profile(self) -> None:
        quantities = [derived.Derived(self.problem, name) for name in self.derived]
        every: list[Any] = [*range(len(self.problem.names)), *quantities]
        tasks = [(what, sign) for what in every for sign in (-1, 1)]
        done: dict[int, profiles.Side] = {}
        try:
            for _ in range(5):
                near = [each for each in self.found if each.value > self.found[0].value - _FALL]
                setting = profiles.Setting(self.likelihood, self.space, self._surface.root, near)
                self.mapper(profiles.side, setting, tasks, "Profiles", done := {})
                if not (higher := [side.higher for side in done.values() if side.higher]):
                    break
                start = max(higher, key=lambda summit: summit.value).x
                self._settle(climb(self.likelihood.density(self.space), start).x)
            else:
                self.is_converged = False
        finally:
            self._note_profiles(every, done)

    def _note_profiles(self, every: list[Any], done: dict[int, profiles.Side]) -> None:
        lost = []
        for k, what in enumerate(every):
            name = self.problem.names[what] if isinstance(what, int) else what.quantity
            table = self.estimates if isinstance(what, int) else self.derived

            def shown(value: float, what: Any = what) -> float:
                if not isinstance(what, int):
                    return float(what.shown(value))
                return float(self.space.values(np.full(len(self.best), value))[what])

            sides = [done.get(2 * k + j, profiles.Side(math.nan, [])) for j in (0, 1)]
            ends = [None if s.end is None or math.isnan(s.end) else shown(s.end) for s in sides]
            lost += [name] * any(s.end is not None and math.isnan(s.end) for s in sides)
            points = [(shown(value), height) for side in sides for value, height in side.points]
            curve = tuple(sorted([*points, (table[name].point or 0.0, self.found[0].value)]))
            table[name] = replace(table[name], low=ends[0], high=ends[1], profile=curve)
        if lost:
            self.is_converged = False
            self.notes.append(f"The interval of {listing(lost)} was not found to its end.")
        self._lost = lost

    def judge(self, *, is_posterior: bool) -> None:
        """What the data cannot tell apart, and what sits on a bound."""
        idle, together = self._surface.flat()
        names, estimates = self.problem.names, self.estimates
        # On a bound at which it drops out of the model, a number is not thereby unknown.
        idle = [k for k in idle if not estimates[names[k]].at_bound]
        self.unidentifiable = [names[k] for k in sorted([*idle, *together])]
        rest = "Only the priors and ranges" if is_posterior else "Only the ranges"
        if together:
            self.notes.append(
                f"The data cannot tell {listing(names[k] for k in together)} apart: they can move "
                f"together without changing the fit. {rest} limit them. Fix one from other "
                "knowledge."
            )
        if idle:
            self.notes.append(
                f"{listing(names[k] for k in idle)} has no effect here. {rest} limit it."
            )
        if is_posterior:
            return
        for name in self.unidentifiable:
            estimates[name] = replace(estimates[name], value=None)
        self.notes += self._limits()
        others = [
            s
            for s in self.found
            if self.found[0].value - _FALL < s.value < self.found[0].value - 50 * SAME_HEIGHT
        ]
        if others:
            self.notes.append(
                f"Another start ended only {self.found[0].value - others[0].value:.2g} log units "
                "lower. The intervals reach over both."
            )
        reached = sum(each.value > self.found[0].value - 10 * SAME_HEIGHT for each in self.found)
        if self.counts_starts and reached < 3:
            self.notes.append("Only one start reached this maximum, so a higher one may exist.")

    def _limits(self) -> Iterator[str]:
        for name, each in [*self.estimates.items(), *self.derived.items()]:
            if name in self.unidentifiable or name in getattr(self, "_lost", (name,)):
                continue
            if each.at_bound and name in [u.name for u in self.problem.unknowns if u.is_noise]:
                yield f"{name} is at the end of its range: the data has no scatter to spare."
            elif each.at_bound and (each.low, each.high) != (None, None):
                yield f"{name} sits on a bound, at {each.value:.4g}. The best value may lie beyond."
            elif open_ends := [
                w for w, end in (("lower", each.low), ("upper", each.high)) if end is None
            ]:
                yield f"Within the ranges, {name} has no {' or '.join(open_ends)} limit."

    def sample(self, wanted: int | None) -> None:
        """The posterior."""
        space, found = Space(self.problem.unknowns, is_open=True), list[Summit]()
        firsts = [space.point(self.space.values(each.x)) for each in self.found[:3]]
        summits(self.likelihood, space, self.mapper, self.rng, found, firsts)
        chains = self._chains(space, found, wanted)
        self._keep(chains.draws)
        self.is_converged = is_converged(chains.draws)
        for each in self.problem.unknowns:
            known: Any = {"range": (each.low, each.high), "prior": each.prior.words}
            self.estimates[each.name] = replace(_summary(self.chains[each.name]), **known)
        names, self.derived = list(self.derived), {}
        if not self.is_converged:
            worst = max(self.estimates.values(), key=lambda each: each.rhat or 0)
            fewest = min(each.ess or 0 for each in self.estimates.values())
            self.notes.append(
                f"The chains have not converged: R-hat is up to {worst.rhat:.3f} and the effective "
                f"sample size as low as {fewest:.0f}, where "
                f"{GOOD_RHAT} and {GOOD_ESS} are wanted. Do not rely on these numbers; narrow the "
                "priors, fit fewer unknowns, or ask for more with --ess."
            )
        if improper := [
            u.name
            for u in self.problem.unknowns
            if u.prior.words == "uniform" and u.high - u.low == math.inf
        ]:
            self.notes.append(
                f"{listing(improper)} has a flat prior without an end: there may be no posterior."
            )
        if chains.is_interrupted:
            raise KeyboardInterrupt
        step = -(
            -chains.draws.shape[1] // (1_000 if self.problem.scenario._system.size < 60 else 100)
        )
        thinned = chains.draws[:, ::step] if names else chains.draws[:, :0]
        parts = np.array_split(thinned.reshape(-1, thinned.shape[2]), 20)
        table = np.concatenate(self.mapper(derived.both, self.problem, parts, "R0"))
        for name, values in zip(_DERIVED, table.T.reshape(2, len(thinned), -1), strict=True):
            if name in names and np.isfinite(values).all():
                self.derived[name] = _summary(values)

    def _chains(self, space: Space, found: list[Summit], wanted: int | None) -> Chains:
        return sample(self.likelihood, space, found, self.rng, self.mapper, wanted)

    def scatter(self) -> None:
        """Draws from the likelihood, evenly over the coordinates of the search."""
        space = Space(self.problem.unknowns, is_open=True, is_flat=True)
        density = self.likelihood.density(space)
        starts = [space.point(self.space.values(each.x)) for each in self.found[:1]]
        starts += [
            space.point(self.space.values(s.x))
            for s in self.found
            if self.found[0].value - 4 < s.value < self.found[0].value - 50 * SAME_HEIGHT
        ][:3]
        found = sorted((climb(density, x) for x in starts), key=lambda summit: -summit.value)
        is_quick = self.likelihood.affordable > 1e5
        chains = sample(
            self.likelihood, space, found, self.rng, self.mapper, 1_000 if is_quick else 150, 0.1
        )
        self._keep(chains.draws)
        if min(map(diagnostics.bulk_ess, chains.draws.transpose(2, 0, 1))) < 50:
            self.notes.append("Bands and forecasts rest on few effective draws. Use --posterior.")
        if chains.is_interrupted:
            raise KeyboardInterrupt

    def _keep(self, draws: np.ndarray) -> None:
        self.draws = draws
        self.chains = dict(zip(self.problem.names, draws.transpose(2, 0, 1), strict=True))


def _summary(chains: np.ndarray) -> Estimate:
    low, median, high = np.quantile(chains, [0.025, 0.5, 0.975]).tolist()
    is_fixed = high - low <= 1e-12 * abs(median)
    return Estimate(
        median,
        low,
        high,
        point=median,
        mean=float(chains.mean()),
        sd=float(chains.std(ddof=1)),
        ess=None if is_fixed else diagnostics.bulk_ess(chains),
        rhat=None if is_fixed else diagnostics.rhat(chains),
    )
