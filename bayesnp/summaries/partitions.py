"""Summaries of draws of a partition. `labels` are small whole numbers, as draws by items."""

from collections.abc import Callable

import numpy as np
from scipy import sparse, special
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
_STARTS, _ITEMS_AT_ONCE = 3, 1024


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
    candidates = labels[:: -(-len(labels) // 30)]
    starts = sorted(candidates, key=lambda draw: _Search(labels, draw, f).loss())[:_STARTS]
    best = min((_Search(labels, start, f).descend() for start in starts), key=lambda end: end[0])[1]
    return np.argsort(np.argsort(-np.bincount(best), kind="stable"))[best]


class _Search:
    """A greedy search from the partition `clusters`. `f` tabulates the loss's function by count.

    A label of a draw meets few of the clusters, so the table of their intersections is sparse.
    `counts[draw, label, k]` is the number of items that the label shares with the cluster
    `met[draw, label, k]`. A place whose count is 0 is free.
    """

    def __init__(self, labels: np.ndarray, clusters: np.ndarray, f: np.ndarray) -> None:
        self.labels, self.f = labels, f
        self._count(clusters)

    def _count(self, clusters: np.ndarray) -> None:
        self.clusters = np.unique(clusters, return_inverse=True)[1]
        self.sizes = np.append(np.bincount(self.clusters), 0)  # with one empty cluster
        cells = [
            np.unique(draw.astype(np.int64) * len(self.sizes) + self.clusters, return_counts=True)
            for draw in self.labels
        ]
        width = max(np.bincount(keys // len(self.sizes)).max() for keys, _ in cells)
        self.met, self.counts = np.zeros(
            (2, len(cells), int(self.labels.max()) + 1, width), np.int32
        )
        for draw, (keys, counts) in enumerate(cells):
            label, cluster = np.divmod(keys, len(self.sizes))
            place = np.arange(len(keys)) - np.searchsorted(label, label)
            self.met[draw, label, place], self.counts[draw, label, place] = cluster, counts

    def loss(self) -> float:
        shared = self.f[self.counts[self.counts > 0]].sum() / len(self.labels)
        return float(self.f[self.sizes].sum() - 2 * shared)

    def descend(self) -> tuple[float, np.ndarray]:
        """Search until no step helps, and return the loss and the partition."""
        while self._merge() or self._move_items():
            self._count(self.clusters)
        return self.loss(), self.clusters

    def _merge(self) -> bool:
        """Merge each two clusters that gain more from each other than from any third."""
        f, size = self.f, len(self.sizes)
        shared = sparse.csr_array((size, size))
        for place in range(1, self.counts.shape[-1]):
            has_pair = self.counts[..., place] > 0
            met, counts = self.met[has_pair], self.counts[has_pair]
            one, other = counts[:, :place], counts[:, place, None]
            pairs = met[:, :place].ravel(), met[:, place].repeat(place)
            gains = (f[one + other] - f[one] - f[other]).ravel()
            shared += sparse.csr_array((gains, pairs), shape=(size, size))
        table = shared.tocoo()
        one, other = self.sizes[table.row], self.sizes[table.col]
        change = f[one + other] - f[one] - f[other] - 2 * table.data / len(self.labels)
        merged, is_taken = np.arange(size), np.zeros(size, bool)
        for k in np.argsort(change, kind="stable")[: np.sum(change < -1e-9)]:
            pair = [table.row[k], table.col[k]]
            if not is_taken[pair].any():
                merged[pair[1]] = pair[0]
            is_taken[pair] = True
        self.clusters = merged[self.clusters]
        return bool(is_taken.any())

    def _move_items(self) -> bool:
        draws, rise, moved = np.arange(len(self.labels)), np.diff(self.f), False
        beyond_first = rise - rise[0]  # so that a cluster which a label does not meet adds 0
        for item in self._movable(rise, beyond_first):
            item_labels = self.labels[:, item]
            old, met = self.clusters[item], self.met[draws, item_labels]
            counts = self.counts[draws, item_labels]
            counts -= (met == old) & (counts > 0)
            self.sizes[old] -= 1
            shared = np.bincount(met.ravel(), beyond_first[counts].ravel(), len(self.sizes))
            costs = rise[self.sizes] - 2 * shared / len(draws)
            new = costs.argmin() if costs.min() < costs[old] - 1e-9 else old
            self.sizes[new] += 1
            if self.sizes[-1]:
                self.sizes = np.append(self.sizes, 0)
            if new != old:
                self.counts[draws, item_labels] = counts
                self._add(item_labels, int(new))
                self.clusters[item], moved = new, True
        return moved

    def _movable(self, rise: np.ndarray, beyond_first: np.ndarray) -> np.ndarray:
        """The items that would gain from a move, found for many at once by sparse products."""
        num_draws, num_labels, _ = self.counts.shape
        draw, label, _ = used = np.nonzero(self.counts)
        cells, counts = (draw * num_labels + label, self.met[used]), self.counts[used]
        shape = num_draws * num_labels, len(self.sizes)
        joining = sparse.csr_array((2 * beyond_first[counts] / num_draws, cells), shape)
        staying = sparse.csr_array((2 * beyond_first[counts - 1] / num_draws, cells), shape)
        movable = []
        for start in range(0, len(self.clusters), _ITEMS_AT_ONCE):
            old = self.clusters[start : start + _ITEMS_AT_ONCE]
            places = self.labels.T[start : start + len(old)] + num_labels * np.arange(num_draws)
            starts = num_draws * np.arange(len(old) + 1)
            has_label = sparse.csr_array(
                (np.ones(places.size), places.ravel(), starts), (len(old), shape[0])
            )
            own, others = (has_label @ staying).tocoo(), (has_label @ joining).tocoo()
            gains = np.bincount(own.row, own.data * (own.col == old[own.row]), len(old))
            costs = rise[self.sizes[old] - 1] - gains - 1e-9
            is_better = rise[self.sizes[others.col]] - others.data < costs[others.row]
            is_movable = rise[0] < costs  # to a cluster of its own
            is_movable[others.row[is_better & (others.col != old[others.row])]] = True
            movable.append(start + np.flatnonzero(is_movable))
        return np.concatenate(movable)

    def _add(self, item_labels: np.ndarray, cluster: int) -> None:
        """Count an item in its new cluster, in that cluster's place or else in a free one."""
        draws = np.arange(len(self.labels))
        is_used = self.counts[draws, item_labels] > 0
        preference = 2 * (is_used & (self.met[draws, item_labels] == cluster)) + ~is_used
        if not preference.any(1).all():
            wider = (0, 0), (0, 0), (0, 1)
            self.met, self.counts = np.pad(self.met, wider), np.pad(self.counts, wider)
            return self._add(item_labels, cluster)
        where = draws, item_labels, preference.argmax(1)
        self.met[where] = cluster
        self.counts[where] += 1
