"""Probit and logit BART."""

from typing import NamedTuple

import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import log_ndtr

from bayesnp.kernels.forest.intercepts import Factors
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.forest.trees import Bins
from bayesnp.models.trees import forest_sites


class Prior(NamedTuple):
    """The prior of the trees, and σ_μ, the standard deviation of a leaf."""

    trees: TreePrior
    leaf_scale: Array


def probit(
    bins: Bins,
    weights: Array,
    offset: Array,
    prior: Prior,
    y: Array | None = None,
    groups: Factors | None = None,
) -> None:
    """Probit BART::

        P(yᵢ = 1) = Φ(offset + f(xᵢ) + bᵢ)      site `y`
        f = a sum of trees from `prior.trees`   sites `forest` and `f`
        each leaf ~ N(0, σ_μ²)                  σ_μ is `prior.leaf_scale`

    bᵢ is the sum of row i's random intercepts, which is 0 without `groups`. `weights` is 1, or 0
    for a row that is left out.
    """
    observe_probit(offset + _sum_of_trees(bins, prior, groups), weights, y)


def logit(
    bins: Bins,
    weights: Array,
    offset: Array,
    prior: Prior,
    y: Array | None = None,
    groups: Factors | None = None,
) -> None:
    """Logit BART, which is `probit` with another link::

    P(yᵢ = 1) = 1 / (1 + exp(−(offset + f(xᵢ) + bᵢ)))
    """
    _observe(offset + _sum_of_trees(bins, prior, groups), weights, y)


def _sum_of_trees(bins: Bins, prior: Prior, groups: Factors | None) -> Array:
    forest = forest_sites.sample("forest", prior.trees, dist.Normal(0.0, prior.leaf_scale))
    return forest_sites.with_intercepts(numpyro.deterministic("f", forest(bins)), groups)


def observe_probit(score: Array, weights: Array, y: Array | None) -> None:
    """Declare the site `y`, with P(yᵢ = 1) = Φ(scoreᵢ)."""
    _observe(log_ndtr(score) - log_ndtr(-score), weights, y)


def _observe(log_odds: Array, weights: Array, y: Array | None) -> None:
    with numpyro.plate("row", len(weights)):
        numpyro.sample("y", dist.BernoulliLogits(log_odds).mask(weights > 0), obs=y)
