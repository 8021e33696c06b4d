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


class Prior(NamedTuple):
    """`leaf_scale` is σ_μ. `variance` has shape ν/2 and rate νλ/2.

    With a `tightness_rate`, σ_μ is learned, and `leaf_scale` is the most that it can be.
    """

    trees: TreePrior
    leaf_scale: Array
    variance: InverseGamma
    tightness_rate: Array | None = None


def bart(
    bins: Bins, weights: Array, prior: Prior, y: Array | None = None, groups: Factors | None = None
) -> None:
    """y ~ N(f(x), σ² / weight), where f is a sum of trees. A row of weight 0 is left out."""
    forest = forest_sites.sample_normal(prior)
    variance = numpyro.sample("variance", QuickInverseGamma(*prior.variance))
    f = numpyro.deterministic("f", forest(bins))
    observe(forest_sites.with_intercepts(f, groups), variance, weights, y)


def observe(mean: Array, variance: Array, weights: Array, y: Array | None) -> None:
    scale = jnp.sqrt(variance / jnp.where(weights > 0, weights, 1.0))
    with numpyro.plate("row", len(weights)):
        numpyro.sample("y", dist.Normal(mean, scale).mask(weights > 0), obs=y)
