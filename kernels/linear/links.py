"""Labels along chains of predictors. Each repeats the one before it, or is drawn by the weights.

So a link multiplies the chance of independent labels by 1 − ρ, and by 1 − ρ + ρ / weight if its
two ends agree. That is the same in either direction.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Integer


class Links(NamedTuple):
    """The predictor before each one and that after it, or −1, and ρ."""

    neighbours: Integer[Array, "2 predictors"]
    chance: Array

    def log_odds(self, log_weights: Array) -> Array:
        """By cluster: those that a label was repeated, given that it agrees."""
        return jnp.log(self.chance / (1 - self.chance)) - log_weights

    def log_bonus(self, log_weights: Array) -> Array:
        """By cluster: what a link gains if both its ends are there."""
        return jax.nn.softplus(self.log_odds(log_weights))

    def agree(self, labels: Array) -> Array:
        before = self.neighbours[0]
        return (before >= 0) & (labels[before] == labels)


def log_gain(links: Links | None, labels: Array, log_weights: Array) -> Array | float:
    """What the links add to the labels' log probability."""
    if links is None:
        return 0.0
    bonus = jnp.where(links.agree(labels), links.log_bonus(log_weights)[labels], 0)
    return bonus.sum() + jnp.sum(links.neighbours[0] >= 0) * jnp.log1p(-links.chance)


def drawn_afresh(key: Array, links: Links | None, labels: Array, log_weights: Array) -> Array:
    """A draw of which labels came from the weights, as ones. Only those tell about the weights."""
    if links is None:
        return jnp.ones(labels.shape)
    repeated = jax.random.logistic(key, labels.shape) < links.log_odds(log_weights)[labels]
    return 1.0 - (repeated & links.agree(labels))
