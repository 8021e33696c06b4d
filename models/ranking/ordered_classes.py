"""Stochastically ordered latent classes: equations 3.2 to 3.4 and 3.7 of Yang's thesis.

Each group has a class. Each subject has an atom, whose value depends on that class, a kernel
precision, and a latent score. Outcomes are subjects by columns.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.clusters import ordered_atoms
from bayesnp.kernels.clusters.ordered_atoms import Base
from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.models.distributions.gamma_family import LogGamma, QuickBeta, QuickGamma
from bayesnp.models.distributions.sticks import LogStickBreaking, gamma_or_fixed

BASE_WEIGHT, BASE_PRECISION, STEP_SHARPNESS = 0.1, (2.0, 1.0), (0.5, 0.5)
KERNEL_SHARPNESS, GROUP_SHARPNESS, OUTCOME_SHARPNESS = (2.0, 0.5), (5.0, 5.0), (1.0, 0.1)
INTERCEPT_VARIANCE, LOADING_SHARPNESS = 4.0, (0.5, 0.5)


class Prior(NamedTuple):
    """The priors of α₁, α₂ and α₀, and the variance of the slopes β. `slots` is classes by atoms.

    With a `rounding` variance the only outcome is the score, with that error. Without, it is
    the factor model.
    """

    concentration: Gamma
    atom_concentration: Gamma
    kernel_concentration: Gamma
    slope_variance: Array
    rounding: Array | None
    slots: Array


class Steps(dist.Distribution):
    """Classes by atoms. The density of an increment is its mass at 0, and a density elsewhere."""

    support = dist.constraints.real_matrix
    pytree_data_fields = ("base",)

    def __init__(self, base: Base, shape: tuple[int, ...]) -> None:
        self.base = base
        super().__init__((), shape, validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return ordered_atoms.draw_prior(key, self.base, self.shape(sample_shape))

    def log_prob(self, value: Any) -> Array:
        base, rises = self.base, value[..., 1:, :]
        slab = jnp.log1p(-base.tie) + dist.HalfNormal(base.sharpness**-0.5).log_prob(rises)
        first = dist.Normal(base.mean, base.precision**-0.5).log_prob(value[..., 0, :])
        return first.sum(-1) + jnp.where(rises > 0, slab, jnp.log(base.tie)).sum((-2, -1))


def ordered_classes(
    group: Array,
    predictors: Array,
    seen: Array,
    binary: Array,
    prior: Prior,
    y: Array | None = None,
) -> None:
    """`predictors` is groups by terms, `seen` marks the outcomes present, and `binary` columns."""
    num_classes, num_atoms = prior.slots.shape
    subjects = group.shape
    log_strengths = sample_strengths(prior)
    slope = dist.Normal(0.0, prior.slope_variance**0.5).expand([num_classes, predictors.shape[1]])
    logits = log_strengths + predictors @ numpyro.sample("slopes", slope).T
    classes = numpyro.sample("classes", dist.Categorical(jax.nn.softmax(logits)))
    steps = numpyro.sample("steps", Steps(_sample_base(), prior.slots.shape))
    kernels = numpyro.sample("kernels", QuickGamma(*KERNEL_SHARPNESS).expand([num_atoms]))
    labels = {}
    for name in "atom", "kernel":
        own = gamma_or_fixed(f"{name}_concentration", getattr(prior, f"{name}_concentration"))
        weights = jnp.exp(numpyro.sample(f"{name}_log_weights", LogStickBreaking(own, num_atoms)))
        labels[name] = numpyro.sample(name, dist.Categorical(weights).expand(subjects))
    center = jnp.cumsum(steps, axis=0)[classes[group], labels["atom"]]
    score = numpyro.sample("score", dist.Normal(center, kernels[labels["kernel"]] ** -0.5))

    factor = {} if prior.rounding is not None else _sample_factor(len(predictors), len(binary))
    mean, precision = measurement(factor, {"group": group, "binary": binary, "prior": prior}, score)
    latent = numpyro.sample("latent", dist.Normal(mean, precision**-0.5).mask(seen))
    numpyro.sample("y", dist.Delta(jnp.where(binary, latent > 0, latent)).mask(seen), obs=y)


def sample_strengths(prior: Prior) -> Array:
    """α₁, and the logs of ψ."""
    concentration = gamma_or_fixed("concentration", prior.concentration)
    size = len(prior.slots)
    return numpyro.sample("log_strengths", LogGamma(concentration / size, jnp.ones(size)))


def _sample_base() -> Base:
    precision = numpyro.sample("base_precision", QuickGamma(*BASE_PRECISION))
    mean = numpyro.sample("base_mean", dist.Normal(0.0, (BASE_WEIGHT * precision) ** -0.5))
    tie = numpyro.sample("tie", QuickBeta(1.0, 1.0))
    return Base(mean, precision, tie, numpyro.sample("step_sharpness", QuickGamma(*STEP_SHARPNESS)))


def _sample_factor(num_groups: int, size: int) -> Sites:
    sharpness = numpyro.sample("loading_sharpness", QuickGamma(*LOADING_SHARPNESS))
    priors = {
        "intercepts": dist.Normal(0.0, INTERCEPT_VARIANCE**0.5).expand([size]),
        "loadings": dist.HalfNormal(sharpness**-0.5).expand([size]),
        "group_sharpness": QuickGamma(*GROUP_SHARPNESS).expand([num_groups]),
        "outcome_sharpness": QuickGamma(*OUTCOME_SHARPNESS).expand([size]),
    }
    return {name: numpyro.sample(name, own) for name, own in priors.items()}


def measurement(sites: Sites, data: Data, score: Array) -> tuple[Array, Array]:
    """The mean and the precision of each latent outcome."""
    if data["prior"].rounding is not None:
        return score[:, None], jnp.full((len(score), 1), 1 / data["prior"].rounding)
    own = sites["group_sharpness"][data["group"], None] * sites["outcome_sharpness"]
    mean = sites["intercepts"] + sites["loadings"] * score[:, None]
    return mean, jnp.where(data["binary"], 1, own)


def base_at(sites: Sites) -> Base:
    return Base(*(sites[name] for name in ("base_mean", "base_precision", "tie", "step_sharpness")))


def start(key: Array, data: Data) -> Sites:
    """Groups in 3 to 8 classes by their mean outcome, with cuts and places at random."""
    size, width = data["prior"].slots.shape
    group = data["group"]
    keys = jax.random.split(key, 3)
    seen, count = data["seen"], len(data["predictors"])
    latent = seen * jnp.where(data["binary"], 2 * data["y"] - 1, data["y"])
    score = (latent - latent.sum(0) / seen.sum(0).clip(1) * seen).sum(1) / seen.sum(1).clip(1)
    means = jnp.zeros(count).at[group].add(score) / jnp.zeros(count).at[group].add(1).clip(1)
    uniform = jax.random.uniform(keys[0], (2,))
    bins = jnp.floor(3 + 6 * uniform[0]).clip(max=size)
    place = (means - means.min()) / (jnp.ptp(means) + 1e-6) * (bins - 1) + uniform[1]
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
        "classes": (jnp.floor(place) / (bins - 1) * (size - 1)).clip(0, size - 1).astype(jnp.int32),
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
    own = dict.fromkeys(["loadings", "outcome_sharpness"], jnp.ones(columns))
    own |= {"intercepts": latent.mean(0), "group_sharpness": jnp.ones(count)}
    return sites | own | {"loading_sharpness": one}


_KEPT = (
    *("concentration", "atom_concentration", "kernel_concentration", "tie", "kernels"),
    *("atom_log_weights", "kernel_log_weights"),
    *("intercepts", "loadings", "group_sharpness", "outcome_sharpness"),
)


def record(sites: Sites, data: Data) -> Sites:
    own = {
        "classes": sites["classes"].astype(jnp.uint8),
        "atoms": jnp.cumsum(sites["steps"], axis=0),
    }
    return own | {name: sites[name] for name in _KEPT if name in sites}
