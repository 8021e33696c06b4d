"""Stochastically ordered latent classes: equations 3.2 to 3.4 and 3.7 of Yang's thesis.

Each group has a class. Each subject has an atom, whose value depends on its group's class, a kernel
precision, and a latent score. Outcomes are subjects by columns. In the names of sites and
constants, sharpness means precision. A pair of constants is a gamma's shape and rate.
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

BASE_WEIGHT, BASE_PRECISION, STEP_PRECISION = 0.1, (2.0, 1.0), (0.5, 0.5)
KERNEL_PRECISION, GROUP_PRECISION, OUTCOME_PRECISION = (2.0, 0.5), (5.0, 5.0), (1.0, 0.1)
INTERCEPT_VARIANCE, LOADING_PRECISION = 4.0, (0.5, 0.5)
COEFFICIENT_VARIANCE = 4.0


class Effects(NamedTuple):
    """The values that τ and ω may take, all equally probable.

    `spread_sds` is None for a lone binary outcome, whose latent score has a variance of 1.
    """

    offset_sds: Array
    spread_sds: Array | None


class Prior(NamedTuple):
    """The gamma priors of α₁, α₂ and α₀, and the prior variance of the slopes β.

    The shape of `slots` gives the numbers of classes and of atoms. If `rounding` is a variance, the
    only outcome is the score plus an error of that variance. If it is None, the outcomes follow the
    factor model. The thesis's own model has no `effects`.
    """

    concentration: Gamma
    atom_concentration: Gamma
    kernel_concentration: Gamma
    slope_variance: Array
    rounding: Array | None
    slots: Array
    effects: Effects | None = None

    @property
    def is_probit(self) -> bool:
        return self.effects is not None and self.effects.spread_sds is None


def ordered_classes(
    group: Array,
    predictors: Array,
    seen: Array,
    binary: Array,
    prior: Prior,
    X: Array | None = None,
    y: Array | None = None,
) -> None:
    """Groups in K ordered classes, each with a stochastically larger distribution of scores.

    For groups g, classes k, atoms and kernels h, and subjects i::

        α₁ ~ Gamma                         `concentration`
        α₂, α₀ ~ Gamma                     `atom_concentration`, `kernel_concentration`
        ψ_k ~ Gamma(α₁ / K, 1)             `log_strengths`, as logs
        β_k ~ N(0, slope_variance I)       `slopes`
        P(C_g = k) ∝ ψ_k exp(x_gᵀ β_k)     `classes`

        δ_1h ~ N(m₀, s₀²)                  `steps`; `_sample_base` declares m₀, s₀, w₀ and κ
        δ_kh = 0 with probability w₀, and otherwise HalfNormal(1 / √κ), for k > 1
        θ_kh = δ_1h + … + δ_kh
        φ_h ~ Gamma                        `kernels`

        A_i ~ Categorical(StickBreaking(α₂))    `atom`, with `atom_log_weights`
        B_i ~ Categorical(StickBreaking(α₀))    `kernel`, with `kernel_log_weights`
        η_i ~ N(p + s_g (θ_{C_g, A_i} − p) + u_g + X_i γ, s_g² / φ_{B_i})    `score`

    Here g is the subject's `group`, and `_sample_effects` declares u, s, γ and p. Without
    `prior.effects`, u and γ are 0 and s is 1. With a single atom, p is that atom.

    In the factor model, with `_sample_factor`'s parameters, outcome t is::

        z_it ~ N(μ_t + λ_t η_i, 1 / (c_g d_t))  `latent`; the variance is 1 if t is binary
        y_it = z_it, or 1[z_it > 0] if binary   `y`

    Otherwise z_i ~ N(η_i, `prior.rounding`). `predictors` holds each group's x_g. `seen` marks the
    values that are observed, and `binary` marks the binary columns.
    """
    num_classes, num_atoms = prior.slots.shape
    data = {"group": group, "binary": binary, "prior": prior, "X": X}
    log_strengths = sample_strengths(prior)
    slope = dist.Normal(0.0, prior.slope_variance**0.5).expand([num_classes, predictors.shape[1]])
    logits = log_strengths + predictors @ numpyro.sample("slopes", slope).T
    sites = {"classes": numpyro.sample("classes", dist.Categorical(jax.nn.softmax(logits)))}
    sites["steps"] = numpyro.sample("steps", Steps(_sample_base(), prior.slots.shape))
    if not prior.is_probit:
        kernels = QuickGamma(*KERNEL_PRECISION).expand([num_atoms])
        sites["kernels"] = numpyro.sample("kernels", kernels)
    for name in "atom", "kernel":
        sites[name] = _sample_labels(name, prior, group.shape)
    if prior.effects is not None:
        sites |= _sample_effects(prior, prior.effects, len(predictors), X)
    sd = score_precisions(sites, data) ** -0.5
    score = numpyro.sample("score", dist.Normal(centers(sites, data), sd))

    factor = {} if prior.rounding is not None else _sample_factor(len(predictors), len(binary))
    mean, precision = measurement(factor, data, score)
    latent = numpyro.sample("latent", dist.Normal(mean, precision**-0.5).mask(seen))
    numpyro.sample("y", dist.Delta(jnp.where(binary, latent > 0, latent)).mask(seen), obs=y)


def sample_strengths(prior: Prior) -> Array:
    """Declare α₁ and the classes' ψ, and return log ψ."""
    concentration = gamma_or_fixed("concentration", prior.concentration)
    size = len(prior.slots)
    return numpyro.sample("log_strengths", LogGamma(concentration / size, jnp.ones(size)))


