"""Normal random intercepts beside a forest, for one factor or several.

A factor's scale is moved with its effects integrated out, which serves small groups. Large groups
pin down the sum of an effect and whatever else is constant in the group, so the effects are also
traded against the forest and against each other, at a fixed fit.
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
from bayesnp.kernels.forest.trees import Bins, Forest
from bayesnp.kernels.variates.standard import open_uniform

TRADED_TREES = 8


class Factors(NamedTuple):
    """The levels of all factors, numbered one after another. `scale` is that of the scales' prior.

    For each pair of factors, levels that rows link form `parts`, and `sides` is 1 for the first
    factor's levels, -1 for the second's and 0 for others. If a predictor is `constant` within a
    factor's groups, `level_bins` has a row of each level.
    """

    codes: Integer[Array, "factors rows"]
    factor: Integer[Array, " levels"]
    scale: Float[Array, ""]
    parts: Integer[Array, "pairs levels"]
    sides: Float[Array, "pairs levels"]
    constant: Bool[Array, "factors predictors"]
    level_bins: Bins | None


@dataclass(frozen=True)
class InterceptsBlock(Block):
    """Updates `group_scale`, `group_effect` and their sum by row, `intercept`.

    They add to the `output` of `forest`, whose `conditional` has normal leaves. The data has
    `Factors` as `groups`.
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

        def one(carry: tuple, inputs: tuple[Array, Array]) -> tuple[tuple, Array]:
            (effects, residual, forest, output), (index, keys) = carry, inputs
            codes, own = groups.codes[index], groups.factor == index
            sums = leaves.precision * residual, leaves.precision
            pull, weight = histogram(sums, codes, len(effects))
            pull += weight * effects
            scale = move_scale(keys[0], sites["group_scale"][index], pull, weight, groups.scale)
            new = jnp.where(own, _normal(keys[1], pull, weight + scale**-2), effects)
            residual -= (new - effects)[codes]

            prior = own / scale**2, leaves.leaf_precision
            forest, step = trade_level(keys[2], forest, new, *prior)
            new, output = new - own * step, output + step
            if groups.level_bins is not None:
                tables = groups.constant[index], groups.level_bins, data["bins"]
                forest, new, change = trade_branches(keys[3], forest, new, *prior, *tables)
                output += change
            return (new, residual, forest, output), scale

        start = sites["group_effect"], leaves.residual, sites[self.forest], sites[self.output]
        inputs = jnp.arange(count), jax.random.split(keys[1], (count, 4))
        (effects, _, forest, output), scales = lax.scan(one, start, inputs)
        if count > 1:
            effects = trade_parts(keys[2], effects, scales[groups.factor] ** -2, groups)
        moved = {
            "group_scale": scales,
            "group_effect": effects,
            "intercept": effects[groups.codes].sum(0),
        }
        return State(sites | moved | {self.forest: forest, self.output: output}, {}), {}


def move_scale(key: Array, scale: Array, pull: Array, weight: Array, prior_scale: Array) -> Array:
    """Steps of several sizes on the log of a half-normal scale, given each level's sums."""

    def log_density(log_scale: Array) -> Array:
        variance = jnp.exp(2 * log_scale)
        return log_marginal(variance, pull, weight) + log_scale - variance / prior_scale**2 / 2

    sizes = 2 * jnp.sum(weight > 0).clip(1) ** -jnp.linspace(0, 0.5, 4)

    # Not by BlackJAX, whose import and compiling every forest would then pay for.
    def step(old: Array, inputs: Array) -> tuple[Array, None]:
        new = old + inputs[0]
        return jnp.where(inputs[1] < log_density(new) - log_density(old), new, old), None

    places, tests = open_uniform(key, (2, len(sizes)), scale.dtype)
    inputs = jnp.stack([sizes * logit(places) / 2, jnp.log(tests)], 1)
    return jnp.exp(lax.scan(step, jnp.log(scale), inputs)[0])


def log_marginal(variance: Array, pull: Array, weight: Array) -> Array:
    """Of the groups' mean residuals. A level without rows has no pull, and adds nothing."""
    squares = pull**2 / jnp.where(weight > 0, weight, 1)
    return -jnp.sum(squares / (1 + weight * variance) + jnp.log1p(weight * variance)) / 2


def trade_level(
    key: Array, forest: Forest, effects: Array, precisions: Array, leaf_precision: Array
) -> tuple[Forest, Array]:
    """Raise the forest by a step, which is to be taken from the effects that have `precisions`."""
    shares = forest.rules.is_leaf / forest.rules.is_leaf.sum(-1, keepdims=True)
    shares /= shares[:, 0].sum()
    pull = precisions @ effects - leaf_precision * jnp.sum(shares * forest.value)
    step = _normal(key, pull, precisions.sum() + leaf_precision * jnp.sum(shares**2))
    return replace(forest, value=forest.value + step * shares), step


def trade_branches(
    key: Array,
    forest: Forest,
    effects: Array,
    precisions: Array,
    leaf_precision: Array,
    constant: Array,
    level_bins: Bins,
    bins: Bins,
) -> tuple[Forest, Array, Array]:
    """The same for the right branches of some trees whose roots part whole groups.

    Returns the forest, the effects, and the change of the forest's output.
    """
    (num_trees, num_slots), keys = forest.value.shape, jax.random.split(key)
    roots = forest.rules.at(jnp.asarray(num_slots // 2))
    parts_groups = roots.is_split & constant[roots.variable]
    ranks = jax.random.uniform(keys[0], (num_trees,)) + parts_groups
    trees = lax.top_k(ranks, min(TRADED_TREES, num_trees))[1]
    roots = jax.tree.map(lambda part: part[trees], roots)
    branches = forest.rules.is_leaf[trees] & (jnp.arange(num_slots) >= num_slots // 2)

    def one(effects: Array, inputs: tuple) -> tuple[Array, Array]:
        key, is_valid, right, total, count = inputs
        pull = (right * precisions) @ effects - leaf_precision * total
        step = is_valid * _normal(key, pull, right @ precisions + leaf_precision * count.clip(1))
        return effects - step * right, step

    right = roots.column().sends_right(level_bins[roots.variable]) & (precisions > 0)
    sums = jnp.sum(branches * forest.value[trees], -1), branches.sum(-1)
    inputs = jax.random.split(keys[1], len(trees)), parts_groups[trees], right, *sums
    effects, steps = lax.scan(one, effects, inputs)
    change = jnp.sum(steps[:, None] * roots.column().sends_right(bins[roots.variable]), 0)
    value = forest.value.at[trees].add(steps[:, None] * branches, unique_indices=True)
    return replace(forest, value=value), effects, change


def trade_parts(key: Array, effects: Array, precisions: Array, groups: Factors) -> Array:
    """In each part of a pair of factors, move a step from one factor's effects to the other's."""

    def one(effects: Array, inputs: tuple) -> tuple[Array, None]:
        key, parts, sides = inputs
        sums = -sides * precisions * effects, sides**2 * precisions
        pull, weight = histogram(sums, parts, len(effects))
        return effects + sides * _normal(key, pull, jnp.where(weight > 0, weight, 1))[parts], None

    keys = jax.random.split(key, len(groups.parts))
    return lax.scan(one, effects, (keys, groups.parts, groups.sides))[0]


def _normal(key: Array, pull: Array, precision: Array) -> Array:
    return (pull + jax.random.normal(key, pull.shape, pull.dtype) * jnp.sqrt(precision)) / precision
