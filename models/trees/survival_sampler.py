"""The sampler of survival BART, whose latent normals last for one update.

A censored subject may have had the interval's event later. One that entered late stands for a
geometric number of others, who had the event before they could enter: Turnbull's ghosts.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import erfc

from bayesnp.kernels.arrays import histogram, lookup
from bayesnp.kernels.block import Context, Data, Sites
from bayesnp.kernels.forest.backfit import Conditional
from bayesnp.kernels.forest.leaves import NormalLeaves
from bayesnp.kernels.sweep import Sampler
from bayesnp.kernels.variates.normal_quantile import ndtri
from bayesnp.kernels.variates.standard import open_uniform
from bayesnp.models.trees import forest_blocks as forests
from bayesnp.models.trees.offsets import SCALE, OffsetsBlock
from bayesnp.models.trees.survival import survival


def scores(sites: Sites, data: Data) -> Array:
    spells = data["spells"]
    return lookup(spells.center + sites["baseline"], spells.interval) + forests.fitted(sites)


def chances(score: Array) -> tuple[Array, Array]:
    """Of an event and of none, each with its own digits."""
    tail = jnp.maximum(erfc(abs(score) / 2**0.5) / 2, 1e-30)
    return jnp.where(score < 0, tail, 1 - tail), jnp.where(score < 0, 1 - tail, tail)


def errors(key: Array, score: Array, y: Array | int, after: Array | int) -> Array:
    """The latents less their scores, by inversion. An unseen event may have come `after`."""
    (event, none), uniform = chances(score), open_uniform(key, score.shape, score.dtype)
    none, weight = none * (1 - y), jnp.where(y, 1, after)
    total = none + weight * event
    is_above = (uniform * total >= none) & (weight > 0)
    tail = jnp.where(is_above, (1 - uniform) * total / weight, uniform * total)
    return jnp.where(is_above, -1, 1) * ndtri(tail.clip(1e-37, 1 - 2**-24))


def ghosts(key: Array, score: Array, before: Array) -> tuple[Array, Array]:
    """Their number, and the sum of their errors."""
    keys = jax.random.split(key)
    uniform = open_uniform(keys[0], score.shape, score.dtype)
    count = jnp.floor(jnp.log(uniform) / jnp.log(before * chances(score)[0]))

    def add(number: Array, total: Array) -> Array:
        return total + (number < count) * errors(jax.random.fold_in(keys[1], number), score, 1, 0)

    return count, lax.fori_loop(0, jnp.nanmax(count).astype(int), add, jnp.zeros_like(score))


def conditional(key: Array, sites: Sites, data: Data) -> Conditional:
    spells, score, keys = data["spells"], scores(sites, data), jax.random.split(key)
    total, count = errors(keys[0], score, data["y"], spells.after), jnp.ones_like(score)
    if spells.before is not None:
        late = slice(len(spells.before))
        more, sums = ghosts(keys[1], score[late], spells.before)
        total, count = total.at[late].add(sums), count.at[late].add(more)
    return forests.scaled_conditional("forest", total / count, data["weights"] * count, sites, data)


@dataclass(frozen=True)
class BaselineBlock(OffsetsBlock):
    def regress(self, key: Array, sites: Sites, context: Context) -> tuple[Array, Array]:
        """The ratio with the baseline integrated out, and then the baseline."""
        data, old, f, keys = context.data, sites["baseline"], sites["f"], jax.random.split(key)
        leaves = conditional(keys[0], sites, data).leaves
        assert isinstance(leaves, NormalLeaves)
        residual, precision, _ = leaves
        interval, of_baseline = data["spells"].interval, data["prior"].offset_spread ** -2
        of_ratio = (sites["forest_scale"] / data["prior"].scale_spread) ** 2
        by_row = precision, precision * f, precision * residual
        weight, cross, pull = histogram(by_row, interval, len(old))
        weight, pull = weight + of_baseline, pull - of_baseline * old
        # About the intervals' means, which keeps the digits.
        mean = cross / weight
        centred = f - lookup(mean, interval)
        curvature = precision @ centred**2 + of_baseline * mean @ mean + of_ratio
        slope = precision @ (centred * residual) + of_baseline * mean @ old - of_ratio
        noise = jax.random.normal(keys[1], (1 + len(old),), f.dtype)
        rise = (slope + noise[0] * jnp.sqrt(curvature)) / curvature
        return old + (pull - cross * rise + noise[1:] * jnp.sqrt(weight)) / weight, 1 + rise


def start(key: Array, data: Data) -> Sites:
    return forests.Start(survival)(key, data, {"baseline": jnp.zeros_like(data["spells"].center)})


def record(sites: Sites, data: Data) -> Sites:
    """With each interval's mean score, which the data identify and the baseline alone is not."""
    by_row = data["weights"], data["weights"] * scores(sites, data)
    count, total = histogram(by_row, data["spells"].interval, len(sites["baseline"]))
    own = {"baseline": sites["baseline"], "mean_score": total / count.clip(1)}
    return forests.record(sites, data) | own


def sampler(passes: tuple[str, ...], sparse: bool, grouped: bool = False) -> Sampler:
    blocks = (
        forests.normal_block(conditional, passes, SCALE),
        BaselineBlock("baseline"),
        *forests.sparse_blocks(sparse),
        *forests.group_blocks(grouped, conditional),
    )
    return Sampler(survival, blocks, start, record)
