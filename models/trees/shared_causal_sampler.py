"""The sampler of the causal forest in shared_causal.py."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

from bayesnp.kernels import dense
from bayesnp.kernels.arrays import lookup
from bayesnp.kernels.block import Block, Context, Data, Gibbs, Info, Late, Sites, State
from bayesnp.kernels.forest.backfit import Backfitter, Conditional
from bayesnp.kernels.forest.block import ForestsBlock
from bayesnp.kernels.forest.level_and_scale import scale_given_squares, stretched
from bayesnp.kernels.forest.trees import Bins, Forest, route
from bayesnp.kernels.probes import probe_rows
from bayesnp.kernels.sweep import Sampler
from bayesnp.models.trees import forest_blocks as forests
from bayesnp.models.trees.bart_sampler import variance_given
from bayesnp.models.trees.causal_sampler import (
    draw_split_probs,
    errors_at,
    prognosis,
    prognostic_spreads,
    shift_coefficient,
)
from bayesnp.models.trees.shared_causal import shared_causal_forest

_LEAST_DOSE = 1e-6
"""A row whose multiplier is smaller says nothing of τ, and dividing by it could overflow."""


def effects(sites: Sites) -> Array:
    return sites["forest_level"][:, None] + sites["f"]


def score(sites: Sites, data: Data) -> Array:
    """The linear predictor η of each row."""
    of_effects = jnp.sum(data["dose"] * effects(sites), 0)
    return prognosis(sites) + of_effects + sites["coefficients"] @ data["terms"]


def errors(key: Array, sites: Sites, data: Data) -> tuple[Array, Array]:
    return errors_at(key, score(sites, data), sites, data)


def prognostic_conditional(key: Array, sites: Sites, data: Data) -> Conditional:
    return forests.scaled_conditional("prognostic_forest", *errors(key, sites, data), sites, data)


def effect_conditional(index: Array, sites: Sites, data: Data) -> Conditional:
    """The conditional of one τ: with d its `dose`, residuals r / d and precisions times d²."""
    residual, precision = errors(jax.random.fold_in(data["key"], index), sites, data)
    dose = data["dose"][index]
    residual = jnp.where(abs(dose) > _LEAST_DOSE, residual / dose, 0)
    return forests.scaled_conditional("forest", residual, precision * dose**2, sites, data)


@dataclass(frozen=True)
class EffectsBlock(ForestsBlock):
    """Passes `effect_conditional` a key for a probit's latent normals, as `data["key"]`."""

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        keys = jax.random.split(key)
        return super().step(keys[0], state, context._replace(data=context.data | {"key": keys[1]}))


@dataclass(frozen=True)
class LinearBlock(Block):
    """Updates the parameters in which η is linear: τ's levels, the terms' γ, and τ's scale.

    The scale is updated given the leaves, and again with leaves / scale held fixed.
    """

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        sites, data, keys = state.sites, context.data, jax.random.split(key, 5)
        spreads, dose, forest = data["prior"].spreads, data["dose"], sites["forest"]
        residual, precision = errors(keys[0], sites, data)
        columns, count = jnp.vstack([dose, data["terms"]]), len(dose)
        old = jnp.append(sites["forest_level"], sites["coefficients"])
        priors = jnp.where(jnp.arange(len(old)) < count, spreads.level, spreads.scale) ** -2
        new = draw_coefficients(keys[1], old, columns, priors, residual, precision)
        residual -= (new - old) @ columns

        if "groups" in data:
            new, moved, residual = shift_all(
                keys[2], new, columns, priors, residual, precision, sites, data
            )
            sites = sites | moved

        squares = data["prior"].trees.num_trees * jnp.sum(forest.value**2)
        given = squares, forest.rules.is_leaf.sum(), spreads.scale
        scale = scale_given_squares(keys[3], sites["forest_scale"], *given)
        level, ratio = draw_ratio(
            keys[4], new[:count], scale, sites["f"], residual, precision, data
        )
        moved = stretched(sites, "forest", "f", ratio, context)
        moved |= {"forest_level": level, "forest_scale": scale * abs(ratio)}
        return State(sites | moved | {"coefficients": new[count:]}, {}), {}


def draw_coefficients(
    key: Array, old: Array, columns: Array, priors: Array, residual: Array, precision: Array
) -> Array:
    """Draw the coefficients of a normal regression, whose priors have the precisions `priors`."""
    weighted = columns * precision
    lower = dense.factor(weighted @ columns.T + jnp.diag(priors))
    drift = dense.solve(lower, (weighted @ residual - priors * old)[:, None])
    noise = jax.random.normal(key, drift.shape, old.dtype)
    return old + dense.solve(lower, drift + noise, transpose_a=True)[:, 0]


