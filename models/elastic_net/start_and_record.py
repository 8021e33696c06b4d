"""Where a chain starts, and what is kept of each draw."""

import jax
import jax.numpy as jnp
from jax import Array

from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.clusters.sticks import count
from bayesnp.kernels.variates.standard import open_uniform


def counts_at(sites: Sites) -> Array:
    labels = sites["labels"]
    return count(labels, jnp.ones(labels.shape), len(sites["log_weights"]))


def start(key: Array, data: Data) -> Sites:
    """All but about ten random predictors in a tight null cluster."""
    tasks, size, _ = data["X"].shape
    slots = len(data["prior"].slots)
    keys = jax.random.split(key)
    chosen = open_uniform(keys[0], (size,), float) < min(10 / size, 0.5)
    log_precisions = jnp.log(jnp.full(slots, 10.0).at[0].set(100.0 * size))
    least = data["prior"].least_spread
    return ({} if least is None else {"least_spread": least}) | {
        "concentration": data["prior"].concentration,
        "log_weights": jnp.log(0.5 ** jnp.arange(1, slots + 1)),
        "log_penalties": jnp.append(0.0, log_precisions[:2]),
        "log_precisions": log_precisions,
        "means": 0.1 * jax.random.normal(keys[1], (slots - 1,)),
        "labels": chosen.astype(jnp.int32),
        "sharpness": jnp.ones(tasks),
        "coefficients": jnp.full((tasks, size), size**-0.5),
        "intercept": jnp.zeros(tasks),
    }


def record(sites: Sites, data: Data) -> Sites:
    kept = {name: sites[name] for name in ("intercept", "sharpness", "log_penalties")}
    return kept | {
        "coefficients": sites["coefficients"].astype(jnp.float32),
        "labels": sites["labels"].astype(jnp.uint8),
        "counts": counts_at(sites),
    }
