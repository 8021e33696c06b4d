"""The conditionals that all samplers of the scale-usage model share.

The notation is that of `scale_usage`.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from bayesnp.kernels import dense
from bayesnp.kernels.arrays import lookup
from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.clusters import normals
from bayesnp.kernels.clusters.normals import Noise, bartlett_shapes
from bayesnp.kernels.variates import truncated
from bayesnp.kernels.variates.standard import log_gamma, open_uniform
from bayesnp.models.ratings import common_error
from bayesnp.models.ratings.learned_prior import location_variance
from bayesnp.models.ratings.scale_usage import center, inverse_variance_prior

FAR = 1e5
"""This multiple of C stands for the infinite ends of the latent scale."""


def bounds(cutpoints: Array, data: Data) -> tuple[Array, Array]:
    """The lower and upper bounds of each latent. A missing answer's latent is unbounded."""
    far = FAR * data["prior"].bound
    edges = jnp.concatenate([-far[None], cutpoints, far[None]])
    low = jnp.where(data["answered"], data["y"], 0)
    return lookup(edges, low), lookup(edges, jnp.where(data["answered"], low + 1, len(edges) - 1))


def draw_between(uniform: Array, mean: Array, scale: Array, low: Array, high: Array) -> Array:
    """A normal variate truncated to [low, high], by inverting its distribution function."""
    score = truncated.quantile(uniform, (low - mean) / scale, (high - mean) / scale)
    return jnp.clip(mean + scale * score, low, high)


def coupling(sites: Sites, data: Data) -> tuple[Array, Array]:
    """s and κ_i, such that respondent i's latents have the precision (Σ⁻¹ − κ_i s sᵀ) / σ_i².

    That is with τ_i integrated out. They are::

        s = Σ⁻¹ 1,  κ_i = 1 / (1ᵀ s + σ_i² / v)
    """
    sums, variance = sites["precision"].sum(0), location_variance(sites, data["prior"])
    return sums, 1 / (sums.sum() + 1 / (sites["sharpness"] * variance))


def draw_parameters(key: Array, sites: Sites, data: Data) -> Sites:
    """Draw μ, τ, σ and Σ given the latents, as in appendix B of Hans and others.

    Unlike there, μ and a part of Σ are drawn first, with τ integrated out. So the old μ and τ do
    not affect the result. Then, for n respondents, M questions and e_i = z_i − μ − τ_i 1::

        τ_i ~ N(κ_i sᵀ (z_i − μ), κ_i σ_i²), with s and κ from `coupling`
        1 / σ_i² ~ Gamma((a + M) / 2, a / 2 − 1 + e_iᵀ Σ⁻¹ e_i / 2)
        Σ ~ InverseWishart(δ + n, Σ₀ + the sum of e_i e_iᵀ / σ_i²)
    """
    prior = data["prior"]
    count, size = sites["latent"].shape
    keys = jax.random.split(key, 4)
    noise = jax.random.normal(keys[0], (size + count,), sites["latent"].dtype)
    sites = with_new_means(jax.random.fold_in(key, 4), sites, data, noise[:size])
    errors = sites["latent"] - center(sites, data)
    given = sites["precision"], errors, sites["sharpness"], prior
    sites = sites | {"precision": common_error.draw_precision(keys[3], *given)}
    location = draw_locations(noise[size:], errors, sites, data)
    errors -= location[:, None]

    shape, rate = inverse_variance_prior(prior)
    wishart_shapes = bartlett_shapes(prior.covariance_df + count, size)
    gammas = log_gamma(keys[1], jnp.append(wishart_shapes, jnp.full(count, shape + size / 2)))
    squares = jnp.sum(errors @ sites["precision"] * errors, axis=1)
    inv_variance = jnp.exp(gammas[size:]) / (rate + squares / 2)
    scatter = prior.covariance_scale + (errors.T * inv_variance) @ errors
    root = normals.wishart_root(Noise.of(keys[2], gammas[:size]).bartlett, scatter)
    return sites | {"location": location, "sharpness": inv_variance, "precision": root.T @ root}


def draw_locations(noise: Array, errors: Array, sites: Sites, data: Data) -> Array:
    sums, kappa = coupling(sites, data)
    return kappa * (errors @ sums) + jnp.sqrt(kappa / sites["sharpness"]) * noise


