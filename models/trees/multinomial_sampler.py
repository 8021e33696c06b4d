"""The exact sampler of multinomial probit BART. Appendices are those of Xu and others."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayesnp.kernels.block import Data, Gibbs, Late, Seldom, Sites
from bayesnp.kernels.forest.backfit import Conditional
from bayesnp.kernels.sweep import Sampler
from bayesnp.kernels.variates.standard import normal_excess
from bayesnp.models.trees import forest_blocks as forests
from bayesnp.models.trees.multinomial import multinomial
from bayesnp.models.trees.multinomial_moves import (
    CovarianceBlock,
    StretchBlock,
    WarpBlock,
    errors,
    factor_at,
    precision_at,
)

REFLECTION, SLACK = -0.85, 1.5
"""The autocorrelation of an over-relaxed utility, and the threshold for using over-relaxation.

A utility is over-relaxed if its mean is more than `SLACK` standard deviations inside its bound.
"""

WARP_SWEEPS = 4
"""With a learned leaf scale, `WarpBlock` runs once in this many sweeps.

It costs as much as all the other blocks together, and a learned scale keeps Σ in a region where the
block is seldom needed.
"""


def innovation(index: Array, precision: Array, sites: Sites, data: Data) -> Array:
    """One utility less its conditional mean given the row's other utilities (appendix D.1)."""
    return precision[index] @ errors(sites, data) / precision[index, index]


def draw_utilities(key: Array, sites: Sites, data: Data, reflects: bool = False) -> Sites:
    """Draw each utility k in turn from its truncated normal conditional. With P = Σ⁻¹::

        Wᵢₖ ~ N(Wᵢₖ − (P eᵢ)ₖ / Pₖₖ, 1 / Pₖₖ),    eᵢ = Wᵢ − its mean

    It lies above max(0, the other utilities) if class k was chosen, and below that if not. With
    `reflects`, a utility far from its bound takes an over-relaxed step instead, which is rejected
    if it crosses the bound.
    """
    precision, size = precision_at(sites), sites["utility"].shape[1]

    def draw(index: Array, utility: Array) -> Array:
        mean = utility[index] - innovation(index, precision, sites | {"utility": utility.T}, data)
        rival = jnp.where(jnp.arange(size)[:, None] == index, 0.0, utility).max(0)
        scale = jnp.where(data["y"] == index + 1, 1, -1) * lax.rsqrt(precision[index, index])
        class_key, bound = jax.random.fold_in(key, index), (rival - mean) / scale
        excess = normal_excess(class_key, bound)
        if reflects:
            old = (utility[index] - mean) / scale
            new = reflected(jax.random.fold_in(class_key, 1), old)
            excess = jnp.where(
                bound < -SLACK, jnp.where(new > bound, new, old) - bound, excess
            ).clip(0)
        return utility.at[index].set((rival + scale * excess) * data["weights"])

    return {"utility": lax.fori_loop(0, size, draw, sites["utility"].T).T}


def reflected(key: Array, score: Array) -> Array:
    """Adler's over-relaxation of a standard normal. It makes the forests mix twice as fast."""
    return REFLECTION * score + (1 - REFLECTION**2) ** 0.5 * jax.random.normal(key, score.shape)


def reflect_utilities(key: Array, sites: Sites, data: Data) -> Sites:
    return draw_utilities(key, sites, data, reflects=True)


def forest_conditional(index: Array, sites: Sites, data: Data) -> Conditional:
    """The conditional of one forest given the others (appendix D.2).

    The forest moves the utilities along its column l of the loadings. So with the errors e, a row
    has the precision lᵀ Σ⁻¹ l, and the residual lᵀ Σ⁻¹ e divided by that precision.
    """
    prior = data["prior"]
    weighted_loading = precision_at(sites) @ prior.loadings[:, index]
    precision = weighted_loading @ prior.loadings[:, index]
    residual = weighted_loading @ errors(sites, data) / precision
    return forests.normal_conditional(residual, data["weights"] * precision, sites, data)


def start(key: Array, data: Data) -> Sites:
    """Forests from the prior, with utilities that agree with the classes."""
    size = len(data["prior"].center)
    key, covariance_key = jax.random.split(key)
    utility = 2 * jax.nn.one_hot(data["y"], size + 1)[:, 1:] - 1
    # A prior draw of the covariance can be all but singular, and take long to leave.
    free = jax.random.normal(covariance_key, (size * (size + 1) // 2 - 1,))
    given = {"utility": utility, "covariance": 0.5 * free / size**0.5}
    return forests.Start(multinomial)(key, data, given)


def record(sites: Sites, data: Data) -> Sites:
    factor = factor_at(sites)
    covariance = {"covariance": sites["covariance"], "covariance_matrix": factor @ factor.T}
    return forests.record(sites, data) | covariance


def sampler(passes: tuple[str, ...], sparse: bool, learns_scale: bool = False) -> Sampler:
    # The covariance starts late, or it would turn singular to make up for unfitted trees.
    warp = Late.of(WarpBlock("warp", ("covariance",), "random_walk", 4))
    blocks = (
        Gibbs("utility", reflect_utilities),
        forests.batch_block(forest_conditional, passes),
        *forests.sparse_blocks(sparse),
        Late.of(CovarianceBlock("covariance")),
        Seldom.of(warp, WARP_SWEEPS) if learns_scale else warp,
        *forests.leaf_precision_blocks(learns_scale),
        *[StretchBlock("stretch")] * learns_scale,
    )
    return Sampler(multinomial, blocks, start, record)
