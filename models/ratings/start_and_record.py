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
    return {
        "spacing": spacing,
        "cutpoints": cutpoints,
        "latent": low + (high - low) * open_uniform(keys[1], low.shape, low.dtype),
        "mean": jnp.zeros(size),
        "precision": jnp.eye(size) * 4 / prior.bound**2,
        "location": jnp.zeros(count),
        "sharpness": jnp.ones(count),
    }


def record(sites: Sites, data: Data) -> Sites:
    return {name: sites[name] for name in ("spacing", "cutpoints", "mean", "precision")}


def habits(sites: Sites, data: Data) -> Array:
    """Each respondent's location τ and scale σ."""
    return jnp.stack([sites["location"], lax.rsqrt(sites["sharpness"])])


def answers(sites: Sites, data: Data) -> tuple[Array, int]:
    """The answers that the latents give, missing ones included, and the number of levels."""
    return levels(sites["latent"], sites["cutpoints"]), len(sites["cutpoints"]) + 1
