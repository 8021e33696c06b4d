"""One tree with a mean and a precision in each leaf (Parnell, BART MCMC updates)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpyro
from jax import Array

from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.forest.trees import Bins
from bayesnp.kernels.forest.variance_leaves import InverseGamma
from bayesnp.models.trees import forest_sites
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
    f = numpyro.deterministic("f", forest_sites.sample("forest", prior.trees, leaf)(bins))
    observe(f[0], jnp.exp(f[1]), weights, y)
