"""The sampler of ordinal BART.

Given Albert and Chib's latent normals, a cutpoint is trapped between two rows. So the latents last
for one update of the forest, and the cutpoints move without them. For a single latent a row, that
is the warp move of the scale-usage model: at fixed ranks, only the intervals' masses remain.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm

from bayesnp.kernels.arrays import histogram, lookup
from bayesnp.kernels.block import Context, Data, Sites
from bayesnp.kernels.forest.backfit import Conditional
from bayesnp.kernels.langevin import Local, langevin_step
from bayesnp.kernels.sweep import Sampler
from bayesnp.kernels.variates.normal_quantile import ndtri
from bayesnp.kernels.variates.standard import open_uniform
from bayesnp.kernels.variates.truncated import log_mass, quantile
from bayesnp.models.trees import forest_blocks as forests
from bayesnp.models.trees.offsets import SCALE, OffsetsBlock
from bayesnp.models.trees.ordinal import bounds_of, ordinal

_LEAST_GAP = 1e-7
"""Rounding may close the gap of a level that no row has."""


def intervals(cutpoints: Array, score: Array, y: Array) -> tuple[Array, Array]:
    """Where each row's error lies."""
    bounds = bounds_of(cutpoints)
    return lookup(bounds, y) - score, lookup(bounds, y + 1) - score


def conditional(key: Array, sites: Sites, data: Data) -> Conditional:
    low, high = intervals(sites["cutpoints"], forests.fitted(sites), data["y"])
    residual = quantile(open_uniform(key, low.shape, low.dtype), low, high)
    return forests.scaled_conditional("forest", residual, data["weights"], sites, data)


def expand(cutpoints: Array, score: Array, shape: Array, data: Data) -> Local:
    """The log likelihood in the cutpoints and, last, in a coefficient of the scores' `shape`."""
    low, high = intervals(cutpoints, score, data["y"])
    terms = log_mass(low, high)
    u, v = (data["weights"] * jnp.exp(norm.logpdf(bound) - terms) for bound in (low, high))
    of_low, of_high = u * (u - v - low), v * (v - u + high)
    by_row = u, v, of_low, of_high, shape * of_low, shape * of_high, u * v
    sums = histogram(by_row, data["y"], len(cutpoints) + 1)
    # A cutpoint is the low bound of the class above it, and the high one of the class below.
    own, cross = (sums[k][1:] + sums[k + 1][:-1] for k in (2, 4))
    links = jnp.diag(sums[6][1:-1], 1)
    inner = jnp.diag(own + sums[6][1:] + sums[6][:-1]) - links - links.T
    corner = shape**2 @ (of_low + of_high)
    curvature = jnp.block([[inner, -cross[:, None]], [-cross, corner]])
    slope = jnp.append(sums[1][:-1] - sums[0][1:], shape @ (u - v))
    return Local(data["weights"] * terms, slope, curvature)


def log_jacobian(position: Array, is_gap: Array) -> Array:
    return is_gap * position


@dataclass(frozen=True)
class CutpointsBlock(OffsetsBlock):
    """Moves the median cutpoint, the logs of the gaps outwards from it, and the forest's scale.

    So a level with few rows or none holds no other cutpoint back.
    """

    sign: int = -1

    def regress(self, key: Array, sites: Sites, context: Context) -> tuple[Array, Array]:
        data, old, scale = context.data, sites["cutpoints"], sites["forest_scale"]
        count, prior = len(old), data["prior"]
        anchor = jnp.minimum(jnp.sum(shares_below(data, count) < 0.5), count - 1)
        i, j = jnp.arange(count + 1), jnp.arange(count + 1)[:, None]
        signs = 1.0 * ((anchor <= i) & (i <= j) | (i == anchor)) - ((j <= i) & (i < anchor))
        signs, is_gap = jnp.where(j < count, signs, i == count), (i != anchor) & (i < count)
        precisions = jnp.append(prior.offset_spread, prior.scale_spread) ** -2
        shape = sites["f"] / scale

        def natural(position: Array) -> Array:
            return signs @ jnp.where(is_gap, jnp.exp(position), position)

        def local(position: Array) -> Local:
            own = natural(position)
            score = forests.fitted(sites) + (own[-1] - scale) * shape
            terms, slope, curvature = expand(own[:-1], score, shape, data)
            jacobian = signs * jnp.where(is_gap, jnp.exp(position), 1)
            return Local(
                jnp.append(terms, log_jacobian(position, is_gap) - precisions * own**2 / 2),
                (slope - precisions * own) @ jacobian + is_gap,
                jacobian.T @ (curvature + jnp.diag(precisions)) @ jacobian + jnp.diag(1.0 * is_gap),
            )

        log_gaps = jnp.log(jnp.maximum(jnp.diff(old), _LEAST_GAP))
        start = jnp.append(jnp.insert(log_gaps, anchor, old[anchor]), scale)
        new = natural(langevin_step(key, start, local, context.sweep < context.num_warmup // 2))
        return new[:-1], new[-1] / scale


def shares_below(data: Data, count: int) -> Array:
    """Of each cutpoint, with half a row added to each class."""
    totals = jnp.cumsum(histogram((data["weights"],), data["y"], count + 1)[0] + 0.5)
    return totals[:-1] / totals[-1]


def start(key: Array, data: Data) -> Sites:
    cutpoints = ndtri(shares_below(data, len(data["prior"].offset_spread)))
    return forests.Start(ordinal)(key, data, {"cutpoints": cutpoints})


def record(sites: Sites, data: Data) -> Sites:
    """With the rows' mean score, since only the cutpoints' distances from it are identified."""
    center = data["weights"] @ sites["f"] / data["weights"].sum()
    return forests.record(sites, data) | {"cutpoints": sites["cutpoints"], "center": center}


def sampler(passes: tuple[str, ...], sparse: bool, grouped: bool = False) -> Sampler:
    blocks = (
        forests.normal_block(conditional, passes, SCALE),
        CutpointsBlock("cutpoints"),
        *forests.sparse_blocks(sparse),
        *forests.group_blocks(grouped, conditional),
    )
    return Sampler(ordinal, blocks, start, record)
