"""Random variates that JAX lacks, or draws too slowly or too roughly."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtr
from jax.typing import DTypeLike

from bayesnp.kernels.arrays import for_cpu
from bayesnp.kernels.variates.normal_quantile import ndtri

_MANY = 500


def open_uniform(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Uniform numbers that are never 0 or 1."""
    return jax.random.uniform(key, shape, dtype) + jnp.finfo(dtype).eps / 2


def rejection_sample(
    attempt: Callable[[Array], tuple[Array, Array]], key: Array, like: Array
) -> Array:
    """Repeat `attempt(key) -> (values, rejected)`, keeping each element's first success.

    A comparison with NaN is false, so a NaN parameter gives NaN and not an endless loop. An
    `attempt` that calls this function in turn must split its key first: see `_neighbour`.
    """

    def retry(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, values, pending = carry
        new, rejected = attempt(_neighbour(key, count))
        return count + 1, jnp.where(pending, new, values), pending & rejected

    start = jnp.uint32(1), jnp.zeros_like(like), jnp.ones(like.shape, bool)
    return lax.while_loop(lambda carry: carry[2].any(), retry, start)[1]


def _neighbour(key: Array, distance: Array) -> Array:
    """Another key, made by adding `distance`, without the hash that `fold_in` would compile.

    A counter-based generator gives independent streams under any two keys, however close (Salmon
    and others, Parallel random numbers). Do not nest it: the neighbours of a neighbour are also
    neighbours of the first key, so their streams would repeat.
    """
    words = jax.random.key_data(key) + distance
    return jax.random.wrap_key_data(words, impl=jax.random.key_impl(key))


def log_gamma(key: Array, shape: Array) -> Array:
    """The logs of gamma variates of rate 1, one for each `shape` parameter.

    Marsaglia and Tsang, A simple method for generating gamma variables, on the whole array
    at once. `jax.random.loggamma` loops over the elements and is slow to compile.
    """
    return rejection_sample(partial(_try_gamma, shape), key, shape + 2 / 3)


def _try_gamma(shape: Array, key: Array) -> tuple[Array, Array]:
    d = shape + 2 / 3
    normal, test, boost = open_uniform(key, (3, *shape.shape), d.dtype)
    x = ndtri(normal)
    t = x / jnp.sqrt(9 * d)
    # Their bound x²/2 + d(1 - v + log v), with the terms that cancel taken out.
    series = t**4 * (-1 / 4 + t * (1 / 5 + t * (-1 / 6 + t / 7)))
    tail = jnp.where(abs(t) < 0.05, series, jnp.log1p(t) - t + t**2 / 2 - t**3 / 3)
    # This draws with shape + 1; the last term brings it back, in logs to avoid underflow.
    value = jnp.log(d) + 3 * jnp.log1p(t) + jnp.log(boost) / shape
    return value, (t <= -1) | (jnp.log(test) > 3 * d * tail)


def many_log_gammas(key: Array, shape: Array) -> Array:
    """`log_gamma`, but a CPU retries only the failures, which are at most one in twenty."""
    if shape.size < _MANY or not for_cpu():
        return log_gamma(key, shape)

    def retry_failures(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, values, pending = carry
        places = jnp.nonzero(pending, size=flat.size // 16, fill_value=flat.size)
        new = log_gamma(jax.random.fold_in(key, count), flat.at[places].get(mode="clip"))
        values = values.at[places].set(new, mode="drop")
        return count + 1, values, pending.at[places].set(False, mode="drop")

    flat = shape.ravel()
    start = jnp.int32(1), *_try_gamma(flat, jax.random.fold_in(key, 0))
    return lax.while_loop(lambda carry: carry[2].any(), retry_failures, start)[1].reshape(
        shape.shape
    )


def log_dirichlet(key: Array, weights: Array) -> Array:
    """The logs of a Dirichlet draw. A weight of 0 gives minus infinity."""
    return jax.nn.log_softmax(log_gamma(key, weights))


def normal_excess(key: Array, bound: Array) -> Array:
    """x - bound, for standard normals x conditioned to exceed `bound`.

    The excess stays accurate far into the tail, where x itself would round to the bound. For a
    bound above 4 it is drawn by Marsaglia's method, and otherwise by inversion.
    """

    def attempt(key: Array) -> tuple[Array, Array]:
        uniform, test = open_uniform(key, (2, *bound.shape), bound.dtype)
        near = jnp.maximum(-ndtri(uniform * ndtr(-bound)) - bound, 0)
        exponential = -2 * jnp.log(uniform)
        far = exponential / (jnp.sqrt(bound**2 + exponential) + bound)
        in_tail = bound > 4
        return jnp.where(in_tail, far, near), in_tail & (test * (bound + far) > bound)

    return rejection_sample(attempt, key, bound)


def polya_gamma(key: Array, tilt: Array) -> Array:
    """PG(1, tilt) variates, by Polson, Scott and Windle's form of Devroye's method.

    The rejection envelope has two pieces. Above `cutoff` it is exponential. Below, it is inverse
    Gaussian or, where most of that would fall above `cutoff`, its untilted limit, which is Lévy.
    """
    cutoff, z = 0.64, abs(tilt) / 2
    rate, levy_tail = jnp.pi**2 / 8 + z**2 / 2, math.erfc((2 * cutoff) ** -0.5) / 2
    untilted = z < 1 / cutoff
    log_below = jnp.where(untilted, math.log(4 * levy_tail), math.log(2) - z)
    chance_above = jax.nn.sigmoid(jnp.log(jnp.pi / 2 / rate) - rate * cutoff - log_below)

    def attempt(key: Array) -> tuple[Array, Array]:
        side, uniform, root, test = open_uniform(key, (4, *z.shape), z.dtype)
        squared = ndtri(uniform * jnp.where(untilted, levy_tail, 1.0)) ** 2
        # Michael, Schucany and Haas's two roots are ratio / z and 1 / (ratio z).
        half = squared / (2 * z)
        ratio = 1 / (1 + half + jnp.sqrt(half * (2 + half)))
        gaussian = jnp.where(root * (1 + ratio) < 1, ratio, 1 / ratio) / z
        above = side < chance_above
        below = jnp.where(untilted, 1 / squared, gaussian)
        x = jnp.where(above, cutoff - jnp.log(uniform) / rate, below)
        # The density's alternating series, divided by its first term. The fifth is below 1e-26.
        decay = jnp.where(above, jnp.pi**2 * x / 2, 2 / x)
        accept = 1 + sum((-1) ** n * (2 * n + 1) * jnp.exp(-n * (n + 1) * decay) for n in (1, 2, 3))
        accept *= jnp.where(~above & untilted, jnp.exp(-(z**2) * x / 2), 1.0)
        return x / 4, (test > accept) | (~above & (x > cutoff))

    return rejection_sample(attempt, key, z)


def inverse_wishart(key: Array, df: Array, scale: Array) -> Array:
    """One draw, by Bartlett's decomposition."""
    gamma_key, normal_key = jax.random.split(key)
    chi = jnp.sqrt(2 * jnp.exp(log_gamma(gamma_key, (df - jnp.arange(len(scale))) / 2)))
    lower = jnp.tril(jax.random.normal(normal_key, scale.shape, scale.dtype), -1) + jnp.diag(chi)
    root = solve_triangular(lower, jnp.linalg.cholesky(scale).T, lower=True)
    return root.T @ root
