"""The elastic net's prior of a cluster's precision, on the log scale."""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import erfc

from bayesnp.kernels.variates.standard import normal_excess


class LogPrecision(dist.Distribution):
    """The distribution of log α, where α has the density of equation 2.5 of Yang's thesis.

    With λ and γ for the exponentials of `log_ridge` and `log_lasso`, and s = γ / (2λ)::

        p(α) = η (α / (α + λ))^½ InverseGamma(α; 1, γ / 2),  where 1 / η = √(πs) erfcx(√s)

    `sample` uses the fact that √(2s (1 + λ / α)) is a standard normal truncated to exceed √(2s).
    """

    support = dist.constraints.real
    pytree_data_fields = ("log_ridge", "log_lasso")

    def __init__(self, log_ridge: Array, log_lasso: Array) -> None:
        self.log_ridge, self.log_lasso = log_ridge, log_lasso
        super().__init__(jnp.shape(log_lasso), validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        bound = jnp.broadcast_to(2**0.5 * self._root, self.shape(sample_shape))
        excess = jnp.maximum(normal_excess(key, bound), 1e-300)
        return self.log_lasso - jnp.log(excess * (2 * bound + excess))

    def log_prob(self, value: Any) -> Array:
        log_rate = self.log_lasso - jnp.log(2) - value
        tilt = -jnp.logaddexp(0, self.log_ridge - value) / 2
        return log_rate - jnp.exp(log_rate) + tilt - self.log_normalizer()

    def log_normalizer(self) -> Array:
        """log(1 / η), by its asymptotic series where erfc would underflow."""
        root, near = self._root, self._root.clip(max=20)
        exact = (jnp.log(jnp.pi) + self._log_s) / 2 + near**2 + jnp.log(erfc(near))
        return jnp.where(root < 20, exact, -1 / (2 * root**2) + 5 / (8 * root**4))

    @property
    def _log_s(self) -> Array:
        return self.log_lasso - self.log_ridge - jnp.log(2)

    @property
    def _root(self) -> Array:
        return jnp.exp(self._log_s.clip(-100, 100) / 2)
