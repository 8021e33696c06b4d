"""Where a chain starts, and what is kept of each draw."""

import jax
import jax.numpy as jnp
from jax import Array

from bayesnp.kernels.block import Data, Sites


def start(key: Array, data: Data) -> Sites:
    """Bin the groups by their mean outcome into 3 to 8 classes, with the bins offset at random."""
    size, width = data["prior"].slots.shape
    group = data["group"]
    keys = jax.random.split(key, 3)
    seen, count = data["seen"], len(data["predictors"])
    latent = seen * jnp.where(data["binary"], 2 * data["y"] - 1, data["y"])
    score = (latent - latent.sum(0) / seen.sum(0).clip(1) * seen).sum(1) / seen.sum(1).clip(1)
    means = jnp.zeros(count).at[group].add(score) / jnp.zeros(count).at[group].add(1).clip(1)
    uniform = jax.random.uniform(keys[0], (2,))
    bins = jnp.floor(3 + 6 * uniform[0]).clip(max=size)
    position = (means - means.min()) / (jnp.ptp(means) + 1e-6) * (bins - 1) + uniform[1]
    rise = jnp.ptp(means) / (size - 1) + 1e-3
    spread = jnp.std(score - means[group]) + 0.01
    first = means.min() + 0.7 * spread * jax.random.normal(keys[1], (width,))
    one = jnp.ones(())
    weights = jnp.log(0.6 ** jnp.arange(width) * 0.4)
    columns = latent.shape[1]
    sites = dict.fromkeys(["concentration", "atom_concentration", "kernel_concentration"], one)
    sites |= {
        "base_mean": 0 * one,
        "base_precision": one,
        "tie": one / 2,
        "step_sharpness": rise**-2,
    }
    sites |= {
        "log_strengths": jnp.zeros(size),
        "slopes": jnp.zeros((size, data["predictors"].shape[1])),
        "classes": (jnp.floor(position) / (bins - 1) * (size - 1))
        .clip(0, size - 1)
        .astype(jnp.int32),
        "steps": jnp.full((size, width), rise).at[0].set(first),
        "kernels": jnp.full(width, 2 / spread**2),
        "atom_log_weights": weights,
        "kernel_log_weights": weights,
        "atom": jnp.zeros_like(group),
        "kernel": jnp.zeros_like(group),
        "score": score,
        "latent": latent,
    }
    if data["prior"].rounding is not None:
        return sites
    factor_sites = dict.fromkeys(["loadings", "outcome_sharpness"], jnp.ones(columns))
    factor_sites |= {"intercepts": latent.mean(0), "group_sharpness": jnp.ones(count)}
    return sites | factor_sites | {"loading_sharpness": one}


_KEPT = (
    *("concentration", "atom_concentration", "kernel_concentration", "tie", "kernels"),
    *("atom_log_weights", "kernel_log_weights"),
    *("intercepts", "loadings", "group_sharpness", "outcome_sharpness"),
)


def record(sites: Sites, data: Data) -> Sites:
    converted = {
        "classes": sites["classes"].astype(jnp.uint8),
        "atoms": jnp.cumsum(sites["steps"], axis=0),
    }
    return converted | {name: sites[name] for name in _KEPT if name in sites}
