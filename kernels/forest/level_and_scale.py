"""A forest with a normal level of its own, and leaves of a half-normal scale.

The scale is drawn given the leaves, which serves a strong signal, and again given their standard
scores, which serves a weak one: Yu and Meng, "To center or not to center".
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayesnp.kernels.block import Block, Context, Data, Info, Sites, State
from bayesnp.kernels.forest.backfit import Conditional
from bayesnp.kernels.forest.leaves import NormalLeaves
from bayesnp.kernels.forest.trees import Forest
from bayesnp.kernels.variates.standard import log_gamma


class Spreads(NamedTuple):
    """The standard deviations of the level's prior, and of the half-normal one of the scale."""

    level: Array
    scale: Array


@dataclass(frozen=True)
class LevelAndScaleBlock(Block):
    """Updates `{forest}_level`, and `{forest}_scale`: the prior standard deviation of the sum.

    The level adds to the forest's `output`. The forest's `conditional` has normal leaves.
    """

    forest: str
    output: str
    conditional: Callable[[Array, Sites, Data], Conditional]
    spreads: Callable[[Data], Spreads]

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        sites, data, keys = state.sites, context.data, jax.random.split(key, 3)
        level, scale = f"{self.forest}_level", f"{self.forest}_scale"
        leaves, spreads = self.conditional(keys[0], sites, data).leaves, self.spreads(data)
        assert isinstance(leaves, NormalLeaves)
        own = scale_given_leaves(keys[1], sites[scale], sites[self.forest], spreads.scale)
        given = sites[level], own, sites[self.output]
        new_level, ratio = draw_level_and_ratio(keys[2], *given, leaves, spreads)
        moved = stretched(sites, self.forest, self.output, ratio, context)
        return State(sites | moved | {level: new_level, scale: own * abs(ratio)}, {}), {}


def stretched(sites: Sites, name: str, output: str, ratio: Array, context: Context) -> Sites:
    """A forest and its cached output, times `ratio`."""
    forest = replace(sites[name], value=sites[name].value * ratio)
    # Stretching magnifies the cache's rounding errors, and the fewer the trees, the faster.
    period = min(1 + forest.value.shape[-2] ** 2 // 16, 256)
    is_due = context.sweep % period == period - 1
    values = lax.cond(is_due, lambda: forest(context.data["bins"]), lambda: sites[output] * ratio)
    return {name: forest, output: values}


def scale_given_leaves(key: Array, old: Array, forest: Forest, spread: Array) -> Array:
    squares = len(forest.value) * jnp.sum(forest.value**2)
    return scale_given_squares(key, old, squares, forest.rules.is_leaf.sum(), spread)


def scale_given_squares(
    key: Array, old: Array, squares: Array, count: Array, spread: Array
) -> Array:
    """A Metropolis step, from the conditional under a prior that is flat in the log."""
    keys, count = jax.random.split(key), count.astype(old.dtype)
    new = jnp.sqrt(squares / 2 * jnp.exp(-log_gamma(keys[0], count / 2)))
    log_ratio = log_prior(new, spread) - log_prior(old, spread)
    return jnp.where(jnp.log(jax.random.uniform(keys[1])) < log_ratio, new, old)


def log_prior(scale: Array, spread: Array) -> Array:
    """Of the scale's log."""
    return jnp.log(scale) - (scale / spread) ** 2 / 2


def draw_level_and_ratio(
    key: Array, level: Array, scale: Array, output: Array, leaves: NormalLeaves, spreads: Spreads
) -> tuple[Array, Array]:
    """A regression on a constant and the output. A negative ratio mirrors the leaves."""
    residual, precision, _ = leaves
    weight, of_level, of_ratio = precision.sum(), spreads.level**-2, (scale / spreads.scale) ** 2
    mean = precision @ output / weight
    centred, share = output - mean, of_level / (weight + of_level)
    pull = precision @ residual - of_level * level
    # The ratio first, with the level integrated out. Centring keeps the digits.
    curvature = precision @ centred**2 + weight * share * mean**2 + of_ratio
    slope = precision @ (centred * residual) + mean * (share * pull + of_level * level) - of_ratio
    noise = jax.random.normal(key, (2,), output.dtype)
    rise = (slope + noise[0] * jnp.sqrt(curvature)) / curvature
    total = weight + of_level
    return level + (pull - weight * mean * rise + noise[1] * jnp.sqrt(total)) / total, 1 + rise
