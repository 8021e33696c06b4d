"""One term of many regressions at once, whose coefficient in each is 0 or normal.

Each regression has a level, which is integrated out with the coefficient: a term that is far
from 0 could not otherwise come or go. Arrays have an entry for each regression.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesnp.kernels.variates import truncated
from bayesnp.kernels.variates.normal_quantile import ndtri


class Sums(NamedTuple):
    """Of 1, u, u², r and u r, for the term u and the residuals r, times the noise's precision."""

    weight: Array
    term: Array
    square: Array
    residual: Array
    cross: Array


class Level(NamedTuple):
    """A level's distance from its prior mean, and that prior's precision."""

    offset: Array
    precision: Array

    def step(self, sums: Sums, change: Array, uniform: Array) -> Array:
        """How far a fresh draw moves it, once the coefficient has moved by `change`."""
        precision = sums.weight + self.precision
        pull = sums.residual - self.precision * self.offset - sums.term * change
        return pull / precision + ndtri(uniform) / jnp.sqrt(precision)


class Slab(NamedTuple):
    """A coefficient's normal conditional, with its mean as a `score` of standard deviations."""

    score: Array
    precision: Array
    prior_precision: Array

    @classmethod
    def given(cls, sums: Sums, level: Level, current: Array | float, prior: Array) -> "Slab":
        """The residuals are those under the `current` coefficient. `prior` is a precision."""
        middle = sums.term / (sums.weight + level.precision)
        spread = jnp.maximum(sums.square - middle * sums.term, 0)
        pull = sums.cross - middle * (sums.residual - level.precision * level.offset)
        precision = spread + prior
        return cls((pull + current * spread) / jnp.sqrt(precision), precision, prior)

    def log_gain(self, positive: bool = False) -> Array:
        """The log Bayes factor against 0, of a normal prior or of its positive half."""
        gain = (self.score**2 + jnp.log(self.prior_precision / self.precision)) / 2
        return gain + jnp.log(2.0) + truncated.log_cdf(self.score) if positive else gain

    def draw(self, uniform: Array, positive: bool = False) -> Array:
        if not positive:
            return (self.score + ndtri(uniform)) / jnp.sqrt(self.precision)
        excess = self.score + truncated.quantile(uniform, -self.score, jnp.inf)
        return jnp.maximum(excess / jnp.sqrt(self.precision), 1e-12)  # since 0 means off


def switch(
    log_odds: Array, chance: Array, log_gains: Array, of_all: Array, of_each: Array
) -> tuple[Array, Array]:
    """Whether the term is included at all, and then where, each with the prior `chance`.

    The first is drawn with the second summed out. `of_all` and `of_each` are uniform numbers.
    """
    on, off = jnp.log(chance) + log_gains, jnp.log1p(-chance)
    included = of_all < jax.nn.sigmoid(log_odds + jnp.logaddexp(on, off).sum())
    return included, included & (of_each < jax.nn.sigmoid(on - off))
