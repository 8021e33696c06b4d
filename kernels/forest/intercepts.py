"""Normal random intercepts beside a forest, for one grouping factor or several.

A factor's scale is updated with its effects integrated out, which mixes well for small groups. For
large groups the data determine the sum of an effect and anything else that is constant in the
group, but not its parts. So further Gibbs steps shift the effects against the forest and against
each other. These shifts leave the fit unchanged, so their conditionals come from the priors alone.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logit
from jaxtyping import Bool, Float, Integer

from bayesnp.kernels.arrays import histogram
from bayesnp.kernels.block import Block, Context, Data, Info, Sites, State
from bayesnp.kernels.forest.backfit import Conditional
from bayesnp.kernels.forest.leaves import NormalLeaves
from bayesnp.kernels.forest.slopes import move_slopes
from bayesnp.kernels.forest.trees import Bins, Forest
from bayesnp.kernels.variates.standard import open_uniform

SHIFTED_TREES = 8
"""The number of trees that `shift_root_branches` visits."""


class Factors(NamedTuple):
    """The grouping factors. The levels of all factors are numbered in one sequence.

    `codes` has each row's level of each factor, and `factor` has each level's factor. `scale` is
    that of the half-normal prior on each factor's standard deviation.

    For each pair of factors, two levels are linked if they share a row, and `parts` numbers the
    connected components. `sides` is 1 for the first factor's levels, -1 for the second's, and 0 for
    all others.

    `constant` says which predictors are constant within each group of a factor. If any are,
    `level_bins` has the bins of one row from each level. `slopes` are the columns whose
    coefficients vary by group.
    """

    codes: Integer[Array, "factors rows"]
    factor: Integer[Array, " levels"]
    scale: Float[Array, ""]
    parts: Integer[Array, "pairs levels"]
    sides: Float[Array, "pairs levels"]
    constant: Bool[Array, "factors predictors"]
    level_bins: Bins | None
    slopes: Float[Array, "slopes rows"] | None = None


@dataclass(frozen=True)
class InterceptsBlock(Block):
    """Updates the sites `group_scale`, `group_effect`, and the effects' sum by row, `intercept`.

    For each factor it updates the scale σ by `move_scale`, and then draws the effects::

        uⱼ ~ N(Sⱼ / (Wⱼ + σ⁻²), 1 / (Wⱼ + σ⁻²))

    Wⱼ sums the precisions of group j's rows, and Sⱼ sums their precisions times their residuals
    without uⱼ. The shifts that leave the fit unchanged follow, and then any random slopes.

    The intercepts are added to the `output` of `forest`, whose `conditional` has normal leaves. The
    data has a `Factors` under the key `groups`.
    """

    forest: str
    output: str
    conditional: Callable[[Array, Sites, Data], Conditional]

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        sites, data, groups = state.sites, context.data, context.data["groups"]
        count = len(groups.codes)
        keys = jax.random.split(key, 3)
        leaves = self.conditional(keys[0], sites, data).leaves
        assert isinstance(leaves, NormalLeaves)

        def update_factor(carry: tuple, inputs: tuple[Array, Array]) -> tuple[tuple, Array]:
            (effects, residual, forest, output), (index, keys) = carry, inputs
            codes, in_factor = groups.codes[index], groups.factor == index
            sums = leaves.precision * residual, leaves.precision
            weighted_sum, group_precision = histogram(sums, codes, len(effects))
            weighted_sum += group_precision * effects
            scale = move_scale(
                keys[0], sites["group_scale"][index], weighted_sum, group_precision, groups.scale
            )
            new = jnp.where(
                in_factor, _normal(keys[1], weighted_sum, group_precision + scale**-2), effects
            )
            residual -= (new - effects)[codes]

            prior = in_factor / scale**2, leaves.leaf_precision
            forest, step = shift_forest_level(keys[2], forest, new, *prior)
            new, output = new - in_factor * step, output + step
            if groups.level_bins is not None:
                tables = groups.constant[index], groups.level_bins, data["bins"]
                forest, new, change = shift_root_branches(keys[3], forest, new, *prior, *tables)
                output += change
            return (new, residual, forest, output), scale

        start = sites["group_effect"], leaves.residual, sites[self.forest], sites[self.output]
        inputs = jnp.arange(count), jax.random.split(keys[1], (count, 4))
        (effects, residual, forest, output), scales = lax.scan(update_factor, start, inputs)
        if count > 1:
            effects = shift_between_factors(keys[2], effects, scales[groups.factor] ** -2, groups)
        moved = {
            "group_scale": scales,
            "group_effect": effects,
            "intercept": effects[groups.codes].sum(0),
        }
        sites = sites | moved | {self.forest: forest, self.output: output}
        if groups.slopes is not None:
            left = leaves._replace(residual=residual)
            sites |= move_slopes(jax.random.fold_in(key, 3), sites, left, groups)
        return State(sites, {}), {}


def move_scale(
    key: Array, scale: Array, weighted_sum: Array, precision: Array, prior_scale: Array
) -> Array:
    """Random-walk Metropolis steps on the log of a factor's scale, with its effects integrated out.

    The target is `log_marginal` with a half-normal prior. The steps have several sizes.
    """

    def log_density(log_scale: Array) -> Array:
        variance = jnp.exp(2 * log_scale)
        return (
            log_marginal(variance, weighted_sum, precision)
            + log_scale
            - variance / prior_scale**2 / 2
        )

    sizes = 2 * jnp.sum(precision > 0).clip(1) ** -jnp.linspace(0, 0.5, 4)

    # BlackJAX is not used here, since every forest would then wait for its import and compilation.
    def step(old: Array, inputs: Array) -> tuple[Array, None]:
        new = old + inputs[0]
        return jnp.where(inputs[1] < log_density(new) - log_density(old), new, old), None

    places, tests = open_uniform(key, (2, len(sizes)), scale.dtype)
    inputs = jnp.stack([sizes * logit(places) / 2, jnp.log(tests)], 1)
    return jnp.exp(lax.scan(step, jnp.log(scale), inputs)[0])


def log_marginal(variance: Array, weighted_sum: Array, precision: Array) -> Array:
    """The log density of the groups' mean residuals, each N(0, variance + 1 / precision).

    Constants are left out. A level without rows has sums of 0, and adds nothing.
    """
    squares = weighted_sum**2 / jnp.where(precision > 0, precision, 1)
    return -jnp.sum(squares / (1 + precision * variance) + jnp.log1p(precision * variance)) / 2


def shift_forest_level(
    key: Array, forest: Forest, effects: Array, precisions: Array, leaf_precision: Array
) -> tuple[Forest, Array]:
    """Draw a constant δ to add to the forest's output and to subtract from `effects`.

    `precisions` are the effects' prior precisions, with 0 for an effect that stays. Each tree takes
    a share of δ in inverse proportion to its number of leaves. Returns the new forest and δ, which
    the caller must subtract.
    """
    shares = forest.rules.is_leaf / forest.rules.is_leaf.sum(-1, keepdims=True)
    shares /= shares[:, 0].sum()
    slope = precisions @ effects - leaf_precision * jnp.sum(shares * forest.value)
    step = _normal(key, slope, precisions.sum() + leaf_precision * jnp.sum(shares**2))
    return replace(forest, value=forest.value + step * shares), step


def shift_root_branches(
    key: Array,
    forest: Forest,
    effects: Array,
    precisions: Array,
    leaf_precision: Array,
    constant: Array,
    level_bins: Bins,
    bins: Bins,
) -> tuple[Forest, Array, Array]:
    """As `shift_forest_level`, for the right branches of roots that split between whole groups.

    Such a branch's leaves rise by δ, and the effects of the groups that go right fall by δ. Returns
    the forest, the effects, and the change of the forest's output.
    """
    (num_trees, num_slots), keys = forest.value.shape, jax.random.split(key)
    roots = forest.rules.at(jnp.asarray(num_slots // 2))
    splits_whole_groups = roots.is_split & constant[roots.variable]
    ranks = jax.random.uniform(keys[0], (num_trees,)) + splits_whole_groups
    trees = lax.top_k(ranks, min(SHIFTED_TREES, num_trees))[1]
    roots = jax.tree.map(lambda part: part[trees], roots)
    branches = forest.rules.is_leaf[trees] & (jnp.arange(num_slots) >= num_slots // 2)

    def shift_branch(effects: Array, inputs: tuple) -> tuple[Array, Array]:
        key, is_valid, right, total, count = inputs
        slope = (right * precisions) @ effects - leaf_precision * total
        step = is_valid * _normal(key, slope, right @ precisions + leaf_precision * count.clip(1))
        return effects - step * right, step

    right = roots.column().sends_right(level_bins[roots.variable]) & (precisions > 0)
    sums = jnp.sum(branches * forest.value[trees], -1), branches.sum(-1)
    inputs = jax.random.split(keys[1], len(trees)), splits_whole_groups[trees], right, *sums
    effects, steps = lax.scan(shift_branch, effects, inputs)
    change = jnp.sum(steps[:, None] * roots.column().sends_right(bins[roots.variable]), 0)
    value = forest.value.at[trees].add(steps[:, None] * branches, unique_indices=True)
    return replace(forest, value=value), effects, change


def shift_between_factors(key: Array, effects: Array, precisions: Array, groups: Factors) -> Array:
    """Draw a shift δ for each connected component of each pair of factors.

    Within the component, the first factor's effects rise by δ and the second's fall by δ.
    """

    def shift_pair(effects: Array, inputs: tuple) -> tuple[Array, None]:
        key, parts, sides = inputs
        sums = -sides * precisions * effects, sides**2 * precisions
        slope, prec = histogram(sums, parts, len(effects))
        return effects + sides * _normal(key, slope, jnp.where(prec > 0, prec, 1))[parts], None

    keys = jax.random.split(key, len(groups.parts))
    return lax.scan(shift_pair, effects, (keys, groups.parts, groups.sides))[0]


def _normal(key: Array, slope: Array, precision: Array) -> Array:
    """A draw from N(slope / precision, 1 / precision)."""
    return (
        slope + jax.random.normal(key, slope.shape, slope.dtype) * jnp.sqrt(precision)
    ) / precision
