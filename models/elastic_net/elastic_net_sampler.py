"""The elastic net's sampler, in the notation of `elastic_net`.

Parameters that the coefficients would pin down are updated with the coefficients integrated out. A
task's y is then normal::

    y ~ N(X m, τ² C),  where C = I + WIDE 11ᵀ + X diag(v + 1 / (α_{z_j} + λ)) Xᵀ

Here m_j = μ_{z_j}, and X is rows by predictors. An argument `inverse` is C⁻¹.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro
from jax import Array, lax

from bayesnp.kernels.arrays import histogram, pick
from bayesnp.kernels.blackjax_block import BlackJAXBlock, walk
from bayesnp.kernels.block import Block, Context, Data, Gibbs, Info, Sites, State
from bayesnp.kernels.clusters.normals import draw_given_precision
from bayesnp.kernels.clusters.sticks import SticksBlock, count, draw_weights
from bayesnp.kernels.linear import clustered, links, near_copies
from bayesnp.kernels.linear.clustered import Clusters, System
from bayesnp.kernels.sweep import Sampler
from bayesnp.kernels.target import Target, conditional_target
from bayesnp.kernels.variates.standard import log_gamma, open_uniform, polya_gamma
from bayesnp.models.elastic_net import elastic_net as model
from bayesnp.models.elastic_net import search, start_and_record
from bayesnp.models.elastic_net.marginal import log_marginal, noise_posterior


def system_of(key: Array, gram: Array, sites: Sites, data: Data) -> System:
    """The normal linear system. For a logistic outcome, it is given fresh Pólya-Gamma weights."""
    system = System(data["X"], data["ones"], data["y"], gram)
    if data["prior"].noise is not None:
        return system
    weights = polya_gamma(key, sites["intercept"][:, None] + system.times(sites["coefficients"]))
    return system.weighted(weights, system.ones * (system.y - 0.5) / weights)


def draw_one_precision(
    key: Array, system: System, sites: Sites, data: Data, free: Array
) -> tuple[Sites, Array]:
    """Random-walk Metropolis steps on one cluster's log α, with β and τ² integrated out.

    The cluster is picked in proportion to the fourth root of its size. Unless `free` is true, the
    steps have size 0. It returns the sites, and C at the new α.
    """
    counts = start_and_record.counts_at(sites)
    spreads = model.spreads_at(sites)
    labels = sites["labels"]
    slot = pick(counts**0.25, open_uniform(jax.random.fold_in(key, 0), (), float))
    others = jnp.where(jnp.arange(len(counts)) == slot, 0.0, spreads)
    rest = system.covariance(others[labels], others[counts.argmax()])
    cluster_gram = system.gram_with(1.0 * (labels == slot), 1.0 * (counts.argmax() == slot))
    residual = system.y - system.times(model.means_at(sites)[labels])

    def covariance(log_precision: Array) -> Array:
        log_ridge, least = sites["log_penalties"][0], data["prior"].least_spread
        return rest + model.spread_of(log_precision, log_ridge, least) * cluster_gram

    def log_density(value: Array) -> Array:
        prior = model.precision_prior(sites["log_penalties"], slot)
        return prior.log_prob(value) + log_marginal(covariance(value), residual, data)

    old = sites["log_precisions"]
    new = walk(jax.random.fold_in(key, 1), old[slot], log_density, free * jnp.array([3.0, 0.7]))
    return sites | {"log_precisions": old.at[slot].set(new)}, covariance(new)


def draw_noise_precision(
    key: Array, system: System, inverse: Array, sites: Sites, data: Data
) -> Array:
    """Draw each task's noise precision, with the coefficients integrated out.

    With the prior Gamma(a, b), n rows and r = y − X m::

        1 / τ² ~ Gamma(a + n / 2, b + rᵀ C⁻¹ r / 2)
    """
    if data["prior"].noise is None:
        return sites["sharpness"]
    residual = system.y - system.times(model.means_at(sites)[sites["labels"]])
    shape, rate = noise_posterior(jnp.sum(residual * clustered.apply(inverse, residual), 1), data)
    return jnp.exp(log_gamma(key, shape)) / rate


def draw_means(key: Array, system: System, inverse: Array, sites: Sites, data: Data) -> Array:
    """Draw the means μ of all but the null cluster, with the coefficients integrated out.

    This is a regression on S, whose columns are the sums of each cluster's predictors::

        μ ~ N(Q⁻¹ Σ Sᵀ C⁻¹ y / τ², Q⁻¹),  where Q = I / d₁ + Σ Sᵀ C⁻¹ S / τ², summed over tasks
    """
    size = len(sites["means"])
    sums = (sites["labels"] == jnp.arange(1, size + 1)[:, None]).astype(float) @ system.X
    weighted = sums @ inverse * sites["sharpness"][:, None, None]
    prior_precision = jnp.eye(size) / data["prior"].mean_variance
    precision = (weighted @ sums.mT).sum(0) + prior_precision
    return draw_given_precision(key, precision, clustered.apply(weighted, system.y).sum(0))[0]


@dataclass(frozen=True)
class RegressionBlock(Block):
    """Updates one α, τ², the means, the weights and the labels with β integrated out, then β.

    With a normal outcome, warm-up begins with the search that `search` describes.
    """

    caches: ClassVar = ("gram",)

    def init(self, sites: Sites, context: Context) -> dict[str, Any]:
        return {"gram": System.gram_of(context.data["X"]), "best": search.Best.of(sites)}

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        data, keys = context.data, jax.random.split(key, 6)
        system = system_of(keys[0], state.private["gram"], state.sites, data)
        sites, best, searching = search.steer(
            keys[1], state.sites, state.private["best"], system, context
        )
        sites, covariance = draw_one_precision(keys[2], system, sites, data, ~searching)

        def visit(number: Array, carry: tuple[Sites, Array]) -> tuple[Sites, Array]:
            return _collapsed_pass(jax.random.fold_in(keys[3], number), system, *carry, data)

        old, inverse = sites["labels"], clustered.invert(covariance)
        visits = jnp.where(searching, search.visits(system), 1)
        sites, inverse = lax.fori_loop(0, visits, visit, (sites, inverse))
        noise, variance = 1 / sites["sharpness"], data["prior"].mean_variance
        labels, clusters, inverse, *_ = near_copies.move(
            keys[5], sites["labels"], _clusters(sites, data), system, inverse, noise, variance
        )
        sites["means"] = clusters.means[1:]
        prior_moments = clusters.means[labels], clusters.spreads[labels]
        coefficients, intercept = clustered.draw_coefficients(
            keys[4], *prior_moments, system, inverse, noise
        )
        sites |= {"labels": labels, "coefficients": coefficients, "intercept": intercept}
        return State(sites, state.private | {"best": best}), {"moved": jnp.sum(labels != old)}


def _clusters(sites: Sites, data: Data) -> Clusters:
    moments = model.means_at(sites), model.spreads_at(sites)
    return Clusters(sites["log_weights"], *moments, data["prior"].links)


def _drawn_from_weights(key: Array, sites: Sites, data: Data) -> Array:
    """Draw which labels came from the weights, as ones, and not by repeating a near copy's."""
    subkey = jax.random.fold_in(key, 9)
    return links.drawn_afresh(subkey, data["prior"].links, sites["labels"], sites["log_weights"])


