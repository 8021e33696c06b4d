"""A test of whether the data contradict the order that is assumed for their groups."""

from itertools import combinations

import numpy as np
from scipy.special import gammaincc, log_ndtr, ndtri

from bayesnp.errors import warn
from bayesnp.inputs.groups import Groups

_FALSE_ALARM = 0.01
"""A bound on the probability of a warning about groups that really are in order."""

_TAIL = ndtri(0.75)
"""A tail begins at this normal score, so it holds a quarter of two groups' rows."""


def warn_if_contrary(values: np.ndarray, groups: Groups, decreasing: bool) -> None:
    """Warn if some groups violate the assumed order, overall or in one tail.

    The model cannot fit such a violation, and could report those groups as equal.
    """
    rising = -values if decreasing else values
    parts = [np.sort(rising[groups.codes == k]) for k in range(len(groups.labels))]
    pairs = list(combinations(range(len(parts)), 2))
    log_p_values = [_log_p_values_of_fall(parts[first], parts[later]) for first, later in pairs]
    limit, worst = (
        np.log(_FALSE_ALARM / np.size(log_p_values)),
        np.min(log_p_values, axis=1).argmin(),
    )
    if min(log_p_values[worst]) > limit:
        return
    first, later = (groups.labels[k] for k in pairs[worst])
    fault = f"{'rises' if decreasing else 'falls'} from group {first!r} to {later!r}"
    if log_p_values[worst][0] <= limit:
        warn(
            f"y plainly {fault}, which this model cannot follow. Check the groups' order, set "
            f"decreasing={not decreasing}, or use DensityRegression."
        )
    else:
        warn(
            f"Part of y's distribution plainly {fault}, as when its spread changes. This model "
            "cannot follow that. Use DensityRegression."
        )


def _log_p_values_of_fall(first: np.ndarray, later: np.ndarray) -> list[float]:
    """One-sided log p-values of a fall between two sorted samples.

    They are of Mann and Whitney's test, of Smirnov's, and of a rank test in each tail. Every score
    rises with the rank, so groups that are in order are likeliest to fail if they are equal.
    """
    m, n = len(first), len(later)
    _, which, counts = np.unique(np.r_[first, later], return_inverse=True, return_counts=True)
    ranks = np.arange(1, m + n + 1) / (m + n + 1)
    lower_tail = np.minimum(ndtri(ranks), -_TAIL)
    whole, *tails = (
        _log_p_value_of_low_sum(
            (np.add.reduceat(scores, counts.cumsum() - counts) / counts)[which], n
        )
        for scores in (ranks, lower_tail, -lower_tail[::-1])
    )
    cdf_difference = np.max(np.arange(1, n + 1) / n - np.searchsorted(first, later, "right") / m)
    return [whole, -2 * cdf_difference**2 * m * n / (m + n), *tails]


def _log_p_value_of_low_sum(scores: np.ndarray, n: int) -> float:
    """Of the last n scores under permutation, by a gamma law that has three of its moments."""
    total, centred = len(scores), scores - scores.mean()
    if total < 3 or np.ptp(scores) < 1e-9:
        return 0.0
    variance = np.mean(centred**2) * n * (total - n) / (total - 1)
    third = np.mean(centred**3) * n * (total - n) * (total - 2 * n) / (total - 1) / (total - 2)
    fall, skew = -centred[-n:].sum() / variance**0.5, -third / variance**1.5
    if skew < 0.01:  # the normal tail is then the longer one
        return log_ndtr(-fall)
    shape = 4 / skew**2
    return np.log(gammaincc(shape, max(shape + fall * shape**0.5, 0)) + 1e-300)