def _sample_labels(name: str, prior: Prior, shape: tuple[int, ...]) -> Array:
    """Declare the subjects' atoms or kernels, with their weights if there is more than one."""
    size, weights = prior.slots.shape[1], jnp.ones(1)
    if size > 1:
        alpha = gamma_or_fixed(f"{name}_concentration", getattr(prior, f"{name}_concentration"))
        weights = jnp.exp(numpyro.sample(f"{name}_log_weights", LogStickBreaking(alpha, size)))
    return numpyro.sample(name, dist.Categorical(weights).expand(shape))


def _sample_effects(prior: Prior, effects: Effects, num_groups: int, X: Array | None) -> Sites:
    """Declare what sets a group apart from its class, and a subject from its group.

    They are::

        τ ~ Uniform(offset_sds)              `offset_level` is its position there
        u_g ~ N(0, τ²)                       `offsets`
        ω ~ Uniform(spread_sds)              `spread_level` is its position there
        log s_g ~ N(0, ω²)                   `log_spreads`
        γ_j, p ~ N(0, COEFFICIENT_VARIANCE)  `coefficients`, `pivot`
    """

    def by_group(name: str, sds: Array) -> dist.Normal:
        level = numpyro.sample(name, dist.Categorical(logits=0 * sds))
        return dist.Normal(jnp.zeros(num_groups), jnp.asarray(sds)[level])

    priors = {"offsets": by_group("offset_level", effects.offset_sds)}
    if effects.spread_sds is not None:
        priors["log_spreads"] = by_group("spread_level", effects.spread_sds)
    if X is not None:
        priors["coefficients"] = dist.Normal(jnp.zeros(X.shape[1]), COEFFICIENT_VARIANCE**0.5)
    if prior.slots.shape[1] > 1:
        priors["pivot"] = dist.Normal(0.0, COEFFICIENT_VARIANCE**0.5)
    return {name: numpyro.sample(name, fn) for name, fn in priors.items()}


def _sample_base() -> Base:
    """Declare the hyperparameters of the steps δ.

    They are::

        1 / s₀² ~ Gamma                  `base_precision`
        m₀ ~ N(0, s₀² / BASE_WEIGHT)     `base_mean`
        w₀ ~ Uniform(0, 1)               `tie`
        κ ~ Gamma                        `step_sharpness`
    """
    precision = numpyro.sample("base_precision", QuickGamma(*BASE_PRECISION))
    mean = numpyro.sample("base_mean", dist.Normal(0.0, (BASE_WEIGHT * precision) ** -0.5))
    tie = numpyro.sample("tie", QuickBeta(1.0, 1.0))
    return Base(mean, precision, tie, numpyro.sample("step_sharpness", QuickGamma(*STEP_PRECISION)))


