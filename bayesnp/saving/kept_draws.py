"""Many draws of a forest, holding only the leaves that exist."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bayesnp.kernels.forest.sets import WORD_BITS
from bayesnp.kernels.forest.trees import Forest, Rules

_BY_LEAF = ("slot", "variable", "low", "high", "value")


@dataclass(frozen=True, eq=False)
class PackedForests:
    """One record for each leaf, ordered by the axes of `num_leaves` and then by slot.

    The last axis of `num_leaves` is the tree. The record of slot k > 0 also holds the
    rule of node k; `bayesnp.kernels.forest.trees` explains the numbering. `levels` has a row for
    each record whose rule is a set.
    """

    num_slots: int
    num_leaves: np.ndarray
    slot: np.ndarray
    variable: np.ndarray
    low: np.ndarray
    high: np.ndarray
    value: np.ndarray
    levels: np.ndarray | None = None

    @classmethod
    def pack(cls, forest: Forest) -> Self:
        variable, low, high = map(np.asarray, forest.rules[:3])
        value, num_slots = np.asarray(forest.value), high.shape[-1]
        is_leaf = high > 0
        is_leaf[..., 0] = True
        leaves = np.flatnonzero(is_leaf)
        tree, slot = np.divmod(leaves, num_slots)
        counts = np.bincount(tree).reshape(high.shape[:-1])
        variable, low, high = (part.ravel()[leaves] for part in (variable, low, high))
        values = value.reshape(-1, *value.shape[counts.ndim :])[tree, ..., slot]
        counts, slot, variable, low, high = map(_smallest, (counts, slot, variable, low, high))
        levels: Any = forest.rules.levels
        if levels is not None:
            levels = np.asarray(levels).reshape(-1, levels.shape[-1])[leaves[low > high]]
        return cls(num_slots, counts, slot, variable, low, high, values, levels)

    def unpack(self) -> Forest:
        """The inverse of `pack`, for forests whose leaves each hold one number."""

        def spread(records: np.ndarray, dtype: Any, which: Any = slice(None)) -> Any:
            dense = np.zeros((self.num_leaves.size, self.num_slots, *records.shape[1:]), dtype)
            dense[self.tree[which], self.slot[which]] = records
            return dense.reshape(*self.num_leaves.shape, *dense.shape[1:])

        levels = None if self.levels is None else spread(self.levels, np.uint32, self.is_set)
        variable, low, high = (spread(x, np.int32) for x in (self.variable, self.low, self.high))
        return Forest(Rules(variable, low, high, levels), spread(self.value, self.value.dtype))

    def with_stand_ins(self, num_levels: np.ndarray, num_draws: int, seed: Sequence[int]) -> Self:
        """Make an unseen level follow a known level of its column, chosen at random for each draw.

        This applies to columns that are split by sets of levels, where bin 0 holds unseen levels.
        Their predictions then have the spread of the known levels, which the prior of the sets
        would understate.
        """
        if self.levels is None:
            return self
        variable = self.variable[self.is_set]
        draw = self.tree[self.is_set] // (self.num_leaves.size // num_draws)
        bins = np.empty(len(variable), np.uint32)
        for column in np.unique(variable):
            rng = np.random.default_rng([column, *seed])
            turns = rng.permutation(np.resize(rng.permutation(num_levels[column]), num_draws))
            bins[variable == column] = 1 + turns[draw[variable == column]]
        levels = self.levels.copy()
        levels[:, 0] |= levels[np.arange(len(bins)), bins // WORD_BITS] >> bins % WORD_BITS & 1
        return replace(self, levels=levels)

    @property
    def is_set(self) -> np.ndarray:
        """Whether each record's rule is a set of levels."""
        return self.low > self.high

    @property
    def tree(self) -> np.ndarray:
        """Each record's tree, as a flat index into `num_leaves`."""
        return np.repeat(np.arange(self.num_leaves.size), self.num_leaves.ravel())

    def records_at(self, records: np.ndarray, *slots: np.ndarray) -> list[np.ndarray]:
        """For each array of `slots`, the indices of the records there in the trees of `records`.

        `slots` are indexed by record. Where a slot has no record, the index is the next record's.
        """
        first = self.tree * self.num_slots
        places = first + self.slot
        return [np.searchsorted(places, first[records] + slot[records]) for slot in slots]

    def __len__(self) -> int:
        return len(self.num_leaves)

    def split(self, lengths: Iterable[int]) -> list[Self]:
        """Cut the first axis into pieces of these lengths."""
        ends = np.cumsum(list(lengths))[:-1]
        counts = np.split(self.num_leaves, ends)
        starts = np.cumsum([piece_counts.sum(dtype=int) for piece_counts in counts])[:-1]
        records = [np.split(getattr(self, name), starts) for name in _BY_LEAF]
        if self.levels is not None:
            sets_before = np.searchsorted(np.flatnonzero(self.is_set), starts)
            records.append(np.split(self.levels, sets_before))
        return [type(self)(self.num_slots, *piece) for piece in zip(counts, *records, strict=True)]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.num_leaves.shape

    def reshape(self, *shape: int) -> Self:
        return replace(self, num_leaves=self.num_leaves.reshape(shape))


def pack(draws: Any) -> Any:
    """The draws of one site in their stored form: `PackedForests`, or else an array.

    The functions below accept either form.
    """
    return PackedForests.pack(draws) if isinstance(draws, Forest) else np.array(draws)


def join(parts: Sequence[Any]) -> Any:
    """Concatenate along the first axis."""
    if not isinstance(parts[0], PackedForests):
        return np.concatenate(parts)
    names = "num_leaves", *_BY_LEAF, *["levels"] * (parts[0].levels is not None)
    arrays = (np.concatenate([getattr(part, name) for part in parts]) for name in names)
    return PackedForests(parts[0].num_slots, *arrays)


def split(draws: Any, lengths: Any) -> list[Any]:
    """The inverse of `join`."""
    if isinstance(draws, PackedForests):
        return draws.split(lengths)
    return np.split(draws, np.cumsum(lengths)[:-1])


def by_chain(draws: Any, num_chains: int) -> Any:
    """Reshape draws that are concatenated chain after chain into (chain, draw, ...)."""
    return draws.reshape(num_chains, len(draws) // num_chains, *draws.shape[1:])


def unstack(draws: Any) -> list[Any]:
    """Each chain's draws."""
    num_chains, count, *rest = draws.shape
    return split(draws.reshape(num_chains * count, *rest), [count] * num_chains)


def every(draws: Any, step: int) -> Any:
    """Of draws by (chain, draw, ...), each chain's last and every `step`th before it."""
    num_chains, count, *rest = draws.shape
    kept = np.arange(count)[::-step][::-1]
    if not isinstance(draws, PackedForests):
        return draws[:, kept]
    places = (count * np.arange(num_chains)[:, None] + kept).ravel()
    lengths = np.column_stack([np.diff(places, prepend=-1) - 1, np.ones_like(places)]).ravel()
    pieces = draws.reshape(num_chains * count, *rest).split(lengths)
    return by_chain(join(pieces[1::2]), num_chains)


def _smallest(counts: np.ndarray) -> np.ndarray:
    return counts.astype(np.min_scalar_type(counts.max()))
