"""Random intercepts in the log mean of counts, where their conditionals are not normal.

Each factor's scale is updated twice: given its effects, which mixes well for large groups, and
given effects / scale, which mixes well for small ones. The shifts of `intercepts.py` that leave the
fit unchanged are valid under any likelihood, so they are used here too.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayesnp.kernels.arrays import histogram
from bayesnp.kernels.block import Block, Context, Info, Sites, State
from bayesnp.kernels.forest.counts import CountLeaves, regress
from bayesnp.kernels.forest.intercepts import shift_between_factors, shift_root_branches
from bayesnp.kernels.forest.level_and_scale import scale_given_squares
from bayesnp.kernels.forest.slopes import move_slopes
from bayesnp.kernels.langevin import SURE_GAIN


@dataclass(frozen=True)
class CountInterceptsBlock(Block):
    """Updates the sites of `InterceptsBlock`, beside the site `forest` and its output `f`."""

    leaves: Callable[[Sites, Context], CountLeaves]

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        groups, keys = context.data["groups"], jax.random.split(key)

        def with_effects(sites: Sites, effects: Array) -> Sites:
            return sites | {"group_effect": effects, "intercept": effects[groups.codes].sum(0)}

        def update_factor(sites: Sites, inputs: tuple[Array, Array]) -> tuple[Sites, None]:
            index, keys = inputs
            codes, in_factor, old_effects = (
                groups.codes[index],
                groups.factor == index,
                sites["group_effect"],
            )
            scale, leaves = sites["group_scale"][index], self.leaves(sites, context)
            effects = jnp.where(
                in_factor, move_effects(keys[0], old_effects, codes, scale**-2, leaves), old_effects
            )
            scale = scale_given_squares(
                keys[1], scale, in_factor @ effects**2, in_factor.sum(), groups.scale
            )
            given = effects[codes][None] / scale, groups.scale[None]
            new_scale = regress(
                keys[2], scale[None], *given, leaves.moved((effects - old_effects)[codes])
            )[0]
            effects, scale = (
                jnp.where(in_factor, effects * new_scale / scale, effects),
                abs(new_scale),
            )
            if groups.level_bins is not None:
                prior = in_factor / scale**2, leaves.leaf_precision
                tables = groups.constant[index], groups.level_bins, context.data["bins"]
                forest, effects, change = shift_root_branches(
                    keys[3], sites["forest"], effects, *prior, *tables
                )
                sites = sites | {"forest": forest, "f": sites["f"] + change}
            scales = sites["group_scale"].at[index].set(scale)
            return with_effects(sites, effects) | {"group_scale": scales}, None

        count = len(groups.codes)
        inputs = jnp.arange(count), jax.random.split(keys[0], (count, 4))
        sites = lax.scan(update_factor, state.sites, inputs)[0]
        if count > 1:
            precisions = sites["group_scale"][groups.factor] ** -2
            effects = shift_between_factors(keys[1], sites["group_effect"], precisions, groups)
            sites = with_effects(sites, effects)
        if groups.slopes is not None:
            leaves = self.leaves(sites, context)
            sites |= move_slopes(jax.random.fold_in(key, 2), sites, leaves, groups)
        return State(sites, {}), {}


def move_effects(
    key: Array, old: Array, codes: Array, precision: Array, leaves: CountLeaves
) -> Array:
    """A Metropolis-Hastings step for each group's effect u, accepted or rejected separately::

        u′ ~ N(u + g / H, 1 / H)

    g is the slope of the log posterior at u, and H is its approximate curvature. `precision` is
    that of the effects' prior.
    """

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
    reverse_mean, reverse_root = proposal(new, leaves.moved(change))
    reverse_noise = (old - reverse_mean) * reverse_root
    log_ratio = gain + jnp.log(reverse_root / root) + (noise**2 - reverse_noise**2) / 2
    accept = jnp.log(jax.random.uniform(keys[1], old.shape)) < log_ratio
    return jnp.where(accept | (leaves.searching & (gain > SURE_GAIN)), new, old)
