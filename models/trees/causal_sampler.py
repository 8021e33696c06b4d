"""The causal forest's sampler: each forest with its level and scale, then the noise."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

from bayesnp.kernels.arrays import histogram
from bayesnp.kernels.block import Data, Gibbs, Late, Sites
from bayesnp.kernels.forest.backfit import Conditional
from bayesnp.kernels.forest.level_and_scale import Spreads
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
    return prognosis(sites) + data["dose"] * effect(sites)


def errors(key: Array, sites: Sites, data: Data) -> tuple[Array, Array]:
    """Each row's normal error, which is latent under a probit, and its precision."""
    if "variance" in sites:
        return data["y"] - score(sites, data), data["weights"] / sites["variance"]
    return probit_residual(key, score(sites, data), data["y"]), data["weights"]


def prognostic_conditional(key: Array, sites: Sites, data: Data) -> Conditional:
    return forests.scaled_conditional("prognostic_forest", *errors(key, sites, data), sites, data)


def effect_conditional(key: Array, sites: Sites, data: Data) -> Conditional:
    residual, precision = errors(key, sites, data)
    dose = jnp.where(data["weights"] > 0, data["dose"], 1)
    return forests.scaled_conditional("forest", residual / dose, precision * dose**2, sites, data)


def prognostic_spreads(data: Data) -> Spreads:
    return data["prior"].prognostic_spreads


def effect_spreads(data: Data) -> Spreads:
    return data["prior"].spreads


def draw_variance(key: Array, sites: Sites, data: Data) -> Sites:
    return variance_given(key, data["y"] - score(sites, data), data)


def draw_split_probs(key: Array, sites: Sites, data: Data) -> Sites:
    names, density = ("prognostic_forest", "forest"), data["prior"].density
    return {
        f"{name}_log_split_prob": draw_log_split_prob(
            own, forests.TreesOf(name)(data), sites[name], density
        )
        for name, own in zip(names, jax.random.split(key), strict=True)
    }


def trade_with_groups(key: Array, sites: Sites, data: Data) -> Sites:
    """Raise the effect's level, and lower each group's intercept by that times its mean dose.

    Where whole groups are treated, the data pin down only the sum of the two.
    """
    groups, dose, keys = data["groups"], data["dose"], jax.random.split(key)
    residual, precision = errors(keys[0], sites, data)
    of_level, of_effects = effect_spreads(data).level ** -2, sites["group_scale"] ** -2

    def one(carry: tuple, inputs: tuple) -> tuple[tuple, None]:
        (level, effects, residual), (codes, of_effect, noise) = carry, inputs
        sums, weight = histogram((precision * dose, precision), codes, len(effects))
        shares = sums / (weight + of_effect)
        rest = dose - shares[codes]
        pull = precision @ (rest * residual) + of_effect * shares @ effects - of_level * level
        curvature = precision @ rest**2 + of_effect * shares @ shares + of_level
        step = (pull + noise * jnp.sqrt(curvature)) / curvature
        return (level + step, effects - step * shares, residual - step * rest), None

    start = sites["forest_level"], sites["group_effect"], residual
    inputs = groups.codes, of_effects, jax.random.normal(keys[1], of_effects.shape)
    level, effects, _ = lax.scan(one, start, inputs)[0]
    intercept = effects[groups.codes].sum(0)
    return {"forest_level": level, "group_effect": effects, "intercept": intercept}


def record(sites: Sites, data: Data) -> Sites:
    """Also the effect on y's own scale, at the probe rows and on average in arms 0 and 1."""
    weights, dose, change = data["weights"], data["dose"], effect(sites)
    kept, rows = forests.record(sites, data), probe_rows(jnp.sum(weights > 0))
    if "variance" in sites:
        kept["variance"] = sites["variance"]
    else:
        untreated = prognosis(sites) + (dose - (dose > 0)) * change
        change = ndtr(untreated + change) - ndtr(untreated)
    arms = jnp.stack([dose < 0, dose > 0]) * weights
    return kept | {"effect": change[rows], "mean_effects": arms @ change / arms.sum(1)}


def sampler(passes: tuple[str, ...], sparse: bool, probit: bool, grouped: bool) -> Sampler:
    names = "prognostic_forest", "prognosis"
    blocks = (
        *forests.scaled_blocks(*names, prognostic_conditional, prognostic_spreads, passes, False),
        *forests.scaled_blocks("forest", "f", effect_conditional, effect_spreads, passes, False),
        *[Late.of(Gibbs("split_prob", draw_split_probs))] * sparse,
        *[Gibbs("variance", draw_variance)] * (not probit),
        *forests.group_blocks(grouped, prognostic_conditional, *names),
        *[Gibbs("forest_level", trade_with_groups)] * grouped,
    )
    return Sampler(causal_forest, blocks, forests.Start(causal_forest), record)
