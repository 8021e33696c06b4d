"""The update of the part of Σ that is confounded with the respondents' locations τ.

A respondent's errors are rewritten as their contrasts with the last question's, and that last error
itself. τ cancels from the contrasts. So it is confounded only with the regression of the last error
on the contrasts, which would mix slowly given τ. That regression is updated here with τ integrated
out. The notation is that of `scale_usage`.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from bayesnp.kernels.blackjax_block import walk
from bayesnp.kernels.clusters import normals
from bayesnp.models.ratings.scale_usage import Prior


def draw_precision(key: Array, old: Array, errors: Array, precisions: Array, prior: Prior) -> Array:
    """Return Σ⁻¹ with a new regression of the last error on the contrasts.

    `errors` are the latents minus μ, and `precisions` holds each 1 / σ_i². If the regression has
    the residual variance ω, then respondent i's residual, which includes τ_i, is::

        r_i ~ N(0, σ_i² ω + v)

    log ω takes random-walk Metropolis steps, and the slopes are then drawn from their normal
    conditional. The locations must be drawn next.
    """
    size, keys = len(old), jax.random.split(key)
    to_contrasts = jnp.eye(size).at[:-1, -1].set(-1)
    from_contrasts = abs(to_contrasts)
    precision, scale = (
        from_contrasts.T @ old @ from_contrasts,
        to_contrasts @ prior.covariance_scale @ to_contrasts.T,
    )
    # `row` is (−slopes, 1).
    contrasts, row = errors @ to_contrasts.T, precision[-1] / precision[-1, -1]
    squares, prior_squares = (contrasts @ row) ** 2, row @ scale @ row

    def variances(log_variance: Array) -> Array:
        return jnp.exp(log_variance) / precisions + prior.location_variance

    def log_density(log_variance: Array) -> Array:
        log_prior_density = log_prior(log_variance, prior.covariance_df + size - 1, prior_squares)
        return log_prior_density - jnp.sum(deviances(log_variance) - before) / 2

    def deviances(log_variance: Array) -> Array:
        return jnp.log(variances(log_variance)) + squares / variances(log_variance)

    start = -jnp.log(precision[-1, -1])
    before = deviances(start)  # subtracted term by term, to limit rounding error
    log_variance = walk(keys[0], start, log_density, jnp.array([0.7, 0.3, 0.1]))

    gram = (contrasts.T / variances(log_variance)) @ contrasts + scale * jnp.exp(-log_variance)
    factor = normals.cholesky(gram[:-1, :-1])
    noise = factor @ jax.random.normal(keys[1], (size - 1,), old.dtype)
    new = jnp.append(-cho_solve((factor, True), gram[:-1, -1] + noise), 1)
    precision += jnp.outer(new, new) * jnp.exp(-log_variance) - jnp.outer(row, precision[-1])
    return to_contrasts.T @ precision @ to_contrasts


def log_prior(log_variance: Array, df: Array, squares: Array) -> Array:
    """The inverse Wishart prior's log density of log ω given the slopes, up to a constant."""
    return -(df * log_variance + squares * jnp.exp(-log_variance)) / 2
