"""A standard normal between two bounds, accurate in float32 however far into a tail they lie."""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc

from bayesnp.kernels.variates.normal_quantile import ndtri
from bayesnp.kernels.variates.standard import open_uniform

_FAR = 9.0
"""Beyond this, x / (x² + 1) gives Mills's ratio to four digits, and its changes to six."""


def _mirrored(low: Array, high: Array | float) -> tuple[Array, Array, Array]:
    """The interval or its mirror image, whichever lies higher, and the sign that undoes that."""
    flip = low < -high
    return jnp.where(flip, -high, low), jnp.where(flip, -low, high), jnp.where(flip, -1, 1)


def _tail(x: Array) -> Array:
    return erfc(x / 2**0.5) / 2


def _mills(x: Array) -> Array:
    return x / (x**2 + 1)


def _share_beyond(low: Array, high: Array) -> tuple[Array, Array]:
    """`low` raised to at least `_FAR`, and log P(X > high | X > low) for that `low`."""
    low = jnp.maximum(low, _FAR)
    high = jnp.clip(high, low + 1e-6, low + 10)
    return low, (low - high) * (low + high) / 2 + jnp.log(_mills(high) / _mills(low))


def quantile(uniform: Array, low: Array, high: Array | float) -> Array:
    """Turn uniform numbers into standard normals truncated to the interval from `low` to `high`."""
    low, high, sign = _mirrored(low, high)
    upper = _tail(high)
    near = -ndtri(jnp.minimum(upper + uniform * (_tail(low) - upper), 1 - 2**-24))
    start, log_beyond = _share_beyond(low, high)
    exponential = -2 * jnp.log(uniform + (1 - uniform) * jnp.exp(log_beyond))
    rough = jnp.sqrt(start**2 + exponential * start**2 / (start**2 + 1))
    far = jnp.sqrt(start**2 + exponential + 2 * jnp.log(_mills(rough) / _mills(start)))
    return sign * jnp.clip(jnp.where(low > _FAR, far, near), low, high)


def probit_latent(key: Array, mean: Array, sign: Array) -> Array:
    """Normals of variance 1 about `mean`, each on the side of 0 that its `sign` gives."""
    noise = quantile(open_uniform(key, mean.shape, mean.dtype), -sign * mean, jnp.inf)
    return sign * jnp.maximum(sign * mean + noise, 1e-20)


def log_mass(low: Array, high: Array) -> Array:
    """The log probability of the interval."""
    low, high, _ = _mirrored(low, high)
    start, log_beyond = _share_beyond(low, high)
    is_far = low > _FAR
    far = _mills(start) * -jnp.expm1(log_beyond) / math.sqrt(2 * math.pi)
    mass = jnp.where(is_far, far, _tail(low) - _tail(high))
    return jnp.log(jnp.maximum(mass, 1e-35)) - is_far * start**2 / 2


def log_cdf(score: Array) -> Array:
    """log Φ, in a fraction of the time that JAX's own takes."""
    far = jnp.maximum(-score, _FAR)
    mass = jnp.where(score < -_FAR, _mills(far) / math.sqrt(2 * math.pi), _tail(-score))
    return jnp.log(mass) - (score < -_FAR) * far**2 / 2
