"""How observations scatter around the model. The log densities are in `likelihood_code`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from kermack.engine import machine
from kermack.engine.program import address
from kermack.errors import InputError
from kermack.fitting import likelihood_code as code
from kermack.fitting.counts import Rows


@dataclass(frozen=True)
class Noise:
    """`key` is the one that it needs under [[data]]. For a binomial, the mean is a share."""

    name: str
    kind: int
    key: str = ""

    @property
    def is_count(self) -> bool:
        return self.kind in (code.POISSON, code.NEGATIVE_BINOMIAL, code.BINOMIAL)

    def check(self, rows: Rows) -> None:
        value, faults = rows.value, []
        if self.is_count or self.kind == code.EXACT:
            mend = "Correct it or leave it blank. For running totals, say cumulative = true."
            faults += [(value < 0, "a count is negative", mend)]
            faults += [
                (
                    value % 1 != 0,
                    "a count is not a whole number",
                    'Give counts, or use noise = "normal" or "lognormal".',
                )
            ]
        if rows.out_of is not None:
            faults += [
                (
                    (value > rows.out_of) | (rows.out_of % 1 != 0),
                    "this is more than out_of, or that is not whole",
                    "Check the two columns.",
                )
            ]
        if self.kind == code.LOGNORMAL:
            faults += [
                (
                    value <= 0,
                    "lognormal noise needs values above 0",
                    'Leave it blank, or use noise = "normal".',
                )
            ]
        for is_wrong, cause, remedy in faults:
            if is_wrong.any():
                raise InputError(cause, remedy, rows.places[int(is_wrong.argmax())])

    def constants(self, value: np.ndarray, out_of: np.ndarray) -> np.ndarray:
        """The part of each log density that no parameter changes."""
        from scipy.special import gammaln

        if self.kind == code.BINOMIAL:
            return gammaln(out_of + 1) - gammaln(value + 1) - gammaln(out_of - value + 1)
        if self.is_count:
            return -gammaln(value + 1)
        if self.kind == code.EXACT:
            return np.zeros(np.shape(value))
        logs = np.log(np.maximum(value, 1e-300)) if self.kind == code.LOGNORMAL else 0 * value
        return -0.5 * np.log(2 * np.pi) - logs

    def log_density(self, value: Any, out_of: Any, mean: Any, spread: Any) -> np.ndarray:
        """The arguments are broadcast."""
        table = np.stack(np.broadcast_arrays(value, out_of, mean, spread), axis=-1, dtype=float)
        out = np.empty(table.shape[:-1])
        machine.compiled(code.log_densities)(self.kind, out.size, address(table), address(out))
        return out + self.constants(np.asarray(value), np.asarray(out_of))

    def expected(self, mean: np.ndarray, out_of: np.ndarray) -> np.ndarray:
        """In the units of the data."""
        return mean * out_of if self.kind == code.BINOMIAL else mean

    def sd(self, mean: np.ndarray, spread: np.ndarray, out_of: np.ndarray) -> np.ndarray:
        """Of an observation, or for the lognormal to first order."""
        if self.kind == code.BINOMIAL:
            return np.sqrt(np.maximum(out_of * mean * (1 - mean), 0))
        if self.kind in (code.NORMAL, code.LOGNORMAL):
            return spread * (mean if self.kind == code.LOGNORMAL else 1.0)
        extra = mean**2 / spread if self.kind == code.NEGATIVE_BINOMIAL else 0.0
        return np.sqrt(np.maximum(mean, 0) + extra)

    def draw(self, rng: np.random.Generator, mean: Any, spread: Any, out_of: Any) -> np.ndarray:
        if self.kind == code.BINOMIAL:
            return rng.binomial(np.asarray(out_of, dtype=np.int64), np.clip(mean, 0, 1)) * 1.0
        if self.kind == code.NORMAL:
            return rng.normal(mean, spread)
        if self.kind == code.LOGNORMAL:
            return mean * rng.lognormal(0 * mean, spread)
        if self.kind == code.NEGATIVE_BINOMIAL:
            mean = rng.gamma(spread, np.maximum(mean, 0) / spread)
        return mean if self.kind == code.EXACT else rng.poisson(np.clip(mean, 0, 1e18)) * 1.0


NOISES = {
    noise.name: noise
    for noise in (
        Noise("poisson", code.POISSON),
        Noise("negative-binomial", code.NEGATIVE_BINOMIAL, "dispersion"),
        Noise("normal", code.NORMAL, "sd"),
        Noise("lognormal", code.LOGNORMAL, "sd"),
        Noise("binomial", code.BINOMIAL, "out_of"),
        Noise("none", code.EXACT),
    )
}
