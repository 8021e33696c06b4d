"""Class probabilities of the multinomial probit, by the GHK integrator."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr, logsumexp
from jaxtyping import Float, Int

from bayesnp.kernels.variates.normal_quantile import ndtri

_FAR = -11.0
"""Below this bound a normal probability times a uniform number may underflow in float32."""


def contrasts(size: int) -> Float[Array, "classes size size"]:
    """For each class, the matrix A such that the class is chosen exactly when A W < 0.

    W is the vector of utilities. Class 0 is the reference, whose utility is 0.
    """
    eye = jnp.eye(size)
    others = eye - eye[:, None, :] - eye[:, :, None] * eye[:, None, :]
    return jnp.concatenate([eye[None], others])


def log_orthant(
    mean: Float[Array, "size rows"],
    factor: Float[Array, "size size"],
    point: Float[Array, " size"],
) -> Float[Array, " rows"]:
    """Log of an unbiased estimate of P(N(mean, factor factorᵀ) < 0), from one uniform point."""

    def condition(carry: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], None]:
        mean, total = carry
        bound = -mean[index] / factor[index, index]
        log_prob = log_ndtr(bound)
        near = ndtri(point[index] * jnp.exp(log_prob))
        score = jnp.where(bound > _FAR, near, bound - jnp.log(point[index]) / bound)
        return (mean + factor[:, index, None] * score, total + log_prob), None

    start = mean, jnp.zeros_like(mean[0])
    (mean, total), _ = jax.lax.scan(condition, start, jnp.arange(len(factor) - 1))
    return total + log_ndtr(-mean[-1] / factor[-1, -1])


def log_class_prob(
    mean: Float[Array, "size rows"],
    covariance: Float[Array, "size size"],
    chosen: Int[Array, ""],
    points: Float[Array, "points size"],
) -> Float[Array, " rows"]:
    """The log probability of one class at each row, averaged over the points."""
    contrast = contrasts(len(covariance))[chosen]
    factor = jnp.linalg.cholesky(contrast @ covariance @ contrast.T)
    estimates = jax.lax.map(lambda point: log_orthant(contrast @ mean, factor, point), points)
    return logsumexp(estimates, axis=0) - jnp.log(len(points))
