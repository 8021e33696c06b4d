"""Spreads tied values over the interval that they may have been rounded from.

A mixture would otherwise put a narrow cluster on each tie, and could not move rows off it.
"""

import numpy as np

from bayesnp.inputs.rounding import UNEVEN, heap_widths, heaping_variance

_GOLDEN = (5**0.5 - 1) / 2


def spread_ties(values: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values without ties, and the (low, high) of each point mass among them.

    Each group's rows of one value are spread evenly over that value's interval, so the spreading
    favours no group. A point mass is a tie that is far denser than the values beside it.
    """
    distinct = distinct_values(values)
    if len(distinct) in (1, len(values)):
        return values, np.zeros((0, 2))
    which = np.searchsorted(distinct, values, "right") - 1
    counts, widths = np.bincount(which), heap_widths(distinct[which])
    step = (12 * heaping_variance(distinct[which])) ** 0.5
    low, high = _intervals(distinct, np.minimum(widths, step))
    _, cell, sizes = np.unique(
        which * (codes.max() + 1) + codes, return_inverse=True, return_counts=True
    )
    place = np.argsort(np.argsort(cell, kind="stable")) - (np.cumsum(sizes) - sizes)[cell]
    shares = (place + (cell + 1) * _GOLDEN % 1) / sizes[cell]  # the offset keeps groups apart
    spread = np.where(counts[which] > 1, low[which] + shares * (high - low)[which], values)
    largest = np.argsort(-counts * (widths > UNEVEN * (high - low)), kind="stable")[:3]
    masses = largest[widths[largest] > UNEVEN * (high - low)[largest]]
    return spread, np.c_[low, high][masses]


def distinct_values(values: np.ndarray) -> np.ndarray:
    """In order, without those that differ from the one before only as 0.1 + 0.2 does from 0.3."""
    ordered = np.sort(values)
    tolerance = 1e-10 * np.minimum(abs(ordered[1:]), np.ptp(ordered))
    return ordered[np.append(True, np.diff(ordered) > tolerance)]


def _intervals(distinct: np.ndarray, least_widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Half way to each neighbour, unless that gap is much wider than one beside it."""
    gaps = np.pad(np.diff(distinct), 1, "edge")
    gaps[1:-1] = np.minimum(gaps[1:-1], 2 * np.minimum(gaps[:-2], gaps[2:]))
    gaps[[0, -1]] = gaps[[1, -2]]
    below, above = np.maximum([gaps[:-1], gaps[1:]], least_widths) / 2
    return distinct - below, distinct + above
