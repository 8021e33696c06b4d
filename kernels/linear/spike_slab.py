"""The spike-and-slab update of one term that appears in many regressions.

In each regression the term's coefficient is 0 or normal. Each regression also has an intercept,
called its level, which is integrated out with the coefficient. Otherwise a term whose values are
far from 0 could not be added or dropped. Arrays have an entry for each regression.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesnp.kernels.variates import truncated
from bayesnp.kernels.variates.normal_quantile import ndtri

_RESOLUTION = 2e-6
"""The smallest share of a sum of squares that float32 can tell from its rounding error."""


class Sums(NamedTuple):
    """The sums of 1, u, u², r and u r over the rows, each times the noise's precision.

    u is the term's value, and r is the residual.
    """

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
        """Draw the level given that the coefficient moved by `change`, and return its increment."""
        precision = sums.weight + self.precision
        slope = sums.residual - self.precision * self.offset - sums.term * change
        return slope / precision + ndtri(uniform) / jnp.sqrt(precision)


class Slab(NamedTuple):
    """A coefficient's conditional if it is not 0: N(`score` / √`precision`, 1 / `precision`)."""

    score: Array
    precision: Array
    prior_precision: Array

    @classmethod
    def given(cls, sums: Sums, level: Level, current: Array | float, prior: Array) -> "Slab":
        """The conditional with the level integrated out.

        The residuals in `sums` are those under the `current` coefficient. `prior` is the precision
        of the coefficient's prior.
        """
        mean = sums.term / jnp.where(sums.weight > 0, sums.weight, 1)
        spread, covariance = sums.square - mean * sums.term, sums.cross - mean * sums.residual
        # Where u is constant, as in a single row, both are only rounding error. Times a large
        # precision of the noise, that would outweigh the prior and drive the coefficient away.
        varies = spread > _RESOLUTION * sums.square
        prior_share = mean * level.precision / (sums.weight + level.precision)
        centred_square = varies * spread + prior_share * sums.term
        slope = varies * covariance + prior_share * (sums.residual + sums.weight * level.offset)
        precision = centred_square + prior
        return cls((slope + current * centred_square) / jnp.sqrt(precision), precision, prior)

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
    log_odds: Array,
    chance: Array,
    log_gains: Array,
    inclusion_uniform: Array,
    switch_uniforms: Array,
) -> tuple[Array, Array]:
    """Draw whether the term is included at all, and then in which regressions it is switched on.

    `log_odds` are the prior odds of inclusion. Given inclusion, each switch is on with the prior
    probability π = `chance`. With the Bayes factors Bₕ = exp(`log_gains`)::

        odds of inclusion = exp(log_odds) Πₕ (π Bₕ + 1 − π)
        odds of switch h, given inclusion = π Bₕ / (1 − π)
    """
    on, off = jnp.log(chance) + log_gains, jnp.log1p(-chance)
    included = inclusion_uniform < jax.nn.sigmoid(log_odds + jnp.logaddexp(on, off).sum())
    return included, included & (switch_uniforms < jax.nn.sigmoid(on - off))
