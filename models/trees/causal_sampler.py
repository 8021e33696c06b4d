"""The causal forest's sampler: each forest with its level and scale, then the error variance."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

from bayesnp.kernels.arrays import histogram
from bayesnp.kernels.block import Data, Gibbs, Late, Sites
from bayesnp.kernels.forest.backfit import Conditional
from bayesnp.kernels.forest.level_and_scale import PriorScales
from bayesnp.kernels.forest.sparse import draw_log_split_prob
from bayesnp.kernels.probes import probe_rows
from bayesnp.kernels.sweep import Sampler
from bayesnp.models.trees import forest_blocks as forests
from bayesnp.models.trees.bart_sampler import variance_given
from bayesnp.models.trees.binary_sampler import probit_residual
from bayesnp.models.trees.causal import causal_forest


def prognosis(sites: Sites) -> Array:
    return sites["prognostic_forest_level"] + forests.fitted(sites, "prognosis")


def effect(sites: Sites) -> Array:
    return sites["forest_level"] + sites["f"]


def score(sites: Sites, data: Data) -> Array:
    """The linear predictor η of each row."""
    return prognosis(sites) + data["dose"] * effect(sites)


def errors(key: Array, sites: Sites, data: Data) -> tuple[Array, Array]:
    """Each row's normal residual and its precision. A probit model draws latent normals for it."""
    if "variance" in sites:
        return data["y"] - score(sites, data), data["weights"] / sites["variance"]
    return probit_residual(key, score(sites, data), data["y"]), data["weights"]


def prognostic_conditional(key: Array, sites: Sites, data: Data) -> Conditional:
    return forests.scaled_conditional("prognostic_forest", *errors(key, sites, data), sites, data)


def effect_conditional(key: Array, sites: Sites, data: Data) -> Conditional:
    """The conditional of τ's forest: with d the `dose`, residuals r / d and precisions times d²."""
    residual, precision = errors(key, sites, data)
    dose = jnp.where(data["weights"] > 0, data["dose"], 1)
    return forests.scaled_conditional("forest", residual / dose, precision * dose**2, sites, data)


def prognostic_spreads(data: Data) -> PriorScales:
    return data["prior"].prognostic_spreads


def effect_spreads(data: Data) -> PriorScales:
    return data["prior"].spreads


def draw_variance(key: Array, sites: Sites, data: Data) -> Sites:
    return variance_given(key, data["y"] - score(sites, data), data)


def draw_split_probs(key: Array, sites: Sites, data: Data) -> Sites:
    """Draw each forest's split probabilities from their Dirichlet conditional."""
    names, density = ("prognostic_forest", "forest"), data["prior"].density
    return {
        f"{name}_log_split_prob": draw_log_split_prob(
            forest_key, forests.TreesOf(name)(data), sites[name], density
        )
        for name, forest_key in zip(names, jax.random.split(key), strict=True)
    }


def shift_against_intercepts(key: Array, sites: Sites, data: Data) -> Sites:
    """A Gibbs step that shifts the level of τ against the random intercepts of each factor::

        level → level + δ,    b_g → b_g − δ d̄_g

    d̄_g is group g's mean dose, shrunk towards 0 by the intercepts' prior. The posterior along this
    line is normal in δ, which is drawn from it. The step is needed where whole groups are treated,
    since the data then identify only the sum of the effect and the intercept.
    """
    groups, dose, keys = data["groups"], data["dose"], jax.random.split(key)
    residual, precision = errors(keys[0], sites, data)
    level_precision, effect_precisions = (
        effect_spreads(data).level ** -2,
        sites["group_scale"] ** -2,
    )

    def shift_factor(carry: tuple, inputs: tuple) -> tuple[tuple, None]:
        (level, effects, residual), (codes, effect_precision, noise) = carry, inputs
        dose_sums, group_precision = histogram((precision * dose, precision), codes, len(effects))
        mean_dose = dose_sums / (group_precision + effect_precision)
        centred_dose = dose - mean_dose[codes]
        slope = (
            precision @ (centred_dose * residual)
            + effect_precision * mean_dose @ effects
            - level_precision * level
        )
        curvature = (
            precision @ centred_dose**2 + effect_precision * mean_dose @ mean_dose + level_precision
        )
        step = (slope + noise * jnp.sqrt(curvature)) / curvature
        return (level + step, effects - step * mean_dose, residual - step * centred_dose), None

    start = sites["forest_level"], sites["group_effect"], residual
    inputs = groups.codes, effect_precisions, jax.random.normal(keys[1], effect_precisions.shape)
    level, effects, _ = lax.scan(shift_factor, start, inputs)[0]
    intercept = effects[groups.codes].sum(0)
    return {"forest_level": level, "group_effect": effects, "intercept": intercept}


def record(sites: Sites, data: Data) -> Sites:
    """Keep the forests, and the treatment effect on the scale of y.

    The effect is kept at the probe rows, and as its mean over the untreated and over the treated.
    """
    weights, dose, treatment_effect = data["weights"], data["dose"], effect(sites)
    kept, rows = forests.record(sites, data), probe_rows(jnp.sum(weights > 0))
    if "variance" in sites:
        kept["variance"] = sites["variance"]
    else:
        untreated = prognosis(sites) + (dose - (dose > 0)) * treatment_effect
        treatment_effect = ndtr(untreated + treatment_effect) - ndtr(untreated)
    arms = jnp.stack([dose < 0, dose > 0]) * weights
    return kept | {
        "effect": treatment_effect[rows],
        "mean_effects": arms @ treatment_effect / arms.sum(1),
    }


def sampler(passes: tuple[str, ...], sparse: bool, probit: bool, grouped: bool) -> Sampler:
    names = "prognostic_forest", "prognosis"
    blocks = (
        *forests.scaled_blocks(*names, prognostic_conditional, prognostic_spreads, passes, False),
        *forests.scaled_blocks("forest", "f", effect_conditional, effect_spreads, passes, False),
        *[Late.of(Gibbs("split_prob", draw_split_probs))] * sparse,
        *[Gibbs("variance", draw_variance)] * (not probit),
        *forests.group_blocks(grouped, prognostic_conditional, *names),
        *[Gibbs("forest_level", shift_against_intercepts)] * grouped,
    )
    return Sampler(causal_forest, blocks, forests.Start(causal_forest), record)
