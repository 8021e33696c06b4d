"""The scale-usage model of survey ratings.

It is from section 2 of Hans and others, Covariance Decompositions for Accurate Computation in
Bayesian Scale-Usage Models. Answers are numbered from 0. Arrays are respondents by questions.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import solve_triangular

from bayesnp.kernels.clusters import normals
from bayesnp.models.distributions.gamma_family import QuickGamma, QuickWishart
from bayesnp.models.ratings.cutpoint_priors import Spacing


class Prior(NamedTuple):
    """The hyperparameters of `scale_usage`: V⁻¹, δ, Σ₀, v, a, the spacings' prior, and C.

    `rho` is no part of the model. It is the ρ of the decomposition sampler, algorithm 3.
    """

    mean_precision: Array
    covariance_df: Array
    covariance_scale: Array
    location_variance: Array
    scale_df: Array
    spacing: Spacing
    bound: Array
    rho: Array


def scale_usage(answered: Array, prior: Prior, y: Array | None = None) -> None:
    """Ratings as thresholded normal latents, with a location and a scale for each respondent.

    For respondents i and questions j::

        the spacings' shares ~ `prior.spacing`     `spacing`, unconstrained
        −C = c_1 ≤ … ≤ c_L = C, at those spacings  `cutpoints`
        μ ~ N(0, V)                                `mean`
        Σ ~ InverseWishart(δ, Σ₀)                  `precision`, which is Σ⁻¹
        τ_i ~ N(0, v)                              `location`
        1 / σ_i² ~ Gamma(a / 2, a / 2 − 1)         `sharpness`
        z_i ~ N(μ + τ_i 1, σ_i² Σ)                 `latent`
        y_ij = the number of cutpoints below z_ij  `y`

    `answered` is false where an answer is missing.
    """
    spacing = numpyro.sample("spacing", prior.spacing)
    cutpoints = numpyro.deterministic("cutpoints", cutpoints_of(spacing, prior))
    mean = numpyro.sample("mean", dist.MultivariateNormal(0.0, None, prior.mean_precision))
    matrix = numpyro.sample("precision", QuickWishart(prior.covariance_df, prior.covariance_scale))
    factor = jnp.linalg.cholesky(inverse(matrix))
    with numpyro.plate("respondent", len(answered)):
        location = numpyro.sample("location", dist.Normal(0.0, prior.location_variance**0.5))
        inv_variance = numpyro.sample("sharpness", QuickGamma(*inverse_variance_prior(prior)))
        errors = dist.MultivariateNormal(jnp.zeros_like(mean), scale_tril=factor)
        affine = dist.transforms.AffineTransform(
            mean + location[:, None], inv_variance[:, None] ** -0.5
        )
        latent = numpyro.sample("latent", dist.TransformedDistribution(errors, affine))
        answers = dist.Delta(levels(latent, cutpoints)).mask(answered).to_event(1)
        numpyro.sample("y", answers, obs=y)


def inverse_variance_prior(prior: Prior) -> tuple[Array, Array]:
    """The shape and rate of the gamma prior of 1 / σ², under which σ² has the mean 1."""
    return prior.scale_df / 2, prior.scale_df / 2 - 1


def inverse(matrix: Array) -> Array:
    root = solve_triangular(normals.cholesky(matrix), jnp.eye(len(matrix)), lower=True)
    return root.T @ root


def cutpoints_of(spacing: Array, prior: Prior) -> Array:
    """The cutpoints from −C to C, given the unconstrained `spacing`."""
    shares = jnp.exp(prior.spacing.log_shares(spacing))
    return prior.bound * jnp.append(-1.0, (2 * jnp.cumsum(shares) - 1).clip(max=1).at[-1].set(1))


def levels(latent: Array, cutpoints: Array) -> Array:
    """The answer that each latent gives, by equation 2: the number of cutpoints below it."""
    return jnp.sum(latent > cutpoints[:, None, None], axis=0, dtype=jnp.int32)
