"""Where a chain starts, and what is kept of each draw."""

import jax
import jax.numpy as jnp
from jax import Array

from bayesnp.kernels.block import Data, Sites
from bayesnp.models.co_clustering import probit_sticks
from bayesnp.models.co_clustering.co_clustering import Layout, unit_log_weights


def is_interaction(layout: Layout) -> Array:
    """Whether each effect is the interaction, as a column."""
    return (layout.units == jnp.arange(len(layout.pools))).all(1, keepdims=True)


def start(key: Array, data: Data) -> Sites:
    """Levels in random clusters, and no interaction."""
    layout = data["layout"]
    size = len(data["prior"].slots)
    width = data["X"].shape[1]
    ones = jnp.ones(len(layout.units))
    sites = {
        "mean": jnp.zeros(width),
        "concentration": ones,
        "log_weights": jnp.full((len(ones), size), -jnp.log(size)),
        "zero_share": ones / 2,
        "lasso": ones,
        "lasso_rate": ones,
        "log_variances": jnp.zeros((len(ones), width)),
        "atoms": jnp.zeros((len(ones), size, width)),
        "labels": jax.random.randint(key, layout.present.shape, 0, size // 2, jnp.int32),
        "zero": jnp.broadcast_to(is_interaction(layout), layout.present.shape).astype(jnp.int32),
    }
    if layout.pools.shape[1]:
        sites |= {"noise_rate": jnp.ones(()), "sharpness": jnp.ones(layout.pools.shape[1])}
    return sites | (probit_sticks.start(layout.distances, size) if len(layout.featured) else {})


def record(sites: Sites, data: Data) -> Sites:
    """Keep the parameters, with one label for each unit: 0 means zero, and k + 1 means atom k.

    `weights` holds the probabilities of the clusters for a new unit that is not zero.
    """
    layout = data["layout"]
    weights = (
        jnp.einsum("euk,eu->ek", jnp.exp(unit_log_weights(sites, layout)), layout.present)
        if len(layout.featured)
        else jnp.exp(sites["log_weights"])
    )
    names = "mean", "atoms", "concentration", "zero_share", "sharpness", "noise_rate"
    return {name: sites[name] for name in names if name in sites} | {
        "labels": ((1 - sites["zero"]) * (1 + sites["labels"])).astype(jnp.uint8),
        "weights": weights / weights.sum(1, keepdims=True),
    }
