"""Cluster labels for all rows at once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Integer

ROWS_AT_ONCE = 1024
"""Slots by this many rows stay in a CPU's cache, which keeps the cost linear in the rows."""


def pick_each(
    log_weights: Float[Array, "slots rows"], uniform: Float[Array, " rows"]
) -> Integer[Array, " rows"]:
    """A slot for each row. Rounding never picks one of weight 0."""
    weights = jnp.exp(log_weights - log_weights.max(0))

    def step(carry: tuple[Array, Array], slot: tuple[Array, Array]) -> tuple[Any, None]:
        left, label = carry
        number, weight = slot
        return (left - weight, jnp.where((left > 0) & (weight > 0), number, label)), None

    start = uniform * weights.sum(0), jnp.zeros(uniform.shape, jnp.int32)
    return lax.scan(step, start, (jnp.arange(len(weights), dtype=jnp.int32), weights))[0][1]


def by_rows(function: Callable[..., Array], *arrays: Array) -> Array:
    """Apply a row-wise function to blocks of the last axis, which is the row."""
    rows = arrays[0].shape[-1]
    blocks = -(-rows // ROWS_AT_ONCE)
    if blocks == 1:
        return function(*arrays)

    def cut(array: Array) -> Array:
        whole = jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, -rows % blocks)])
        return jnp.moveaxis(whole.reshape(*array.shape[:-1], blocks, -1), -2, 0)

    parts = jnp.moveaxis(lax.map(lambda own: function(*own), jax.tree.map(cut, arrays)), 0, -2)
    return parts.reshape(*parts.shape[:-2], -1)[..., :rows]
