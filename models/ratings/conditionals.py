"""The conditionals that all samplers of the scale-usage model share."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from bayesnp.kernels.arrays import lookup
from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.clusters import normals
from bayesnp.kernels.clusters.normals import Noise, bartlett_shapes
from bayesnp.kernels.variates import truncated
from bayesnp.kernels.variates.standard import log_gamma, open_uniform
from bayesnp.models.ratings import common_error
from bayesnp.models.ratings.scale_usage import sharpness_prior

FAR = 1e5
"""In units of C, what stands for the infinite ends of the scale."""


def bounds(cutpoints: Array, data: Data) -> tuple[Array, Array]:
    """The interval of each latent. That of a missing answer is the whole line."""
    far = FAR * data["prior"].bound
    edges = jnp.concatenate([-far[None], cutpoints, far[None]])
    low = jnp.where(data["answered"], data["y"], 0)
    return lookup(edges, low), lookup(edges, jnp.where(data["answered"], low + 1, len(edges) - 1))


def draw_between(uniform: Array, mean: Array, scale: Array, low: Array, high: Array) -> Array:
    score = truncated.quantile(uniform, (low - mean) / scale, (high - mean) / scale)
    return jnp.clip(mean + scale * score, low, high)


def coupling(sites: Sites, data: Data) -> tuple[Array, Array]:
    """s and κ, such that without τ a respondent's precision is sharpness × (Σ⁻¹ - κ s sᵀ)."""
    sums = sites["precision"].sum(0)
    return sums, 1 / (sums.sum() + 1 / (sites["sharpness"] * data["prior"].location_variance))


def draw_parameters(key: Array, sites: Sites, data: Data) -> Sites:
    """Appendix B, but μ and a part of Σ are drawn without τ. The old μ and τ do not matter."""
    prior = data["prior"]
    count, size = sites["latent"].shape
    keys = jax.random.split(key, 4)
    noise = jax.random.normal(keys[0], (size + count,), sites["latent"].dtype)
    mean = _draw_mean(noise[:size], sites, data)
    errors = sites["latent"] - mean
    given = sites["precision"], errors, sites["sharpness"], prior
    sites = sites | {"precision": common_error.draw_precision(keys[3], *given)}
    sums, kappa = coupling(sites, data)
    location = kappa * (errors @ sums) + jnp.sqrt(kappa / sites["sharpness"]) * noise[size:]
    errors -= location[:, None]

    shape, rate = sharpness_prior(prior)
    of_matrix = bartlett_shapes(prior.covariance_df + count, size)
    gammas = log_gamma(keys[1], jnp.append(of_matrix, jnp.full(count, shape + size / 2)))
    squares = jnp.sum(errors @ sites["precision"] * errors, axis=1)
    sharpness = jnp.exp(gammas[size:]) / (rate + squares / 2)
    scatter = prior.covariance_scale + (errors.T * sharpness) @ errors
    root = normals.wishart_root(Noise.of(keys[2], gammas[:size]).bartlett, scatter)
    return {"mean": mean, "location": location, "sharpness": sharpness, "precision": root.T @ root}


def mean_factor(sites: Sites, data: Data) -> Array:
    """The Cholesky factor of μ's conditional precision, without τ."""
    sums, kappa = coupling(sites, data)
    sharpness = sites["sharpness"]
    matrix = sharpness.sum() * sites["precision"] - sharpness @ kappa * jnp.outer(sums, sums)
    return normals.cholesky(matrix + data["prior"].mean_precision)


def _draw_mean(noise: Array, sites: Sites, data: Data) -> Array:
    sums, kappa = coupling(sites, data)
    sharpness = sites["sharpness"]
    errors, own = sites["latent"] - sites["mean"], data["prior"].mean_precision
    slope = sharpness @ errors @ sites["precision"] - (sharpness * kappa) @ errors @ sums * sums
    factor = mean_factor(sites, data)
    white = solve_triangular(factor, slope - own @ sites["mean"], lower=True)
    return sites["mean"] + solve_triangular(factor, white + noise, lower=True, trans=1)


def draw_latents(key: Array, sites: Sites, data: Data) -> Sites:
    """Each question in turn, given τ."""
    sums = sites["precision"].sum(0)
    center = sites["mean"][:, None] + sites["location"]
    return _draw_latents(key, center, sums, jnp.zeros_like(sites["location"]), sites, data)


def draw_free_latents(key: Array, sites: Sites, data: Data) -> Sites:
    """The same with τ integrated out, which must be drawn again before its next use."""
    return _draw_latents(key, sites["mean"][:, None], *coupling(sites, data), sites, data)


def _draw_latents(
    key: Array, center: Array, sums: Array, kappa: Array, sites: Sites, data: Data
) -> Sites:
    precision, start = sites["precision"], sites["latent"].T - center
    low, high = (side.T for side in bounds(sites["cutpoints"], data))
    uniform = open_uniform(key, start.shape, start.dtype)

    def draw(errors: Array, own: tuple[Array, ...]) -> tuple[Array, None]:
        j, *others = own
        row, total = jnp.stack([precision[j], sums]) @ errors
        diagonal = precision[j, j] - kappa * sums[j] ** 2
        mean = errors[j] - (row - kappa * sums[j] * total) / diagonal
        scale = lax.rsqrt(diagonal * sites["sharpness"])
        return errors.at[j].set(draw_between(others[0], mean, scale, *others[1:])), None

    inputs = jnp.arange(len(start)), uniform, low - center, high - center
    return {"latent": jnp.clip(lax.scan(draw, start, inputs)[0] + center, low, high).T}
