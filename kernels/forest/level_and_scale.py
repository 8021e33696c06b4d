"""Updates of a forest's normal level and of its leaves' half-normal scale.

The scale is updated twice: given the leaves, which mixes well under a strong signal, and given
leaves / scale, which mixes well under a weak one. This is the interweaving of Yu and Meng, "To
center or not to center".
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


class PriorScales(NamedTuple):
    """The scale parameters of the level's normal prior, and of the scale's half-normal prior."""

    level: Array
    scale: Array


@dataclass(frozen=True)
class LevelAndScaleBlock(Block):
    """Updates the sites `{forest}_level` and `{forest}_scale`.

    The scale is the prior standard deviation of the sum of trees, and the level is added to the
    forest's `output`. The forest's `conditional` must have normal leaves.
    """

    forest: str
    output: str
    conditional: Callable[[Array, Sites, Data], Conditional]
    spreads: Callable[[Data], PriorScales]

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        sites, data, keys = state.sites, context.data, jax.random.split(key, 3)
        level, scale = f"{self.forest}_level", f"{self.forest}_scale"
        leaves, spreads = self.conditional(keys[0], sites, data).leaves, self.spreads(data)
        assert isinstance(leaves, NormalLeaves)
        new_scale = scale_given_leaves(keys[1], sites[scale], sites[self.forest], spreads.scale)
        given = sites[level], new_scale, sites[self.output]
        new_level, ratio = draw_level_and_ratio(keys[2], *given, leaves, spreads)
        moved = stretched(sites, self.forest, self.output, ratio, context)
        return State(sites | moved | {level: new_level, scale: new_scale * abs(ratio)}, {}), {}


def stretched(sites: Sites, name: str, output: str, ratio: Array, context: Context) -> Sites:
    """The forest `name` and its cached `output`, with all leaves multiplied by `ratio`."""
    forest = replace(sites[name], value=sites[name].value * ratio)
    # Multiplying magnifies the cache's rounding errors, and faster with fewer trees. So the output
    # is recomputed now and then.
    period = min(1 + forest.value.shape[-2] ** 2 // 16, 256)
    is_due = context.sweep % period == period - 1
    values = lax.cond(is_due, lambda: forest(context.data["bins"]), lambda: sites[output] * ratio)
    return {name: forest, output: values}


def scale_given_leaves(key: Array, old: Array, forest: Forest, spread: Array) -> Array:
    """Update the scale s of a forest of m trees, whose leaves are N(0, s² / m)."""
    squares = len(forest.value) * jnp.sum(forest.value**2)
    return scale_given_squares(key, old, squares, forest.rules.is_leaf.sum(), spread)


def scale_given_squares(
    key: Array, old: Array, squares: Array, count: Array, spread: Array
) -> Array:
    """An independence Metropolis step for the standard deviation s of `count` centred normals::

        propose s′² ~ InverseGamma(count / 2, squares / 2)
        accept with probability min(1, s′ p(s′) / (s p(s)))

    p is the half-normal prior of scale `spread`. The proposal would be the exact conditional under
    a prior that is flat in log s.
    """
    keys, count = jax.random.split(key), count.astype(old.dtype)
    new = jnp.sqrt(squares / 2 * jnp.exp(-log_gamma(keys[0], count / 2)))
    log_ratio = log_prior(new, spread) - log_prior(old, spread)
    return jnp.where(jnp.log(jax.random.uniform(keys[1])) < log_ratio, new, old)


def log_prior(scale: Array, spread: Array) -> Array:
    """The log prior density of log `scale`, up to a constant, for a half-normal scale."""
    return jnp.log(scale) - (scale / spread) ** 2 / 2


def draw_level_and_ratio(
    key: Array,
    level: Array,
    scale: Array,
    output: Array,
    leaves: NormalLeaves,
    spreads: PriorScales,
) -> tuple[Array, Array]:
    """Draw the level a jointly with a factor c that multiplies the leaves and their scale.

    With leaves / scale held fixed, this is a normal linear regression::

        residualᵢ + level + outputᵢ ~ N(a + c outputᵢ, 1 / precisionᵢ)
        a ~ N(0, `spreads.level`²),    c × scale ~ N(0, `spreads.scale`²)

    A negative c changes the signs of the leaves, and the new scale is |c| × scale.
    """
    residual, precision, _ = leaves
    total_precision, level_precision, ratio_precision = (
        precision.sum(),
        spreads.level**-2,
        (scale / spreads.scale) ** 2,
    )
    mean = precision @ output / total_precision
    centred, shrinkage = output - mean, level_precision / (total_precision + level_precision)
    level_slope = precision @ residual - level_precision * level
    # c is drawn first, with the level integrated out. Centring the output avoids cancellation.
    curvature = precision @ centred**2 + total_precision * shrinkage * mean**2 + ratio_precision
    slope = (
        precision @ (centred * residual)
        + mean * (shrinkage * level_slope + level_precision * level)
        - ratio_precision
    )
    noise = jax.random.normal(key, (2,), output.dtype)
    ratio_change = (slope + noise[0] * jnp.sqrt(curvature)) / curvature
    level_curvature = total_precision + level_precision
    return (
        level
        + (
            level_slope
            - total_precision * mean * ratio_change
            + noise[1] * jnp.sqrt(level_curvature)
        )
        / level_curvature,
        1 + ratio_change,
    )