def shift_all(
    key: Array,
    coefficients: Array,
    columns: Array,
    priors: Array,
    residual: Array,
    precision: Array,
    sites: Sites,
    data: Data,
) -> tuple[Array, Sites, Array]:
    """`shift_coefficient` for each column. Returns the coefficients, sites and residuals."""
    groups = data["groups"]

    def shift(carry: tuple, inputs: tuple) -> tuple[tuple, Array]:
        key, coefficient, column, prior = inputs
        given = column, prior, precision, sites["group_scale"], groups.codes
        moved = shift_coefficient(key, (coefficient, *carry), *given)
        return moved[1:], moved[0]

    inputs = jax.random.split(key, len(columns)), coefficients, columns, priors
    (intercepts, residual), new = lax.scan(shift, (sites["group_effect"], residual), inputs)
    return new, {"group_effect": intercepts, "intercept": intercepts[groups.codes].sum(0)}, residual


def draw_ratio(
    key: Array, level: Array, scale: Array, f: Array, residual: Array, precision: Array, data: Data
) -> tuple[Array, Array]:
    """Draw a factor c of τ's leaves and scale, and move the levels so that τ's means stay.

    With leaves / scale held fixed, the posterior along this line is normal in c.
    """
    spreads, weights = data["prior"].spreads, data["weights"]
    means = f @ weights / weights.sum()
    column = jnp.sum(data["dose"] * (f - means[:, None]), 0)
    level_precision, ratio_precision = spreads.level**-2, (scale / spreads.scale) ** 2
    slope = precision @ (column * residual) + level_precision * means @ level - ratio_precision
    curvature = precision @ column**2 + level_precision * means @ means + ratio_precision
    change = (slope + jax.random.normal(key, (), f.dtype) * jnp.sqrt(curvature)) / curvature
    return level - change * means, 1 + change


def draw_variance(key: Array, sites: Sites, data: Data) -> Sites:
    return variance_given(key, data["y"] - score(sites, data), data)


def changes_of_forest(forest: Forest, bins: Bins, levels: Array) -> Array:
    """How far the forest's output moves if the last predictors are set to each row of `levels`.

    Only the trees that split on those predictors are visited.
    """
    first = len(bins) - levels.shape[1]
    is_needed = jnp.any(forest.rules.is_split & (forest.rules.variable >= first), -1)
    order = jnp.flatnonzero(is_needed, size=len(is_needed))

    def total(bins: Bins) -> Array:
        def add(number: Array, total: Array) -> Array:
            tree = jax.tree.map(lambda part: part[order[number]], forest)
            return total + lookup(tree.value, route(tree.rules, bins))

        return lax.fori_loop(0, is_needed.sum(), add, jnp.zeros(bins.shape[1], forest.value.dtype))

    tables = jnp.tile(bins, (1 + len(levels), 1, 1)).at[1:, first:].set(levels[..., None])
    totals = lax.map(total, tables)
    return totals[1:] - totals[0]


def record(sites: Sites, data: Data) -> Sites:
    """Keep the forests, and each level's effect on the scale of y.

    The effect is kept at the probe rows, and as the averages that `compared.shares` gives.
    """
    kept, compared = forests.record(sites, data), data["compared"]
    changes = changes_of_forest(sites["prognostic_forest"], data["bins"], compared.bins)
    changes += jnp.sum((compared.coded[..., None] - compared.own) * effects(sites), 1)
    size = compared.curve.shape[1]
    changes += sites["coefficients"][:size] @ (compared.curve[..., None] - data["terms"][:size])
    if size := compared.slopes.shape[1]:
        groups = data["groups"]
        slopes = (sites["mean_slopes"] + kept["group_slopes"][groups.codes].sum(0)).T[:size]
        changes += jnp.sum((compared.slopes[..., None] - groups.slopes[:size]) * slopes, 1)
    if "variance" in sites:
        kept["variance"] = sites["variance"]
    else:
        changes = ndtr(score(sites, data) + changes)
    by_row, rows = changes[1:] - changes[0], probe_rows(jnp.sum(data["weights"] > 0))
    return kept | {
        "coefficients": sites["coefficients"],
        "effect": by_row[:, rows],
        "mean_effects": by_row @ compared.shares.T,
    }


def start(key: Array, data: Data) -> Sites:
    """Start with almost no effect, so that the shared forest is the first to fit the data."""
    given = {
        "forest_scale": data["prior"].spreads.scale / 100,
        "forest_level": jnp.zeros(len(data["dose"])),
        "coefficients": jnp.zeros(len(data["terms"])),
    }
    return forests.Start(shared_causal_forest)(key, data, given)


def sampler(passes: tuple[str, ...], sparse: bool, probit: bool, grouped: bool) -> Sampler:
    names, backfit = ("prognostic_forest", "prognosis"), Backfitter.of_normal_leaves(passes)
    blocks = (
        *forests.scaled_blocks(*names, prognostic_conditional, prognostic_spreads, passes, False),
        # Started together, τ would take terms that belong to μ, and keep them.
        Late.of(
            EffectsBlock("forest", "f", forests.TreesOf("forest"), effect_conditional, backfit)
        ),
        LinearBlock("coefficients"),
        *[Late.of(Gibbs("split_prob", draw_split_probs))] * sparse,
        *[Gibbs("variance", draw_variance)] * (not probit),
        *forests.group_blocks(grouped, prognostic_conditional, *names),
    )
    return Sampler(shared_causal_forest, blocks, start, record)
