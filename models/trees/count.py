"""Counts whose log mean is a sum of trees."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from bayesnp.kernels.forest.intercepts import Factors
from bayesnp.kernels.forest.trees import Bins
from bayesnp.models.trees.count_distribution import Counts, WithExtraZeros
from bayesnp.models.trees.forest_sites import sample_scaled
from bayesnp.models.trees.offsets import Prior, sum_of_trees


def poisson(
    bins: Bins,
    weights: Array,
    offset: Array,
    prior: Prior,
    y: Array | None = None,
    groups: Factors | None = None,
) -> None:
    """Poisson regression on a sum of trees::

        yᵢ ~ Poisson(λᵢ)                            site `y`
        log λᵢ = offsetᵢ + a + f(xᵢ) + bᵢ
        a ~ N(0, `prior.offset_spread`²)            site `forest_level`

    `sum_of_trees` gives the priors of the forest f and of the random intercepts b. `weights` is 1,
    or 0 for a row that is left out.

    With `prior.zero_trees`, a row is instead an extra zero with probability Φ(c + g(xᵢ)). The level
    c is the site `zero_forest_level`, and g is a second forest, with the sites `zero_forest` and
    `zero_score`. `sample_scaled` gives their priors.
    """
    _observe(Counts(_mean(bins, offset, prior, groups)), bins, prior, weights, y)


def negative_binomial(
    bins: Bins,
    weights: Array,
    offset: Array,
    prior: Prior,
    y: Array | None = None,
    groups: Factors | None = None,
) -> None:
    """Negative binomial regression, with the mean λᵢ of `poisson`::

    yᵢ ~ Poisson(λᵢ εᵢ)                         site `y`, with ε integrated out
    εᵢ ~ Gamma(shape 1 / v², rate 1 / v²)       so that Var yᵢ = λᵢ + v² λᵢ²
    v ~ Exponential(1)                          site `variation`
    """
    variation = numpyro.sample("variation", dist.Exponential(1.0))
    _observe(Counts(_mean(bins, offset, prior, groups), variation**2), bins, prior, weights, y)


def _mean(bins: Bins, offset: Array, prior: Prior, groups: Factors | None) -> Array:
    level = numpyro.sample("forest_level", dist.Normal(0.0, prior.offset_spread))
    return jnp.exp(offset + level + sum_of_trees(bins, prior, groups))


def _observe(
    counts: dist.Distribution, bins: Bins, prior: Prior, weights: Array, y: Array | None
) -> None:
    if prior.zero_trees is not None and prior.zero_spreads is not None:
        score = sample_scaled(
            "zero_forest", "zero_score", prior.zero_trees, prior.zero_spreads, bins
        )
        counts = WithExtraZeros(counts, score)
    with numpyro.plate("row", len(weights)):
        numpyro.sample("y", counts.mask(weights > 0), obs=y)
