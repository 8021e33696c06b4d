"""The exact sampler of multinomial probit BART. Appendices are those of Xu and others."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpyro
from jax import Array, lax

from bayesnp.kernels import dense
from bayesnp.kernels.blackjax_block import BlackJAXBlock
from bayesnp.kernels.block import Context, Data, Gibbs, Info, Late, Sites, State
from bayesnp.kernels.forest.backfit import Conditional
from bayesnp.kernels.forest.leaves import NormalLeaves
from bayesnp.kernels.sweep import Sampler
from bayesnp.kernels.target import Target, conditional_target
from bayesnp.kernels.variates import warp
from bayesnp.kernels.variates.orthant import contrasts
from bayesnp.kernels.variates.standard import normal_excess
from bayesnp.models.trees import forest_blocks as forests
from bayesnp.models.trees.covariance_prior import inverse_trace, to_factor
from bayesnp.models.trees.multinomial import (
    Prior,
    covariance_prior,
    means,
    multinomial,
    sample_factor,
)


def _given_scatter(prior: Prior, count: Array, scatter: Array) -> None:
    """The covariance's part of the model, in terms of the utilities' sufficient statistics."""
    factor = sample_factor(prior)
    log_determinant = 2 * jnp.log(jnp.diag(factor)).sum()
    numpyro.factor("utility", -(count * log_determinant + inverse_trace(factor, scatter)) / 2)


def errors(sites: Sites, data: Data) -> Array:
    """Utilities less their means, as classes by rows. Rows that are left out have 0."""
    return (sites["utility"].T - means(sites["f"], data["prior"])) * data["weights"]


def factor_at(sites: Sites) -> Array:
    return to_factor(sites["covariance"], sites["utility"].shape[1])


def precision_at(sites: Sites) -> Array:
    factor = factor_at(sites)
    return jax.scipy.linalg.cho_solve((factor, True), jnp.eye(len(factor)))


def innovation(index: Array, precision: Array, sites: Sites, data: Data) -> Array:
    """One utility less its mean given the others (appendix D.1)."""
    return precision[index] @ errors(sites, data) / precision[index, index]


def draw_utilities(key: Array, sites: Sites, data: Data) -> Sites:
    """Each utility in turn, above the best of the rest if it was chosen and below if not."""
    precision, size = precision_at(sites), sites["utility"].shape[1]

    def draw(index: Array, utility: Array) -> Array:
        mean = utility[index] - innovation(index, precision, sites | {"utility": utility.T}, data)
        rival = jnp.where(jnp.arange(size)[:, None] == index, 0.0, utility).max(0)
        scale = jnp.where(data["y"] == index + 1, 1, -1) * lax.rsqrt(precision[index, index])
        excess = normal_excess(jax.random.fold_in(key, index), (rival - mean) / scale)
        return utility.at[index].set((rival + scale * excess) * data["weights"])

    return {"utility": lax.fori_loop(0, size, draw, sites["utility"].T).T}


def forest_conditional(index: Array, sites: Sites, data: Data) -> Conditional:
    """Appendix D.2, along the direction in which this forest moves the utilities."""
    prior = data["prior"]
    pull = precision_at(sites) @ prior.loadings[:, index]
    precision = pull @ prior.loadings[:, index]
    residual = pull @ errors(sites, data) / precision
    leaves = NormalLeaves(residual, data["weights"] * precision, prior.leaf_scale**-2)
    return Conditional(forests.trees_at("forest", sites, data), leaves)


@dataclass(frozen=True)
class CovarianceBlock(BlackJAXBlock):
    """Slice steps on the constrained covariance, whose cost does not grow with the rows."""

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        # With two classes the trace leaves nothing free.
        return super().step(key, state, context) if state.sites["covariance"].size else (state, {})

    def target(self, sites: Sites, context: Context) -> Target:
        data, residuals = context.data, errors(sites, context.data)
        sums = {"count": data["weights"].sum(), "scatter": residuals @ residuals.T}
        own = {"covariance": sites["covariance"]}
        return conditional_target(_given_scatter, self.sites, own, sums | {"prior": data["prior"]})


@dataclass(frozen=True)
class WarpBlock(CovarianceBlock):
    """Steps on the covariance that carry the utilities along, at fixed ranks.

    Given the utilities, the covariance is pinned down far more tightly than by the classes,
    so by `CovarianceBlock` alone it would creep.
    """

    def target(self, sites: Sites, context: Context) -> Target:
        data, prior, old = context.data, context.data["prior"], sites["covariance"]
        contrast = contrasts(len(prior.center))
        own = jnp.moveaxis(contrast[data["y"]], 0, -1)

        def turn(vectors: Array) -> Array:
            """To the orthant of each row's class, and back."""
            return jnp.sum(own * vectors, axis=1)

        def factors(free: Array) -> Array:
            roots = contrast @ to_factor(free, len(prior.center))
            by_class = dense.in_pieces(jnp.linalg.cholesky, roots @ roots.mT)
            return jnp.moveaxis(by_class, 0, -1)[..., data["y"]]

        mean = turn(means(sites["f"], prior))
        log_ranks = warp.to_log_ranks(turn(sites["utility"].T), mean, factors(old))

        def log_density(position: Sites) -> Array:
            by_row = warp.from_log_ranks(log_ranks, mean, factors(position["covariance"]))[1]
            log_prior = covariance_prior(prior).log_prob(position["covariance"])
            return log_prior + jnp.where(data["weights"] > 0, by_row, 0).sum()

        def constrain(position: Sites) -> Sites:
            values, _ = warp.from_log_ranks(log_ranks, mean, factors(position["covariance"]))
            moved = jnp.any(position["covariance"] != old) & (data["weights"] > 0)
            return position | {"utility": jnp.where(moved, turn(values), sites["utility"].T).T}

        return Target({"covariance": old}, log_density, constrain)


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


def sampler(passes: tuple[str, ...], sparse: bool) -> Sampler:
    # The covariance starts late, or it would turn singular to make up for unfitted trees.
    blocks = (
        Gibbs("utility", draw_utilities),
        forests.normal_block(forest_conditional, passes, batch=True),
        *forests.sparse_blocks(sparse),
        Late.of(CovarianceBlock("covariance", ("covariance",), "slice")),
        Late.of(WarpBlock("warp", ("covariance",), "random_walk", 4)),
    )
    return Sampler(multinomial, blocks, start, record)
