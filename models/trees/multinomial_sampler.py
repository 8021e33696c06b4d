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
"""A utility whose mean is `SLACK` standard deviations inside its bound is reflected, not drawn."""

WARP_SWEEPS = 4
"""The warp costs as much as all else. A learned scale keeps Σ where it is seldom needed."""


def innovation(index: Array, precision: Array, sites: Sites, data: Data) -> Array:
    """One utility less its mean given the others (appendix D.1)."""
    return precision[index] @ errors(sites, data) / precision[index, index]


def draw_utilities(key: Array, sites: Sites, data: Data, reflects: bool = False) -> Sites:
    """Each utility in turn, above the best of the rest if it was chosen and below if not."""
    precision, size = precision_at(sites), sites["utility"].shape[1]

    def draw(index: Array, utility: Array) -> Array:
        mean = utility[index] - innovation(index, precision, sites | {"utility": utility.T}, data)
        rival = jnp.where(jnp.arange(size)[:, None] == index, 0.0, utility).max(0)
        scale = jnp.where(data["y"] == index + 1, 1, -1) * lax.rsqrt(precision[index, index])
        own_key, bound = jax.random.fold_in(key, index), (rival - mean) / scale
        excess = normal_excess(own_key, bound)
        if reflects:
            old = (utility[index] - mean) / scale
            new = reflected(jax.random.fold_in(own_key, 1), old)
            excess = jnp.where(
                bound < -SLACK, jnp.where(new > bound, new, old) - bound, excess
            ).clip(0)
        return utility.at[index].set((rival + scale * excess) * data["weights"])

    return {"utility": lax.fori_loop(0, size, draw, sites["utility"].T).T}


def reflected(key: Array, score: Array) -> Array:
    """Adler's over-relaxation of a standard normal. It doubles the pace of the forests' walk."""
    return REFLECTION * score + (1 - REFLECTION**2) ** 0.5 * jax.random.normal(key, score.shape)


def reflect_utilities(key: Array, sites: Sites, data: Data) -> Sites:
    return draw_utilities(key, sites, data, reflects=True)


def forest_conditional(index: Array, sites: Sites, data: Data) -> Conditional:
    """Appendix D.2, along the direction in which this forest moves the utilities."""
    prior = data["prior"]
    pull = precision_at(sites) @ prior.loadings[:, index]
    precision = pull @ prior.loadings[:, index]
    residual = pull @ errors(sites, data) / precision
    return forests.normal_conditional(residual, data["weights"] * precision, sites, data)


def start(key: Array, data: Data) -> Sites:
    """Forests from the prior, with utilities that agree with the classes."""
    size = len(data["prior"].center)
    key, own_key = jax.random.split(key)
    utility = 2 * jax.nn.one_hot(data["y"], size + 1)[:, 1:] - 1
    # A prior draw of the covariance can be all but singular, and take long to leave.
    free = jax.random.normal(own_key, (size * (size + 1) // 2 - 1,))
    given = {"utility": utility, "covariance": 0.5 * free / size**0.5}
    return forests.Start(multinomial)(key, data, given)


def record(sites: Sites, data: Data) -> Sites:
    factor = factor_at(sites)
    own = {"covariance": sites["covariance"], "covariance_matrix": factor @ factor.T}
    return forests.record(sites, data) | own


def sampler(passes: tuple[str, ...], sparse: bool, learns_scale: bool = False) -> Sampler:
    # The covariance starts late, or it would turn singular to make up for unfitted trees.
    warp = Late.of(WarpBlock("warp", ("covariance",), "random_walk", 4))
    blocks = (
        Gibbs("utility", reflect_utilities),
        forests.batch_block(forest_conditional, passes),
        *forests.sparse_blocks(sparse),
        Late.of(CovarianceBlock("covariance")),
        Seldom.of(warp, WARP_SWEEPS) if learns_scale else warp,
        *forests.tightness_blocks(learns_scale),
        *[StretchBlock("stretch")] * learns_scale,
    )
    return Sampler(multinomial, blocks, start, record)
