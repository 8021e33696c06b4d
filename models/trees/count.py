"""Counts whose log mean is a sum of trees."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from bayesnp.kernels.forest.intercepts import Factors
from bayesnp.kernels.forest.trees import Bins
from bayesnp.models.trees.count_distribution import Counts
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
    """
    _observe(Counts(_mean(bins, offset, prior, groups)), weights, y)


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
    _observe(Counts(_mean(bins, offset, prior, groups), variation**2), weights, y)


def _mean(bins: Bins, offset: Array, prior: Prior, groups: Factors | None) -> Array:
    level = numpyro.sample("forest_level", dist.Normal(0.0, prior.offset_spread))
    return jnp.exp(offset + level + sum_of_trees(bins, prior, groups))


def _observe(counts: Counts, weights: Array, y: Array | None) -> None:
    with numpyro.plate("row", len(weights)):
        numpyro.sample("y", counts.mask(weights > 0), obs=y)
