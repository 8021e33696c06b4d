"""Negative binomial and Poisson counts, accurate in float32 from 0 to many millions.

The density is in the saddle-point form of Loader, "Fast and accurate computation of binomial
probabilities", where no large terms cancel.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import log_ndtr

from bayesnp.kernels.forest.variance_leaves import _gammaln_remainder as remainder
from bayesnp.kernels.variates.standard import log_gamma, open_uniform, rejection_sample

_LEAST_FOR_REJECTION = 10.0
_LEAST_DISPERSION = 1e-15
"""The floor of the dispersion. Below it the distribution is Poisson to all digits.

Without a floor, underflow would put a false peak in the likelihood.
"""


class Counts(dist.Distribution):
    """Negative binomial counts of mean `rate` and variance rate + `dispersion` × rate².

    If `dispersion` is None, the counts are Poisson.
    """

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
        ratio, ratio_less_one = (size + y) / (size + mean), (y - mean) / (size + mean)
        deviance = _deviance(size, ratio, ratio_less_one) + _deviance(
            y, ratio * mean / y, -ratio_less_one * size / y
        )
        log_prob_if_positive = remainder(y + size) - remainder(size) - constant - deviance
        return jnp.where(value > 0, log_prob_if_positive, self.log_prob_of_zero())

    def log_prob_of_zero(self) -> Array:
        if self.dispersion is None:
            return -self.rate
        size = 1 / jnp.maximum(self.dispersion, _LEAST_DISPERSION)
        return -size * jnp.log1p(self.rate / size)


class WithExtraZeros(dist.Distribution):
    """A zero with probability Φ(`score`), and otherwise a draw of `counts`."""

    support = dist.constraints.nonnegative_integer
    pytree_data_fields = ("counts", "score")

    def __init__(self, counts: Counts, score: Array) -> None:
        self.counts, self.score = counts, score
        super().__init__(counts.batch_shape, validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key)
        is_extra = jax.random.normal(keys[0], self.shape(sample_shape)) < self.score
        return jnp.where(is_extra, 0, self.counts.sample(keys[1], sample_shape))

    def log_prob(self, value: Any) -> Array:
        as_count = log_ndtr(-self.score) + self.counts.log_prob(value)
        return jnp.where(value > 0, as_count, jnp.logaddexp(log_ndtr(self.score), as_count))


def _deviance(count: Array, ratio: Array, excess: Array) -> Array:
    """count × (ratio − 1 − log ratio). `excess` is ratio − 1, computed without cancellation."""
    series = excess**2 * (
        1 / 2 - excess * (1 / 3 - excess * (1 / 4 - excess * (1 / 5 - excess / 6)))
    )
    return count * jnp.where(abs(excess) < 0.1, series, excess - jnp.log(ratio))


def _poisson(key: Array, rate: Array) -> Array:
    """Draw Poisson variates, by inversion at small rates and by rejection at large ones.

    The second is Hörmann's "The transformed rejection method for generating Poisson random
    variables". JAX's own sampler has an acceptance test that loses precision at large rates.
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
        remaining, chance, count = carry
        return remaining - chance, chance * rate / (k + 1), count + (remaining > chance + 1e-7)

    keys = jax.random.split(key)
    start = jax.random.uniform(keys[0], rate.shape, rate.dtype), jnp.exp(-rate), 0 * rate
    small = jax.lax.fori_loop(0, 35, add, start)[2]
    return jnp.where(rate < _LEAST_FOR_REJECTION, small, rejection_sample(attempt, keys[1], rate))
