"""Multinomial probit BART with the working parameter of Xu and others' section 2.4."""

import numpyro
import numpyro.distributions as dist
from jax import Array

from bayesnp.kernels.forest.trees import Bins
from bayesnp.models.trees import multinomial as exact
from bayesnp.models.trees.covariance_prior import inverse_trace


def expanded(bins: Bins, weights: Array, prior: exact.Prior, y: Array | None = None) -> None:
    """The model of `multinomial`, with a working parameter for parameter expansion::

        α₁² | Σ ~ InverseGamma(νC / 2, trace(Ψ Σ⁻¹) / 2)    site `expansion`

    The unconstrained covariance α₁² Σ is then InverseWishart(ν, Ψ).
    """
    factor = exact.multinomial(bins, weights, prior, y)
    numpyro.sample("expansion", dist.InverseGamma(*expansion_prior(factor, prior)))


def expansion_prior(factor: Array, prior: exact.Prior) -> tuple[Array, Array]:
    """The shape and rate of α₁² given Σ = factor factorᵀ."""
    return prior.covariance_df * len(factor) / 2, inverse_trace(factor, prior.covariance_scale) / 2
