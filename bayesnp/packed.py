"""Many draws of a forest, holding only the leaves that exist."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bayesnp.kernels.forest.trees import Forest, Rules

_BY_LEAF = ("slot", "variable", "low", "high", "value")


@dataclass(frozen=True, eq=False)
class PackedForests:
    """One record for each leaf, ordered by the axes of `num_leaves` and then by slot.

    The last axis of `num_leaves` is the tree. The record of slot k > 0 also holds the
    rule of node k; `bayesnp.kernels.forest.trees` explains the numbering.
    """

    num_slots: int
    num_leaves: np.ndarray
    slot: np.ndarray
    variable: np.ndarray
    low: np.ndarray
    high: np.ndarray
    value: np.ndarray

    @classmethod
    def pack(cls, forest: Forest) -> Self:
        variable, low, high = map(np.asarray, forest.rules)
        value, num_slots = np.asarray(forest.value), high.shape[-1]
        is_leaf = high > 0
        is_leaf[..., 0] = True
        leaves = np.flatnonzero(is_leaf)
        tree, slot = np.divmod(leaves, num_slots)
        counts = np.bincount(tree).reshape(high.shape[:-1])
        variable, low, high = (part.ravel()[leaves] for part in (variable, low, high))
        values = value.reshape(-1, *value.shape[counts.ndim :])[tree, ..., slot]
        counts, slot, variable, low, high = map(_smallest, (counts, slot, variable, low, high))
        return cls(num_slots, counts, slot, variable, low, high, values)

    def unpack(self) -> Forest:
        """The inverse of `pack`, for leaves of one number."""

        def spread(records: np.ndarray, dtype: Any) -> Any:
            dense = np.zeros((self.num_leaves.size, self.num_slots), dtype)
            dense[self.tree, self.slot] = records
            return dense.reshape(*self.num_leaves.shape, -1)

        rules = Rules(*(spread(part, np.int32) for part in (self.variable, self.low, self.high)))
        return Forest(rules, spread(self.value, self.value.dtype))

    @property
    def tree(self) -> np.ndarray:
        """Each record's tree, as a flat index into `num_leaves`."""
        return np.repeat(np.arange(self.num_leaves.size), self.num_leaves.ravel())

    def __len__(self) -> int:
        return len(self.num_leaves)

    def __getitem__(self, index: int) -> Self:
        start = int(self.num_leaves[:index].sum())
        own = slice(start, start + int(self.num_leaves[index].sum()))
        records = (getattr(self, name)[own] for name in _BY_LEAF)
        return type(self)(self.num_slots, self.num_leaves[index], *records)


def pack(draws: Any) -> Any:
    """The draws of one site, in the form in which they are kept."""
    return PackedForests.pack(draws) if isinstance(draws, Forest) else np.array(draws)


def join(parts: Sequence[Any], how: Any) -> Any:
    """Apply `np.stack` or `np.concatenate` to arrays or to packed forests."""
    if not isinstance(parts[0], PackedForests):
        return how(parts)
    records = (np.concatenate([getattr(part, name) for part in parts]) for name in _BY_LEAF)
    return PackedForests(parts[0].num_slots, how([part.num_leaves for part in parts]), *records)


def _smallest(counts: np.ndarray) -> np.ndarray:
    return counts.astype(np.min_scalar_type(counts.max()))
