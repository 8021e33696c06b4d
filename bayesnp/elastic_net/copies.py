"""Finds the columns that are near copies of each other, and links them into chains."""

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

LEAST_CORRELATION = 0.9
_CANDIDATES, _CELLS_AT_ONCE = 8, 4_000_000


def chains_of_copies(matrix: np.ndarray) -> np.ndarray | None:
    """The predecessor and successor of each centred column in its chain, or −1.

    The closest pairs are joined first, provided that no column gets a third link and no cycle
    forms. The result is None if no columns are linked.
    """
    size = matrix.shape[1]
    joined, linked = DisjointSet(range(size)), [list[int]() for _ in range(size)]
    for first, second in _close_pairs(matrix).tolist():
        if len(linked[first]) < 2 and len(linked[second]) < 2 and joined.merge(first, second):
            linked[first].append(second)
            linked[second].append(first)
    neighbours = np.full((2, size), -1, np.int32)
    for column in range(size):
        if len(linked[column]) != 1 or neighbours[0, column] >= 0:
            continue
        while ahead := [other for other in linked[column] if other != neighbours[0, column]]:
            neighbours[1, column], neighbours[0, ahead[0]] = ahead[0], column
            column = ahead[0]
    return neighbours if neighbours.max() >= 0 else None


def _close_pairs(matrix: np.ndarray) -> np.ndarray:
    """Pairs of each column with its few most correlated ones, the closest pairs first."""
    unit, size = matrix / np.linalg.norm(matrix, axis=0), matrix.shape[1]
    width, pairs = max(_CELLS_AT_ONCE // size, 1), []
    for start in range(0, size, width):
        for column, row in enumerate(unit[:, start : start + width].T @ unit, start):
            others = np.flatnonzero(row > LEAST_CORRELATION)
            others = others[others != column]
            # Distances are rounded and ties broken by position, so that equal columns link alike in
            # any units.
            distances = np.round(1 - row[others], 9)
            best = np.lexsort((abs(others - column), distances))[:_CANDIDATES]
            pairs += [(distances[k], abs(others[k] - column), column, others[k]) for k in best]
    return np.array([pair[2:] for pair in sorted(pairs)], int)
