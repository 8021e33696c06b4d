"""Random variates that JAX lacks, or draws too slowly or too roughly."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri


def open_uniform(key: Array, shape: tuple[int, ...], dtype: jnp.dtype) -> Array:
    """Uniform numbers that are never 0 or 1."""
    return jax.random.uniform(key, shape, dtype) + jnp.finfo(dtype).eps / 2


def rejection_sample(
    attempt: Callable[[Array], tuple[Array, Array]], key: Array, like: Array
) -> Array:
    """Repeat `attempt(key) -> (values, rejected)`, keeping each element's first success.

    A comparison with NaN is false, so a NaN parameter gives NaN and not an endless loop.
    """

    def retry(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, values, pending = carry
        new, rejected = attempt(jax.random.fold_in(key, count))
        return count + 1, jnp.where(pending, new, values), pending & rejected

    start = jnp.int32(0), jnp.zeros_like(like), jnp.ones(like.shape, bool)
    return lax.while_loop(lambda carry: carry[2].any(), retry, start)[1]


def log_gamma(key: Array, shape: Array) -> Array:
    """The logs of gamma variates of rate 1, one for each `shape` parameter.

    Marsaglia and Tsang, A simple method for generating gamma variables, on the whole array
    at once. `jax.random.loggamma` loops over the elements and is slow to compile.
    """
    d = shape + 2 / 3

    def attempt(key: Array) -> tuple[Array, Array]:
        normal, test, boost = open_uniform(key, (3, *shape.shape), d.dtype)
        x = ndtri(normal)
        t = x / jnp.sqrt(9 * d)
        # Their bound x²/2 + d(1 - v + log v), with the terms that cancel taken out.
        series = t**4 * (-1 / 4 + t * (1 / 5 + t * (-1 / 6 + t / 7)))
        tail = jnp.where(abs(t) < 0.05, series, jnp.log1p(t) - t + t**2 / 2 - t**3 / 3)
        # This draws with shape + 1; the last term brings it back, in logs to avoid underflow.
        value = jnp.log(d) + 3 * jnp.log1p(t) + jnp.log(boost) / shape
        return value, (t <= -1) | (jnp.log(test) > 3 * d * tail)

    return rejection_sample(attempt, key, d)
