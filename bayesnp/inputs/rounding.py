"""The variance of a column's rounding error, as its ties suggest it.

A heap is a value that many rows share.
"""

import numpy as np

_LEAST_HEAP = 5

_POINT_MASSES = 3
"""This many heaps may be real point masses, such as zeros or a ceiling, and are ignored."""

UNEVEN = 3
"""A heap counts if it is this many smallest steps wide, which chance alone seldom makes it."""


def rounding_variance(distinct: np.ndarray, num_rows: int, is_predictor: bool) -> float:
    """h² / 12 for the smallest step h between the `distinct` values, or 0 if there are no ties."""
    if len(distinct) == num_rows > 1:
        return 0.0
    step = np.diff(distinct).min() if len(distinct) > 1 else 1.0
    # A binary predictor gets h² / 16. At h² / 12, a cluster would gain no likelihood by
    # holding only one of its two values.
    return float(step**2 / (16 if is_predictor and len(distinct) == 2 else 12))


def heaping_variance(values: np.ndarray) -> float:
    """The rounding variance of a column in which only some values heap at round numbers, or 0.

    A heap's step is the width that its rows would fill at the density on its denser side.
    """
    steps = np.sort(heap_widths(values))[:-_POINT_MASSES]
    is_heaped = len(steps) and steps[-1] > UNEVEN * np.diff(np.unique(values)).min()
    return float(steps[-1] ** 2 / 12) if is_heaped else 0.0


def heap_widths(values: np.ndarray) -> np.ndarray:
    """By distinct value, the width that a heap would fill on its denser side, or 0 for no heap."""
    counts = np.unique(values, return_counts=True)[1]
    widths = np.zeros(len(counts))
    widths[counts >= _LEAST_HEAP] = np.minimum(_widths(values), _widths(-values)[::-1])
    return widths


def _widths(values: np.ndarray) -> np.ndarray:
    """The width that each heap of m rows would fill, at the density just above it.

    That density is the higher of those of the next √m rows and the next m rows.
    """
    distinct, counts = np.unique(values, return_counts=True)
    heaps, ranks = np.flatnonzero(counts >= _LEAST_HEAP), np.cumsum(counts)
    ends = np.searchsorted(ranks, ranks[heaps] + counts[heaps] ** np.array([[0.5], [1]]))
    spans = np.append(distinct, np.inf)[ends] - distinct[heaps]
    rows = np.append(ranks, ranks[-1] + 1)[ends] - ranks[heaps]
    return counts[heaps] * np.min(spans / rows, axis=0)
