"""Moves of multinomial probit BART's covariance, and of its forests' scale."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from bayesnp.kernels import dense
from bayesnp.kernels.blackjax_block import BlackJAXBlock, walk
from bayesnp.kernels.block import Block, Context, Data, Info, Sites, State
from bayesnp.kernels.forest.level_and_scale import stretched
from bayesnp.kernels.target import Target
from bayesnp.kernels.variates import warp
from bayesnp.kernels.variates.orthant import contrasts
from bayesnp.models.trees.covariance_prior import TraceInverseWishart, inverse_trace, to_factor
from bayesnp.models.trees.multinomial import covariance_prior, means


def errors(sites: Sites, data: Data) -> Array:
    """Utilities less their means, as classes by rows. Rows that are left out have 0."""
    return (sites["utility"].T - means(sites["f"], data["prior"])) * data["weights"]


def factor_at(sites: Sites) -> Array:
    return to_factor(sites["covariance"], sites["utility"].shape[1])


def precision_at(sites: Sites) -> Array:
    factor = factor_at(sites)
    return jax.scipy.linalg.cho_solve((factor, True), jnp.eye(len(factor)))


@dataclass(frozen=True)
class CovarianceBlock(Block):
    """A Metropolis step, from what would be the conditional if the trace were free."""

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        sites, data, old = state.sites, context.data, state.sites["covariance"]
        if not old.size:  # with two classes the trace leaves nothing free
            return state, {}
        prior, residuals = covariance_prior(data["prior"]), errors(sites, data)
        count, scatter, size = data["weights"].sum(), residuals @ residuals.T, len(residuals)
        of_prior = prior.df * size / jnp.trace(prior.scale) * prior.scale
        proposal = TraceInverseWishart(prior.df + count, of_prior + scatter)

        def log_weight(free: Array) -> Array:
            factor = to_factor(free, size)
            fit = -count * jnp.log(jnp.diag(factor)).sum() - inverse_trace(factor, scatter) / 2
            return prior.log_prob(free) + fit - log_proposal(proposal, free)

        key, own_key = jax.random.split(key)
        new = proposal.sample(own_key)
        rate = jnp.exp(jnp.minimum(jnp.diff(jax.vmap(log_weight)(jnp.stack([old, new])))[0], 0))
        new = jnp.where(jax.random.uniform(key) < rate, new, old)
        return State(sites | {"covariance": new}, {}), {"acceptance_rate": jnp.nan_to_num(rate)}


def log_proposal(proposal: TraceInverseWishart, free: Array) -> Array:
    return proposal.log_prob(free)


@dataclass(frozen=True)
class WarpBlock(BlackJAXBlock):
    """Steps on the covariance that carry the utilities along, at fixed ranks.

    Given the utilities, the covariance is pinned down far more tightly than by the classes,
    so by `CovarianceBlock` alone it would creep.
    """

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        return super().step(key, state, context) if state.sites["covariance"].size else (state, {})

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


@dataclass(frozen=True)
class StretchBlock(Block):
    """Multiplies the utilities, the leaves and their scale by one number, which changes no class.

    It is a move on a group, as in Liu and Sabatti, "Generalised Gibbs sampler and multigrid Monte
    Carlo". The leaves' density and their Jacobian cancel.
    """

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        sites, data, prior = state.sites, context.data, context.data["prior"]
        moving = errors(sites, data) + prior.center[:, None] * data["weights"]
        pulled = precision_at(sites) @ moving
        squares, cross = jnp.sum(pulled * moving), prior.center @ pulled.sum(1)
        count = data["weights"].sum() * len(moving)

        def tightness(log_ratio: Array) -> Array:
            return (1 + sites["tightness"]) * jnp.exp(-2 * log_ratio) - 1

        def log_density(log_ratio: Array) -> Array:
            ratio, own = jnp.exp(log_ratio), tightness(log_ratio)
            fit = log_jacobian(log_ratio, count) + ratio * (cross - ratio * squares / 2)
            return jnp.where(own >= 0, fit - prior.tightness_rate * own, -jnp.inf)

        log_ratio = walk(key, jnp.zeros(()), log_density, jnp.full(4, 1.7) / jnp.sqrt(count))
        ratio = jnp.exp(log_ratio)
        moved = stretched(sites, "forest", "f", ratio, context)
        moved["utility"] = sites["utility"] * ratio
        return State(sites | moved | {"tightness": tightness(log_ratio).clip(0)}, {}), {}


def log_jacobian(log_ratio: Array, count: Array) -> Array:
    """Of `count` utilities, and of the tightness."""
    return (count - 2) * log_ratio
