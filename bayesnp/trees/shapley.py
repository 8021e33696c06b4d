"""Exact interventional Shapley values of a weighted sum of boxes.

A box's indicator is a product of one condition for each of its d columns. Take the columns T from a
row and the rest from the background. The box's value is then the indicator that the row meets the
conditions on T, times the fraction of the background that meets the others. So each column's
Shapley value is itself a weighted sum of boxes: the 2^d subsets of each box's conditions, called
its parts, most of which many boxes share.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse, special

from bayesnp.kernels.forest.trees import Rules
from bayesnp.trees.boxes import BOXES_AT_ONCE, Boxes, number_distinct, passed_tests

PARTS_AT_ONCE = 1 << 19
_BACKGROUND_AT_ONCE = 4096

_ALWAYS = 0
"""The test that every row passes: left of the first rule, which is empty."""


def shapley_values(boxes: Boxes, bins: np.ndarray, background: np.ndarray) -> np.ndarray:
    """Shapley values by (*outputs, column, row). `bins` and `background` are columns by rows."""
    tests = np.where(boxes.rules.high[boxes.tests >> 1] > 0, boxes.tests, _ALWAYS)
    total = np.zeros((*boxes.shape, *bins.shape))
    for batch in _by_size(tests, boxes.rules.variable[tests >> 1].astype(np.int32)):
        total += _as_boxes(boxes, background, *batch)(bins)
    return total


def _by_size(tests: np.ndarray, columns: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield batches of boxes that involve equally many columns.

    A batch has the boxes' numbers, their tests, each test's player (the rank of its column within
    the box), and the boxes' columns.
    """
    columns = np.where(tests == _ALWAYS, -1, columns)
    order = np.lexsort((-tests, -columns))
    tests, columns = (np.take_along_axis(array, order, 1) for array in (tests, columns))
    is_first = (np.diff(columns, axis=1, prepend=-1) != 0) & (columns >= 0)
    players = is_first.cumsum(1, dtype=np.int16) - 1
    sizes = players[:, -1] + 1
    for size in np.unique(sizes[sizes > 0]).tolist():
        alike, step = np.flatnonzero(sizes == size), max(PARTS_AT_ONCE >> size, 1)
        for chosen in np.split(alike, range(step, len(alike), step)):
            box_columns = columns[chosen][is_first[chosen]].reshape(-1, size)
            yield chosen, tests[chosen].astype(np.int32), players[chosen], box_columns


def _as_boxes(
    boxes: Boxes,
    background: np.ndarray,
    chosen: np.ndarray,
    tests: np.ndarray,
    players: np.ndarray,
    columns: np.ndarray,
) -> Boxes:
    """The Shapley values of the `chosen` boxes, as weighted sums of their parts."""
    count, size = columns.shape
    subsets = np.arange(1 << size, dtype=np.int16)
    is_in = (subsets[:, None] >> players[:, None, :]) & 1
    parts = np.sort((is_in * tests[:, None, :]).reshape(-1, tests.shape[1]), axis=1)
    parts = parts[:, parts.any(0)]
    numbers, first = number_distinct(*parts.T)
    numbers, parts = numbers.reshape(count, -1), parts[first]
    # The subsets in reverse order are their complements.
    rest = _shares(boxes.rules, parts, background)[numbers[:, ::-1]]

    members = (subsets[:, None] >> np.arange(size)) & 1
    others = members.sum(1, keepdims=True) - members
    weights = (2 * members - 1) / (size * special.comb(size - 1, others))
    places = np.broadcast_arrays(columns[:, None, :], numbers[..., None])
    rows, places_of_parts = (array.ravel() for array in places)
    steps = [
        sparse.csc_array(
            (((box_steps[:, None] * rest)[..., None] * weights).ravel(), (rows, places_of_parts)),
            shape=(len(background), len(parts)),
        )
        for box_steps in boxes.steps[:, chosen].toarray()
    ]
    joined = sparse.vstack(steps, format="csc", dtype=np.float32)
    return Boxes((*boxes.shape, len(background)), boxes.rules, parts, joined)


def _shares(rules: Rules, boxes: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """The share of the rows that lies in each box."""
    counts = np.zeros(len(boxes))
    for start in range(0, len(boxes), 8 * BOXES_AT_ONCE):
        part = slice(start, start + 8 * BOXES_AT_ONCE)
        used, numbers = np.unique(boxes[part] >> 1, return_inverse=True)
        used_rules = Rules(*(None if field is None else field[used] for field in rules))  # type: ignore[arg-type]
        tests = (2 * numbers.reshape(boxes[part].shape) + (boxes[part] & 1)).T
        for first in range(0, bins.shape[1], _BACKGROUND_AT_ONCE):
            bits = passed_tests(used_rules, bins[:, first : first + _BACKGROUND_AT_ONCE])
            words = np.pad(bits, ((0, 0), (0, -bits.shape[1] % 8))).view(np.uint64)
            counts[part] += np.bitwise_count(np.bitwise_and.reduce(words[tests])).sum(1)
    return counts / bins.shape[1]
