"""A sum of trees for the mean and a product of trees for the variance.

The model is Pratola, Chipman, George and McCulloch's heteroscedastic BART.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.forest.block import Conditional, ForestBlock
from bayesnp.kernels.forest.leaves import NormalLeaves
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.forest.trees import Bins
from bayesnp.kernels.forest.variance_leaves import InverseGamma, VarianceLeaves
from bayesnp.kernels.sweep import Sampler
from bayesnp.models import forest as forests
from bayesnp.models.bart import observe
from bayesnp.models.leaves import LogInverseGamma


class Prior(NamedTuple):
    """`resolution`² is added to each squared error, as if y were rounded.

    Without it, the variance of rows that share one outcome would shrink until it underflows.
    """

    trees: TreePrior
    leaf_scale: Array
    variance_trees: TreePrior
    variance_leaf: InverseGamma
    resolution: Array


def heteroscedastic(bins: Bins, weights: Array, prior: Prior, y: Array | None = None) -> None:
    """y ~ N(f(x), exp(g(x)) / weight), where f and g are sums of trees."""
    forest = forests.sample("forest", prior.trees, dist.Normal(0.0, prior.leaf_scale))
    factors = forests.sample(
        "variance_forest", prior.variance_trees, LogInverseGamma(*prior.variance_leaf)
    )
    f = numpyro.deterministic("f", forest(bins))
    variance = jnp.exp(numpyro.deterministic("log_variance", factors(bins)))
    numpyro.factor("rounding", -jnp.sum(weights * prior.resolution**2 / variance) / 2)
    observe(f, variance, weights, y)


def mean_conditional(key: Array, sites: Sites, data: Data) -> Conditional:
    prior = data["prior"]
    precision = data["weights"] * jnp.exp(-sites["log_variance"])
    leaves = NormalLeaves(data["y"] - sites["f"], precision, prior.leaf_scale**-2)
    return Conditional(forests.trees_at("forest", sites, data), leaves)


def variance_conditional(key: Array, sites: Sites, data: Data) -> Conditional:
    prior = data["prior"]
    precision = data["weights"] * jnp.exp(-sites["log_variance"])
    squares = precision * ((data["y"] - sites["f"]) ** 2 + prior.resolution**2)
    leaves = VarianceLeaves(squares, data["weights"] > 0, prior.variance_leaf)
    return Conditional(forests.trees_at("variance_forest", sites, data), leaves)


def sampler(passes: tuple[str, ...], sparse: bool) -> Sampler:
    blocks = (
        ForestBlock("forest", "f", mean_conditional, passes),
        ForestBlock("variance_forest", "log_variance", variance_conditional, passes),
        *forests.sparse_blocks(sparse),
        *forests.sparse_blocks(sparse, "variance_forest"),
    )
    return Sampler(heteroscedastic, blocks, forests.Start(heteroscedastic), forests.record)
