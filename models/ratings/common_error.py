"""The part of Σ that respondents' locations can stand in for, drawn with those integrated out.

The errors are taken as contrasts with the last question, which no location touches, and the last
error's regression on them. Given the locations, that regression would creep.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from bayesnp.kernels.blackjax_block import walk
from bayesnp.kernels.clusters import normals
from bayesnp.models.ratings.scale_usage import Prior


def draw_precision(key: Array, old: Array, errors: Array, sharpness: Array, prior: Prior) -> Array:
    """Σ⁻¹ with a new regression. `errors` are the latents less μ. Locations must be drawn next."""
    size, keys = len(old), jax.random.split(key)
    to_contrasts = jnp.eye(size).at[:-1, -1].set(-1)
    back = abs(to_contrasts)
    precision, scale = back.T @ old @ back, to_contrasts @ prior.covariance_scale @ to_contrasts.T
    turned, row = errors @ to_contrasts.T, precision[-1] / precision[-1, -1]  # row is (−slopes, 1)
    squares, of_prior = (turned @ row) ** 2, row @ scale @ row

    def totals(log_variance: Array) -> Array:
        return jnp.exp(log_variance) / sharpness + prior.location_variance

    def log_density(log_variance: Array) -> Array:
        own = log_prior(log_variance, prior.covariance_df + size - 1, of_prior)
        return own - jnp.sum(misfits(log_variance) - before) / 2

    def misfits(log_variance: Array) -> Array:
        return jnp.log(totals(log_variance)) + squares / totals(log_variance)

    start = -jnp.log(precision[-1, -1])
    before = misfits(start)  # subtracted, so that the sum keeps its digits
    log_variance = walk(keys[0], start, log_density, jnp.array([0.7, 0.3, 0.1]))

    gram = (turned.T / totals(log_variance)) @ turned + scale * jnp.exp(-log_variance)
    factor = normals.cholesky(gram[:-1, :-1])
    noise = factor @ jax.random.normal(keys[1], (size - 1,), old.dtype)
    new = jnp.append(-cho_solve((factor, True), gram[:-1, -1] + noise), 1)
    precision += jnp.outer(new, new) * jnp.exp(-log_variance) - jnp.outer(row, precision[-1])
    return to_contrasts.T @ precision @ to_contrasts


def log_prior(log_variance: Array, df: Array, squares: Array) -> Array:
    """The inverse Wishart's density of the regression's variance, given its slopes."""
    return -(df * log_variance + squares * jnp.exp(-log_variance)) / 2
