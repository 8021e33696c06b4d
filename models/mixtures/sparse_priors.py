"""The spike-and-slab prior, which has a point mass at 0."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array


class SpikeAndSlab(dist.Distribution):
    """A draw from `slab` with probability `chance`, and otherwise exactly 0."""

    support = dist.constraints.real
    pytree_data_fields = ("chance", "slab")

    def __init__(self, chance: Array, slab: dist.Distribution) -> None:
        self.chance, self.slab = chance, slab
        super().__init__(slab.batch_shape, validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        spike_key, slab_key = jax.random.split(key)
        is_on = jax.random.uniform(spike_key, self.shape(sample_shape)) < self.chance
        return jnp.where(is_on, self.slab.sample(slab_key, sample_shape), 0.0)

    def log_prob(self, value: Any) -> Array:
        on = jnp.log(self.chance) + self.slab.log_prob(value)
        return jnp.where(value == 0, jnp.log1p(-self.chance), on)
