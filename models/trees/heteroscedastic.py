"""A sum of trees for the mean and a product of trees for the variance.

The model is Pratola, Chipman, George and McCulloch's heteroscedastic BART.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpyro
from jax import Array

from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.forest.backfit import Conditional
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.forest.trees import Bins
from bayesnp.kernels.forest.variance_leaves import InverseGamma, VarianceLeaves
from bayesnp.kernels.sweep import Sampler
from bayesnp.models.trees import forest_blocks as forests
from bayesnp.models.trees.bart import observe
from bayesnp.models.trees.leaf_priors import LogInverseGamma


class Prior(NamedTuple):
    """`resolution`² is added to each squared error, as if y were rounded.

    Without it, the variance of rows that share one outcome would shrink until it underflows.
    """

    trees: TreePrior
    leaf_scale: Array
    variance_trees: TreePrior
    variance_leaf: InverseGamma
    resolution: Array
    tightness_rate: Array | None = None


def heteroscedastic(bins: Bins, weights: Array, prior: Prior, y: Array | None = None) -> None:
    """y ~ N(f(x), exp(g(x)) / weight), where f and g are sums of trees."""
    forest = forests.sample_normal(prior)
    factors = forests.sample(
        "variance_forest", prior.variance_trees, LogInverseGamma(*prior.variance_leaf)
    )
    f = numpyro.deterministic("f", forest(bins))
    variance = jnp.exp(numpyro.deterministic("log_variance", factors(bins)))
    numpyro.factor("rounding", -jnp.sum(weights * prior.resolution**2 / variance) / 2)
    observe(f, variance, weights, y)


def mean_conditional(key: Array, sites: Sites, data: Data) -> Conditional:
    precision = data["weights"] * jnp.exp(-sites["log_variance"])
    return forests.normal_conditional(data["y"] - sites["f"], precision, sites, data)


def variance_conditional(key: Array, sites: Sites, data: Data) -> Conditional:
    prior = data["prior"]
    precision = data["weights"] * jnp.exp(-sites["log_variance"])
    squares = precision * ((data["y"] - sites["f"]) ** 2 + prior.resolution**2)
    leaves = VarianceLeaves(squares, data["weights"] > 0, prior.variance_leaf)
    return Conditional(forests.trees_at("variance_forest", sites, data), leaves)


def sampler(passes: tuple[str, ...], sparse: bool, learns_scale: bool = False) -> Sampler:
    blocks = (
        forests.normal_block(mean_conditional, passes),
        forests.general_block("variance_forest", "log_variance", variance_conditional, passes),
        *forests.sparse_blocks(sparse),
        *forests.sparse_blocks(sparse, "variance_forest"),
        *forests.tightness_blocks(learns_scale),
    )
    return Sampler(heteroscedastic, blocks, forests.Start(heteroscedastic), forests.record)
