"""BART regression (Chipman, George and McCulloch, BART: Bayesian additive regression trees)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from bayesnp.kernels.forest.intercepts import Factors
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.forest.trees import Bins
from bayesnp.kernels.forest.variance_leaves import InverseGamma
from bayesnp.models.distributions.gamma_family import QuickInverseGamma
from bayesnp.models.trees import forest_sites
from bayesnp.models.trees.student import QuickStudent, Tails, sample_df


class Prior(NamedTuple):
    """The hyperparameters of `bart`.

    `leaf_scale` is σ_μ, the standard deviation of a leaf. `variance` is the inverse gamma prior of
    σ², with shape ν/2 and rate νλ/2.

    If there is a `tightness_rate`, the leaves' standard deviation is learned, and `leaf_scale` is
    its upper bound. See `forest_sites.sample_normal`. With `tails`, the noise is Student's t.
    Any `group_trees` are added to f, as in `forest_sites.with_group_trees`.
    """

    trees: TreePrior
    leaf_scale: Array
    variance: InverseGamma
    tightness_rate: Array | None = None
    tails: Tails | None = None
    group_trees: TreePrior | None = None
    group_leaf_scale: Array | None = None


def bart(
    bins: Bins, weights: Array, prior: Prior, y: Array | None = None, groups: Factors | None = None
) -> None:
    """Regression on a sum of trees::

        yᵢ ~ N(f(xᵢ) + bᵢ, σ² / wᵢ)         site `y`; w is `weights`
        f(x) = Σₜ g(x; Tₜ, μₜ)              site `f`; x is a column of `bins`
        Tₜ ~ `prior.trees`                  site `forest`, which holds the trees and their leaves
        μₜₗ ~ N(0, σ_μ²)
        σ² ~ InverseGamma(ν/2, νλ/2)        site `variance`

    g(x; T, μ) is the value of the leaf of tree T into which x falls. bᵢ is the sum of row i's
    random intercepts, which is 0 without `groups`. A row of weight 0 is left out.

    With `prior.tails`, yᵢ is Student's t of the same centre and scale. `sample_df` gives the prior
    of its degrees of freedom.
    """
    forest = forest_sites.sample_normal(prior)
    variance = numpyro.sample("variance", QuickInverseGamma(*prior.variance))
    f = numpyro.deterministic("f", forest(bins))
    f = forest_sites.with_group_trees(f, prior, bins, groups)
    observe(forest_sites.with_intercepts(f, groups), variance, weights, y, sample_df(prior.tails))


def observe(
    mean: Array, variance: Array, weights: Array, y: Array | None, df: Array | None = None
) -> None:
    """Declare the site `y`, with yᵢ ~ N(meanᵢ, variance / weightsᵢ) where the weight is not 0.

    With degrees of freedom `df`, it is Student's t of that centre and scale.
    """
    scale = jnp.sqrt(variance / jnp.where(weights > 0, weights, 1.0))
    noise = dist.Normal(mean, scale) if df is None else QuickStudent(df, mean, scale)
    with numpyro.plate("row", len(weights)):
        numpyro.sample("y", noise.mask(weights > 0), obs=y)
