"""A normal vector confined to the negative orthant, as a function of uniform numbers.

As in the GHK integrator, each coordinate in turn is a truncated normal given the earlier ones. Its
"rank" is the value of that truncated normal's distribution function, between 0 and 1. If the ranks
are held fixed while the mean and covariance change, the vector moves with them and stays in the
orthant. The density of the ranks is the product of the truncation regions' probabilities.

The last axis of each array is the row. A standard score below -12 gives NaN, which a Metropolis
step rejects whether it arises at the present state or at the proposed one.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import erfc
from jaxtyping import Float

from bayesnp.kernels.variates.normal_quantile import ndtri

Vectors = Float[Array, "size rows"]
Factors = Float[Array, "size size rows"]

_LOWEST = -12.0


def _log_cdf(score: Array) -> Array:
    tail = erfc(abs(score) / 2**0.5) / 2
    return jnp.where(
        score > 0, jnp.log1p(-tail), jnp.where(score > _LOWEST, jnp.log(tail), jnp.nan)
    )


def _quantile(log_prob: Array) -> Array:
    upper = log_prob > -0.7
    lower = ndtri(jnp.where(upper, -jnp.expm1(log_prob), jnp.exp(log_prob)))
    score = jnp.where(upper, -lower, lower)
    return jnp.where(score > _LOWEST, score, jnp.nan)


def to_log_ranks(values: Vectors, mean: Vectors, factors: Factors) -> Vectors:
    """The log ranks of `values`, under each row's Cholesky factor."""

    def step(mean: Array, index: Array) -> tuple[Array, Array]:
        scale = factors[index, index]
        score, bound = (values[index] - mean[index]) / scale, -mean[index] / scale
        log_rank = jnp.minimum(_log_cdf(score) - _log_cdf(bound), 0)
        return mean + factors[:, index] * score, log_rank

    return lax.scan(step, mean, jnp.arange(len(mean)))[1]


def from_log_ranks(log_ranks: Vectors, mean: Vectors, factors: Factors) -> tuple[Vectors, Array]:
    """The values with these ranks, and each row's log density."""

    def step(mean: Array, index: Array) -> tuple[Array, Array]:
        log_mass = _log_cdf(-mean[index] / factors[index, index])
        score = _quantile(log_ranks[index] + log_mass)
        return mean + factors[:, index] * score, log_mass + 0 * score

    values, log_masses = lax.scan(step, mean, jnp.arange(len(mean)))
    return jnp.minimum(values, 0), log_masses.sum(0)
