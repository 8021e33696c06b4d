"""The elastic net's likelihood, with the coefficients and the noise integrated out."""

import jax.numpy as jnp
from jax import Array

from bayesnp.kernels.block import Data
from bayesnp.kernels.linear.clustered import log_determinant_and_squares


def noise_posterior(squares: Array, data: Data) -> tuple[Array, Array]:
    """The shape and rate of the gamma conditional of 1 / τ², given the `squares` rᵀ C⁻¹ r."""
    return data["prior"].noise.shape + data["rows"] / 2, data["prior"].noise.rate + squares / 2


def log_marginal(covariance: Array, residual: Array, data: Data) -> Array:
    """The log density of y up to a constant, with the coefficients and τ² integrated out.

    With C for `covariance`, r for `residual` and the prior Gamma(a, b), each task adds::

        −log|C| / 2 − (a + n / 2) log(b + rᵀ C⁻¹ r / 2)

    For a logistic outcome τ² is 1, and the second term is −rᵀ C⁻¹ r / 2.
    """
    log_determinant, fit_term = log_determinant_and_squares(covariance, residual)
    if data["prior"].noise is not None:
        shape, rate = noise_posterior(fit_term, data)
        fit_term = 2 * shape * jnp.log(rate)
    return -jnp.sum(log_determinant + fit_term) / 2
