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
    """The hyperparameters of `mean_variance`.

    `prior_rows` is Parnell's a, the prior sample size of a leaf's mean.
    """

    trees: TreePrior
    variance: InverseGamma
    prior_rows: Array


def mean_variance(bins: Bins, weights: Array, prior: Prior, y: Array | None = None) -> None:
    """One tree, with a mean and a variance in each leaf l::

        yᵢ ~ N(μₗ, σₗ² / wᵢ) for the leaf l of xᵢ   site `y`; w is `weights`
        μₗ | σₗ² ~ N(0, σₗ² / a)                    a is `prior.prior_rows`
        σₗ² ~ InverseGamma(`prior.variance`)

    The site `forest` holds the tree. The site `f` stacks each row's μ and log σ².
    """
    leaf = NormalLogInverseGamma(LogInverseGamma(*prior.variance), prior.prior_rows)
    f = numpyro.deterministic("f", forest_sites.sample("forest", prior.trees, leaf)(bins))
    observe(f[0], jnp.exp(f[1]), weights, y)
