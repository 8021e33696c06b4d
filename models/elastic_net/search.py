"""The search for good labels that begins the warm-up. It is no part of the Markov chain.

Tight clusters freeze the labels, and wide ones say nothing about them. So the search holds all
clusters at one moderate spread. It runs in rounds from fresh starts, and keeps the best final
state.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import xlogy

from bayesnp.kernels.arrays import select
from bayesnp.kernels.block import Context, Data, Sites
from bayesnp.kernels.linear.clustered import System
from bayesnp.kernels.linear.links import log_gain
from bayesnp.models.elastic_net import elastic_net as model
from bayesnp.models.elastic_net.marginal import log_marginal
from bayesnp.models.elastic_net.start_and_record import counts_at, start

SHARE, ROUND = 0.65, 80
"""The share of the warm-up that the search may take, and the number of sweeps in a round."""

SOFTNESS = 0.17
"""A cluster's standard deviation in the search, over the coefficients' root mean square."""


class Best(NamedTuple):
    """The best final state of any round so far, with its score."""

    score: Array
    sites: Sites

    @classmethod
    def of(cls, sites: Sites) -> "Best":
        return cls(jnp.full((), -jnp.inf), sites)


def visits(system: System) -> int:
    """The number of passes over the labels in a sweep of the search.

    It is greater where there are no more rows than predictors, and a pass is cheap.
    """
    _, size, rows = system.X.shape
    return 1 if rows > size else min(max(1600 // size, 1), 8)


def steer(
    key: Array, sites: Sites, best: Best, system: System, context: Context
) -> tuple[Sites, Best, Array]:
    """The sites to begin this sweep from, the best state so far, and whether this is the search.

    At the end of a round the chain restarts. At the end of the search it goes to the best state.
    """
    if context.data["prior"].noise is None:
        return sites, best, jnp.bool(False)
    budget = (SHARE * context.num_warmup).astype(context.sweep.dtype)
    end = jnp.where(budget < ROUND, budget, budget // ROUND * ROUND)
    searching, number = context.sweep < end, context.sweep

    def next_round() -> tuple[Sites, Best]:
        latest = Best(_score(sites, system, context.data), sites)
        kept = select(latest.score > best.score, latest, best)
        return select(searching, start(key, context.data), kept.sites), kept

    due = (number > 0) & ((number == end) | (searching & (number % ROUND == 0)))
    sites, best = lax.cond(due, next_round, lambda: (sites, best))
    return select(searching, _softened(sites), sites), best, searching


def _softened(sites: Sites) -> Sites:
    """The sites with every cluster at the search's spread, and with penalties to match."""
    size = jnp.mean(sites["coefficients"] ** 2 * sites["sharpness"][:, None])
    log_precision = -jnp.log(SOFTNESS**2 * size)
    return sites | {
        "log_precisions": jnp.full_like(sites["log_precisions"], log_precision),
        "log_penalties": log_precision + jnp.array([-4.0, 0, 0]),
    }


def _score(sites: Sites, system: System, data: Data) -> Array:
    """Roughly the log posterior of the labels, at the spread of the search."""
    counts, labels = counts_at(sites), sites["labels"]
    spread = model.spreads_at(_softened(sites))[0]
    covariance = system.covariance(jnp.full(labels.shape, spread), spread)
    fit = log_marginal(covariance, system.y - system.times(model.means_at(sites)[labels]), data)
    fit += log_gain(data["prior"].links, labels, jnp.log(counts.clip(1) / len(labels)))
    return fit + jnp.sum(xlogy(counts, counts) - (counts > 0) * jnp.log(len(labels)))
