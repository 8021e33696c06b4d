"""A sum of trees for the mean and a product of trees for the variance.

The model is Pratola, Chipman, George and McCulloch's heteroscedastic BART.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpyro
from jax import Array

from bayesnp.kernels.forest.intercepts import Factors
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.forest.trees import Bins
from bayesnp.kernels.forest.variance_leaves import InverseGamma
from bayesnp.models.trees import forest_sites
from bayesnp.models.trees.bart import observe
from bayesnp.models.trees.leaf_priors import LogInverseGamma
from bayesnp.models.trees.student import Tails, sample_df


class Prior(NamedTuple):
    """The hyperparameters of `heteroscedastic`. Those of the mean are as in `bart.Prior`.

    `resolution`² is added to each squared error, as if y were rounded. Without it, the variance of
    rows that share one outcome would shrink until it underflows.
    """

    trees: TreePrior
    leaf_scale: Array
    variance_trees: TreePrior
    variance_leaf: InverseGamma
    resolution: Array
    tightness_rate: Array | None = None
    tails: Tails | None = None
    group_trees: TreePrior | None = None
    group_leaf_scale: Array | None = None


def heteroscedastic(
    bins: Bins, weights: Array, prior: Prior, y: Array | None = None, groups: Factors | None = None
) -> None:
    """Normal regression in which the mean and the log variance are both sums of trees::

        yᵢ ~ N(f(xᵢ) + bᵢ, exp(g(xᵢ)) / wᵢ)         site `y`; w is `weights`
        f = a sum of trees with normal leaves       sites `forest` and `f`
        g = a sum of trees                          sites `variance_forest` and `log_variance`
        exp(a leaf of g) ~ InverseGamma(`prior.variance_leaf`)

    bᵢ is the sum of row i's random intercepts. The site `rounding` multiplies the density by
    exp(−Σᵢ wᵢ δ² exp(−g(xᵢ)) / 2), where δ is `prior.resolution`. With `prior.tails`, yᵢ is
    Student's t of the same centre and scale.
    """
    forest = forest_sites.sample_normal(prior)
    factors = forest_sites.sample(
        "variance_forest", prior.variance_trees, LogInverseGamma(*prior.variance_leaf)
    )
    f = numpyro.deterministic("f", forest(bins))
    f = forest_sites.with_group_trees(f, prior, bins, groups)
    variance = jnp.exp(numpyro.deterministic("log_variance", factors(bins)))
    numpyro.factor("rounding", -jnp.sum(weights * prior.resolution**2 / variance) / 2)
    observe(forest_sites.with_intercepts(f, groups), variance, weights, y, sample_df(prior.tails))
