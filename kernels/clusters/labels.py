"""Cluster labels for all rows at once."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Integer

from bayesnp.kernels.arrays import fold, for_cpu

ROWS_AT_ONCE = 1024
"""An array of slots by this many rows fits a CPU's cache, so the cost stays linear in the rows."""

GPU_ROWS_AT_ONCE = 32_768
"""On a GPU each block of rows costs kernel launches, so only memory limits the size."""


def pick_each(
    log_weights: Float[Array, "slots rows"], uniform: Float[Array, " rows"]
) -> Integer[Array, " rows"]:
    """Draw a slot for each row in proportion to its weights. A weight of 0 is never picked."""
    weights = jnp.exp(log_weights - log_weights.max(0))

    def step(carry: tuple[Array, Array], slot: tuple[Array, Array]) -> tuple[Array, Array]:
        remaining, label = carry
        number, weight = slot
        return remaining - weight, jnp.where((remaining > 0) & (weight > 0), number, label)

    start = uniform * weights.sum(0), jnp.zeros(uniform.shape, jnp.int32)
    return fold(step, start, (jnp.arange(len(weights), dtype=jnp.int32), weights))[1]


def by_rows(function: Callable[..., Array], *arrays: Array) -> Array:
    """Apply a row-wise function to blocks of the last axis, which is the row."""
    rows = arrays[0].shape[-1]
    blocks = -(-rows // (ROWS_AT_ONCE if for_cpu() else GPU_ROWS_AT_ONCE))
    if blocks == 1:
        return function(*arrays)

    def cut(array: Array) -> Array:
        whole = jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, -rows % blocks)])
        return jnp.moveaxis(whole.reshape(*array.shape[:-1], blocks, -1), -2, 0)

    parts = jnp.moveaxis(lax.map(lambda block: function(*block), jax.tree.map(cut, arrays)), 0, -2)
    return parts.reshape(*parts.shape[:-2], -1)[..., :rows]
