"""The first clusters' weights, levels, precisions and steps in use move without the labels.

Their weights keep their sum, and are the shares of variates with an auxiliary gamma total.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import rsqrt
from jax.scipy.special import logsumexp

from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.clusters import glide, sticks
from bayesnp.kernels.variates.standard import log_gamma
from bayesnp.models.mixtures.ordered_mixture import Mixtures


class Place(NamedTuple):
    """`weights` are evened variates. A step has a sign, which the model does not see."""

    weights: Array
    level: Array
    steps: Array
    log_precision: Array


def log_fits(sites: Sites, data: Data) -> Array:
    return Mixtures.of(sites, data["prior"]).log_fits(data["y"], data["group"], data["rounding"])


def move(key: Array, sites: Sites, data: Data, num_steps: int) -> Sites:
    (total_key, key), prior, present = jax.random.split(key), data["prior"], data["present"]
    log_weights, size = sites["log_weights"], min(glide.SLOTS, len(prior.slots) - 1)
    log_first, log_rest = logsumexp(log_weights[:size]), logsumexp(log_weights[size:])
    is_on, expected = sites["steps"][:size] > 0, 1 + present.sum() * jnp.exp(log_first)
    beyond = jnp.triu(jnp.ones((len(prior.differ), len(prior.differ) + 1)), 1)
    reach = beyond @ sticks.count(data["group"], present, beyond.shape[1]) / present.sum()
    whole, rest = glide.whole_and_rest(log_fits(sites, data), size)

    def sites_at(place: Place) -> Sites:
        return {
            "log_weights": log_first + jax.nn.log_softmax(glide.unevened(place.weights)[0]),
            "level": place.level,
            "steps": abs(place.steps),
            "precision": jnp.exp(place.log_precision),
        }

    def log_terms(place: Place) -> tuple[Array, ...]:
        own, (logs, slopes) = sites_at(place), glide.unevened(place.weights)
        spare = logsumexp(logs) - jnp.log(expected)
        of_slots = glide.log_sticks(own["log_weights"], log_rest) + slopes
        of_slots += prior.noise_shape * place.log_precision - sites["noise_rate"] * own["precision"]
        squares = (place.level / prior.level_scale) ** 2
        squares += jnp.sum((place.steps / prior.step_scale) ** 2, axis=1)
        fits = jnp.exp(log_fits(own, data) - whole).sum(0)
        of_total = expected * (spare - jnp.expm1(spare))
        return of_slots - squares / 2, present * jnp.log(rest + fits), of_total

    def push(place: Place, by: Place) -> Place:
        counts = glide.midway_variates(place.weights, by.weights) + 1
        change = by.log_precision * rsqrt(counts / 2 + prior.noise_shape + 1)
        # A cluster's level and steps may all pull one way.
        known = counts * jnp.exp(place.log_precision + change / 2) * (1 + is_on.sum(1) / 2)
        level = by.level * rsqrt(known + prior.level_scale**-2)
        steps = is_on * by.steps * rsqrt(known[:, None] * reach + prior.step_scale**-2)
        return jax.tree.map(jnp.add, place, Place(by.weights, level, steps, change))

    weights = glide.evened(log_weights[:size] - log_first + log_gamma(total_key, expected))
    others = sites["level"], sites["steps"], jnp.log(sites["precision"])
    start = Place(weights, *(own[:size] for own in others))
    end, accept = glide.glide(key, start, push, log_terms, num_steps, 3.0 * size + is_on.sum())
    return glide.at_head(accept, sites_at(end), sites)
