"""Random intercepts in the log mean of counts, where `intercepts.py` has no normal conditional.

A scale is moved given its effects, which serves large groups, and again given their standard
scores, which serves small ones. The trades at a fixed fit are those of any likelihood.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayesnp.kernels.arrays import histogram
from bayesnp.kernels.block import Block, Context, Info, Sites, State
from bayesnp.kernels.forest.counts import CountLeaves, regress
from bayesnp.kernels.forest.intercepts import trade_branches, trade_parts
from bayesnp.kernels.forest.level_and_scale import scale_given_squares
from bayesnp.kernels.langevin import SURE_GAIN


@dataclass(frozen=True)
class CountInterceptsBlock(Block):
    """Updates the sites of `InterceptsBlock`, beside the site `forest` and its output `f`."""

    leaves: Callable[[Sites, Context], CountLeaves]

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        groups, keys = context.data["groups"], jax.random.split(key)

        def with_effects(sites: Sites, effects: Array) -> Sites:
            return sites | {"group_effect": effects, "intercept": effects[groups.codes].sum(0)}

        def one(sites: Sites, inputs: tuple[Array, Array]) -> tuple[Sites, None]:
            index, keys = inputs
            codes, own, old = groups.codes[index], groups.factor == index, sites["group_effect"]
            scale, leaves = sites["group_scale"][index], self.leaves(sites, context)
            effects = jnp.where(own, move_effects(keys[0], old, codes, scale**-2, leaves), old)
            scale = scale_given_squares(keys[1], scale, own @ effects**2, own.sum(), groups.scale)
            given = effects[codes][None] / scale, groups.scale[None]
            new = regress(keys[2], scale[None], *given, leaves.moved((effects - old)[codes]))[0]
            effects, scale = jnp.where(own, effects * new / scale, effects), abs(new)
            if groups.level_bins is not None:
                prior = own / scale**2, leaves.leaf_precision
                tables = groups.constant[index], groups.level_bins, context.data["bins"]
                forest, effects, change = trade_branches(
                    keys[3], sites["forest"], effects, *prior, *tables
                )
                sites = sites | {"forest": forest, "f": sites["f"] + change}
            scales = sites["group_scale"].at[index].set(scale)
            return with_effects(sites, effects) | {"group_scale": scales}, None

        count = len(groups.codes)
        inputs = jnp.arange(count), jax.random.split(keys[0], (count, 4))
        sites = lax.scan(one, state.sites, inputs)[0]
        if count > 1:
            precisions = sites["group_scale"][groups.factor] ** -2
            effects = trade_parts(keys[1], sites["group_effect"], precisions, groups)
            sites = with_effects(sites, effects)
        return State(sites, {}), {}


def move_effects(
    key: Array, old: Array, codes: Array, precision: Array, leaves: CountLeaves
) -> Array:
    """A Newton step for each level, accepted level by level."""

    def proposal(effects: Array, leaves: CountLeaves) -> tuple[Array, Array]:
        slope, curvature = histogram(leaves.approximation(), codes, len(old))
        curvature += precision
        return effects + (slope - precision * effects) / curvature, jnp.sqrt(curvature)

    keys, (mean, root) = jax.random.split(key), proposal(old, leaves)
    noise = jax.random.normal(keys[0], old.shape, old.dtype)
    new = mean + noise / root
    change = (new - old)[codes]
    (gain,) = histogram((leaves.row_log_likelihood(change),), codes, len(old))
    gain -= precision * (new**2 - old**2) / 2
    other_mean, other_root = proposal(new, leaves.moved(change))
    back = (old - other_mean) * other_root
    log_ratio = gain + jnp.log(other_root / root) + (noise**2 - back**2) / 2
    accept = jnp.log(jax.random.uniform(keys[1], old.shape)) < log_ratio
    return jnp.where(accept | (leaves.searching & (gain > SURE_GAIN)), new, old)
