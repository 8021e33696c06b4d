"""Priors of leaves that hold a log variance."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln

from bayesnp.kernels.variates.standard import log_gamma


class LogInverseGamma(dist.Distribution):
    """The log of an inverse gamma variable."""

    support = dist.constraints.real
    pytree_data_fields = ("concentration", "rate")

    def __init__(self, concentration: Array, rate: Array) -> None:
        self.concentration, self.rate = concentration, rate
        super().__init__(validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return jnp.log(self.rate) - log_gamma(key, jnp.full(sample_shape, self.concentration))

    def log_prob(self, value: Any) -> Array:
        scaled = jnp.log(self.rate) - value
        return self.concentration * scaled - jnp.exp(scaled) - gammaln(self.concentration)


class NormalLogInverseGamma(dist.Distribution):
    """A mean and a log variance. Given the variance, the mean is N(0, variance / `weight`)."""

    support = dist.constraints.real_vector
    pytree_data_fields = ("log_variance", "weight")

    def __init__(self, log_variance: LogInverseGamma, weight: Array) -> None:
        self.log_variance, self.weight = log_variance, weight
        super().__init__((), (2,), validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        variance_key, mean_key = jax.random.split(key)
        log_variance = self.log_variance.sample(variance_key, sample_shape)
        return jnp.stack([self._mean(log_variance).sample(mean_key), log_variance], axis=-1)

    def log_prob(self, value: Any) -> Array:
        mean, log_variance = value[..., 0], value[..., 1]
        return self.log_variance.log_prob(log_variance) + self._mean(log_variance).log_prob(mean)

    def _mean(self, log_variance: Array) -> dist.Normal:
        return dist.Normal(0.0, jnp.sqrt(jnp.exp(log_variance) / self.weight))
