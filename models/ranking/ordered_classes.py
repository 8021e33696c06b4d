"""Stochastically ordered latent classes: equations 3.2 to 3.4 and 3.7 of Yang's thesis.

Each group has a class. Each subject has an atom, whose value depends on that class, a kernel
precision, and a latent score. Outcomes are subjects by columns.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.clusters.ordered_atoms import Base
from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.models.distributions.gamma_family import LogGamma, QuickBeta, QuickGamma
from bayesnp.models.distributions.sticks import LogStickBreaking, gamma_or_fixed
from bayesnp.models.ranking.step_prior import Steps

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
