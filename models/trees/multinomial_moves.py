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
    """The Cholesky factor of Σ."""
    return to_factor(sites["covariance"], sites["utility"].shape[1])


def precision_at(sites: Sites) -> Array:
    """Σ⁻¹."""
    factor = factor_at(sites)
    return jax.scipy.linalg.cho_solve((factor, True), jnp.eye(len(factor)))


@dataclass(frozen=True)
class CovarianceBlock(Block):
    """An independence Metropolis-Hastings step for Σ, given the errors e = W − mean::

        target      p(Σ) |Σ|^(−n/2) exp(−Σᵢ eᵢᵀ Σ⁻¹ eᵢ / 2)
        proposal    InverseWishart(ν + n, νC Ψ / trace(Ψ) + Σᵢ eᵢ eᵢᵀ), scaled to trace C

    The proposal has the form that the conditional would have without the constraint on the trace.
    """

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        sites, data, old = state.sites, context.data, state.sites["covariance"]
        if not old.size:  # with two classes the trace leaves nothing free
            return state, {}
        prior, residuals = covariance_prior(data["prior"]), errors(sites, data)
        count, scatter, size = data["weights"].sum(), residuals @ residuals.T, len(residuals)
        prior_scatter = prior.df * size / jnp.trace(prior.scale) * prior.scale
        proposal = TraceInverseWishart(prior.df + count, prior_scatter + scatter)

        def log_weight(free: Array) -> Array:
            factor = to_factor(free, size)
            log_likelihood = (
                -count * jnp.log(jnp.diag(factor)).sum() - inverse_trace(factor, scatter) / 2
            )
            return prior.log_prob(free) + log_likelihood - log_proposal(proposal, free)

        key, proposal_key = jax.random.split(key)
        new = proposal.sample(proposal_key)
        rate = jnp.exp(jnp.minimum(jnp.diff(jax.vmap(log_weight)(jnp.stack([old, new])))[0], 0))
        new = jnp.where(jax.random.uniform(key) < rate, new, old)
        return State(sites | {"covariance": new}, {}), {"acceptance_rate": jnp.nan_to_num(rate)}


def log_proposal(proposal: TraceInverseWishart, free: Array) -> Array:
    return proposal.log_prob(free)


@dataclass(frozen=True)
class WarpBlock(BlackJAXBlock):
    """Metropolis steps on Σ in which the utilities move too, keeping their quantiles.

    Given its class, a row's utilities are a sequence of truncated normals, and each one's quantile
    within its truncated normal is held fixed (see `kernels/variates/warp.py`). The target is then
    the prior of Σ times the product of the probabilities of the truncation regions.

    The utilities determine Σ far more tightly than the classes do, so `CovarianceBlock` alone would
    mix slowly.
    """

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        return super().step(key, state, context) if state.sites["covariance"].size else (state, {})

    def target(self, sites: Sites, context: Context) -> Target:
        data, prior, old = context.data, context.data["prior"], sites["covariance"]
        contrast = contrasts(len(prior.center))
        row_contrast = jnp.moveaxis(contrast[data["y"]], 0, -1)

        def apply_contrast(vectors: Array) -> Array:
            """Map utilities to the negative orthant by each row's class. It is its own inverse."""
            return jnp.sum(row_contrast * vectors, axis=1)

        def factors(free: Array) -> Array:
            roots = contrast @ to_factor(free, len(prior.center))
            by_class = dense.in_pieces(jnp.linalg.cholesky, roots @ roots.mT)
            return jnp.moveaxis(by_class, 0, -1)[..., data["y"]]

        mean = apply_contrast(means(sites["f"], prior))
        log_ranks = warp.to_log_ranks(apply_contrast(sites["utility"].T), mean, factors(old))

        def log_density(position: Sites) -> Array:
            by_row = warp.from_log_ranks(log_ranks, mean, factors(position["covariance"]))[1]
            log_prior = covariance_prior(prior).log_prob(position["covariance"])
            return log_prior + jnp.where(data["weights"] > 0, by_row, 0).sum()

        def constrain(position: Sites) -> Sites:
            values, _ = warp.from_log_ranks(log_ranks, mean, factors(position["covariance"]))
            moved = jnp.any(position["covariance"] != old) & (data["weights"] > 0)
            return position | {
                "utility": jnp.where(moved, apply_contrast(values), sites["utility"].T).T
            }

        return Target({"covariance": old}, log_density, constrain)


@dataclass(frozen=True)
class StretchBlock(Block):
    """Multiplies the utilities, the leaves and their scale by one number c, which changes no class.

    It is a move on a group, as in Liu and Sabatti, "Generalised Gibbs sampler and multigrid Monte
    Carlo". The change in the leaves' density cancels their Jacobian, so random-walk steps on log c
    have the target::

        c^(nC − 2) p(t′) Πᵢ N(c Wᵢ; center + c L f(xᵢ), Σ),    t′ = (1 + t) / c² − 1 ≥ 0

    t is the site `tightness`, and p is its exponential prior.
    """

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        sites, data, prior = state.sites, context.data, context.data["prior"]
        scalable_errors = errors(sites, data) + prior.center[:, None] * data["weights"]
        weighted_errors = precision_at(sites) @ scalable_errors
        squares, cross = (
            jnp.sum(weighted_errors * scalable_errors),
            prior.center @ weighted_errors.sum(1),
        )
        count = data["weights"].sum() * len(scalable_errors)

        def excess_precision(log_ratio: Array) -> Array:
            return (1 + sites["tightness"]) * jnp.exp(-2 * log_ratio) - 1

        def log_density(log_ratio: Array) -> Array:
            ratio, new_excess = jnp.exp(log_ratio), excess_precision(log_ratio)
            fit = log_jacobian(log_ratio, count) + ratio * (cross - ratio * squares / 2)
            return jnp.where(new_excess >= 0, fit - prior.tightness_rate * new_excess, -jnp.inf)

        log_ratio = walk(key, jnp.zeros(()), log_density, jnp.full(4, 1.7) / jnp.sqrt(count))
        ratio = jnp.exp(log_ratio)
        moved = stretched(sites, "forest", "f", ratio, context)
        moved["utility"] = sites["utility"] * ratio
        return State(sites | moved | {"tightness": excess_precision(log_ratio).clip(0)}, {}), {}


def log_jacobian(log_ratio: Array, count: Array) -> Array:
    """The log Jacobian of stretching `count` utilities and the site `tightness`."""
    return (count - 2) * log_ratio
