"""Negative binomial and Poisson counts, accurate in float32 from 0 to many millions.

The density is in the saddle-point form of Loader, "Fast and accurate computation of binomial
probabilities", where no large terms cancel.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from bayesnp.kernels.forest.variance_leaves import _gammaln_remainder as remainder
from bayesnp.kernels.variates.standard import log_gamma, open_uniform, rejection_sample

_LEAST_FOR_REJECTION = 10.0
_LEAST_DISPERSION = 1e-15
"""Any less is Poisson to all digits, and underflow would give it a false peak of likelihood."""


class Counts(dist.Distribution):
    """The variance is mean + `dispersion` mean². With no dispersion, they are Poisson."""

    support = dist.constraints.nonnegative_integer
    pytree_data_fields = ("rate", "dispersion")

    def __init__(self, rate: Array, dispersion: Array | None = None) -> None:
        self.rate, self.dispersion = rate, dispersion
        super().__init__(jnp.shape(rate), validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        keys, rate = jax.random.split(key), jnp.broadcast_to(self.rate, self.shape(sample_shape))
        if self.dispersion is not None:
            size = jnp.full_like(rate, 1 / jnp.maximum(self.dispersion, _LEAST_DISPERSION))
            rate *= jnp.exp(log_gamma(keys[0], size)) / size
        return _poisson(keys[1], rate)

    def log_prob(self, value: Any) -> Array:
        y, mean = jnp.maximum(value, 1), self.rate
        constant = remainder(y) + jnp.log(y)
        if self.dispersion is None:
            return jnp.where(value > 0, -_deviance(y, mean / y, (mean - y) / y) - constant, -mean)
        size = 1 / jnp.maximum(self.dispersion, _LEAST_DISPERSION)
        ratio, rise = (size + y) / (size + mean), (y - mean) / (size + mean)
        misfit = _deviance(size, ratio, rise) + _deviance(y, ratio * mean / y, -rise * size / y)
        positive = remainder(y + size) - remainder(size) - constant - misfit
        return jnp.where(value > 0, positive, -size * jnp.log1p(mean / size))


def _deviance(count: Array, ratio: Array, rise: Array) -> Array:
    """count (ratio - 1 - log ratio). `rise` is ratio - 1, with its own digits."""
    series = rise**2 * (1 / 2 - rise * (1 / 3 - rise * (1 / 4 - rise * (1 / 5 - rise / 6))))
    return count * jnp.where(abs(rise) < 0.1, series, rise - jnp.log(ratio))


def _poisson(key: Array, rate: Array) -> Array:
    """By inversion, or by Hörmann's "The transformed rejection method for generating Poisson
    random variables". JAX's own test of a draw loses its digits at large rates.
    """
    large = jnp.maximum(rate, _LEAST_FOR_REJECTION)
    b = 0.931 + 2.53 * jnp.sqrt(large)
    a, height = -0.059 + 0.02483 * b, 1.1239 + 1.1328 / (b - 3.4)

    def attempt(key: Array) -> tuple[Array, Array]:
        u, test = open_uniform(key, (2, *rate.shape), rate.dtype)
        edge = jnp.minimum(u, 1 - u)
        count = large // 1 + jnp.floor((2 * a / edge + b) * (u - 0.5) + large % 1 + 0.43)
        bound = jnp.log(test * height / (a / edge**2 + b))
        return count, (count < 0) | (bound > Counts(large).log_prob(count))

    def add(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, chance, count = carry
        return left - chance, chance * rate / (k + 1), count + (left > chance + 1e-7)

    keys = jax.random.split(key)
    start = jax.random.uniform(keys[0], rate.shape, rate.dtype), jnp.exp(-rate), 0 * rate
    small = jax.lax.fori_loop(0, 35, add, start)[2]
    return jnp.where(rate < _LEAST_FOR_REJECTION, small, rejection_sample(attempt, keys[1], rate))
