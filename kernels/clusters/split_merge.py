"""A split-merge move for normal clusters, with the atoms and the weights integrated out.

As in Jain and Neal, "A split-merge Markov chain Monte Carlo procedure for the Dirichlet process
mixture model", two random rows pick the clusters. They are called anchors here. The proposed split
comes from a few steps of EM on the clusters' rows, so that all rows are assigned at once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from bayesnp.kernels.arrays import lookup, pick
from bayesnp.kernels.clusters import normals
from bayesnp.kernels.clusters.normals import Base, Moments, Normals, Points
from bayesnp.kernels.variates.standard import open_uniform

EM_STEPS = 3


class Rows(NamedTuple):
    points: Points
    present: Array
    rounding: Array

    def moments(self, weights: Array) -> Moments:
        """The moments of clusters to which each row belongs with the fractional `weights`."""
        counts = weights.sum(-1)
        mean = weights @ self.points.T / counts[:, None].clip(1e-6)
        deviations = self.points - mean[..., None]
        scatter = (weights[:, None] * deviations) @ deviations.mT
        return Moments(counts, mean, scatter + counts[:, None, None] * jnp.diag(self.rounding))


def propose(
    key: Array, labels: Array, counts: Array, rows: Rows, base: Base, concentration: Array
) -> tuple[Array, Array]:
    """Propose new labels, and return them with the log Metropolis-Hastings ratio.

    Under Ewens's formula for the partition, a split into clusters of n₁ and n₂ rows has the ratio::

        α Γ(n₁) Γ(n₂) / Γ(n₁ + n₂) × m₁ m₂ / m₁₂ / q

    α is the `concentration`, m is a cluster's marginal likelihood, and q is the probability of
    proposing this split. A merge has the reciprocal.
    """
    uniform = open_uniform(key, (len(labels) + 2,), counts.dtype)
    anchors = pick(rows.present, uniform[-2:]).clip(max=len(labels) - 1)
    first, second = lookup(labels, anchors)
    inside = ((labels == first) | (labels == second)) & (rows.present > 0)
    is_anchor = jnp.arange(len(labels)) == anchors[:, None]
    free, splits = inside & ~is_anchor.any(0), first == second

    log_odds = _log_odds_of_second(rows, base, anchors, is_anchor, free)
    drawn_second = is_anchor[1] | (free & (uniform[:-2] < jax.nn.sigmoid(log_odds)))
    in_second = jnp.where(splits, drawn_second, inside & (labels == second))
    parts = jnp.stack([inside & ~in_second, in_second, inside]).astype(counts.dtype)
    log_split_ratio = _log_gain(rows.moments(parts), base, concentration)
    log_split_ratio -= log_assignment_prob(log_odds, in_second, free)

    possible = (anchors[0] != anchors[1]) & (~splits | (counts == 0).any())
    target = jnp.where(splits, counts.argmin(), first).astype(labels.dtype)
    log_ratio = jnp.where(possible, jnp.where(splits, log_split_ratio, -log_split_ratio), -jnp.inf)
    return jnp.where(in_second & possible, target, labels), log_ratio


def log_assignment_prob(log_odds: Array, in_second: Array, free: Array) -> Array:
    """log q: the log probability that the `free` rows are assigned as `in_second` says."""
    return jnp.where(free, jax.nn.log_sigmoid(jnp.where(in_second, log_odds, -log_odds)), 0).sum()


def _log_odds_of_second(
    rows: Rows, base: Base, anchors: Array, is_anchor: Array, free: Array
) -> Array:
    """Each row's log odds of joining the second cluster.

    They depend only on the union of the two clusters, so a merge can compute them too.
    """

    def refine(_: int, log_odds: Array) -> Array:
        stats = rows.moments(is_anchor + free * jax.nn.sigmoid(jnp.stack([-log_odds, log_odds])))
        posterior = normals.posterior(base, stats)
        bartlett = jnp.sqrt(posterior.df)[:, None, None] * jnp.eye(len(rows.points))
        fits = Normals(posterior.mean, normals.wishart_root(bartlett, posterior.scale))
        scores = fits.log_density(rows.points) + jnp.log(stats.counts)[:, None]
        return scores[1] - scores[0]

    distances = jnp.sum((rows.points - lookup(rows.points, anchors).T[..., None]) ** 2, axis=1)
    return lax.fori_loop(0, EM_STEPS, refine, 20 * jnp.sign(distances[0] - distances[1]))


def _log_gain(stats: Moments, base: Base, concentration: Array) -> Array:
    """The log posterior ratio of a split. `stats` holds the two parts, and then their union."""
    log_marginals = jax.vmap(lambda cluster: normals.log_evidence(base, cluster))(
        jax.tree.map(lambda part: part[:, None], stats)
    )
    terms = log_marginals + gammaln(stats.counts.clip(1))
    return jnp.log(concentration) + terms[0] + terms[1] - terms[2]
