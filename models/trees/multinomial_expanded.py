"""Multinomial probit BART with the working parameter of Xu and others' section 2.4."""

import numpyro
import numpyro.distributions as dist
from jax import Array

from bayesnp.kernels.forest.trees import Bins
from bayesnp.models.trees import multinomial as exact
from bayesnp.models.trees.covariance_prior import inverse_trace


def expanded(bins: Bins, weights: Array, prior: exact.Prior, y: Array | None = None) -> None:
    """The model with its working parameter α₁², the site `expansion`."""
    factor = exact.multinomial(bins, weights, prior, y)
    numpyro.sample("expansion", dist.InverseGamma(*expansion_prior(factor, prior)))


def expansion_prior(factor: Array, prior: exact.Prior) -> tuple[Array, Array]:
    return prior.covariance_df * len(factor) / 2, inverse_trace(factor, prior.covariance_scale) / 2
