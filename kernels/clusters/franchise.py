"""Weights that several groups share, with the groups' own weights integrated out.

In the terms of Teh, Jordan, Beal and Blei, "Hierarchical Dirichlet processes", a group's rows sit
at tables, and each table serves a cluster. `counts` has the rows by group and cluster, and
`similarity` is the α of a group's Dirichlet(α × the shared weights).
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln
from jax.scipy.stats import norm
from jaxtyping import Float

from bayesnp.kernels.arrays import lookup
from bayesnp.kernels.clusters import sticks
from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.kernels.variates.standard import open_uniform

Counts = Float[Array, "groups slots"]

_LEAST = 1e-30
"""A smaller Dirichlet parameter would overflow the log of its weight."""

_STIRLING = 100.0
"""From here on, the rest of Stirling's series is below 10⁻⁸."""

_STEP_SIZES = 1.5, 0.5, 0.15
"""Of log α, whose spread given the labels goes from its prior's to very little."""


def count(groups: Array, labels: Array, present: Array, shape: tuple[int, int]) -> Counts:
    return sticks.count(groups * shape[1] + labels, present, shape[0] * shape[1]).reshape(shape)


def parameters(similarity: Array, log_weights: Array) -> Array:
    """Those of a group's Dirichlet distribution."""
    return jnp.maximum(similarity * jnp.exp(log_weights), _LEAST)


def log_rising(start: Array, steps: Array) -> Array:
    """log Γ(start + steps) − log Γ(start). From a large start, that would lose its digits."""
    large = jnp.maximum(start, _STIRLING)
    series = steps * (jnp.log(large + steps) - 1 - 1 / (12 * large * (large + steps)))
    series += (large - 0.5) * jnp.log1p(steps / large)
    plain = jnp.where(steps > 0, gammaln(start + steps) - gammaln(start), 0)
    return jnp.where(start > _STIRLING, series, plain)


def log_evidence(counts: Counts, parameters: Array) -> Array:
    """The log chance of each group's labels."""
    return log_rising(parameters, counts).sum(-1) - log_rising(parameters.sum(-1), counts.sum(-1))


class Queue(NamedTuple):
    """The rows in line by group and cluster, with the numbers ahead in their cell and group."""

    cluster: Array
    in_cell: Array
    in_group: Array
    present: Array

    @classmethod
    def of(cls, counts: Counts, length: int) -> Self:
        cells, turn = counts.ravel().astype(jnp.int32), jnp.arange(length, dtype=jnp.int32)
        starts = jnp.cumsum(cells) - cells
        cell = jnp.cumsum(jnp.zeros_like(turn).at[starts].add(1, mode="drop")) - 1
        cluster = cell % counts.shape[1]
        ahead = (turn - lookup(starts, jnp.stack([cell, cell - cluster]))).astype(counts.dtype)
        return cls(cluster, ahead[0], ahead[1], turn < cells.sum())


def draw_tables(key: Array, queue: Queue, parameters: Array) -> Float[Array, " slots"]:
    """Each cluster's tables. A row opens one with chance αβ / (αβ + the rows ahead of it)."""
    own, uniform = lookup(parameters, queue.cluster), open_uniform(key, queue.in_cell.shape, float)
    opens = queue.present & (uniform * queue.in_cell <= (1 - uniform) * own)
    return sticks.count(queue.cluster, opens.astype(parameters.dtype), len(parameters))


def move_similarity(
    key: Array, similarity: Array, queue: Queue, log_weights: Array, prior: Gamma
) -> Array:
    """Metropolis steps without the tables, which would hold a large α nearly still."""
    own = lookup(log_weights, queue.cluster)

    def step(old: Array, noise: tuple[Array, Array]) -> tuple[Array, None]:
        new = old * jnp.exp(noise[0])
        cell = (parameters(new, own) + queue.in_cell) / (parameters(old, own) + queue.in_cell)
        terms = jnp.log(cell * (old + queue.in_group) / (new + queue.in_group))
        gain = terms @ queue.present + prior.shape * noise[0] - prior.rate * (new - old)
        return jnp.where(noise[1] < gain, new, old), None

    normal, uniform = open_uniform(key, (2, len(_STEP_SIZES)), own.dtype)
    noise = jnp.array(_STEP_SIZES, own.dtype) * norm.ppf(normal), jnp.log(uniform)
    return lax.scan(step, similarity, noise)[0]


def weigh_split(
    key: Array, parts: Float[Array, "groups 2"], total: Array, log_odds: Array, is_new: Array
) -> tuple[Array, Array]:
    """The log odds at which two clusters part the parameter `total`, and what the split gains.

    A new split draws those odds, and an old one has `log_odds`. The gain is a reversible jump's,
    but for the concentration: the process's own density is flat in the log odds.
    """
    tables = parts.sum(0).clip(1)
    for _ in range(2):
        own = total * tables / tables.sum()
        later = own * jnp.log((own + parts.clip(1) - 0.5) / (own + 0.5))
        tables = jnp.sum((parts > 0) + later, axis=0).clip(1)
    center, spread = jnp.log(tables[0] / tables[1]), jnp.sqrt(1.5 * jnp.sum(1 / tables))
    log_odds = jnp.where(is_new, center + spread * jax.random.normal(key), log_odds)
    shares = jnp.stack([jax.nn.sigmoid(log_odds), jax.nn.sigmoid(-log_odds), 1])
    terms = log_rising(total * shares, jnp.column_stack([parts, parts.sum(1)]))
    return log_odds, jnp.sum(terms @ jnp.array([1, 1, -1])) - norm.logpdf(log_odds, center, spread)
