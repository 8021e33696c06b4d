"""The sampler of ordinal BART.

Given Albert and Chib's latent normals, a cutpoint can move only between the two nearest latents. So
the latents are drawn afresh for each update of the forest, and the cutpoints are updated with the
latents integrated out. This is the scale-usage model's warp move in the case of one latent a row:
with the latents' quantiles fixed, the density is the product of the intervals' probabilities.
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

_LEAST_SPACING = 1e-7
"""The floor of a cutpoint spacing, which rounding could make 0 for a class that no row has."""


def intervals(cutpoints: Array, score: Array, y: Array) -> tuple[Array, Array]:
    """The lower and upper bound of each row's latent error, given its class."""
    bounds = bounds_of(cutpoints)
    return lookup(bounds, y) - score, lookup(bounds, y + 1) - score


def conditional(key: Array, sites: Sites, data: Data) -> Conditional:
    """The forest's conditional, given fresh latent errors from N(0, 1) within their `intervals`."""
    low, high = intervals(sites["cutpoints"], forests.fitted(sites), data["y"])
    residual = quantile(open_uniform(key, low.shape, low.dtype), low, high)
    return forests.scaled_conditional("forest", residual, data["weights"], sites, data)


def expand(cutpoints: Array, score: Array, unit_forest: Array, data: Data) -> Local:
    """The log likelihood, with its gradient and negative Hessian.

    The parameters are the cutpoints and, last, the coefficient of `unit_forest` in the scores.
    """
    low, high = intervals(cutpoints, score, data["y"])
    terms = log_mass(low, high)
    u, v = (data["weights"] * jnp.exp(norm.logpdf(bound) - terms) for bound in (low, high))
    low_curvature, high_curvature = u * (u - v - low), v * (v - u + high)
    by_row = (
        u,
        v,
        low_curvature,
        high_curvature,
        unit_forest * low_curvature,
        unit_forest * high_curvature,
        u * v,
    )
    sums = histogram(by_row, data["y"], len(cutpoints) + 1)
    # A cutpoint is the low bound of the class above it, and the high one of the class below.
    diagonal, cross = (sums[k][1:] + sums[k + 1][:-1] for k in (2, 4))
    off_diagonal = jnp.diag(sums[6][1:-1], 1)
    inner = jnp.diag(diagonal + sums[6][1:] + sums[6][:-1]) - off_diagonal - off_diagonal.T
    corner = unit_forest**2 @ (low_curvature + high_curvature)
    curvature = jnp.block([[inner, -cross[:, None]], [-cross, corner]])
    slope = jnp.append(sums[1][:-1] - sums[0][1:], unit_forest @ (u - v))
    return Local(data["weights"] * terms, slope, curvature)


def log_jacobian(position: Array, is_spacing: Array) -> Array:
    return is_spacing * position


@dataclass(frozen=True)
class CutpointsBlock(OffsetsBlock):
    """Updates the cutpoints and the forest's scale by one `langevin_step`, without the latents.

    Its coordinates are the median cutpoint, the logs of the spacings between cutpoints, and the
    scale. In these, a class with few rows or none does not restrict the other cutpoints' steps.
    """

    sign: int = -1

    def regress(self, key: Array, sites: Sites, context: Context) -> tuple[Array, Array]:
        data, old, scale = context.data, sites["cutpoints"], sites["forest_scale"]
        count, prior = len(old), data["prior"]
        anchor = jnp.minimum(jnp.sum(shares_below(data, count) < 0.5), count - 1)
        i, j = jnp.arange(count + 1), jnp.arange(count + 1)[:, None]
        signs = 1.0 * ((anchor <= i) & (i <= j) | (i == anchor)) - ((j <= i) & (i < anchor))
        signs, is_spacing = jnp.where(j < count, signs, i == count), (i != anchor) & (i < count)
        precisions = jnp.append(prior.offset_spread, prior.scale_spread) ** -2
        unit_forest = sites["f"] / scale

        def to_parameters(position: Array) -> Array:
            return signs @ jnp.where(is_spacing, jnp.exp(position), position)

        def local(position: Array) -> Local:
            parameters = to_parameters(position)
            score = forests.fitted(sites) + (parameters[-1] - scale) * unit_forest
            terms, slope, curvature = expand(parameters[:-1], score, unit_forest, data)
            jacobian = signs * jnp.where(is_spacing, jnp.exp(position), 1)
            return Local(
                jnp.append(
                    terms, log_jacobian(position, is_spacing) - precisions * parameters**2 / 2
                ),
                (slope - precisions * parameters) @ jacobian + is_spacing,
                jacobian.T @ (curvature + jnp.diag(precisions)) @ jacobian
                + jnp.diag(1.0 * is_spacing),
            )

        log_spacings = jnp.log(jnp.maximum(jnp.diff(old), _LEAST_SPACING))
        start = jnp.append(jnp.insert(log_spacings, anchor, old[anchor]), scale)
        new = to_parameters(
            langevin_step(key, start, local, context.sweep < context.num_warmup // 2)
        )
        return new[:-1], new[-1] / scale


def shares_below(data: Data, count: int) -> Array:
    """The share of the rows below each cutpoint, with half a row added to each class."""
    totals = jnp.cumsum(histogram((data["weights"],), data["y"], count + 1)[0] + 0.5)
    return totals[:-1] / totals[-1]


def start(key: Array, data: Data) -> Sites:
    cutpoints = ndtri(shares_below(data, len(data["prior"].offset_spread)))
    return forests.Start(ordinal)(key, data, {"cutpoints": cutpoints})


def record(sites: Sites, data: Data) -> Sites:
    """Keep also the rows' mean score, since the cutpoints are identified only relative to it."""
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
