"""A test of whether the data contradict the order that is assumed for their groups."""

from itertools import combinations

import numpy as np
from scipy.special import log_ndtr

from bayesnp.errors import warn
from bayesnp.inputs.groups import Groups

_FALSE_ALARM = 0.005
"""A bound on the probability of a warning about groups that really are in order."""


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


def _log_p_values_of_fall(first: np.ndarray, later: np.ndarray) -> tuple[float, float]:
    """One-sided log p-values of a fall between two sorted samples: Mann-Whitney and Smirnov."""
    m, n = len(first), len(later)
    below, up_to = (np.searchsorted(first, later, side) / m for side in ("left", "right"))
    score = (np.mean(below + up_to) - 1) / 2 * np.sqrt(12 * m * n / (m + n + 1))
    cdf_difference = np.max(np.arange(1, n + 1) / n - up_to)
    return log_ndtr(score), -2 * cdf_difference**2 * m * n / (m + n)
