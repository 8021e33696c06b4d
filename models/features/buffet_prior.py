"""The Indian buffet process, as a Poisson number of independent features.

See Griffiths and Ghahramani, The Indian buffet process: an introduction and review. Row i is the
first to take Poisson(α / i) features, and each later row has such a feature with a probability that
is Beta(1, i). Rows of padding come after the rows that are `present`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln, logsumexp

from bayesnp.kernels.arrays import pick
from bayesnp.kernels.variates.standard import open_uniform


def new_feature_rates(present: Array) -> Array:
    """1 / i for row i: its rate of new features, over α. The sum is the harmonic number Hₙ."""
    return present / jnp.arange(1, len(present) + 1)


def draw_features(uniform: Array, present: Array) -> Array:
    """Draw features from the prior, as 0 or 1 for each row of the data.

    Each feature takes one row of `uniform`, with a variate for each row of the data and two more.
    """
    first, rows = (
        pick(new_feature_rates(present), uniform[:, :1], jnp.cumsum),
        jnp.arange(len(present)),
    )
    chance = 1 - uniform[:, 1:2] ** (1 / (first + 1))
    return present * ((rows == first) | ((rows > first) & (uniform[:, 2:] < chance)))


def log_feature(size: Array, num_rows: Array) -> Array:
    """log((m − 1)! (n − m)! / n!), for a feature in m = `size` of n rows.

    That is the log of Hₙ times the probability that `draw_features` gives those very rows.
    """
    return gammaln(size) + gammaln(num_rows - size + 1) - gammaln(num_rows + 1)


def log_counts(rate: Array, most: int) -> Array:
    """The Poisson log probabilities of the counts 0 to `most`."""
    counts = jnp.arange(most + 1.0)
    return counts * jnp.log(rate) - rate - gammaln(counts + 1)


class Buffet(dist.Distribution):
    """The Indian buffet process, conditioned on having at most `size` features.

    A value is a 0/1 matrix of `size` slots by the rows of the data. The features lie in random
    slots, and the other slots hold zeros.
    """

    support = dist.constraints.independent(dist.constraints.boolean, 2)
    pytree_data_fields = ("concentration", "present")

    def __init__(self, concentration: Array, present: Array, size: int) -> None:
        self.concentration, self.present = concentration, present
        super().__init__((), (size, len(present)), validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        if sample_shape:
            keys = jax.random.split(key, sample_shape[0])
            return jax.vmap(lambda subkey: self.sample(subkey, sample_shape[1:]))(keys)
        keys, size = jax.random.split(key, 3), self.event_shape[0]
        log_probs = log_counts(self.concentration * new_feature_rates(self.present).sum(), size)
        order = jax.random.uniform(keys[0], (size,))
        used = jnp.sum(order < order[:, None], axis=1) < jax.random.categorical(keys[1], log_probs)
        uniform = open_uniform(keys[2], (size, len(self.present) + 2), self.present.dtype)
        return used[:, None] * draw_features(uniform, self.present)

    def log_prob(self, value: Any) -> Array:
        sizes, most = value.sum(-1), self.event_shape[0]
        count, rate = (
            jnp.sum(sizes > 0, axis=-1),
            self.concentration * new_feature_rates(self.present).sum(),
        )
        per_feature = jnp.log(self.concentration) + log_feature(sizes.clip(1), self.present.sum())
        log_placement = gammaln(most - count + 1.0) - gammaln(most + 1.0)
        return (
            jnp.sum((sizes > 0) * per_feature, axis=-1)
            + log_placement
            - rate
            - logsumexp(log_counts(rate, most))
        )
