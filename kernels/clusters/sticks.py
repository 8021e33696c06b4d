"""Stick-breaking weights and their concentration α, given the labels that they generated.

Weights are held as logs, since a small concentration makes most of them underflow. The last slot
takes the weight that the others leave, so it stands for all the clusters beyond the truncation
level.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln
from jaxtyping import Float, Integer

from bayesnp.kernels.arrays import histogram, lookup, running_sum
from bayesnp.kernels.block import Block, Context, Data, Info, Sites, State
from bayesnp.kernels.variates.standard import log_gamma, open_uniform

Counts = Float[Array, " slots"]


class Gamma(NamedTuple):
    shape: Array
    rate: Array


def count(labels: Integer[Array, " rows"], present: Float[Array, " rows"], size: int) -> Counts:
    return histogram((present,), labels, size)[0]


def break_sticks(log_kept: Array, log_passed: Array) -> Array:
    """Log weights, from the logs of the share that each slot keeps and that it passes on."""
    before = running_sum(jnp.append(0.0, log_passed[:-1]))
    return before + log_kept.at[-1].set(0.0)


def draw_weights(key: Array, counts: Counts, concentration: Array) -> Array:
    """Draw log weights given the counts: stick k is Beta(1 + n_k, α + the rows in later slots)."""
    beyond = counts.sum() - running_sum(counts)
    gammas = log_gamma(key, jnp.stack([1 + counts, concentration + beyond]))
    return break_sticks(*jax.nn.log_softmax(gammas, axis=0))


def draw_concentration(key: Array, current: Array, counts: Counts, prior: Gamma) -> Array:
    """Draw α given a partition of n rows into K clusters, by way of an auxiliary variable η.

    This is a variant of Escobar and West's step. With the shape and rate of `prior`::

        η ~ Beta(α, n)
        α ~ Gamma(shape + K, rate − log η)
    """
    shapes = jnp.stack([current, counts.sum(), prior.shape + jnp.sum(counts > 0)])
    log_first, log_second, unscaled = log_gamma(key, shapes)
    return jnp.exp(unscaled) / (prior.rate + jax.nn.softplus(log_second - log_first))


def draw_places(key: Array, counts: Counts, concentration: Array) -> Integer[Array, " slots"]:
    """Draw each cluster's position among infinitely many sticks, given the partition.

    The order is that of arrival times. A cluster's time is exponential, with its count as the rate,
    and empty sticks arrive as a Poisson process of rate α.
    """
    cluster_waits, empty_waits = -jnp.log(open_uniform(key, (2, len(counts)), counts.dtype))
    clusters = jnp.where(counts > 0, cluster_waits / counts, jnp.inf)
    arrivals = jnp.concatenate([clusters, running_sum(empty_waits) / concentration])
    slot, rival = jnp.arange(len(counts)), jnp.arange(len(arrivals))[:, None]
    ahead = (arrivals[:, None] < clusters) | ((arrivals[:, None] == clusters) & (rival < slot))
    return ahead.sum(0, dtype=jnp.int32)


def at_capacity(counts: Counts) -> Array:
    """Whether the truncation level seems too low.

    It does if the last slot has over 3 rows and over 1% of the rows, or if even the smallest slot
    has over a tenth of the mean count.
    """
    return (counts[-1] > jnp.maximum(counts.sum() / 100, 3)) | (counts.min() > counts.mean() / 10)


def log_truncation(last: Array, concentration: Array) -> Array:
    """The log ratio of the labels' probability with truncation to that without it.

    `last` is the number of rows in the last slot. Without truncation, their cluster may be at that
    position or at any later one.
    """
    terms = gammaln(jnp.stack([concentration + last.clip(1), concentration + 1, last.clip(1)]))
    return terms[0] - terms[1] - terms[2]


def reorder(key: Array, counts: Counts, concentration: Array) -> tuple[Array, Array]:
    """Propose each cluster's new slot from the untruncated process, given the partition.

    It also returns `log_truncation` of the proposal, for the acceptance ratio. That is minus
    infinity if more than one cluster falls at or beyond the last slot.
    """
    place, fits = _within_capacity(draw_places(key, counts, concentration), counts > 0)
    in_last = jnp.sum(counts * (place == len(counts) - 1))
    return place, jnp.where(fits, log_truncation(in_last, concentration), -jnp.inf)


@dataclass(frozen=True)
class SticksBlock(Block):
    """Draws the site `name` of log weights, with the concentration and the clusters' order.

    The order and the concentration move together, with the weights integrated out, since given the
    weights both would mix slowly. They are proposed by `draw_concentration` and `draw_places`,
    which are exact for the untruncated process. The log acceptance ratio is then the change in
    `log_truncation`. The weights follow, by `draw_weights`.

    The `atoms` sites, whose first axis is the slot, are permuted with their clusters. If `pinned`,
    the first slot keeps its place.
    """

    labels: str
    concentration: str
    atoms: tuple[str, ...] = ()
    pinned: bool = False

    def prior(self, data: Data) -> Gamma | Array:
        """The concentration's prior, or its fixed value."""
        return getattr(data["prior"], self.concentration)

    def counts(self, sites: Sites, data: Data) -> Counts:
        return count(sites[self.labels], data["present"], len(sites[self.name]))

    def propose_concentration(self, key: Array, counts: Counts, sites: Sites, data: Data) -> Array:
        prior, current = self.prior(data), sites[self.concentration]
        if not isinstance(prior, Gamma):
            return current
        # In α's conditional, a pinned first slot counts as a cluster with one extra row.
        return draw_concentration(key, current, counts.at[0].add(self.pinned), prior)

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        sites, keys = state.sites, jax.random.split(key, 4)
        counts, old = self.counts(sites, context.data), sites[self.concentration]
        new = self.propose_concentration(keys[0], counts, sites, context.data)
        first = jnp.arange(len(counts)) < self.pinned
        places = jnp.where(first, 0, self.pinned + draw_places(keys[1], counts * ~first, new))
        place, fits = _within_capacity(places, first | (counts > 0))
        in_last = jnp.sum(counts * (place == len(counts) - 1))
        log_ratio = log_truncation(in_last, new) - log_truncation(counts[-1], old)
        accept = fits & (jnp.log(open_uniform(keys[2], (), counts.dtype)) < log_ratio)
        place = jnp.where(accept, place, jnp.arange(len(counts), dtype=place.dtype))
        concentration, counts = jnp.where(accept, new, old), _moved(counts, place)
        changed = {
            self.name: draw_weights(keys[3], counts, concentration),
            self.labels: lookup(place, sites[self.labels]),
            self.concentration: concentration,
        }
        for name in self.atoms:
            changed[name] = jax.tree.map(lambda part: _moved(part, place), sites[name])
        return State(sites | changed, {}), {"at_capacity": at_capacity(counts)}


