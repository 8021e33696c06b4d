"""Evaluate many draws of a forest at once.

A tree is its first leaf's value plus, for each split, a step on the box of rows that go
right there. Draws share most of their boxes, so each distinct box is tested only once.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from bayesnp.machine import num_cores
from bayesnp.packed import PackedForests

ROWS_AT_ONCE = 512
BOXES_AT_ONCE = 2048


@dataclass(frozen=True, eq=False)
class Boxes:
    """Outputs of `shape` that are each a weighted sum of the same boxes.

    `rules` is the variable, low and high of every distinct rule. A box is a row of `tests`,
    in which 2r means left of rule r and 2r + 1 right of it. `steps` is outputs by boxes.
    """

    shape: tuple[int, ...]
    rules: np.ndarray
    tests: np.ndarray
    steps: sparse.csc_array

    @classmethod
    def of(cls, forests: PackedForests) -> Self:
        tree, slot = forests.tree, forests.slot.astype(np.int64)
        place = tree * forests.num_slots + slot
        reach = slot & -slot
        rule, first = _number(forests.variable, forests.low, forests.high)
        rules = np.stack([forests.variable[first], forests.low[first], forests.high[first]])

        # Every record leads through its ancestors to its tree's first, whose rule is empty.
        parent_slot = ((slot - reach) | (2 * reach)) % forests.num_slots
        parent = np.searchsorted(place, place - slot + parent_slot)
        from_parent = 2 * rule[parent] + ((slot > parent_slot) & (parent_slot > 0))
        box, examples = _number(rule, _paths(parent, from_parent, reach))
        tests = [2 * rule[examples] + (slot[examples] > 0)]
        while slot[examples].any():
            tests.append(from_parent[examples])
            examples = parent[examples]

        value = forests.value.reshape(len(slot), -1)
        step = value - (slot > 0)[:, None] * value[np.searchsorted(place, place - reach)]
        width = value.shape[1]
        output = (tree // forests.num_leaves.shape[-1])[:, None] * width + np.arange(width)
        steps = sparse.csc_array((step.ravel(), (output.ravel(), box.repeat(width))))
        shape = forests.num_leaves.shape[:-1] + forests.value.shape[1:]
        return cls(shape, rules, np.stack(tests, axis=1), steps)

    @cached_property
    def mean(self) -> Self:
        """The average over the first two axes, the chains and the draws."""
        count, width = self.shape[0] * self.shape[1], int(np.prod(self.shape[2:]))
        average = sparse.kron(np.full((1, count), 1 / count), sparse.eye_array(width))
        steps = sparse.csc_array(average @ self.steps, dtype=np.float32)
        return replace(self, shape=self.shape[2:], steps=steps)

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
    def _batches(self) -> list[tuple[np.ndarray, sparse.csr_array]]:
        parts = (slice(i, i + BOXES_AT_ONCE) for i in range(0, len(self.tests), BOXES_AT_ONCE))
        return [(self.tests[part].T, self.steps[:, part].tocsr()) for part in parts]

    def _evaluate(self, batches: list, bins: np.ndarray) -> np.ndarray:
        variable, low, high = self.rules
        own, low, high = bins[variable], low[:, None], high[:, None]
        right = np.packbits((high > 0) & ((own < low) | (own > high)), axis=1)
        passes = np.stack([~right, right], axis=1).reshape(2 * len(right), -1)
        total = np.zeros((self.steps.shape[0], bins.shape[1]), np.float32)
        for tests, steps in batches:
            inside = np.bitwise_and.reduce(passes[tests])
            total += steps @ np.unpackbits(inside, axis=1, count=bins.shape[1]).astype(np.float32)
        return total


def _number(*keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct combinations of the keys, and give a position of each."""
    numbers = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        numbers = pd.factorize(numbers * (int(key.max()) + 1) + key)[0]
    positions = np.empty(numbers.max() + 1, np.int64)
    positions[numbers] = np.arange(len(numbers))
    return numbers, positions


def _paths(parent: np.ndarray, from_parent: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Number the distinct paths that lead to each node, from the root down."""
    paths = np.zeros(len(parent), np.int64)
    for level in np.flatnonzero(np.bincount(reach))[:0:-1]:
        nodes = np.flatnonzero(reach == level)
        paths[nodes] = paths.max() + 1 + _number(paths[parent[nodes]], from_parent[nodes])[0]
    return paths
