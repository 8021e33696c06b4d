"""Effective sample sizes of arrays of (chain, draw).

They equal those of ArviZ, which takes a second to import. Both follow Vehtari and others,
"Rank-normalization, folding, and localization", section 3.2.
"""

import numpy as np


def effective_size(chains: np.ndarray) -> float:
    """The effective sample size, with autocorrelations cut by Geyer's initial monotone sequence."""
    if np.ptp(chains) < np.finfo(float).resolution:
        return float(chains.size)
    length, means = chains.shape[1], chains.mean(1)
    power = abs(np.fft.rfft(chains - means[:, None], 2 * length)) ** 2
    covariances = np.fft.irfft(power.mean(0))[:length] / length
    within = covariances[0] * length / (length - 1)
    correlations = 1 - (within - covariances) / (covariances[0] + means.var(ddof=1))
    correlations[0] = 1
    pairs = correlations[: max((length - 1) // 2, 1) * 2].reshape(-1, 2).sum(1)
    end = min([*np.flatnonzero(pairs <= 0)[:1], len(pairs) - 1])
    last = correlations[2 * end] if pairs[end] >= 0 else max(correlations[2 * end], 0)
    time = 2 * np.minimum.accumulate(pairs[:end]).sum() + last - 1
    return float(chains.size / max(time, 1 / np.log10(chains.size)))
