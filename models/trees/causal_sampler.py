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
    return errors_at(key, score(sites, data), sites, data)


def errors_at(key: Array, score: Array, sites: Sites, data: Data) -> tuple[Array, Array]:
    """Each row's normal residual and its precision. A probit model draws latent normals for it."""
    if "variance" in sites:
        return data["y"] - score, data["weights"] / sites["variance"]
    return probit_residual(key, score, data["y"]), data["weights"]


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
    """`shift_coefficient` for the level of τ."""
    codes, keys = data["groups"].codes, jax.random.split(key)
    residual, precision = errors(keys[0], sites, data)
    start = sites["forest_level"], sites["group_effect"], residual
    given = data["dose"], effect_spreads(data).level ** -2, precision, sites["group_scale"], codes
    level, effects, _ = shift_coefficient(keys[1], start, *given)
    return {"forest_level": level, "group_effect": effects, "intercept": effects[codes].sum(0)}


def shift_coefficient(
    key: Array,
    start: tuple[Array, ...],
    column: Array,
    prior_precision: Array,
    precision: Array,
    scales: Array,
    codes: Array,
) -> tuple[Array, ...]:
    """Gibbs steps that shift a column's coefficient a against the intercepts of each factor::

        a → a + δ,    b_g → b_g − δ d̄_g

    d̄_g is group g's mean of the column, shrunk towards 0 by the intercepts' prior. The posterior
    along this line is normal in δ, which is drawn from it. The step is needed where whole groups
    are treated, since the data then identify only the sum of the effect and the intercept.

    `start` and the result are the coefficient, the intercepts and the residuals.
    """

    def shift_factor(carry: tuple, inputs: tuple) -> tuple[tuple, None]:
        (level, effects, residual), (codes, effect_precision, noise) = carry, inputs
        sums, group_precision = histogram((precision * column, precision), codes, len(effects))
        means = sums / (group_precision + effect_precision)
        centred = column - means[codes]
        slope = (
            precision @ (centred * residual)
            + effect_precision * means @ effects
            - prior_precision * level
        )
        curvature = precision @ centred**2 + effect_precision * means @ means + prior_precision
        step = (slope + noise * jnp.sqrt(curvature)) / curvature
        return (level + step, effects - step * means, residual - step * centred), None

    inputs = codes, scales**-2, jax.random.normal(key, scales.shape)
    return lax.scan(shift_factor, start, inputs)[0]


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
