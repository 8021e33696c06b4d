"""Standard distributions whose draws compile in a fraction of the time of NumPyro's."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln
from numpyro.distributions import constraints

from bayesnp.kernels.clusters.normals import Noise, bartlett_shapes, wishart_root
from bayesnp.kernels.variates.standard import log_gamma


def wishart_noise(key: Array, df: Array, size: int, batch: tuple[int, ...]) -> Noise:
    gamma_key, normal_key = jax.random.split(key)
    return Noise.of(normal_key, log_gamma(gamma_key, bartlett_shapes(jnp.full(batch, df), size)))


class QuickGamma(dist.Gamma):
    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = jnp.broadcast_to(self.concentration, self.shape(sample_shape))
        return jnp.exp(log_gamma(key, shape.astype(jnp.result_type(float)))) / self.rate


class QuickInverseGamma(dist.InverseGamma):
    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return 1 / QuickGamma(self.concentration, self.rate).sample(key, sample_shape)


class LogGamma(dist.Distribution):
    """The log of a gamma variate. At a shape such as 0.01, the variate itself would underflow."""

    support = dist.constraints.real
    pytree_data_fields = ("concentration", "rate")

    def __init__(self, concentration: Array, rate: Array) -> None:
        self.concentration, self.rate = concentration, rate
        super().__init__(jnp.shape(rate), validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = jnp.broadcast_to(self.concentration, self.shape(sample_shape))
        return log_gamma(key, shape) - jnp.log(self.rate)

    def log_prob(self, value: Any) -> Array:
        scaled = value + jnp.log(self.rate)
        return self.concentration * scaled - jnp.exp(scaled) - gammaln(self.concentration)


class QuickBeta(dist.Beta):
    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        both = (
            jnp.full(self.shape(sample_shape), concentration, float)
            for concentration in (self.concentration1, self.concentration0)
        )
        return jax.nn.softmax(log_gamma(key, jnp.stack(list(both))), axis=0)[0]


class QuickWishart(dist.Distribution):
    """A Wishart matrix whose scale is `rate`⁻¹."""

    support = constraints.positive_definite
    pytree_data_fields = ("df", "rate")

    def __init__(self, df: Array, rate: Array) -> None:
        self.df, self.rate = df, rate
        super().__init__((), rate.shape, validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        noise = wishart_noise(key, self.df, len(self.rate), sample_shape)
        root = wishart_root(noise.bartlett, self.rate)
        return root.mT @ root

    def log_prob(self, value: Any) -> Array:
        return dist.Wishart(self.df, rate_matrix=self.rate).log_prob(value)