@dataclass(frozen=True)
class UrnWeightsBlock(SticksBlock):
    """Draws the concentration and the weights for labels from a Pólya urn, which have no order.

    The clusters and the remainder get Dirichlet(n_1, …, α) weights, and the empty slots share the
    remainder by stick-breaking.
    """

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        sites, keys = state.sites, jax.random.split(key, 3)
        counts = self.counts(sites, context.data)
        concentration = self.propose_concentration(keys[0], counts, sites, context.data)
        gammas = log_gamma(keys[1], jnp.append(counts.clip(1), concentration))
        empty = counts == 0
        log_passed = jnp.log(open_uniform(keys[2], empty.shape, counts.dtype)) / concentration
        is_last = running_sum(empty.astype(jnp.int32)) == empty.sum()
        log_kept = jnp.where(is_last, 0.0, jnp.log(-jnp.expm1(log_passed)))
        before = running_sum(jnp.append(0.0, (log_passed * empty)[:-1]))
        log_weights = jax.nn.log_softmax(
            jnp.where(empty, gammas[-1] + before + log_kept, gammas[:-1])
        )
        changed = {self.name: log_weights, self.concentration: concentration}
        return State(sites | changed, {}), {"at_capacity": ~empty.any()}


def _within_capacity(place: Array, occupied: Array) -> tuple[Array, Array]:
    """Turn positions among infinitely many sticks into a permutation of the slots.

    Positions beyond the last slot become the last, and empty slots fill the gaps. The second result
    says whether the permutation is valid, which needs at most one cluster in the last slot.
    """
    slots = jnp.arange(len(place), dtype=place.dtype)
    place = place.clip(max=slots[-1])
    fits = jnp.sum(occupied & (place == slots[-1])) <= 1
    free = ~jnp.any(occupied & (place == slots[:, None]), axis=1)
    free_before, empty_before = running_sum((free.astype(jnp.int32), 1 - occupied))
    spare = jnp.sum(free_before[:, None] < empty_before, axis=0, dtype=jnp.int32)
    return lax.select(occupied, place, spare), fits


def _moved(values: Array, place: Array) -> Array:
    """`values`, with the entry of slot k moved to `place[k]`."""
    return (
        jnp.zeros_like(values).at[place].set(values, mode="promise_in_bounds", unique_indices=True)
    )
