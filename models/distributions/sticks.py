"""The distribution of stick-breaking weights, and parameters that may be fixed or learned."""

from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from bayesnp.kernels.clusters.sticks import Gamma, break_sticks
from bayesnp.kernels.variates.standard import open_uniform
from bayesnp.models.distributions.gamma_family import QuickGamma


class LogStickBreaking(dist.Distribution):
    """The logs of `size` weights from Beta(1, α) sticks, the last of which takes all that is left.

    The density is that of the sticks.
    """

    support = dist.constraints.real_vector
    pytree_data_fields = ("concentration",)

    def __init__(self, concentration: Array, size: int) -> None:
        self.concentration = concentration
        super().__init__(jnp.shape(concentration), (size,), validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        uniform = open_uniform(key, self.shape(sample_shape), jnp.result_type(float))
        log_passed = jnp.log(uniform) / jnp.expand_dims(self.concentration, -1)
        breaks = jnp.vectorize(break_sticks, signature="(k),(k)->(k)")
        return breaks(jnp.log(-jnp.expm1(log_passed)), log_passed)

    def log_prob(self, value: Any) -> Array:
        sticks = self.event_shape[0] - 1
        return sticks * jnp.log(self.concentration) + (self.concentration - 1) * value[..., -1]


def gamma_or_fixed(name: str, prior: Gamma | Array) -> Array:
    """Declare a positive parameter: a sample site under a prior, or else a deterministic one."""
    if isinstance(prior, Gamma):
        return numpyro.sample(name, QuickGamma(*prior))
    return numpyro.deterministic(name, prior)
