"""Averages of features over draws, in which they change places and turn into their opposites."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

_LEAST_CORRELATION = 0.3
"""Below this, a draw's feature is no version of the reference's."""

_EVEN = 1 / 6
"""A feature that half the rows have, give or take this, has no rarer side to speak of."""


class Features(NamedTuple):
    """`held` is features by rows, and `weights` features by standard columns."""

    held: np.ndarray
    weights: np.ndarray

    def take(self, which: np.ndarray) -> "Features":
        return Features(self.held[which], self.weights[which])

    def turned(self, which: np.ndarray) -> "Features":
        """With another baseline, lacking a feature is having its negative."""
        turn = which[:, None]
        return Features(np.where(turn, 1 - self.held, self.held), (1 - 2 * turn) * self.weights)

    def varying(self) -> "Features":
        return self.take(np.ptp(self.held, axis=1) > 0)


def averaged(reference: Features, draws: Iterable[Features]) -> Features:
    """The mean of each reference feature's matches, if half the draws have one. Commonest first."""
    reference = reference.varying()
    sums, matches = Features(*(np.zeros(own.shape) for own in reference)), []
    for draw in map(Features.varying, draws):
        alike = _standard(reference.held) @ _standard(draw.held).T
        ours, theirs = linear_sum_assignment(abs(alike), maximize=True)
        good = abs(alike[ours, theirs]) > _LEAST_CORRELATION
        found = draw.take(theirs[good]).turned(alike[ours, theirs][good] < 0)
        for total, part in zip(sums, found, strict=True):
            total[ours[good]] += part
        matches.append(np.bincount(ours[good], minlength=len(alike)))
    counts = np.sum(matches, axis=0)
    means = Features(*(own / counts.clip(1)[:, None] for own in sums))
    return _facing(means.take(2 * counts >= len(matches)))


def _standard(held: np.ndarray) -> np.ndarray:
    centred = held - held.mean(1, keepdims=True)
    return centred / np.linalg.norm(centred, axis=1, keepdims=True)


def _facing(found: Features) -> Features:
    """A feature is its rarer side or, if neither is much rarer, that which adds to the columns."""
    excess = found.held.mean(1) - 0.5
    found = found.turned(np.where(abs(excess) < _EVEN, found.weights.sum(1) < 0, excess > 0))
    return found.take(np.argsort(-found.held.mean(1), kind="stable"))
