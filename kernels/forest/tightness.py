"""A learned precision of normal leaves: a least one times 1 + `tightness`, which is exponential.

The bound keeps a few tall steps from loosening the prior of every other leaf.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logit

from bayesnp.kernels.forest.trees import Forest
from bayesnp.kernels.variates.standard import open_uniform


def draw_tightness(
    key: Array, old: Array, forest: Forest, least_precision: Array, prior_rate: Array
) -> Array:
    """A Metropolis step on a truncated gamma, from a logistic of about its place and width."""
    power = (forest.value[..., 0].size + forest.rules.is_split.sum()) / 2
    rate = prior_rate + least_precision * jnp.sum(forest.value**2) / 2
    center = jnp.maximum(power / rate - 1, 0)
    width = 1 / jnp.maximum(rate / (0.6 * jnp.sqrt(power + 1)), rate - power)
    uniform, test = open_uniform(key, (2,), old.dtype)
    new = jnp.maximum(center - width * logit(uniform * jax.nn.sigmoid(center / width)), 0)

    def log_proposal(x: Array) -> Array:
        distance = abs(x - center) / width
        return -distance - 2 * jnp.log1p(jnp.exp(-distance))

    log_ratio = log_density(new, power, rate) - log_density(old, power, rate)
    return jnp.where(jnp.log(test) < log_ratio + log_proposal(old) - log_proposal(new), new, old)


def log_density(tightness: Array, power: Array, rate: Array) -> Array:
    return power * jnp.log1p(tightness) - rate * tightness
