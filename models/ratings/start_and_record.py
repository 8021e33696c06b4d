"""Where a chain starts, and what is kept of each draw."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.variates.standard import open_uniform
from bayesnp.models.ratings.conditionals import bounds
from bayesnp.models.ratings.scale_usage import cutpoints_of, levels


def start(key: Array, data: Data) -> Sites:
    """Cutpoints at roughly equal spacings, with latents that agree with the answers."""
    prior = data["prior"]
    count, size = data["answered"].shape
    keys = jax.random.split(key)
    spacing = 0.5 * jax.random.normal(keys[0], prior.spacing.event_shape)
    cutpoints = cutpoints_of(spacing, prior)
    low, high = (side.clip(-2 * prior.bound, 2 * prior.bound) for side in bounds(cutpoints, data))
    sites = {
        "spacing": spacing,
        "cutpoints": cutpoints,
        "latent": low + (high - low) * open_uniform(keys[1], low.shape, low.dtype),
        "mean": jnp.zeros(size),
        "precision": jnp.eye(size) * 4 / prior.bound**2,
        "location": jnp.zeros(count),
        "sharpness": jnp.ones(count),
    }
    if "X" in data:
        sites["slopes"] = jnp.zeros((data["X"].shape[1], size))
    if prior.learned is None:
        return sites
    # The spreads differ between chains, so that R-hat shows if the data leave them in doubt.
    spreads, variance = (
        jnp.exp(jax.random.normal(jax.random.fold_in(key, 2), (2,))),
        prior.bound**2 / 4,
    )
    if prior.learned.is_stretched:
        sites["stretched_variance"] = variance / size
    return sites | {
        "contrast_scale": prior.covariance_df * variance,
        "contrast_precision": jnp.eye(size - 1) / variance,
        "common_slopes": jnp.zeros(size - 1),
        "common_variance": variance / size,
        "location_sd": prior.bound / 4 * spreads[0],
        "scale_spread": spreads[1] / 2,
    }


def record(sites: Sites, data: Data) -> Sites:
    of_habits = "location_sd", "stretched_variance", "scale_spread"
    names = "spacing", "cutpoints", "mean", "precision", "slopes", *of_habits
    return {name: sites[name] for name in names if name in sites}


def habits(sites: Sites, data: Data) -> Array:
    """Each respondent's location τ and scale σ."""
    return jnp.stack([sites["location"], lax.rsqrt(sites["sharpness"])])


def answers(sites: Sites, data: Data) -> tuple[Array, int]:
    """The answers that the latents give, missing ones included, and the number of levels."""
    return levels(sites["latent"], sites["cutpoints"]), len(sites["cutpoints"]) + 1
