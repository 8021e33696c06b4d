"""A cluster's means in all the groups, drawn together with the labels summed out.

Given the labels, a narrow cluster keeps to the rows that it has in each group. Without them, and
given the other clusters, its means are a Markov chain over the groups. That is drawn exactly
within a random pool of values, as in Neal, Markov chain sampling for non-linear state space models
using embedded hidden Markov models. All groups share the pool, since a mean may stay as it is.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln, logit, logsumexp
from jax.scipy.stats import logistic, norm

from bayesnp.kernels.arrays import pick, prepend, running_sum
from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.variates.standard import open_uniform
from bayesnp.models.mixtures.ordered_mixture import Mixtures, Prior

FRESH = 24
"""The pool has so many values more than there are groups."""


def log_fits(pool: Array, slot: Array, sites: Sites, data: Data) -> Array:
    """By group and value, the log likelihood of the group's rows if the slot's mean were that."""
    own, direction = Mixtures.of(sites, data["prior"]), data["prior"].direction
    logs = own.log_fits(data["y"], data["group"], data["rounding"])
    logs, top = logs - logs.max(0), logs.max(0)
    rest = (jnp.arange(len(logs)) != slot).astype(logs.dtype) @ jnp.exp(logs)
    precision = own.precision[slot]
    squares = (data["y"] - direction * pool[:, None]) ** 2 + data["rounding"]
    tried = own.log_weights[slot] + (jnp.log(precision) - precision * squares) / 2 - top
    each = jnp.log(rest + jnp.exp(tried.clip(-80, 80)))
    members = data["present"] * (data["group"] == jnp.arange(own.means.shape[1])[:, None])
    return jnp.einsum("gn,mn->gm", members, each, precision="highest")


def draw_path(
    uniform: Array, pool: Array, fits: Array, worth: Array, chance: Array, prior: Prior
) -> Array:
    """Each group's place in the pool. A path gains the log `worth` of each distinct value."""
    rises = pool - pool[:, None]
    of_rise = jnp.log(2.0) + norm.logpdf(rises, 0, prior.step_scale) + worth
    of_rise, stays = jnp.where(rises > 0, of_rise, -jnp.inf), jnp.eye(len(pool), dtype=bool)

    def onward(chance: Array, later: Array) -> Array:
        return jnp.where(stays, jnp.log1p(-chance), jnp.log(chance) + of_rise) + later

    def back(later: Array, turn: tuple) -> tuple[Array, Array]:
        return turn[0] + logsumexp(onward(turn[1], later), axis=1), later

    def drawn(logs: Array, uniform: Array) -> Array:
        return pick(jnp.exp(logs - logs.max()), uniform)

    def forth(place: Array, turn: tuple) -> tuple:
        return (drawn(onward(turn[0], turn[1])[place], turn[2]),) * 2

    logs, later = lax.scan(back, fits[-1], (fits[:-1], chance), reverse=True)
    first = drawn(logs + worth + norm.logpdf(pool, 0, prior.level_scale), uniform[0])
    return prepend(first, lax.scan(forth, first, (chance, later, uniform[1:]))[1])


def log_left_out(steps: Array, size: int) -> Array:
    """A path of d values is in a pool in size! / (size - d)! ways, and not in size ** d."""
    distinct = 1.0 + jnp.count_nonzero(steps)
    return gammaln(size - distinct + 1) + distinct * jnp.log(size)


def move(key: Array, sites: Sites, data: Data) -> Sites:
    """One cluster, chosen by the root of its weight. The labels must be drawn next."""
    prior, groups = data["prior"], len(data["prior"].differ) + 1
    uniform = open_uniform(key, (2 + 2 * groups + FRESH,), data["y"].dtype)
    (of_slot, bar), of_path, of_pool = jnp.split(uniform, [2, 2 + groups])
    slot = pick(jnp.exp(sites["log_weights"] / 2), of_slot)
    old, fresh = sites["steps"][slot], logit(of_pool)
    held = prior.direction * sites["level"][slot] + running_sum(prepend(0.0, old))
    is_held = prepend(True, old > 0)
    pool = jnp.concatenate([jnp.where(is_held, held, fresh[:groups]), fresh[groups:]])
    fits, worth = log_fits(pool, slot, sites, data), -logistic.logpdf(pool) - jnp.log(len(pool))
    path = pool[draw_path(of_path, pool, fits, worth, prior.local_chance * sites["differs"], prior)]
    new = jnp.diff(path)
    accept = jnp.log(bar) < log_left_out(new, len(pool)) - log_left_out(old, len(pool))
    is_own = accept & (jnp.arange(len(prior.slots)) == slot)
    return {
        "level": jnp.where(is_own, prior.direction * path[0], sites["level"]),
        "steps": jnp.where(is_own[:, None], new, sites["steps"]),
    }
