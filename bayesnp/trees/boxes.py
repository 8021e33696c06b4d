"""Evaluate many draws of a forest at once.

A box is the region of the predictors that reaches the right child of a split. A tree equals the
value of its leftmost leaf plus, for each split, a step on that split's box. Draws share most of
their boxes, so each distinct box is tested only once.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from bayesnp.kernels.forest.trees import Rules
from bayesnp.runtime.cores import num_cores
from bayesnp.saving.kept_draws import PackedForests

ROWS_AT_ONCE = 512
BOXES_AT_ONCE = 2048


@dataclass(frozen=True, eq=False)
class Boxes:
    """An array of outputs of `shape`, each a weighted sum of the indicators of the same boxes.

    `rules` has every distinct split rule once. A box is a row of `tests`, in which 2r means left of
    rule r and 2r + 1 right of it. `steps` holds the weights, as outputs by boxes.
    """

    shape: tuple[int, ...]
    rules: Any
    tests: np.ndarray
    steps: sparse.csc_array

    @classmethod
    def of(cls, forests: PackedForests) -> Self:
        slot, counts = forests.slot.astype(np.int32), forests.num_leaves
        rule, rules = _distinct_rules(forests)
        splits = np.flatnonzero(slot)
        reach = slot & -slot

        # Following `parent` leads every record to its tree's first record, whose rule is empty.
        parent, left = np.arange(len(slot)), np.arange(len(slot))
        parent_slot = ((slot - reach) | (2 * reach)) & (forests.num_slots - 1)
        parent[splits], left[splits] = forests.records_at(splits, parent_slot, slot - reach)
        from_parent = 2 * rule[parent] + ((slot > parent_slot) & (parent_slot > 0))
        box, examples = _boxes(rule, parent, from_parent, reach)
        tests = [2 * rule[examples] + (slot[examples] > 0)]
        while slot[examples].any():
            tests.append(from_parent[examples])
            examples = parent[examples]

        step = forests.value.reshape(len(slot), -1).copy()
        step[splits] -= step[left[splits]]
        ends = np.r_[0, counts.sum(-1, dtype=np.int64).cumsum()]
        parts = [
            sparse.csr_array((output_steps, box, ends))
            for output_steps in np.ascontiguousarray(step.T)
        ]
        order = np.arange(len(parts) * (len(ends) - 1)).reshape(len(parts), -1).T.ravel()
        steps = (sparse.vstack(parts)[order] if len(parts) > 1 else parts[0]).tocsc()
        steps.sum_duplicates()
        shape = counts.shape[:-1] + forests.value.shape[1:]
        return cls(shape, rules, np.stack(tests, axis=1), steps)

    @cached_property
    def mean(self) -> Self:
        """The average over the first two axes, the chains and the draws."""
        count, width = self.shape[0] * self.shape[1], int(np.prod(self.shape[2:]))
        average = sparse.kron(np.full((1, count), 1 / count), sparse.eye_array(width))
        steps = sparse.csc_array(average @ self.steps, dtype=np.float32)
        return replace(self, shape=self.shape[2:], steps=steps)

    def tests_from(self, first: int) -> np.ndarray:
        """Whether each box tests a predictor whose position is `first` or later."""
        return ((self.rules.high > 0) & (self.rules.variable >= first))[self.tests >> 1].any(1)

    def only(self, chosen: np.ndarray) -> Self:
        """The sums over the `chosen` boxes."""
        return replace(self, tests=self.tests[chosen], steps=self.steps[:, chosen])

    def __call__(self, bins: np.ndarray) -> np.ndarray:
        """The outputs at each row of `bins`, with the rows as the last axis."""
        values = np.empty((self.steps.shape[0], bins.shape[1]))
        batches = self._batches

        def fill(start: int) -> None:
            rows = slice(start, start + ROWS_AT_ONCE)
            values[:, rows] = self._evaluate(batches, bins[:, rows])

        with ThreadPoolExecutor(num_cores()) as pool:
            list(pool.map(fill, range(0, bins.shape[1], ROWS_AT_ONCE)))
        return values.reshape(*self.shape, -1)

    @cached_property
    def _batches(self) -> list["_Batch"]:
        def batch(start: int) -> _Batch:
            part = slice(start, start + BOXES_AT_ONCE)
            tests = self.tests[part].T
            numbers, used = pd.factorize(tests.ravel() >> 1)
            rules = Rules._make(None if field is None else field[used] for field in self.rules)
            batch_tests = 2 * numbers.reshape(tests.shape) + (tests & 1)
            steps = self.steps[:, part].tocsr()
            outputs = np.flatnonzero(np.diff(steps.indptr))
            return _Batch(rules, batch_tests, outputs, steps[outputs])

        return list(map(batch, range(0, len(self.tests), BOXES_AT_ONCE)))

    def _evaluate(self, batches: list["_Batch"], bins: np.ndarray) -> np.ndarray:
        total = np.zeros((self.steps.shape[0], bins.shape[1]), np.float32)
        for rules, tests, outputs, steps in batches:
            inside = np.bitwise_and.reduce(passed_tests(rules, bins)[tests])
            inside = np.unpackbits(inside, axis=1, count=bins.shape[1])
            total[outputs] += steps @ inside.astype(np.float32)
        return total


class _Batch(NamedTuple):
    """Some boxes, with only the rules that they use and the outputs that they enter."""

    rules: Rules
    tests: np.ndarray
    outputs: np.ndarray
    steps: sparse.csr_array


def passed_tests(rules: Any, bins: np.ndarray) -> np.ndarray:
    """For each test, a bit for each row that passes it."""
    right = _sends_right(rules, bins)
    return np.packbits(np.stack([~right, right], axis=1).reshape(2 * len(right), -1), axis=1)


def _sends_right(rules: Any, bins: np.ndarray) -> np.ndarray:
    """`Rules.sends_right` in NumPy, as rules by rows."""
    low, high = (part.astype(bins.dtype)[:, None] for part in (rules.low, rules.high))
    right = bins[rules.variable] - low > np.where(high > 0, high - low, np.iinfo(bins.dtype).max)
    for variable in np.unique(rules.variable[rules.is_set]):
        on_variable = rules.is_set & (rules.variable == variable)
        outside = np.unpackbits(
            ~rules.levels[on_variable].view(np.uint8), axis=1, bitorder="little"
        )
        right[on_variable] = outside.take(bins[variable], axis=1, mode="clip")
    return right


def _distinct_rules(forests: PackedForests) -> tuple[np.ndarray, Rules]:
    """The number of each record's rule, and the rules by their numbers."""
    spans: Any = forests.variable, forests.low, forests.high
    if forests.levels is None:
        numbers, first = number_distinct(*spans)
        return numbers, Rules(*(part[first] for part in spans))
    which = np.zeros(len(forests.slot), np.int64)
    set_numbers, first_set = number_distinct(*forests.levels.T)
    which[forests.is_set] = 1 + set_numbers
    numbers, first = number_distinct(*spans, which)
    levels: Any = np.pad(forests.levels[first_set], ((1, 0), (0, 0))).astype("<u4")[which[first]]
    return numbers, Rules(*(part[first] for part in spans))._replace(levels=levels)


def number_distinct(*keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct combinations of the keys, and give one position of each."""
    numbers, bound = np.zeros(len(keys[0]), np.int64), 1
    for key in keys:
        size = int(key.max(initial=0)) + 1
        if bound * size > np.iinfo(np.int64).max:
            numbers, bound = pd.factorize(numbers)[0], len(numbers)
        numbers, bound = numbers * size + key, bound * size
    numbers, distinct = pd.factorize(numbers)
    positions = np.empty(len(distinct), np.int64)
    positions[numbers] = np.arange(len(numbers))
    return numbers, positions


def _boxes(
    rule: np.ndarray, parent: np.ndarray, from_parent: np.ndarray, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Number the records' boxes from the roots down, and give one record of each box.

    Box 0 contains all rows.
    """
    box, examples = np.zeros(len(parent), np.int64), [np.zeros(1, np.int64)]
    for level in np.flatnonzero(np.bincount(reach))[:0:-1]:
        nodes = np.flatnonzero(reach == level)
        numbers, first = number_distinct(box[parent[nodes]], from_parent[nodes] & 1, rule[nodes])
        box[nodes] = sum(map(len, examples)) + numbers
        examples.append(nodes[first])
    return box, np.concatenate(examples)