def with_new_means(key: Array, sites: Sites, data: Data, noise: Array) -> Sites:
    """Draw μ from standard normal `noise`, and then any slopes B, both with τ integrated out."""
    sites = sites | {"mean": _draw_mean(noise, sites, data)}
    return sites | {"slopes": draw_slopes(key, sites, data)} if "X" in data else sites


def draw_slopes(key: Array, sites: Sites, data: Data) -> Array:
    """Draw B. Its precision sums x_i x_iᵀ ⊗ (Σ⁻¹ − κ_i s sᵀ) / σ_i², and that of its prior."""
    (sums, kappa), X, old = coupling(sites, data), data["X"], sites["slopes"]
    weighted, prior_precision = X.T * sites["sharpness"], data["prior"].bound ** -2
    errors = sites["latent"] - center(sites, data)
    gradient = weighted @ (errors @ sites["precision"] - jnp.outer(kappa * (errors @ sums), sums))
    matrix = jnp.kron(weighted @ X, sites["precision"])
    matrix -= jnp.kron(weighted * kappa @ X, jnp.outer(sums, sums))
    factor = dense.factor(matrix + prior_precision * jnp.eye(old.size))
    whitened = solve_triangular(factor, (gradient - prior_precision * old).ravel(), lower=True)
    noise = jax.random.normal(key, whitened.shape, old.dtype)
    return old + solve_triangular(factor, whitened + noise, lower=True, trans=1).reshape(old.shape)


def mean_factor(sites: Sites, data: Data) -> Array:
    """The Cholesky factor of μ's conditional precision, with τ integrated out."""
    sums, kappa = coupling(sites, data)
    inv_variance = sites["sharpness"]
    matrix = inv_variance.sum() * sites["precision"] - inv_variance @ kappa * jnp.outer(sums, sums)
    return normals.cholesky(matrix + data["prior"].mean_precision)


def _draw_mean(noise: Array, sites: Sites, data: Data) -> Array:
    """Draw μ from its normal conditional, with τ integrated out."""
    sums, kappa = coupling(sites, data)
    inv_variance = sites["sharpness"]
    errors, prior_precision = sites["latent"] - center(sites, data), data["prior"].mean_precision
    gradient = (
        inv_variance @ errors @ sites["precision"] - (inv_variance * kappa) @ errors @ sums * sums
    )
    factor = mean_factor(sites, data)
    whitened = solve_triangular(factor, gradient - prior_precision @ sites["mean"], lower=True)
    return sites["mean"] + solve_triangular(factor, whitened + noise, lower=True, trans=1)


def draw_latents(key: Array, sites: Sites, data: Data) -> Sites:
    """Draw each question's latents in turn, from their truncated normals given τ and the rest."""
    sums = sites["precision"].sum(0)
    means = jnp.atleast_2d(center(sites, data)).T + sites["location"]
    return _draw_latents(key, means, sums, jnp.zeros_like(sites["location"]), sites, data)


def draw_free_latents(key: Array, sites: Sites, data: Data) -> Sites:
    """`draw_latents` with τ integrated out. τ must be drawn again before its next use."""
    return _draw_latents(
        key, jnp.atleast_2d(center(sites, data)).T, *coupling(sites, data), sites, data
    )


def _draw_latents(
    key: Array, means: Array, sums: Array, kappa: Array, sites: Sites, data: Data
) -> Sites:
    """A Gibbs pass over truncated normal latents with the precision (Σ⁻¹ − κ_i s sᵀ) / σ_i²."""
    precision, start = sites["precision"], sites["latent"].T - means
    low, high = (side.T for side in bounds(sites["cutpoints"], data))
    uniform = open_uniform(key, start.shape, start.dtype)

    def draw(errors: Array, question: tuple[Array, ...]) -> tuple[Array, None]:
        j, *others = question
        row, total = jnp.stack([precision[j], sums]) @ errors
        diagonal = precision[j, j] - kappa * sums[j] ** 2
        mean = errors[j] - (row - kappa * sums[j] * total) / diagonal
        scale = lax.rsqrt(diagonal * sites["sharpness"])
        return errors.at[j].set(draw_between(others[0], mean, scale, *others[1:])), None

    inputs = jnp.arange(len(start)), uniform, low - means, high - means
    return {"latent": jnp.clip(lax.scan(draw, start, inputs)[0] + means, low, high).T}
