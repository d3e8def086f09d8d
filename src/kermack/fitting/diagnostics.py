"""R-hat and effective sample sizes by ranks (Vehtari, Gelman, Simpson, Carpenter and Bürkner 2021).

Each function takes chains by draws.
"""

from __future__ import annotations

import numpy as np


def rhat(chains: np.ndarray) -> float:
    halves = _split(chains)
    folded = np.abs(halves - np.median(halves))
    return max(_rhat(_normal_scores(halves)), _rhat(_normal_scores(folded)))


def bulk_ess(chains: np.ndarray) -> float:
    return _ess(_normal_scores(_split(chains)))


def tail_ess(chains: np.ndarray) -> float:
    return min(_ess(_split(1.0 * (chains <= end))) for end in np.quantile(chains, [0.05, 0.95]))


def _split(chains: np.ndarray) -> np.ndarray:
    half = chains.shape[1] // 2
    return np.concatenate([chains[:, :half], chains[:, -half:]])


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri

    _, which, counts = np.unique(chains, return_inverse=True, return_counts=True)
    ranks = counts.cumsum() - (counts - 1) / 2
    return ndtri((ranks - 3 / 8) / (chains.size + 1 / 4))[which].reshape(chains.shape)


def _rhat(chains: np.ndarray) -> float:
    length, within = chains.shape[1], chains.var(axis=1, ddof=1).mean()
    between = chains.mean(axis=1).var(ddof=1)
    return float(np.sqrt((length - 1) / length + between / within)) if within else np.inf


def _ess(chains: np.ndarray) -> float:
    """Correlations are summed in pairs while these are positive and fall (Geyer 1992)."""
    length = chains.shape[1]
    spectrum = np.fft.rfft(
        chains - chains.mean(axis=1, keepdims=True), 1 << (2 * length).bit_length()
    )
    covariances = np.fft.irfft((np.abs(spectrum) ** 2).mean(axis=0))[:length] / length
    variance = covariances[0] + chains.mean(axis=1).var(ddof=1)
    if not variance > 0:
        return 0.0
    correlations = 1 - (covariances[0] * length / (length - 1) - covariances) / variance
    correlations[0] = 1.0
    pairs = correlations[: 2 * max((length - 2) // 2, 1)].reshape(-1, 2).sum(axis=1)
    count = int(np.append(pairs <= 0, True).argmax())
    time = 2 * np.minimum.accumulate(pairs[:count]).sum() - 1 + max(correlations[2 * count], 0)
    return float(chains.size / max(time, 1 / np.log10(chains.size)))