def _collapsed_pass(
    key: Array, system: System, sites: Sites, inverse: Array, data: Data
) -> tuple[Sites, Array]:
    """Draw τ², the means, the weights and each label in turn, with β integrated out."""
    keys = jax.random.split(key, 4)
    counts = count(
        sites["labels"], _drawn_from_weights(key, sites, data), len(sites["log_weights"])
    )
    sites = sites | {"sharpness": draw_noise_precision(keys[0], system, inverse, sites, data)}
    sites["means"] = draw_means(keys[1], system, inverse, sites, data)
    sites["log_weights"] = draw_weights(keys[2], counts, sites["concentration"])
    clusters = _clusters(sites, data)
    uniform = open_uniform(keys[3], sites["labels"].shape, float)
    noise = 1 / sites["sharpness"]
    labels, inverse = clustered.relabel(uniform, sites["labels"], clusters, system, inverse, noise)
    return sites | {"labels": labels}, inverse


def cluster_sums(sites: Sites) -> tuple[Array, Array]:
    """Each cluster's number of coefficients in all tasks, and its sum of (β − μ)² / τ²."""
    labels, size = sites["labels"], len(sites["log_weights"])
    squares = sites["sharpness"] @ (sites["coefficients"] - model.means_at(sites)[labels]) ** 2
    return len(sites["sharpness"]) * start_and_record.counts_at(sites), histogram(
        (squares,), labels, size
    )[0]


