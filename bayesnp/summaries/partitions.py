"""Summaries of draws of a partition. `labels` are small whole numbers, as draws by items."""

from collections.abc import Callable

import numpy as np
from scipy import special
from scipy.cluster import hierarchy

from bayesnp.errors import InputError
from bayesnp.inputs.settings import one_of

MOST_ITEMS = 10_000
"""A matrix of pairs of this many items takes 0.8 GB."""

# Up to a constant, each loss is Σ f(size of a cluster) − 2 E Σ f(size of an intersection).
LOSSES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "vi": lambda count: special.xlogy(count, count),
    "binder": lambda count: count**2.0,
}
_STARTS = 3


def check_pairs(count: int, argument: str) -> None:
    if count > MOST_ITEMS:
        raise InputError(
            f"A matrix of {count:,} × {count:,} pairs is too large. "
            f"Choose at most {MOST_ITEMS:,} with {argument}=."
        )


def together(labels: np.ndarray) -> np.ndarray:
    """The posterior similarity matrix: the share of draws in which two items have one label."""
    columns = np.ascontiguousarray(labels.T, np.min_scalar_type(labels.max()))
    shares = np.empty((len(columns), len(columns)))
    for item, item_labels in enumerate(columns):
        shares[item, item:] = shares[item:, item] = (columns[item:] == item_labels).mean(1)
    return shares


def similarity_order(shares: np.ndarray) -> np.ndarray:
    """An order of the items in which those that tend to share a label are neighbours."""
    if len(shares) < 3:
        return np.arange(len(shares))
    return hierarchy.leaves_list(hierarchy.average(1 - shares[np.triu_indices(len(shares), 1)]))


def least_loss(labels: np.ndarray, loss: str) -> np.ndarray:
    """A partition at a local minimum of the posterior expected loss, its largest cluster first.

    No move of an item and no merger of clusters improves it. The search starts from the best few of
    the draws, and is that of Rastelli and Friel, Optimal Bayesian estimators for latent variable
    cluster models.
    """
    f = LOSSES[one_of(*LOSSES).check("loss", loss)](np.arange(labels.shape[1] + 2))
    candidates = [_Search(labels, draw, f) for draw in labels[:: -(-len(labels) // 30)]]
    starts = sorted(candidates, key=_Search.loss)[:_STARTS]
    best = min((start.descend() for start in starts), key=_Search.loss).clusters
    return np.argsort(np.argsort(-np.bincount(best), kind="stable"))[best]


class _Search:
    """A greedy search from the partition `clusters`. `f` tabulates the loss's function by count.

    `table[draw, label, cluster]` counts the items, with one empty cluster at the end.
    """

    def __init__(self, labels: np.ndarray, clusters: np.ndarray, f: np.ndarray) -> None:
        self.labels, self.f = labels, f
        self._count(clusters)

    def _count(self, clusters: np.ndarray) -> None:
        self.clusters = np.unique(clusters, return_inverse=True)[1]
        shape = int(self.labels.max()) + 1, self.clusters.max() + 2
        cells = (np.ravel_multi_index((draw, self.clusters), shape) for draw in self.labels)
        counts = [np.bincount(draw_cells, minlength=shape[0] * shape[1]) for draw_cells in cells]
        self.table = np.reshape(counts, (-1, *shape))

    def _losses(self, table: np.ndarray) -> np.ndarray:
        return self.f[table[0].sum(0)] - 2 * self.f[table].sum(1).mean(0)

    def loss(self) -> float:
        return float(self._losses(self.table).sum())

    def descend(self) -> "_Search":
        while self._merge() or self._move_items():
            self._count(self.clusters)
        return self

    def _merge(self) -> bool:
        apart, best = self._losses(self.table), (-1e-9, 0, 0)
        for one in range(1, len(apart) - 1):
            merged = self._losses(self.table[..., :one] + self.table[..., one, None])
            change = merged - apart[:one] - apart[one]
            best = min(best, (change.min(), one, change.argmin()))
        self.clusters[self.clusters == best[1]] = best[2]
        return best[1] > 0

    def _move_items(self) -> bool:
        draws, rise, moved = np.arange(len(self.labels)), np.diff(self.f), False
        sizes = self.table[0].sum(0)
        for item, item_labels in enumerate(self.labels.T):
            old, counts = self.clusters[item], self.table[draws, item_labels]
            counts[:, old] -= 1
            sizes[old] -= 1
            costs = rise[sizes] - 2 * rise[counts].mean(0)
            new = costs.argmin() if costs.min() < costs[old] - 1e-9 else old
            sizes[new] += 1
            if new != old:
                counts[:, new] += 1
                self.table[draws, item_labels], self.clusters[item], moved = counts, new, True
        return moved
