"""Links between rows, as in Blei and Frazier, "Distance dependent Chinese restaurant processes".

A row links to itself with weight α, or to an earlier row with a weight that decays with their
distance. So each cluster is a tree, and is labelled by its root. The clusters' means and
covariances are integrated out. Rows are added to and subtracted from running sums, which needs
float64.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from jaxtyping import Float, Integer

from bayesnp.kernels.arrays import lookup, pick
from bayesnp.kernels.clusters import normals
from bayesnp.kernels.clusters.normals import Base, Points
from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.kernels.variates.standard import log_gamma, open_uniform

_SINGLY, _GROWTH = 8, 1.6
"""`shortlist` always offers a row's first `_SINGLY` choices of a link.

It divides the other choices into runs, each of which ends `_GROWTH` times as far along the list as
it begins, and offers one choice from each run.
"""

ROOT_SHIFTS = 32
"""The number of Metropolis steps in `shift_cluster_roots`."""


class Neighbours(NamedTuple):
    """Each row's choices of a link: in `rows`, itself and then earlier rows, the nearest first.

    A link is stored as an index into those choices, so 0 is a link to itself. `log_decay` is the
    log weight of each choice, with minus infinity for the row itself and for padding. `reach` is
    each row's sum of those weights. `order` lists the rows from first to last.
    """

    order: Integer[Array, " rows"]
    rows: Integer[Array, "rows choices"]
    log_decay: Float[Array, "rows choices"]
    reach: Float[Array, " rows"]

    def parents(self, links: Array) -> Array:
        return jnp.take_along_axis(self.rows, links[:, None], 1)[:, 0]

    def roots(self, links: Array) -> Array:
        """The root of each row's tree, found by pointer doubling."""
        steps = len(links).bit_length()
        return lax.fori_loop(0, steps, lambda _, above: lookup(above, above), self.parents(links))


class Evidence(NamedTuple):
    """The sufficient statistics for the clusters' normal-inverse-Wishart marginal likelihoods.

    `sums` has each row's (1, y − m)(1, y − m)ᵀ, where m is the base's mean. `constants` has the
    terms that depend only on a cluster's size, indexed by that size.
    """

    sums: Array
    base: Base
    constants: Array

    @classmethod
    def of(cls, points: Points, present: Array, rounding: Array, base: Base) -> Self:
        rows = jnp.column_stack([present, points.T - base.mean])
        sums = rows[:, None] * rows[..., None] + jnp.diag(jnp.append(0, rounding))
        sizes, width = jnp.arange(len(present) + 1), len(points)
        constants = gammaln(normals.bartlett_shapes(base.df + sizes, width)).sum(-1)
        constants -= width / 2 * jnp.log(base.weight + sizes)
        return cls(present[:, None, None] * sums, base, constants)

    def totals(self, labels: Array) -> Array:
        """Each cluster's total of `sums`, with an empty cluster at the end."""
        return jax.ops.segment_sum(self.sums, labels, len(labels) + 1)

    def gain(self, totals: Array, added: Array) -> Array:
        """The log predictive density of the rows `added` under each cluster, up to a constant."""
        both, base = jnp.stack([totals + added, totals]), self.base
        size, first = both[..., 0, 0], both[..., 0, 1:]
        between = first[..., None, :] * first[..., None] / (base.weight + size)[..., None, None]
        factor = normals.cholesky(base.scale + both[..., 1:, 1:] - between)
        logs = lookup(self.constants, size.astype(jnp.int32))
        logs -= (base.df + size) * normals.log_det_triangular(factor)
        return logs[0] - logs[1]


def shortlist(key: Array, links: Array, choices: int) -> tuple[Array, np.ndarray]:
    """Pick a candidate link from each run of choices. Return them with the runs' log lengths.

    A run's candidate is the present link if the run holds it, and is uniform otherwise. A draw
    among the candidates, each weighted by its run's length, is a Gibbs step on an augmented space.
    """
    edges = list(range(min(choices, _SINGLY) + 1))
    while edges[-1] < choices:
        edges.append(min(int(_GROWTH * edges[-1]), choices))
    low, high, link = np.array(edges[:-1]), np.array(edges[1:]), links[:, None]
    drawn = low if choices <= _SINGLY else jax.random.randint(key, (len(link), len(low)), low, high)
    return (
        jnp.where((low <= link) & (link < high), link, drawn).astype(link.dtype),
        np.log(high - low),
    )


