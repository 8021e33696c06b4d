"""Marginal HMC for the ordered mixture: Hamiltonian steps with the labels summed out.

The weights, levels, precisions and nonzero steps of the first `marginal_hmc.SLOTS` clusters move
together. Those weights keep their sum. They are written as normalised positive variates, whose
total is an auxiliary gamma variable.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import rsqrt
from jax.scipy.special import logsumexp

from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.clusters import marginal_hmc, sticks
from bayesnp.kernels.variates.standard import log_gamma
from bayesnp.models.mixtures.ordered_mixture import Mixtures, StepPrior


class Place(NamedTuple):
    """A position on the Hamiltonian trajectory, or a displacement of one.

    `weights` holds the unnormalised weights on a variance-stabilised scale. `steps` may be
    negative, and the model takes their absolute values.
    """

    weights: Array
    level: Array
    steps: Array
    log_precision: Array


def log_fits(sites: Sites, data: Data) -> Array:
    return Mixtures.of(sites, data["prior"]).log_fits(data["y"], data["group"], data["rounding"])


def step_squares(steps: Array, is_on: Array, prior: StepPrior) -> Array:
    """Each cluster's sum of squared standard scores, over its nonzero steps."""
    return jnp.sum(((steps - is_on * prior.location) / prior.spread) ** 2, axis=1)


def move(key: Array, sites: Sites, data: Data, num_steps: int) -> Sites:
    """One Hamiltonian trajectory, with its Metropolis test. The labels must be drawn next."""
    (total_key, key), prior, present = jax.random.split(key), data["prior"], data["present"]
    log_weights, size = sites["log_weights"], min(marginal_hmc.SLOTS, len(prior.slots) - 1)
    log_first, log_rest = logsumexp(log_weights[:size]), logsumexp(log_weights[size:])
    is_on, expected = sites["steps"][:size] > 0, 1 + present.sum() * jnp.exp(log_first)
    is_later = jnp.triu(jnp.ones((len(prior.differ), len(prior.differ) + 1)), 1)
    later_share = is_later @ sticks.count(data["group"], present, is_later.shape[1]) / present.sum()
    step_prior, (level_mean, level_sd) = prior.of_steps(sites), prior.of_levels(sites)
    log_start_density, rest_share = marginal_hmc.whole_and_rest(log_fits(sites, data), size)

    def sites_at(point: Place) -> Sites:
        return {
            "log_weights": log_first
            + jax.nn.log_softmax(marginal_hmc.from_variance_stabilised(point.weights)[0]),
            "level": point.level,
            "steps": abs(point.steps),
            "precision": jnp.exp(point.log_precision),
        }

    def log_terms(point: Place) -> tuple[Array, ...]:
        moved, (log_variates, log_jacobians) = (
            sites_at(point),
            marginal_hmc.from_variance_stabilised(point.weights),
        )
        log_total_ratio = logsumexp(log_variates) - jnp.log(expected)
        cluster_terms = marginal_hmc.log_sticks(moved["log_weights"], log_rest) + log_jacobians
        cluster_terms += (
            prior.noise_shape * point.log_precision - sites["noise_rate"] * moved["precision"]
        )
        squares = ((point.level - level_mean) / level_sd) ** 2
        squares += step_squares(moved["steps"], is_on, step_prior)
        first_share = jnp.exp(log_fits(moved, data) - log_start_density).sum(0)
        total_term = expected * (log_total_ratio - jnp.expm1(log_total_ratio))
        return cluster_terms - squares / 2, present * jnp.log(rest_share + first_share), total_term

    def push(point: Place, by: Place) -> Place:
        counts = marginal_hmc.midway_variates(point.weights, by.weights) + 1
        change = by.log_precision * rsqrt(counts / 2 + prior.noise_shape + 1)
        # A cluster's level and steps add up in its means, so each takes a smaller step.
        information = counts * jnp.exp(point.log_precision + change / 2) * (1 + is_on.sum(1) / 2)
        level = by.level * rsqrt(information + level_sd**-2)
        steps = is_on * by.steps * rsqrt(information[:, None] * later_share + step_prior.spread**-2)
        return jax.tree.map(jnp.add, point, Place(by.weights, level, steps, change))

    weights = marginal_hmc.variance_stabilised(
        log_weights[:size] - log_first + log_gamma(total_key, expected)
    )
    others = sites["level"], sites["steps"], jnp.log(sites["precision"])
    start = Place(weights, *(values[:size] for values in others))
    end, accept = marginal_hmc.trajectory(
        key, start, push, log_terms, num_steps, 3.0 * size + is_on.sum()
    )
    return marginal_hmc.replace_first_slots(accept, sites_at(end), sites)
