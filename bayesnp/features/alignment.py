"""Averages of features over draws, between which they swap labels and become complements."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

_LEAST_CORRELATION = 0.3
"""Below this correlation, a draw's feature does not match the reference's."""

_EVEN = 1 / 6
"""A feature whose frequency is within this of one half has no clearly rarer side."""


class Features(NamedTuple):
    """`held` is features by rows, and `weights` is features by standardised columns."""

    held: np.ndarray
    weights: np.ndarray

    def take(self, which: np.ndarray) -> "Features":
        return Features(self.held[which], self.weights[which])

    def turned(self, which: np.ndarray) -> "Features":
        """Complement these features. Up to the baseline, lacking one is having its negative."""
        turn = which[:, None]
        return Features(np.where(turn, 1 - self.held, self.held), (1 - 2 * turn) * self.weights)

    def varying(self) -> "Features":
        return self.take(np.ptp(self.held, axis=1) > 0)


def averaged(reference: Features, draws: Iterable[Features]) -> Features:
    """Average each reference feature over its matches in the draws, the commonest first.

    A feature is dropped unless at least half of the draws have a match for it.
    """
    reference = reference.varying()
    sums, matches = Features(*(np.zeros(array.shape) for array in reference)), []
    for draw in map(Features.varying, draws):
        correlations = _standard(reference.held) @ _standard(draw.held).T
        ours, theirs = linear_sum_assignment(abs(correlations), maximize=True)
        good = abs(correlations[ours, theirs]) > _LEAST_CORRELATION
        matched = draw.take(theirs[good]).turned(correlations[ours, theirs][good] < 0)
        for total, part in zip(sums, matched, strict=True):
            total[ours[good]] += part
        matches.append(np.bincount(ours[good], minlength=len(correlations)))
    counts = np.sum(matches, axis=0)
    means = Features(*(array / counts.clip(1)[:, None] for array in sums))
    return _oriented(means.take(2 * counts >= len(matches)))


def _standard(held: np.ndarray) -> np.ndarray:
    centred = held - held.mean(1, keepdims=True)
    return centred / np.linalg.norm(centred, axis=1, keepdims=True)


def _oriented(features: Features) -> Features:
    """Orient each feature to its rarer side or, if neither is, to a positive total weight."""
    excess = features.held.mean(1) - 0.5
    features = features.turned(
        np.where(abs(excess) < _EVEN, features.weights.sum(1) < 0, excess > 0)
    )
    return features.take(np.argsort(-features.held.mean(1), kind="stable"))
