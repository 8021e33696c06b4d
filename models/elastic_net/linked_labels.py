"""The prior under which near copies tend to share a cluster."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from bayesnp.kernels.linear.links import Links, log_gain


class LinkedLabels(dist.Distribution):
    """The predictors' labels, which are Markov along each chain of near copies.

    A label repeats the one before it with probability `links.chance`, and is otherwise drawn from
    the weights. So each label's marginal distribution is still the weights.
    """

    support = dist.constraints.independent(dist.constraints.nonnegative_integer, 1)
    pytree_data_fields = ("log_weights", "links")

    def __init__(self, log_weights: Array, links: Links) -> None:
        self.log_weights, self.links = log_weights, links
        super().__init__((), links.neighbours.shape[1:], validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        keys, shape, before = jax.random.split(key), self.shape(sample_shape), self.links[0][0]
        repeats = jax.random.bernoulli(keys[0], self.links.chance, shape) & (before >= 0)
        source = jnp.where(repeats, before, jnp.arange(len(before)))
        for _ in range(len(before).bit_length()):
            source = jnp.take_along_axis(source, source, -1)
        fresh = dist.Categorical(jnp.exp(self.log_weights)).sample(keys[1], shape)
        return jnp.take_along_axis(fresh, source, -1)

    def log_prob(self, value: Any) -> Array:
        return self.log_weights[value].sum() + log_gain(self.links, value, self.log_weights)
