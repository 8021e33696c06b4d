"""Multinomial probit BART (Xu and others, Inference for BART with Multinomial Outcomes).

Class 0 is the reference, with utility 0. The other C classes have correlated normal
utilities whose covariance has trace C, and the class of highest utility is observed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.forest.trees import Bins
from bayesnp.models.trees import forest_sites
from bayesnp.models.trees.covariance_prior import TraceInverseWishart, to_factor


class Prior(NamedTuple):
    """The hyperparameters of `multinomial`.

    The mean utilities are `center` + `loadings` @ the forests' values. `covariance_df` is ν, and
    `covariance_scale` is Ψ. If there is a `tightness_rate`, the leaves' standard deviation is
    learned, and `leaf_scale` is its upper bound.
    """

    trees: TreePrior
    leaf_scale: Array
    center: Array
    covariance_df: Array
    covariance_scale: Array
    loadings: Array
    tightness_rate: Array | None = None


def multinomial(bins: Bins, weights: Array, prior: Prior, y: Array | None = None) -> Array:
    """The multinomial probit model, with C latent utilities for each row::

        yᵢ = 0 if max Wᵢ < 0, or else argmaxₖ Wᵢₖ   site `y`; k runs from 1 to C
        Wᵢ ~ N(c + L f(xᵢ), Σ)                      site `utility`
        f = a vector of sums of trees               sites `forest` and `f`
        Σ = C S / trace(S)                          site `covariance`, in unconstrained form
        S ~ InverseWishart(ν, Ψ)

    c is `prior.center`, and L is `prior.loadings`. `weights` is 1, or 0 for a row that is left out.
    Returns the Cholesky factor of Σ.
    """
    size, count = prior.loadings.shape
    forest = forest_sites.sample_normal(prior, (count,))
    factor = sample_factor(prior)
    f = numpyro.deterministic("f", forest(bins))
    with numpyro.plate("row", len(weights)):
        # Validating the factor would compile seventeen small programs.
        normal = dist.MultivariateNormal(means(f, prior).T, scale_tril=factor, validate_args=False)
        utility = numpyro.sample("utility", normal.mask(weights > 0))
        chosen = jax.nn.one_hot(choice(utility), size + 1)
        numpyro.sample("y", dist.CategoricalLogits(jnp.log(chosen)).mask(weights > 0), obs=y)
    return factor


def means(f: Array, prior: Prior) -> Array:
    """The mean utilities, as classes by rows."""
    return prior.center[:, None] + jnp.sum(prior.loadings[..., None] * f, axis=1)


def choice(utility: Array) -> Array:
    """The class that each row's utilities choose: the paper's equation 1."""
    return jnp.where(utility.max(-1) < 0, 0, utility.argmax(-1) + 1)


def covariance_prior(prior: Prior) -> TraceInverseWishart:
    return TraceInverseWishart(prior.covariance_df, prior.covariance_scale)


def sample_factor(prior: Prior) -> Array:
    """Declare the site `covariance`, and return the Cholesky factor of Σ."""
    return to_factor(numpyro.sample("covariance", covariance_prior(prior)), len(prior.center))
