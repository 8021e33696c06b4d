"""The elastic net's likelihood, with the coefficients and the noise integrated out."""

import jax.numpy as jnp
from jax import Array

from bayesnp.kernels.block import Data
from bayesnp.kernels.linear.clustered import log_determinant_and_squares


def noise_posterior(squares: Array, data: Data) -> tuple[Array, Array]:
    return data["prior"].noise.shape + data["rows"] / 2, data["prior"].noise.rate + squares / 2


def log_marginal(covariance: Array, residual: Array, data: Data) -> Array:
    """y's log density up to a constant, with the coefficients and τ² integrated out."""
    log_determinant, misfit = log_determinant_and_squares(covariance, residual)
    if data["prior"].noise is not None:
        shape, rate = noise_posterior(misfit, data)
        misfit = 2 * shape * jnp.log(rate)
    return -jnp.sum(log_determinant + misfit) / 2