def _log_likelihood(spread: Array, counts: Array, squares: Array) -> Array:
    return -(counts * jnp.log(spread) + squares / spread) / 2


def _given_sums(prior: model.Prior, counts: Array, squares: Array) -> None:
    """The penalties' part of the model, in terms of the coefficients' sufficient statistics."""
    log_penalties, log_precisions = model.sample_precisions(prior, counts > 0)
    spreads = model.spread_of(log_precisions, log_penalties[0], prior.least_spread)
    numpyro.factor("coefficients", _log_likelihood(spreads, counts, squares))


@dataclass(frozen=True)
class PenaltiesBlock(BlackJAXBlock):
    """Steps on λ, γ₀ and γ₁ given the coefficients and the occupied clusters' αs.

    The empty clusters' αs are integrated out, and must be drawn again before their next use.
    """

    def target(self, sites: Sites, context: Context) -> Target:
        counts, squares = cluster_sums(sites)
        prior = context.data["prior"]
        current = {name: sites[name] for name in ("log_penalties", "log_precisions")}
        sums = {"prior": prior, "counts": counts, "squares": squares}
        return conditional_target(_given_sums, self.sites, current, sums)


def draw_precisions(key: Array, sites: Sites, data: Data) -> Sites:
    """Random-walk Metropolis steps on each occupied cluster's log α, given the coefficients.

    With n and S from `cluster_sums`, the target is p(α) s^(−n / 2) exp(−S / 2s) for the spread s.
    An empty cluster's α is drawn from its prior.
    """
    counts, squares = cluster_sums(sites)
    log_penalties = sites["log_penalties"]
    slots, keys = jnp.arange(len(counts)), jax.random.split(key, len(counts) + 1)

    def move(key: Array, slot: Array, start: Array, count: Array, total: Array) -> Array:
        def log_density(value: Array) -> Array:
            spread = model.spread_of(value, log_penalties[0], data["prior"].least_spread)
            log_lik = _log_likelihood(spread, count, total)
            return model.precision_prior(log_penalties, slot).log_prob(value) + log_lik

        return walk(key, start, log_density, jnp.array([2, 3.4 / (count + 2) ** 0.5, 0.5]))

    moved = jax.vmap(move)(keys[1:], slots, sites["log_precisions"], counts, squares)
    fresh = model.precision_prior(log_penalties, slots).sample(keys[0])
    return {"log_precisions": jnp.where(counts > 0, moved, fresh)}


@dataclass(frozen=True)
class NullSticksBlock(SticksBlock):
    """Draws the weights and the clusters' order. The null cluster stays first, with its mean 0."""

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        padded = state._replace(sites=state.sites | {"means": model.means_at(state.sites)})
        data = context.data | {"present": _drawn_from_weights(key, state.sites, context.data)}
        (sites, private), info = super().step(key, padded, context._replace(data=data))
        return State(sites | {"means": sites["means"][1:]}, private), info


def sampler() -> Sampler:
    atoms = "means", "log_precisions"
    blocks = (
        RegressionBlock("regression"),
        PenaltiesBlock("penalties", ("log_penalties",), "slice"),
        Gibbs("precisions", draw_precisions),
        NullSticksBlock("log_weights", "labels", "concentration", atoms, pinned=True),
    )
    return Sampler(
        model.elastic_net,
        blocks,
        start_and_record.start,
        start_and_record.record,
        double=True,
        quick_codegen=True,
    )
