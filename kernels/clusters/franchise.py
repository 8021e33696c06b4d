"""The Chinese restaurant franchise: updates with each group's weights integrated out::

    β = the shared weights                  `log_weights` is log β
    group j's weights ~ Dirichlet(α β)      α is `similarity`

α is the concentration of each group's Dirichlet process. A larger α keeps a group's weights closer
to the shared ones. In the terms of Teh, Jordan, Beal and Blei, "Hierarchical Dirichlet processes",
a group's rows sit at tables, and each table serves one cluster. `counts` has the number of rows in
each group and cluster.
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
"""The floor on a Dirichlet parameter. Below it, the log of a drawn weight could overflow."""

_STIRLING = 100.0
"""Above this argument, `log_rising` uses Stirling's series, whose omitted terms are below 10⁻⁸."""

_STEP_SIZES = 1.5, 0.5, 0.15
"""The sizes of the steps on log α, whose posterior may be as wide as its prior or very narrow."""


def count(groups: Array, labels: Array, present: Array, shape: tuple[int, int]) -> Counts:
    return sticks.count(groups * shape[1] + labels, present, shape[0] * shape[1]).reshape(shape)


def parameters(similarity: Array, log_weights: Array) -> Array:
    """αβ, the parameters of a group's Dirichlet distribution."""
    return jnp.maximum(similarity * jnp.exp(log_weights), _LEAST)


def log_rising(start: Array, steps: Array) -> Array:
    """log Γ(start + steps) − log Γ(start), by Stirling's series where the two would cancel."""
    large = jnp.maximum(start, _STIRLING)
    series = steps * (jnp.log(large + steps) - 1 - 1 / (12 * large * (large + steps)))
    series += (large - 0.5) * jnp.log1p(steps / large)
    plain = jnp.where(steps > 0, gammaln(start + steps) - gammaln(start), 0)
    return jnp.where(start > _STIRLING, series, plain)


def log_evidence(counts: Counts, parameters: Array) -> Array:
    """The Dirichlet-multinomial log probability of each group's labels."""
    return log_rising(parameters, counts).sum(-1) - log_rising(parameters.sum(-1), counts.sum(-1))


class Queue(NamedTuple):
    """The rows in an order of arrival at the restaurants: by group, and then by cluster.

    `in_cell` counts the earlier rows of the same group and cluster, and `in_group` counts the
    earlier rows of the same group. The Chinese restaurant process's probabilities for a row depend
    on those two counts. `present` is false for padding.
    """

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
    """Draw the number of tables that serve each cluster, over all groups.

    A row of cluster k opens a table with probability αβₖ / (αβₖ + `in_cell`).
    """
    cluster_parameter, uniform = (
        lookup(parameters, queue.cluster),
        open_uniform(key, queue.in_cell.shape, float),
    )
    opens = queue.present & (uniform * queue.in_cell <= (1 - uniform) * cluster_parameter)
    return sticks.count(queue.cluster, opens.astype(parameters.dtype), len(parameters))


def move_similarity(
    key: Array, similarity: Array, queue: Queue, log_weights: Array, prior: Gamma
) -> Array:
    """Random-walk Metropolis steps on log α, given the labels zᵢ and the shared weights::

        p(α | z, β) ∝ Gamma(α; `prior`) Πᵢ (α β[zᵢ] + in_cellᵢ) / (α + in_groupᵢ)

    The numbers of tables are summed out, since a large α would mix slowly given them.
    """
    log_beta = lookup(log_weights, queue.cluster)

    def step(old: Array, noise: tuple[Array, Array]) -> tuple[Array, None]:
        new = old * jnp.exp(noise[0])
        cell = (parameters(new, log_beta) + queue.in_cell) / (
            parameters(old, log_beta) + queue.in_cell
        )
        terms = jnp.log(cell * (old + queue.in_group) / (new + queue.in_group))
        gain = terms @ queue.present + prior.shape * noise[0] - prior.rate * (new - old)
        return jnp.where(noise[1] < gain, new, old), None

    normal, uniform = open_uniform(key, (2, len(_STEP_SIZES)), log_beta.dtype)
    noise = jnp.array(_STEP_SIZES, log_beta.dtype) * norm.ppf(normal), jnp.log(uniform)
    return lax.scan(step, similarity, noise)[0]


def weigh_split(
    key: Array, parts: Float[Array, "groups 2"], total: Array, log_odds: Array, is_new: Array
) -> tuple[Array, Array]:
    """The part of a split's reversible-jump ratio that comes from the shared weights.

    A cluster whose Dirichlet parameter is `total` splits into two with the parameters total × u and
    total × (1 − u). `parts` has each group's rows in the two. If `is_new`, logit u is drawn from a
    normal that is fitted to the expected numbers of tables. Otherwise the move is a merge, and
    logit u is the given `log_odds`.

    Returns logit u, and the log of the labels' probability ratio over the proposal's density. The
    Dirichlet process's density is flat in logit u, so it adds only its concentration as a factor,
    which is left to the caller.
    """
    tables = parts.sum(0).clip(1)
    for _ in range(2):
        masses = total * tables / tables.sum()
        later_tables = masses * jnp.log((masses + parts.clip(1) - 0.5) / (masses + 0.5))
        tables = jnp.sum((parts > 0) + later_tables, axis=0).clip(1)
    center, spread = jnp.log(tables[0] / tables[1]), jnp.sqrt(1.5 * jnp.sum(1 / tables))
    log_odds = jnp.where(is_new, center + spread * jax.random.normal(key), log_odds)
    shares = jnp.stack([jax.nn.sigmoid(log_odds), jax.nn.sigmoid(-log_odds), 1])
    terms = log_rising(total * shares, jnp.column_stack([parts, parts.sum(1)]))
    return log_odds, jnp.sum(terms @ jnp.array([1, 1, -1])) - norm.logpdf(log_odds, center, spread)
