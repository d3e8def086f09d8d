"""The boarding school of 1978, beside SciPy's optimiser and emcee over `odeint`."""

from __future__ import annotations

import compileall
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas
from harness import DATA, Row, interleaved
from scipy import optimize, stats
from scipy.integrate import odeint
from scipy.special import gammaln

import kermack as km
from kermack.analysis.mapping import Mapper
from kermack.fitting import diagnostics, maximum, sampler
from kermack.fitting.likelihood import Deterministic
from kermack.fitting.problem import Problem
from kermack.fitting.unknowns import Space

SCHOOL = DATA.parent / "cases/school.toml"
START = np.array([1.5, 0.5, 5.0])  # from the file's own values, SciPy ends in a corner
RANGES = np.log([[0.01, 20], [0.01, 5], [0.1, 1000]])


def sir(y: np.ndarray, _: float, beta: float, gamma: float) -> tuple[float, float]:
    new = beta * y[0] * y[1] / 763
    return -new, new - gamma * y[1]


def log_likelihood(logs: np.ndarray, days: np.ndarray, seen: np.ndarray) -> float:
    beta, gamma, k = np.exp(logs)
    mean = odeint(sir, [762, 1], days, (beta, gamma), rtol=1e-8, atol=1e-8)[1:, 1].clip(1e-12)
    ways = gammaln(seen + k) - gammaln(k) - gammaln(seen + 1)
    return (ways + k * np.log(k / (k + mean)) + seen * np.log(mean / (k + mean))).sum()


def one_start(likelihood: Deterministic, *data: np.ndarray) -> Row:
    space = Space(likelihood.problem.unknowns)
    ours = partial(maximum.climbed, (likelihood, space), space.point(START))

    def theirs() -> float:
        downhill = lambda x: -log_likelihood(x, *data)  # noqa: E731
        return -optimize.minimize(downhill, np.log(START), method="L-BFGS-B", bounds=RANGES).fun

    apart = ours().value - theirs()
    assert abs(apart) < 1e-3
    own, peer = interleaved(ours, theirs, rounds=15, clock=time.process_time)
    what = "Fit: one start to the maximum, against L-BFGS-B over `odeint`"
    return Row(what, peer / own, "x", f"{1e3 * own:.2f} ms against {1e3 * peer:.0f} ms", 20)


def effective_draws(likelihood: Deterministic, *data: np.ndarray) -> Row:
    """Both start at the maximum, and both are charged for their warm-up."""
    import emcee

    space, rng = Space(likelihood.problem.unknowns, is_open=True), np.random.default_rng(1)
    top, rates = maximum.climb(likelihood.density(space), space.point(START)), ([], [])

    def posterior(logs: np.ndarray) -> float:
        is_inside = (RANGES[:, 0] < logs).all() and (logs < RANGES[:, 1]).all()
        return log_likelihood(logs, *data) + logs.sum() if is_inside else -np.inf

    def ours() -> np.ndarray:
        return sampler.sample(likelihood, space, [top], rng, Mapper(1, None, False)).draws

    def theirs() -> np.ndarray:
        walkers = emcee.EnsembleSampler(12, 3, posterior)
        walkers.run_mcmc(np.log(space.values(top.x)) + rng.normal(0, 0.02, (12, 3)), 1_200)
        return np.exp(walkers.get_chain(discard=200).swapaxes(0, 1))

    ours()
    for _ in range(2):
        for contender, own in zip((ours, theirs), rates, strict=True):
            started, draws = time.process_time(), contender()
            seconds = time.process_time() - started
            own.append(min(map(diagnostics.bulk_ess, draws.transpose(2, 0, 1))) / seconds)
    own, peer = map(max, rates)
    what = "Fit: effective draws a second, against emcee over `odeint`"
    return Row(what, own / peer, "x", f"{own:,.0f} against {peer:.0f}", 200)


def whole_command() -> Row:
    """Each starts with an empty cache of machine code."""
    compileall.compile_dir(Path(km.__file__).parent, quiet=2)

    def run(*words: str) -> None:
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, "-m", "kermack", *words]
            environment = os.environ | {"KERMACK_CACHE": cache}
            subprocess.run(command, env=environment, check=True, capture_output=True)

    fit = partial(run, "fit", str(SCHOOL), "--workers", "1")
    own, peer = interleaved(fit, partial(run, "analyze", "measles"), rounds=3)
    what = "`kermack fit`, first compile included, over `kermack analyze measles`"
    return Row(what, own / peer, "x", f"{own:.2f} s against {peer:.2f} s", at_most=3)


def more_rows() -> Row:
    scenario = km.load(SCHOOL)

    def fit(rows: int) -> None:
        times = np.linspace(0, 14, rows + 1)
        mean = odeint(sir, [762, 1], times, (1.7, 0.5))[1:, 1]
        seen = stats.nbinom.rvs(10, 10 / (10 + mean), random_state=1)
        data = {
            "file": pandas.DataFrame({"t": times[1:], "n": seen}),
            "model": "I",
            "dispersion": "k",
        }
        km.fit(scenario, [data], workers=1)

    few, many = interleaved(partial(fit, 100), partial(fit, 1_000), rounds=2)
    detail = f"{many:.2f} s against {few:.2f} s"
    return Row("A fit of 1,000 rows over one of 100", many / few, "x", detail, at_most=12)


def measure() -> Iterator[Row]:
    if not SCHOOL.exists():
        return
    likelihood = Deterministic(Problem(km.load(SCHOOL), None, None))
    series = likelihood.problem.series[0]
    data = np.r_[0.0, series.time], series.value
    yield one_start(likelihood, *data)
    yield effective_draws(likelihood, *data)
    yield whole_command()
    yield more_rows()
