"""The scale-usage model of survey ratings.

It is from section 2 of Hans and others, Covariance Decompositions for Accurate Computation in
Bayesian Scale-Usage Models. Answers are numbered from 0. Arrays are respondents by questions.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from bayesnp.kernels.block import Data, Sites
from bayesnp.models.distributions.gamma_family import QuickGamma, QuickWishart
from bayesnp.models.ratings import learned_prior
from bayesnp.models.ratings.cutpoint_priors import Spacing
from bayesnp.models.ratings.learned_prior import Learned, inverse


class Prior(NamedTuple):
    """The hyperparameters of `scale_usage`: V⁻¹, δ, Σ₀, v, a, the spacings' prior, and C.

    `rho` is no part of the model. It is the ρ of the decomposition sampler, algorithm 3. With
    `learned`, the prior of `learned_prior.sample` takes the place of Σ₀, v and a.
    """

    mean_precision: Array
    covariance_df: Array
    covariance_scale: Array
    location_variance: Array
    scale_df: Array
    spacing: Spacing
    bound: Array
    rho: Array
    learned: Learned | None = None


def scale_usage(
    answered: Array, prior: Prior, y: Array | None = None, X: Array | None = None
) -> None:
    """Ratings as thresholded normal latents, with a location and a scale for each respondent.

    For respondents i and questions j::

        the spacings' shares ~ `prior.spacing`     `spacing`, unconstrained
        −C = c_1 ≤ … ≤ c_L = C, at those spacings  `cutpoints`
        μ ~ N(0, V)                                `mean`
        each entry of B ~ N(0, C²), if there is X  `slopes`
        Σ ~ InverseWishart(δ, Σ₀)                  `precision`, which is Σ⁻¹
        τ_i ~ N(0, v)                              `location`
        1 / σ_i² ~ Gamma(a / 2, a / 2 − 1)         `sharpness`
        z_i ~ N(μ + Bᵀ x_i + τ_i 1, σ_i² Σ)        `latent`
        y_ij = the number of cutpoints below z_ij  `y`

    `answered` is false where an answer is missing.
    """
    spacing = numpyro.sample("spacing", prior.spacing)
    cutpoints = numpyro.deterministic("cutpoints", cutpoints_of(spacing, prior))
    mean = numpyro.sample("mean", dist.MultivariateNormal(0.0, None, prior.mean_precision))
    if X is not None:
        slopes = dist.Normal(jnp.zeros((X.shape[1], len(mean))), prior.bound).to_event()
        mean = mean + X @ numpyro.sample("slopes", slopes)
    if prior.learned is None:
        wishart = QuickWishart(prior.covariance_df, prior.covariance_scale)
        sites = {"precision": numpyro.sample("precision", wishart)}
    else:
        sites = learned_prior.sample(prior.learned, prior.covariance_df, prior.bound)
        prior = prior._replace(scale_df=learned_prior.scale_df(sites["scale_spread"]))
    factor = jnp.linalg.cholesky(inverse(sites["precision"]))
    with numpyro.plate("respondent", len(answered)):
        inv_variance = numpyro.sample("sharpness", QuickGamma(*inverse_variance_prior(prior)))
        variance = learned_prior.location_variance(sites | {"sharpness": inv_variance}, prior)
        location = numpyro.sample("location", dist.Normal(0.0, variance**0.5))
        errors = dist.MultivariateNormal(jnp.zeros(len(factor)), scale_tril=factor)
        affine = dist.transforms.AffineTransform(
            mean + location[:, None], inv_variance[:, None] ** -0.5
        )
        latent = numpyro.sample("latent", dist.TransformedDistribution(errors, affine))
        answers = dist.Delta(levels(latent, cutpoints)).mask(answered).to_event(1)
        numpyro.sample("y", answers, obs=y)


def inverse_variance_prior(prior: Prior) -> tuple[Array, Array]:
    """The shape and rate of the gamma prior of 1 / σ², under which σ² has the mean 1."""
    return prior.scale_df / 2, prior.scale_df / 2 - 1


def center(sites: Sites, data: Data) -> Array:
    """The latents' means without τ: μ, or a row for each respondent if there are predictors."""
    return sites["mean"] + data["X"] @ sites["slopes"] if "X" in data else sites["mean"]


def cutpoints_of(spacing: Array, prior: Prior) -> Array:
    """The cutpoints from −C to C, given the unconstrained `spacing`."""
    shares = jnp.exp(prior.spacing.log_shares(spacing))
    return prior.bound * jnp.append(-1.0, (2 * jnp.cumsum(shares) - 1).clip(max=1).at[-1].set(1))


def levels(latent: Array, cutpoints: Array) -> Array:
    """The answer that each latent gives, by equation 2: the number of cutpoints below it."""
    return jnp.sum(latent > cutpoints[:, None, None], axis=0, dtype=jnp.int32)
