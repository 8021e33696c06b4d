"""Trees in fixed-size arrays.

A tree of depth limit D has 2^D slots, the leaves of the full tree from left to right. Node k, for
0 < k < 2^D, is the boundary between slots k - 1 and k. It spans the slots within `reach(k)` of that
boundary, so the root is node 2^(D-1). A leaf keeps its value in the first slot that it spans: slot
0, or slot k where node k is split.

Predictors are binned. Bin 0 holds the missing values, and observed values start at bin 1.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Integer, UInt

from bayesnp.kernels.arrays import lookup
from bayesnp.kernels.forest import sets

Bins = UInt[Array, "predictors rows"]

SET_SPAN = 2, 1


class Rules(NamedTuple):
    """Split rules: a row goes left when `low <= bin <= high`. An unsplit node has `high` 0.

    A threshold has `low` 0 if missing values go left, and 1 if they go right. One level of a
    categorical predictor against the rest has `low == high`. A set rule has the empty span
    `SET_SPAN`, and sends left the bins whose bits are set in `levels`. In a forest that cannot have
    set rules, `levels` is None.
    """

    variable: Integer[Array, "..."]
    low: Integer[Array, "..."]
    high: Integer[Array, "..."]
    levels: UInt[Array, "... words"] | None = None

    @classmethod
    def blank(cls, shape: tuple[int, ...], set_words: int) -> "Rules":
        variable, low, high = jnp.zeros((3, *shape), jnp.int32)
        levels = jnp.zeros((*shape, set_words), jnp.uint32) if set_words else None
        return cls(variable, low, high, levels)

    @property
    def is_split(self) -> Bool[Array, "..."]:
        return self.high > 0

    @property
    def is_set(self) -> Bool[Array, "..."]:
        return self.low > self.high

    @property
    def is_leaf(self) -> Bool[Array, "..."]:
        """Whether each slot holds a leaf's value."""
        return self.is_split | (jnp.arange(self.high.shape[-1]) == 0)

    def at(self, node: Array) -> "Rules":
        levels = None if self.levels is None else self.levels[..., node, :]
        return Rules(
            lookup(self.variable, node), lookup(self.low, node), lookup(self.high, node), levels
        )

    def put(self, where: Array, other: "Rules") -> "Rules":
        wheres = Rules(where, where, where, None if self.levels is None else where[..., None])
        return jax.tree.map(jnp.where, wheres, other, self)

    def column(self) -> "Rules":
        """One rule for each tree, shaped to broadcast against slots or rows."""
        return jax.tree.map(lambda part: jnp.expand_dims(part, self.high.ndim), self)

    def same_cut(self, other: "Rules") -> Bool[Array, "..."]:
        same = (self.low == other.low) & (self.high == other.high)
        return same if self.levels is None else same & jnp.all(self.levels == other.levels, -1)

    def sends_right(self, bins: Array) -> Bool[Array, "..."]:
        low, high = self.low.astype(bins.dtype), self.high.astype(bins.dtype)
        right = self.is_split & ((bins < low) | (bins > high))
        return right if self.levels is None else right & ~sets.holds(self.levels, bins)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Forest:
    """A sum of trees, and the value of a forest site. Slots that hold no leaf are 0."""

    rules: Rules
    value: Float[Array, "*batch trees slots"]

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape, which NumPyro asks of every site's value."""
        return self.rules.high.shape[:-2]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __call__(self, bins: Bins) -> Float[Array, "*batch rows"]:
        """Evaluate the sum at each row, a tree at a time so that memory stays small."""
        if self.ndim:
            return jax.vmap(lambda forest: forest(bins))(self)

        def add(total: Array, tree: Forest) -> tuple[Array, None]:
            return total + lookup(tree.value, route(tree.rules, bins)), None

        start = jnp.zeros((*self.value.shape[1:-1], bins.shape[1]), self.value.dtype)
        return lax.scan(add, start, self)[0]


class Backfit(NamedTuple):
    """A forest during a sweep.

    `slots` is each row's slot in each tree, or None under the native loop, which does not need it.
    `acceptance` is, for each split, the probability that a grow move would have accepted it.
    `change` is how far the forest's output has moved in this sweep.
    """

    forest: Forest
    slots: Any
    acceptance: Float[Array, "trees slots"]
    change: Float[Array, "*outputs rows"]


def reach(node: Array) -> Array:
    """The number of slots on each side of a node."""
    return node & -node


def parent(node: Array) -> Array:
    """A node's parent. The root's is 2^D, which wraps round to the unused node 0."""
    return (node - reach(node)) | (2 * reach(node))


def depth(node: Array, num_slots: int) -> Array:
    """A node's depth, 0 at the root."""
    return num_slots.bit_length() - 2 - lax.population_count(reach(node) - 1)


def tree_depths(rules: Rules) -> Integer[Array, "..."]:
    """The depth of each tree's deepest leaf."""
    num_slots = rules.high.shape[-1]
    below = depth(jnp.arange(num_slots), num_slots) + 1
    return jnp.max(jnp.where(rules.is_split, below, 0), axis=-1)


def route(rules: Rules, bins: Bins, reverse: Array | int = 0) -> UInt[Array, " rows"]:
    """Find each row's slot in one tree, with one pass over the rows for each split.

    At the node `reverse`, rows take the other branch.
    """
    num_slots = rules.high.shape[-1]
    nodes = jnp.arange(num_slots)
    dtype = jnp.uint8 if num_slots <= 256 else jnp.uint16

    def apply_highest(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        pending, slots = carry
        node = jnp.argmax(pending)
        rule = rules.at(node)
        inside = slots == (node - reach(node)).astype(dtype)
        moves = inside & (rule.sends_right(bins[rule.variable]) ^ (node == reverse))
        return jnp.where(nodes == node, 0, pending), jnp.where(moves, node.astype(dtype), slots)

    start = jnp.where(rules.is_split, reach(nodes), 0), jnp.zeros(bins.shape[1], dtype)
    return lax.while_loop(lambda carry: carry[0].any(), apply_highest, start)[1]


def has_split_child(rules: Rules) -> Bool[Array, " slots"]:
    nodes = jnp.arange(rules.high.shape[-1])
    half = reach(nodes) // 2
    return (half > 0) & (rules.at(nodes - half).is_split | rules.at(nodes + half).is_split)
