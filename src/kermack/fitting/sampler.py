"""Chains that tune themselves, and then run until they agree and hold enough draws.

While they warm up, they learn the posterior's centre and covariance from each other (Haario,
Saksman and Tamminen 2001), each kind of step its size, and which kind goes furthest for its cost.
Draws are kept only from after the last such change.
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kermack.analysis.mapping import Mapper
from kermack.engine import machine
from kermack.engine.program import address
from kermack.fitting import chain_code as code
from kermack.fitting import diagnostics
from kermack.fitting.likelihood import Likelihood
from kermack.fitting.maximum import Summit, Surface
from kermack.fitting.unknowns import Space
from kermack.simulation.parallel import distribute
from kermack.simulation.progress import progress_bar

GOOD_RHAT, GOOD_ESS = 1.01, 400
_CHAINS, _WARM_UPS, _MOST_KEPT, _AT_ONCE = 4, 4, 5_000, 20_000
_ACCEPTED = {code.WALK: 0.28, code.PATH: 0.8}
_RTOL = 1e-8


@dataclass
class Tuning:
    centre: np.ndarray
    root: np.ndarray  # of the covariance: a lower triangle
    sizes: np.ndarray  # by kind of step, as are the next two
    shares: np.ndarray
    costs: np.ndarray = field(default_factory=lambda: np.ones(3))


class Block(NamedTuple):
    """Of one chain. The tallies are by kind of step: how many, acceptance, squared jumps."""

    x: np.ndarray  # thinned
    last: tuple[float, np.ndarray]
    tallies: np.ndarray


class Chains(NamedTuple):
    """`draws` is chains by draws by unknowns."""

    draws: np.ndarray
    is_interrupted: bool
    evaluations: int


def _block(shared: tuple[Likelihood, Space], task: tuple, stop: np.ndarray) -> Block:
    (likelihood, space), (_, seed, tuning, (height, x), length, thin) = shared, task
    rng, count = np.random.default_rng(seed), len(x)
    if likelihood.is_noisy:
        likelihood = copy.copy(likelihood)
        likelihood.seed = int(rng.integers(2**62))
    density = likelihood.density(space, _RTOL)
    density.target[code.STOP] = address(stop)
    shape = np.r_[tuning.centre, tuning.root.ravel()]
    state = np.r_[
        density(x) if math.isnan(height) else height,
        np.linalg.solve(tuning.root, x - tuning.centre),
    ]
    kept, tallies, work = [], np.zeros((3, 3)), np.zeros(3 * count + 1)
    for first in range(0, length, at_once := thin * max(_AT_ONCE // thin, 1)):
        plan = rng.standard_normal((steps := min(at_once, length - first), count + 4))
        plan[:, 0] = kinds = rng.choice(3, steps, p=tuning.shares)
        spreads = [
            rng.choice([0.3, 1, 1, 1.5], steps),
            (rng.chisquare(code.FREEDOM, steps) / code.FREEDOM) ** -0.5,
            rng.uniform(0.6, 1.2, steps),
        ]
        plan[:, 1] = tuning.sizes[kinds] * np.choose(kinds, spreads)
        plan[:, 2] = np.minimum(rng.uniform(0.8, 2.4, steps) / tuning.sizes[code.PATH], 100)
        plan[:, 3], out, before = (
            -rng.standard_exponential(steps),
            np.empty((steps, count + 2)),
            state[1:].copy(),
        )
        arrays = map(address, (plan, state, work, out))
        made = machine.compiled(code.chain)(address(density.target), address(shape), steps, *arrays)
        density.check()
        z, kinds = out[:made, 1:-1], kinds[:made]
        jumps = np.minimum(np.diff(z, axis=0, prepend=before[None]) ** 2, 16).sum(axis=1)
        tallies += [np.bincount(kinds, weights, 3) for weights in (None, out[:made, -1], jumps)]
        kept.append(tuning.centre + z[thin - 1 :: thin] @ tuning.root.T)
        if made < steps:
            break
    density.target[code.STOP] = address(density.stop)
    return Block(np.concatenate(kept), (state[0], tuning.centre + tuning.root @ state[1:]), tallies)


def sample(
    likelihood: Likelihood,
    space: Space,
    summits: list[Summit],
    rng: np.random.Generator,
    mapper: Mapper,
    wanted: int | None = None,
    patience: float = 1.0,
) -> Chains:
    """Until each unknown has `wanted` effective draws, or `patience` times the usual work."""
    count, budget = len(space.unknowns), patience * likelihood.affordable
    budget *= max((wanted or 0) / 1_000, 1.0) if patience == 1 else 1.0
    wanted = wanted or (
        4_000 if budget >= 1e6 and count < 10 else 1_000 if budget > 1e5 else GOOD_ESS
    )
    tuning = _first_tuning(likelihood, space, summits[0].x)
    lasts = _starts(likelihood, space, summits, tuning, rng)
    length, thin, spent, kept = (
        int(min(40 + 20 * count, budget / 400 + 20)),
        1,
        0.0,
        np.empty((_CHAINS, 0, count)),
    )
    warm_ups, is_whole, reached = _WARM_UPS, True, 0
    with progress_bar(wanted, "Effective draws", mapper.progress) as advance:
        while is_whole:
            tasks = [
                (k, rng.integers(2**63), tuning, last, length, thin) for k, last in enumerate(lasts)
            ]
            done: dict[int, Block] = {}
            is_quick = likelihood.compiled is not None
            is_whole = distribute(
                _block,
                (likelihood, space),
                tasks,
                lambda task, block, done=done: done.__setitem__(task[0], block),  # type: ignore[misc]
                workers=1
                if length * 200 < likelihood.affordable / 50 and not mapper.executor
                else mapper.workers,
                executor=mapper.executor,
                threads=is_quick,
            )
            if len(done) < _CHAINS:
                break
            blocks = [done[k] for k in range(_CHAINS)]
            lasts, tallies = (
                [block.last for block in blocks],
                np.sum([block.tallies for block in blocks], axis=0),
            )
            spent += tallies[0] @ tuning.costs
            new = np.array([block.x[: min(len(each.x) for each in blocks)] for block in blocks])
            kept = np.concatenate([kept, new], axis=1)
            each = kept.transpose(2, 0, 1)
            left = (budget - spent) / (_CHAINS * tuning.shares @ tuning.costs)
            if not is_whole:
                break
            if warm_ups <= 0 and spent < budget / 3 and max(map(diagnostics.rhat, each)) > 1.05:
                warm_ups = 1
            if warm_ups > 0:
                tuning = _retuned(tuning, kept[:, kept.shape[1] // 4 :], tallies)
                warm_ups, kept = warm_ups - 1, kept[:, :0]
                length = max(int(min(1.8 * length, left / 3)), 20)
                thin = 1 + length // _MOST_KEPT
                continue
            ess = min(min(diagnostics.bulk_ess(c), 2 * diagnostics.tail_ess(c)) for c in each)
            advance(int(min(ess, wanted)) - reached)
            reached = int(min(ess, wanted))
            is_good = ess >= wanted and (wanted < GOOD_ESS or is_converged(kept))
            if is_good or left < 10 * thin:
                break
            more = np.clip(1.15 * wanted / max(ess, 1.0) - 1, 0.3, 3)
            length = int(min(more * kept.shape[1] * thin, left))
            while kept.shape[1] + length // thin > max(_MOST_KEPT, wanted):
                kept, thin = kept[:, 1::2], 2 * thin
            length = max(length // thin, 1) * thin
    if kept.shape[1] < 8:
        raise KeyboardInterrupt
    return Chains(space.values(kept), not is_whole, int(spent))


def is_converged(draws: np.ndarray) -> bool:
    return all(
        diagnostics.rhat(chains) < GOOD_RHAT
        and min(diagnostics.bulk_ess(chains), diagnostics.tail_ess(chains)) >= GOOD_ESS
        for chains in draws.transpose(2, 0, 1)
    )


def _first_tuning(likelihood: Likelihood, space: Space, x: np.ndarray) -> Tuning:
    """From the curvature at the highest point."""
    count, root = len(x), Surface(likelihood, space, x).root
    if not likelihood.is_noisy:
        density = likelihood.density(space)
        rows = [
            density.with_gradient(x - step)[1] - density.with_gradient(x + step)[1]
            for step in 0.1 * root.T
        ]
        curvature = np.array(rows) @ root / 0.2
        sizes, axes = np.linalg.eigh((curvature + curvature.T) / 2)
        root = _triangle(root @ axes / np.sqrt(np.maximum(np.abs(sizes), 0.2)))
    has_paths = likelihood.compiled is not None and count > 5
    shares = np.array([0.4, 0.4, 0.2] if has_paths else [0.6, 0.4, 0.0])
    tuning = Tuning(x, root, np.array([2.38 / count**0.5, 1.0, count**-0.25]), shares)
    tuning.costs[code.PATH] = _path_cost(tuning)
    return tuning


def _triangle(root: np.ndarray) -> np.ndarray:
    """A lower triangle that is a root of the same covariance."""
    return np.linalg.qr(root.T).R.T.copy()


def _path_cost(tuning: Tuning) -> float:
    return (1.5 + min(1.6 / tuning.sizes[code.PATH], 100)) * (1 + len(tuning.centre) / 2)


def _starts(
    likelihood: Likelihood,
    space: Space,
    summits: list[Summit],
    tuning: Tuning,
    rng: np.random.Generator,
) -> list[tuple[float, np.ndarray]]:
    """Spread widely, and over all summits that matter, so that R-hat can see any disagreement."""
    apart: list[np.ndarray] = []
    for summit in summits:
        distances = [np.linalg.norm(np.linalg.solve(tuning.root, summit.x - x)) for x in apart]
        apart += [summit.x] * bool(
            summit.value > summits[0].value - 6 and min(distances, default=9) > 3
        )
    density, found = likelihood.density(space), []
    for k in range(_CHAINS):
        x, step = apart[k % len(apart)], 1.5 * tuning.root @ rng.standard_normal(len(tuning.centre))
        while np.abs(step).max() > 1e-9 and not density(x + step) > summits[0].value - 12 - 3 * len(
            x
        ):
            step /= 2
        found.append((math.nan, x + step))
    return found


def _retuned(tuning: Tuning, draws: np.ndarray, tallies: np.ndarray) -> Tuning:
    count = draws.shape[2]
    z = np.linalg.solve(tuning.root, (draws - tuning.centre).reshape(-1, count).T).T
    # Few effective draws say little about a covariance, so the old one keeps its share.
    ess = np.median(
        [diagnostics.bulk_ess(chains) for chains in z.T.reshape(count, *draws.shape[:2])]
    )
    trust = max(ess / (ess + 2 * count), 0.2)
    covariance = trust * np.atleast_2d(np.cov(z.T)) + (1 - trust) * np.eye(count)
    root = tuning.root @ np.linalg.cholesky(covariance)
    made, accepted, jumps = tallies
    sizes = tuning.sizes.copy()
    for kind, aim in _ACCEPTED.items():
        if made[kind] > 10:
            sizes[kind] *= np.exp(2.0 * (accepted[kind] / made[kind] - aim))
    gains = jumps / np.maximum(made, 1) / tuning.costs
    work = np.where(tuning.shares > 0, 0.15 + gains / max(gains.max(), 1e-300), 0.0)
    new = Tuning(tuning.centre + trust * tuning.root @ z.mean(axis=0), root, sizes, tuning.shares)
    new.costs[code.PATH] = _path_cost(new)
    new.shares = work / new.costs / (work / new.costs).sum()
    return new
