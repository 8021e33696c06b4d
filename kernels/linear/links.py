"""A Markov prior on the labels of predictors that are linked in chains.

With probability ρ a label repeats the one before it, and otherwise it is drawn from the clusters'
weights w. Relative to independent labels, each link multiplies the probability by::

    1 − ρ               if its two labels differ
    1 − ρ + ρ / wₖ      if both are k

This is the same in either direction along the chain.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Integer


class Links(NamedTuple):
    """`neighbours` has the predictor before and after each one, or −1 for none. `chance` is ρ."""

    neighbours: Integer[Array, "2 predictors"]
    chance: Array

    def log_odds(self, log_weights: Array) -> Array:
        """For each cluster, the log odds that a label which agrees with the last was a repeat."""
        return jnp.log(self.chance / (1 - self.chance)) - log_weights

    def log_bonus(self, log_weights: Array) -> Array:
        """For each cluster, the log factor of a link within it over that of a link that differs."""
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
    """Draw which labels came from the weights (1), and which were repeats (0).

    Only the first kind counts in the weights' conditional.
    """
    if links is None:
        return jnp.ones(labels.shape)
    repeated = jax.random.logistic(key, labels.shape) < links.log_odds(log_weights)[labels]
    return 1.0 - (repeated & links.agree(labels))
