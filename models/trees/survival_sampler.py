"""The sampler of survival BART, which draws latent normals afresh for each update.

Two more augmentations deal with partly observed intervals. A censored subject may have had the
event later in the same interval. A subject who entered late stands for a geometric number of unseen
others, who had the event before they could enter. These are Turnbull's "ghosts".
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
    """Φ(score) and 1 − Φ(score), each accurate when it is small."""
    tail = jnp.maximum(erfc(abs(score) / 2**0.5) / 2, 1e-30)
    return jnp.where(score < 0, tail, 1 - tail), jnp.where(score < 0, 1 - tail, tail)


def errors(key: Array, score: Array, y: Array | int, after: Array | int) -> Array:
    """Draw the latent normals by inversion, and return them less their scores.

    A latent is positive if y is 1. If y is 0, its density is that of N(score, 1) below 0, and
    `after` times that above 0, since the event may have come after the censoring.
    """
    (event, none), uniform = chances(score), open_uniform(key, score.shape, score.dtype)
    none, weight = none * (1 - y), jnp.where(y, 1, after)
    total = none + weight * event
    is_above = (uniform * total >= none) & (weight > 0)
    tail = jnp.where(is_above, (1 - uniform) * total / weight, uniform * total)
    return jnp.where(is_above, -1, 1) * ndtri(tail.clip(1e-37, 1 - 2**-24))


def ghosts(key: Array, score: Array, before: Array) -> tuple[Array, Array]:
    """Draw each late entrant's number of ghosts, and the sum of their latent errors.

    The number G is geometric, with P(G ≥ g) = (before × Φ(score))^g. Each ghost had an event.
    """
    keys = jax.random.split(key)
    uniform = open_uniform(keys[0], score.shape, score.dtype)
    count = jnp.floor(jnp.log(uniform) / jnp.log(before * chances(score)[0]))

    def add(number: Array, total: Array) -> Array:
        return total + (number < count) * errors(jax.random.fold_in(keys[1], number), score, 1, 0)

    return count, lax.fori_loop(0, jnp.nanmax(count).astype(int), add, jnp.zeros_like(score))


def conditional(key: Array, sites: Sites, data: Data) -> Conditional:
    """The forest's conditional. A row's residual is the mean error of its subject and ghosts."""
    spells, score, keys = data["spells"], scores(sites, data), jax.random.split(key)
    total, count = errors(keys[0], score, data["y"], spells.after), jnp.ones_like(score)
    if spells.before is not None:
        late = slice(len(spells.before))
        num_ghosts, ghost_errors = ghosts(keys[1], score[late], spells.before)
        total, count = total.at[late].add(ghost_errors), count.at[late].add(num_ghosts)
    return forests.scaled_conditional("forest", total / count, data["weights"] * count, sites, data)


@dataclass(frozen=True)
class BaselineBlock(OffsetsBlock):
    """A Gibbs step for the baseline and the forest's scale, given fresh latent normals.

    With f / scale held fixed, the latents follow a normal linear regression on f and on indicators
    of the intervals.
    """

    def regress(self, key: Array, sites: Sites, context: Context) -> tuple[Array, Array]:
        """Draw the factor of f with the baseline integrated out, and then the baseline."""
        data, old, f, keys = context.data, sites["baseline"], sites["f"], jax.random.split(key)
        leaves = conditional(keys[0], sites, data).leaves
        assert isinstance(leaves, NormalLeaves)
        residual, precision, _ = leaves
        interval, baseline_precision = data["spells"].interval, data["prior"].offset_spread ** -2
        ratio_precision = (sites["forest_scale"] / data["prior"].scale_spread) ** 2
        by_row = precision, precision * f, precision * residual
        interval_precision, cross, baseline_slope = histogram(by_row, interval, len(old))
        interval_precision, baseline_slope = (
            interval_precision + baseline_precision,
            baseline_slope - baseline_precision * old,
        )
        # Centring f within each interval avoids cancellation.
        mean = cross / interval_precision
        centred = f - lookup(mean, interval)
        curvature = precision @ centred**2 + baseline_precision * mean @ mean + ratio_precision
        slope = precision @ (centred * residual) + baseline_precision * mean @ old - ratio_precision
        noise = jax.random.normal(keys[1], (1 + len(old),), f.dtype)
        ratio_change = (slope + noise[0] * jnp.sqrt(curvature)) / curvature
        return (
            old
            + (baseline_slope - cross * ratio_change + noise[1:] * jnp.sqrt(interval_precision))
            / interval_precision,
            1 + ratio_change,
        )


def start(key: Array, data: Data) -> Sites:
    return forests.Start(survival)(key, data, {"baseline": jnp.zeros_like(data["spells"].center)})


def record(sites: Sites, data: Data) -> Sites:
    """Keep also each interval's mean score, which is identified where the baseline is not."""
    by_row = data["weights"], data["weights"] * scores(sites, data)
    count, total = histogram(by_row, data["spells"].interval, len(sites["baseline"]))
    by_interval = {"baseline": sites["baseline"], "mean_score": total / count.clip(1)}
    return forests.record(sites, data) | by_interval


def sampler(passes: tuple[str, ...], sparse: bool, grouped: bool = False) -> Sampler:
    blocks = (
        forests.normal_block(conditional, passes, SCALE),
        BaselineBlock("baseline"),
        *forests.sparse_blocks(sparse),
        *forests.group_blocks(grouped, conditional),
    )
    return Sampler(survival, blocks, start, record)
