"""Finds the columns that are near copies of each other, and strings them into chains."""

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

LEAST_CORRELATION = 0.9
_CANDIDATES, _CELLS_AT_ONCE = 8, 4_000_000


def chains_of_copies(matrix: np.ndarray) -> np.ndarray | None:
    """The column before each centred column and that after it, or −1. None if none is linked.

    The closest pairs are joined first, so long as no column gets a third link and no ring closes.
    """
    size = matrix.shape[1]
    joined, linked = DisjointSet(range(size)), [list[int]() for _ in range(size)]
    for first, second in _close_pairs(matrix).tolist():
        if len(linked[first]) < 2 and len(linked[second]) < 2 and joined.merge(first, second):
            linked[first].append(second)
            linked[second].append(first)
    found = np.full((2, size), -1, np.int32)
    for column in range(size):
        if len(linked[column]) != 1 or found[0, column] >= 0:
            continue
        while ahead := [other for other in linked[column] if other != found[0, column]]:
            found[1, column], found[0, ahead[0]] = ahead[0], column
            column = ahead[0]
    return found if found.max() >= 0 else None


def _close_pairs(matrix: np.ndarray) -> np.ndarray:
    """Each column with its closest few, the closest pairs first."""
    unit, size = matrix / np.linalg.norm(matrix, axis=0), matrix.shape[1]
    width, found = max(_CELLS_AT_ONCE // size, 1), []
    for start in range(0, size, width):
        for column, row in enumerate(unit[:, start : start + width].T @ unit, start):
            others = np.flatnonzero(row > LEAST_CORRELATION)
            others = others[others != column]
            # Rounded, and then by position, so that equal columns link alike in any units.
            gaps = np.round(1 - row[others], 9)
            best = np.lexsort((abs(others - column), gaps))[:_CANDIDATES]
            found += [(gaps[k], abs(others[k] - column), column, others[k]) for k in best]
    return np.array([own[2:] for own in sorted(found)], int)
