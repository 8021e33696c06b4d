"""Array operations in the form that XLA runs fastest inside a tight loop."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Integer

T = TypeVar("T")


def running_sum(arrays: T) -> T:
    """The cumulative sum of a vector, or of each in a tuple.

    On a CPU a short scan compiles to one native loop, where `cumsum` takes several calls.
    """

    def scanned(arrays: T) -> T:
        zero = jax.tree.map(lambda x: jnp.zeros((), x.dtype), arrays)
        return lax.scan(lambda sums, x: (jax.tree.map(jnp.add, sums, x),) * 2, zero, arrays)[1]

    return lax.platform_dependent(arrays, cpu=scanned, default=partial(jax.tree.map, jnp.cumsum))


def reduce_together(
    combine: Callable[[Array, Array], Array], start: float, vectors: list[Array]
) -> tuple[Array, ...]:
    """Reduce several vectors in one loop. Each by itself would take two calls."""
    starts = tuple(jnp.full((), start, vector.dtype) for vector in vectors)
    return lax.reduce(tuple(vectors), starts, lambda a, b: tuple(map(combine, a, b)), (0,))


def pick(
    weights: Float[Array, " options"],
    uniform: Float[Array, "*draws"],
    accumulate: Callable[[Array], Array] = running_sum,
) -> Array:
    """Turn each uniform number into an index, with probability proportional to `weights`.

    Under `vmap`, `jnp.cumsum` accumulates faster.
    """
    totals = accumulate(weights)
    return jnp.sum(totals <= (uniform * totals[-1])[..., None], axis=-1, dtype=jnp.int32)


def select(condition: Array, yes: T, no: T) -> T:
    """One of two whole states. A leaf that both share is passed on as it is."""
    return jax.tree.map(lambda a, b: b if a is b else jnp.where(condition, a, b), yes, no)


def lookup(table: Array, index: Array) -> Array:
    """`table[..., index]` for indices known to be in range."""
    return table.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def histogram(
    columns: tuple[Float[Array, " rows"], ...], index: Integer[Array, " rows"], size: int
) -> tuple[Float[Array, " size"], ...]:
    """Sum each column by `index`.

    Columns go two at a time as complex numbers, which costs little more than one.
    """

    def add(values: Array) -> Array:
        cells = jnp.zeros(size, values.dtype).at[index]
        return cells.add(values, mode="promise_in_bounds", wrap_negative_indices=False)

    if len(columns) < 2:
        return tuple(map(add, columns))
    pair = add(lax.complex(*columns[:2]))
    return (pair.real, pair.imag, *histogram(columns[2:], index, size))
