"""Where a chain starts, and what is kept of each draw."""

import jax
import jax.numpy as jnp
from jax import Array

from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.clusters.sticks import count
from bayesnp.models.ranking.ordered_classes import stretches


def start(key: Array, data: Data) -> Sites:
    """Bin the groups by their mean outcome into 3 to 8 classes, with the bins offset at random."""
    size, width = data["prior"].slots.shape
    group = data["group"]
    keys = jax.random.split(key, 3)
    seen, num_groups = data["seen"], len(data["predictors"])
    latent = seen * jnp.where(data["binary"], 2 * data["y"] - 1, data["y"])
    score = (latent - latent.sum(0) / seen.sum(0).clip(1) * seen).sum(1) / seen.sum(1).clip(1)
    zeros = jnp.zeros(num_groups)
    means = zeros.at[group].add(score) / zeros.at[group].add(1).clip(1)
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
    if data["prior"].effects is not None:
        sites = _with_effects(sites, data)
    if data["prior"].rounding is not None:
        return sites
    factor_sites = dict.fromkeys(["loadings", "outcome_sharpness"], jnp.ones(columns))
    factor_sites |= {"intercepts": latent.mean(0), "group_sharpness": zeros + 1}
    return sites | factor_sites | {"loading_sharpness": one}


def _with_effects(sites: Sites, data: Data) -> Sites:
    prior, zeros = data["prior"], jnp.zeros(len(sites["classes"]))
    sites = sites | {"offsets": zeros, "offset_level": jnp.int32(0)}
    if "X" in data:
        sites["coefficients"] = jnp.zeros(data["X"].shape[1])
    if prior.is_probit:
        del sites["kernels"]
    else:
        sites |= {"log_spreads": zeros, "spread_level": jnp.int32(0)}
    if prior.slots.shape[1] > 1:
        return sites | {"pivot": jnp.zeros(())}
    return {k: v for k, v in sites.items() if not k.startswith(("atom_", "kernel_"))}


_KEPT = (
    *("offsets", "offset_level", "coefficients", "log_spreads", "pivot", "spread_level"),
    *("concentration", "atom_concentration", "kernel_concentration", "tie", "kernels"),
    *("atom_log_weights", "kernel_log_weights"),
    *("intercepts", "loadings", "group_sharpness", "outcome_sharpness"),
)


def record(sites: Sites, data: Data) -> Sites:
    converted = {
        "classes": sites["classes"].astype(jnp.uint8),
        "atoms": jnp.cumsum(sites["steps"], axis=0),
    }
    if "offsets" in sites:
        # Classes that differ in no atom that a subject has are one class to the user.
        used = count(sites["atom"], jnp.ones_like(sites["score"]), sites["steps"].shape[1]) > 0
        rises = jnp.any((sites["steps"] > 0) & used, axis=1)
        converted["distinct_classes"] = jnp.cumsum(rises, dtype=jnp.uint8)[sites["classes"]]
        weights = jnp.exp(sites.get("atom_log_weights", jnp.zeros(1)))
        means, pivot = (converted["atoms"] @ weights)[sites["classes"]], sites.get("pivot", 0.0)
        converted["means"] = pivot + stretches(sites) * (means - pivot) + sites["offsets"]
    return converted | {name: sites[name] for name in _KEPT if name in sites}