def base_at(sites: Sites) -> Base:
    return Base(*(sites[name] for name in ("base_mean", "base_precision", "tie", "step_sharpness")))


def _sample_factor(num_groups: int, size: int) -> Sites:
    """Declare the factor model's parameters, for `size` outcomes.

    They are::

        μ_t ~ N(0, INTERCEPT_VARIANCE)    `intercepts`
        ν ~ Gamma                         `loading_sharpness`
        λ_t ~ HalfNormal(1 / √ν)          `loadings`
        c_g ~ Gamma                       `group_sharpness`
        d_t ~ Gamma                       `outcome_sharpness`
    """
    precision = numpyro.sample("loading_sharpness", QuickGamma(*LOADING_PRECISION))
    priors = {
        "intercepts": dist.Normal(0.0, INTERCEPT_VARIANCE**0.5).expand([size]),
        "loadings": dist.HalfNormal(precision**-0.5).expand([size]),
        "group_sharpness": QuickGamma(*GROUP_PRECISION).expand([num_groups]),
        "outcome_sharpness": QuickGamma(*OUTCOME_PRECISION).expand([size]),
    }
    return {name: numpyro.sample(name, fn) for name, fn in priors.items()}


def subjects_atoms(sites: Sites, data: Data) -> Array:
    """Each subject's θ."""
    return jnp.cumsum(sites["steps"], axis=0)[sites["classes"][data["group"]], sites["atom"]]


def case_mix(sites: Sites, data: Data) -> Array:
    """Each subject's X_i γ."""
    if "coefficients" not in sites:
        return jnp.zeros(len(data["group"]))
    return data["X"] @ sites["coefficients"]


def spreads(sites: Sites, data: Data) -> Array | float:
    """Each subject's s_g."""
    return jnp.exp(sites["log_spreads"])[data["group"]] if "log_spreads" in sites else 1.0


def stretches(sites: Sites) -> Array:
    """Each group's factor on the atoms' distances from the pivot: s_g, or 1 if there is none."""
    return jnp.exp(sites["log_spreads"]) if "pivot" in sites else jnp.ones(len(sites["classes"]))


def shifts(sites: Sites, data: Data) -> Array | float:
    """Each subject's mean score, if its atom were 0."""
    if "offsets" not in sites:
        return 0.0
    by_group = sites["offsets"] + (1 - stretches(sites)) * sites.get("pivot", 0.0)
    return by_group[data["group"]] + case_mix(sites, data)


def centers(sites: Sites, data: Data) -> Array:
    """Each subject's mean score, given its atom."""
    return stretches(sites)[data["group"]] * subjects_atoms(sites, data) + shifts(sites, data)


def score_precisions(sites: Sites, data: Data) -> Array:
    """Each subject's φ / s_g²."""
    return sites.get("kernels", jnp.ones(1))[sites["kernel"]] / spreads(sites, data) ** 2


def evidence(sites: Sites, data: Data) -> tuple[Array, Array]:
    """Reduce each subject's outcomes to one normal measurement of its score.

    It returns the weighted least squares estimate of η_i, and that estimate's precision.
    """
    intercepts, precision = measurement(sites, data, jnp.zeros_like(sites["score"]))
    loadings = sites.get("loadings", 1.0)
    weights = data["seen"] * precision * loadings
    total = jnp.maximum(jnp.sum(weights * loadings, axis=1), 1e-12)
    return jnp.sum(weights * (sites["latent"] - intercepts), axis=1) / total, total


def measurement(sites: Sites, data: Data, score: Array) -> tuple[Array, Array]:
    """The mean and the precision of each latent outcome z_it, given the scores."""
    if data["prior"].rounding is not None:
        return score[:, None], jnp.full((len(score), 1), 1 / data["prior"].rounding)
    precision = sites["group_sharpness"][data["group"], None] * sites["outcome_sharpness"]
    mean = sites["intercepts"] + sites["loadings"] * score[:, None]
    return mean, jnp.where(data["binary"], 1, precision)
