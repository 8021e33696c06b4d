"""The updates that Student's t noise adds to a sampler of normal noise.

A t variate is a normal one whose precision is multiplied by a latent gamma variate. Each update of
a forest draws those afresh, and they are not stored. The noise's scale and degrees of freedom are
updated with them integrated out.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logit

from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.variates.standard import many_log_gammas, open_uniform
from bayesnp.models.trees import forest_blocks as forests
from bayesnp.models.trees.student import log_density


def latent_precisions(key: Array, squares: Array, sites: Sites) -> Array | float:
    """Draw each row's multiple of its precision, given its standardised residual z::

        λᵢ ~ Gamma(shape (d + 1) / 2, rate (d + zᵢ²) / 2)

    `squares` is z². Under normal noise every λ is 1.
    """
    if "extra_df" not in sites:
        return 1.0
    df = 1 + sites["extra_df"]
    return 2 * jnp.exp(many_log_gammas(key, jnp.full_like(squares, (df + 1) / 2))) / (df + squares)


def move_noise(key: Array, sites: Sites, data: Data) -> Sites:
    """Random-walk Metropolis steps on log(d − 1) and, if the variance is one number, on log σ².

    A step in d holds σ (1 + 1 / d) fixed, since the data then inform the two nearly independently.
    That is a shear, whose Jacobian is 1.
    """
    prior, weights, is_constant = data["prior"], data["weights"], "variance" in sites
    variance = sites["variance"] if is_constant else jnp.exp(sites["log_variance"])
    squares = weights * (data["y"] - forests.fitted(sites)) ** 2 / variance

    def terms(position: Array) -> tuple[Array, Array]:
        """The log prior and the rows' log likelihoods, at log(σ² / its old value), log(d − 1)."""
        growth, extra_df = position[0], jnp.exp(position[1])
        log_prior = prior.tails.shape * position[1] - prior.tails.rate * extra_df
        if is_constant:
            shape, rate = prior.variance
            log_prior -= shape * growth + rate / variance * jnp.exp(-growth)
        rows = log_density(squares * jnp.exp(-growth), 1 + extra_df) - growth / 2
        return log_prior, jnp.where(weights > 0, rows, 0)

    def step(old: tuple, inputs: tuple[Array, Array]) -> tuple[tuple, None]:
        (position, old_prior, old_rows), (change, threshold) = old, inputs
        moved = position + change
        moved = moved.at[0].add(is_constant * (shear(moved[1]) - shear(position[1])))
        log_prior, rows = terms(moved)
        accept = threshold < log_prior - old_prior + jnp.sum(rows - old_rows)
        new = moved, log_prior, rows
        return tuple(jnp.where(accept, *pair) for pair in zip(new, old, strict=True)), None

    # The long steps are for a poor start, and for a d that the data hardly bound.
    error = jnp.sum(weights > 0) ** -0.5
    sizes: list[tuple] = [(0, 1.2), (0, jnp.minimum(12 * error, 1.2))]
    sizes += [(2 * error**0.3, 0), (4.5 * error, 0), (4.5 * error, 0)] * is_constant
    places, tests = open_uniform(key, (2, len(sizes)), squares.dtype)
    changes = jnp.array(sizes, squares.dtype) * logit(places)[:, None] / 2
    start = jnp.log(jnp.stack([jnp.ones_like(sites["extra_df"]), sites["extra_df"]]))
    growth, extra_df = jnp.exp(
        lax.scan(step, (start, *terms(start)), (changes, jnp.log(tests)))[0][0]
    )
    return {"extra_df": extra_df} | ({"variance": variance * growth} if is_constant else {})


def shear(log_extra_df: Array) -> Array:
    """log σ² at which σ (1 + 1 / d) is 1."""
    return -2 * jnp.log1p(1 / (1 + jnp.exp(log_extra_df)))
