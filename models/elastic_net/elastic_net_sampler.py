"""The elastic net's sampler. Whatever the coefficients would pin down moves without them."""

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
    """The regression, which for a logistic outcome is given Pólya-Gamma weights."""
    system = System(data["X"], data["ones"], data["y"], gram)
    if data["prior"].noise is not None:
        return system
    weights = polya_gamma(key, sites["intercept"][:, None] + system.times(sites["coefficients"]))
    return system.weighted(weights, system.ones * (system.y - 0.5) / weights)


def draw_one_precision(
    key: Array, system: System, sites: Sites, data: Data, free: Array
) -> tuple[Sites, Array]:
    """Steps on a random cluster's α, with the coefficients and τ² integrated out, if it is `free`.

    Also gives C.
    """
    counts = start_and_record.counts_at(sites)
    spreads = model.spreads_at(sites)
    labels = sites["labels"]
    slot = pick(counts**0.25, open_uniform(jax.random.fold_in(key, 0), (), float))
    others = jnp.where(jnp.arange(len(counts)) == slot, 0.0, spreads)
    rest = system.covariance(others[labels], others[counts.argmax()])
    own = system.gram_with(1.0 * (labels == slot), 1.0 * (counts.argmax() == slot))
    residual = system.y - system.times(model.means_at(sites)[labels])

    def covariance(log_precision: Array) -> Array:
        return rest + model.spread_of(log_precision, sites["log_penalties"][0]) * own

    def log_density(value: Array) -> Array:
        prior = model.precision_prior(sites["log_penalties"], slot)
        return prior.log_prob(value) + log_marginal(covariance(value), residual, data)

    old = sites["log_precisions"]
    new = walk(jax.random.fold_in(key, 1), old[slot], log_density, free * jnp.array([3.0, 0.7]))
    return sites | {"log_precisions": old.at[slot].set(new)}, covariance(new)


def draw_sharpness(key: Array, system: System, inverse: Array, sites: Sites, data: Data) -> Array:
    """1 / τ², with the coefficients integrated out."""
    if data["prior"].noise is None:
        return sites["sharpness"]
    residual = system.y - system.times(model.means_at(sites)[sites["labels"]])
    shape, rate = noise_posterior(jnp.sum(residual * clustered.apply(inverse, residual), 1), data)
    return jnp.exp(log_gamma(key, shape)) / rate


def draw_means(key: Array, system: System, inverse: Array, sites: Sites, data: Data) -> Array:
    """The same for the clusters' means, by a regression on the sums of their predictors."""
    size = len(sites["means"])
    sums = (sites["labels"] == jnp.arange(1, size + 1)[:, None]).astype(float) @ system.X
    pulls = sums @ inverse * sites["sharpness"][:, None, None]
    own = jnp.eye(size) / data["prior"].mean_variance
    precision = (pulls @ sums.mT).sum(0) + own
    return draw_given_precision(key, precision, clustered.apply(pulls, system.y).sum(0))[0]


@dataclass(frozen=True)
class RegressionBlock(Block):
    """One α, τ², the means and the labels without the coefficients, and then the coefficients.

    With a normal outcome, the warm-up begins with a search.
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
            return _visit(jax.random.fold_in(keys[3], number), system, *carry, data)

        old, inverse = sites["labels"], clustered.invert(covariance)
        visits = jnp.where(searching, search.visits(system), 1)
        sites, inverse = lax.fori_loop(0, visits, visit, (sites, inverse))
        noise, variance = 1 / sites["sharpness"], data["prior"].mean_variance
        labels, clusters, inverse, *_ = near_copies.move(
            keys[5], sites["labels"], _clusters(sites, data), system, inverse, noise, variance
        )
        sites["means"] = clusters.means[1:]
        own = clusters.means[labels], clusters.spreads[labels]
        coefficients, intercept = clustered.draw_coefficients(keys[4], *own, system, inverse, noise)
        sites |= {"labels": labels, "coefficients": coefficients, "intercept": intercept}
        return State(sites, state.private | {"best": best}), {"moved": jnp.sum(labels != old)}


def _clusters(sites: Sites, data: Data) -> Clusters:
    own = model.means_at(sites), model.spreads_at(sites)
    return Clusters(sites["log_weights"], *own, data["prior"].links)


def _fresh(key: Array, sites: Sites, data: Data) -> Array:
    own = jax.random.fold_in(key, 9)
    return links.drawn_afresh(own, data["prior"].links, sites["labels"], sites["log_weights"])


def _visit(
    key: Array, system: System, sites: Sites, inverse: Array, data: Data
) -> tuple[Sites, Array]:
    keys = jax.random.split(key, 4)
    counts = count(sites["labels"], _fresh(key, sites, data), len(sites["log_weights"]))
    sites = sites | {"sharpness": draw_sharpness(keys[0], system, inverse, sites, data)}
    sites["means"] = draw_means(keys[1], system, inverse, sites, data)
    sites["log_weights"] = draw_weights(keys[2], counts, sites["concentration"])
    clusters = _clusters(sites, data)
    uniform = open_uniform(keys[3], sites["labels"].shape, float)
    noise = 1 / sites["sharpness"]
    labels, inverse = clustered.relabel(uniform, sites["labels"], clusters, system, inverse, noise)
    return sites | {"labels": labels}, inverse


def cluster_sums(sites: Sites) -> tuple[Array, Array]:
    """Each cluster's coefficients in all tasks, and their squared distances over τ²."""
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
    spreads = model.spread_of(log_precisions, log_penalties[0])
    numpyro.factor("coefficients", _log_likelihood(spreads, counts, squares))


@dataclass(frozen=True)
class PenaltiesBlock(BlackJAXBlock):
    """Steps on λ and the γs. The empty clusters' α must be drawn again before its next use."""

    def target(self, sites: Sites, context: Context) -> Target:
        counts, squares = cluster_sums(sites)
        prior = context.data["prior"]
        own = {name: sites[name] for name in ("log_penalties", "log_precisions")}
        sums = {"prior": prior, "counts": counts, "squares": squares}
        return conditional_target(_given_sums, self.sites, own, sums)


def draw_precisions(key: Array, sites: Sites, data: Data) -> Sites:
    """Steps on each occupied cluster's α given the coefficients, and the rest from the prior."""
    counts, squares = cluster_sums(sites)
    log_penalties = sites["log_penalties"]
    slots, keys = jnp.arange(len(counts)), jax.random.split(key, len(counts) + 1)

    def move(key: Array, slot: Array, start: Array, count: Array, total: Array) -> Array:
        def log_density(value: Array) -> Array:
            own = _log_likelihood(model.spread_of(value, log_penalties[0]), count, total)
            return model.precision_prior(log_penalties, slot).log_prob(value) + own

        return walk(key, start, log_density, jnp.array([2, 3.4 / (count + 2) ** 0.5, 0.5]))

    moved = jax.vmap(move)(keys[1:], slots, sites["log_precisions"], counts, squares)
    fresh = model.precision_prior(log_penalties, slots).sample(keys[0])
    return {"log_precisions": jnp.where(counts > 0, moved, fresh)}


@dataclass(frozen=True)
class NullSticksBlock(SticksBlock):
    """The null cluster keeps the first stick, and has no mean."""

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        own = state._replace(sites=state.sites | {"means": model.means_at(state.sites)})
        data = context.data | {"present": _fresh(key, state.sites, context.data)}
        (sites, private), info = super().step(key, own, context._replace(data=data))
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
        light=True,
    )
