"""One tree with a mean and a precision in each leaf (Parnell, BART MCMC updates)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpyro
from jax import Array

from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.forest.backfit import Conditional
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.forest.trees import Bins
from bayesnp.kernels.forest.variance_leaves import InverseGamma, MeanVarianceLeaves
from bayesnp.kernels.sweep import Sampler
from bayesnp.models.trees import forest_blocks as forests
from bayesnp.models.trees.bart import observe
from bayesnp.models.trees.leaf_priors import LogInverseGamma, NormalLogInverseGamma


class Prior(NamedTuple):
    """`prior_rows` is Parnell's a."""

    trees: TreePrior
    variance: InverseGamma
    prior_rows: Array


def mean_variance(bins: Bins, weights: Array, prior: Prior, y: Array | None = None) -> None:
    """y ~ N(μ, σ² / weight) with its leaf's μ and σ. The output `f` stacks μ and log σ²."""
    leaf = NormalLogInverseGamma(LogInverseGamma(*prior.variance), prior.prior_rows)
    f = numpyro.deterministic("f", forests.sample("forest", prior.trees, leaf)(bins))
    observe(f[0], jnp.exp(f[1]), weights, y)


def conditional(key: Array, sites: Sites, data: Data) -> Conditional:
    prior = data["prior"]
    mean, log_variance = sites["f"]
    leaves = MeanVarianceLeaves(
        data["y"] - mean, log_variance, data["weights"], prior.variance, prior.prior_rows
    )
    return Conditional(forests.trees_at("forest", sites, data), leaves)


def sampler(passes: tuple[str, ...], sparse: bool) -> Sampler:
    blocks = (
        forests.general_block("forest", "f", conditional, passes),
        *forests.sparse_blocks(sparse),
    )
    return Sampler(mean_variance, blocks, forests.Start(mean_variance), forests.record)