def relink(
    key: Array, links: Array, near: Neighbours, evidence: Evidence, concentration: Array
) -> Array:
    """Draw every link from its conditional, from the last row to the first.

    A row takes with it the set S of all rows whose links lead to it. With m for the marginal
    likelihood of a set of rows, and C for the cluster of row j without S::

        P(link to itself) ∝ α m(S)
        P(link to row j) ∝ decay(j) m(C ∪ S) / m(C)

    The draw is among the candidates from `shortlist`. Only later rows can link to a row, so its S
    is final when its turn comes, and no earlier row has yet changed cluster.
    """
    keys, labels = jax.random.split(key), near.roots(links)
    listed, log_lengths = shortlist(keys[0], links, near.rows.shape[1])
    parents, log_decay = (jnp.take_along_axis(by_row, listed, 1) for by_row in near[1:3])
    scores = jnp.where(listed == 0, jnp.log(concentration), log_decay) + log_lengths
    scores += jax.random.gumbel(keys[1], scores.shape, scores.dtype)
    clusters = jnp.where(listed == 0, len(links), lookup(labels, parents))

    # A row's sum is read one iteration early. Otherwise XLA would copy the table for each row.
    def step(carry: tuple[Array, ...], turn: tuple[Array, ...]) -> tuple[tuple, Array]:
        (totals, subtree_sums, subtree), (next_row, label, parents, clusters, scores) = carry, turn
        totals = _add(totals, label, -subtree)
        choice = jnp.argmax(scores + evidence.gain(totals[clusters], subtree))
        totals = _add(totals, clusters[choice], subtree * (choice > 0))
        subtree_sums = _add(subtree_sums, parents[choice], subtree)
        return (totals, subtree_sums, subtree_sums[next_row]), choice

    turns = (
        jnp.roll(near.order, 1),
        *(by_row[near.order] for by_row in (labels, parents, clusters, scores)),
    )
    start = evidence.totals(labels), evidence.sums, evidence.sums[near.order[-1]]
    choice = lax.scan(step, start, turns, reverse=True)[1]
    choice = jnp.zeros_like(choice).at[near.order].set(choice, unique_indices=True)
    return jnp.take_along_axis(listed, choice[:, None], 1)[:, 0]


def _add(table: Array, place: Array, values: Array) -> Array:
    return lax.dynamic_update_index_in_dim(table, table[place] + values, place, 0)


class _Forest(NamedTuple):
    """The state of `shift_cluster_roots`. `heads` holds each cluster's root, by its label."""

    links: Array
    parents: Array
    labels: Array
    heads: Array
    totals: Array


def shift_cluster_roots(key: Array, links: Array, near: Neighbours, evidence: Evidence) -> Array:
    """Metropolis-Hastings steps that shift the row at which a cluster begins.

    Updates of single links could do that only by way of a state with one more cluster. Here either
    a root with one child joins an earlier cluster, and the child becomes the root, or a leaf of an
    earlier cluster becomes the new root. The acceptance ratio is the moved row's predictive density
    in its new cluster over that in its old one, times exp(`log_proposal_ratio`).
    """
    labels, uniform = near.roots(links), open_uniform(key, (ROOT_SHIFTS, 4), near.reach.dtype)
    chosen = pick(1.0 * ((links == 0) & (evidence.sums[:, 0, 0] > 0)), uniform[:, 0], jnp.cumsum)
    start = _Forest(links, near.parents(links), labels, labels, evidence.totals(labels))

    def step(forest: _Forest, inputs: tuple[Array, Array]) -> tuple[_Forest, None]:
        return _one_handover(forest, *inputs, near, evidence), None

    return lax.scan(step, start, (chosen, uniform[:, 1:]))[0].links


def _one_handover(
    old: _Forest, cluster: Array, uniform: Array, near: Neighbours, evidence: Evidence
) -> _Forest:
    """One step of `shift_cluster_roots`, on the cluster with the label `cluster`."""
    head, sheds, places = old.heads[cluster], uniform[0] < 0.5, jnp.arange(len(old.links))
    link = pick(jnp.exp(near.log_decay[head]), uniform[1]).clip(max=near.rows.shape[1] - 1)
    partner = near.rows[head, link]
    row = jnp.where(sheds, head, partner)  # the one that changes its cluster
    children = (old.parents == row) & (places != row)
    root = jnp.where(sheds, children.argmax().astype(row.dtype), partner)
    possible = (near.reach[head] > 0) & (children.sum() == sheds) & (sheds | (old.links[row] > 0))

    pair = jnp.stack([old.labels[row], jnp.where(sheds, old.labels[partner], cluster)])
    without = _add(old.totals, pair[0], -evidence.sums[row])
    stays, goes = evidence.gain(without[pair], evidence.sums[row])
    log_ratio = goes - stays + log_proposal_ratio(near, head, root)
    accept = possible & (jnp.log(uniform[2]) < log_ratio)
    is_head, is_root = accept & (places == head), accept & (places == root)
    label = jnp.where(accept, pair[1], pair[0])
    return _Forest(
        jnp.where(is_head, link, old.links * ~is_root),
        jnp.where(is_head, partner, jnp.where(is_root, root, old.parents)),
        jnp.where(places == row, label, old.labels),
        jnp.where(accept & (places == cluster), root, old.heads),
        _add(without, label, evidence.sums[row]),
    )


def log_proposal_ratio(near: Neighbours, old_root: Array, new_root: Array) -> Array:
    """The log of the links' prior ratio times their proposal ratio, for a change of root.

    A link is proposed in proportion to its prior weight. So the weights cancel, and only the two
    roots' normalising sums `reach` remain.
    """
    return jnp.log(near.reach[old_root] / near.reach[new_root])


def draw_concentration(key: Array, old: Array, links: Array, reach: Array, prior: Gamma) -> Array:
    """A Gibbs step for α, with an auxiliary variable for each row's normaliser 1 / (α + reach)::

        wᵢ ~ Exponential(α + reachᵢ)
        α ~ Gamma(shape + the number of rows that link to themselves, rate + Σᵢ wᵢ)

    A row with no neighbours must link to itself, so it is left out.
    """
    keys, is_free = jax.random.split(key), reach > 0
    exponentials = -jnp.log(open_uniform(keys[0], reach.shape, reach.dtype)) / (old + reach)
    shape = prior.shape + jnp.sum(is_free & (links == 0))
    return jnp.exp(log_gamma(keys[1], shape)) / (prior.rate + exponentials @ is_free)
