"""Ranked clusterings of groups, under equation 3.12 of Yang's thesis."""

import numpy as np
import pandas as pd

from bayesnp.inputs.settings import tail_probabilities


def less(classes: np.ndarray) -> np.ndarray:
    """The fraction of the draws, which are rows, in which group i is in a lower class than j."""
    columns = np.ascontiguousarray(classes.T)
    return np.stack([(column < columns).mean(1) for column in columns])


def less_by_score(classes: np.ndarray, scores: np.ndarray, margin: float) -> np.ndarray:
    """As `less`, by the groups' scores. Two of one class are tied if they lie within `margin`."""
    classes, scores = np.ascontiguousarray(classes.T), np.ascontiguousarray(scores.T, np.float32)
    return np.stack(
        [
            (scores - score > (classes == of_group) * np.float32(margin)).mean(1)
            for of_group, score in zip(classes, scores, strict=True)
        ]
    )


def place_probabilities(scores: np.ndarray) -> np.ndarray:
    """Groups by places, from the lowest. Groups of one score in a draw share their places."""
    size, table = scores.shape[1], pd.DataFrame(scores)
    first, last = (table.rank(1, method).to_numpy(int) for method in ("min", "max"))
    shares, rows = 1 / (last - first + 1).ravel(), (size + 1) * np.arange(size)
    starts, stops = (
        np.bincount((rows + ends).ravel(), shares, size * (size + 1)) for ends in (first - 1, last)
    )
    return (starts - stops).reshape(size, -1).cumsum(1)[:, :-1].clip(0) / len(scores)


def place_interval(places: np.ndarray, prob: float) -> list[np.ndarray]:
    return [1 + np.sum(places.cumsum(1) < tail - 1e-9, axis=1) for tail in tail_probabilities(prob)]


def prob_top(places: np.ndarray, k: int) -> np.ndarray:
    return places[:, -k:].sum(1).clip(max=1)


def _costs(below: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The expected loss of putting i below j, and of tying them."""
    apart = below + below.T
    return 2 * below.T + 1 - apart, apart


def risk(below: np.ndarray, ranks: np.ndarray) -> float:
    ordered, tied = _costs(below)
    return float(ordered[ranks[:, None] < ranks].sum() + tied[ranks[:, None] == ranks].sum() / 2)


def least_risk(classes: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Ranks from 1: the best of some draws, improved until no move of a group lowers the risk."""
    ranks = min(classes[:: -(-len(classes) // 200)], key=lambda draw: risk(below, draw))
    ordered, tied = _costs(below)
    moved = True
    np.fill_diagonal(ordered, 0)
    while moved:
        moved = False
        for group in range(len(ranks)):
            # Odd positions are the existing clusters, and even ones are new clusters between them.
            ranks = 2 * np.unique(ranks, return_inverse=True)[1] + 1
            sums = (
                np.bincount(ranks, pair_costs, ranks.max() + 2)
                for pair_costs in (ordered[:, group], tied[group], ordered[group])
            )
            under, among, over = sums
            costs = under.cumsum() - under + among + over.sum() - over.cumsum()
            if costs.min() < costs[ranks[group]] - 1e-9:
                ranks[group], moved = costs.argmin(), True
    return np.unique(ranks, return_inverse=True)[1] + 1
