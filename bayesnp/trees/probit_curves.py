"""Draws of survival curves under the probit link."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from bayesnp.inputs.events import TIE_TOLERANCE
from bayesnp.trees.follow_up import Clock
from bayesnp.trees.paths import Paths


@dataclass(frozen=True, eq=False)
class ProbitCurves:
    """As `LogCurves`, for one cause and for subjects with one row each.

    `scores` are the probits of the hazards, by (chain, draw, interval, subject). Follow-up lasts
    over the `span`.
    """

    clock: Clock
    span: tuple[float, float]
    scores: np.ndarray
    paths: Paths

    def survival(self, time: Any) -> np.ndarray:
        return self._left(self.clock(time * (1 + TIE_TOLERANCE))) / self._entered

    def survival_before(self, event_times: np.ndarray) -> np.ndarray:
        return self._left(self.clock(event_times, "left")) / self._entered

    def hazard(self, time: float, cause: int | None) -> np.ndarray:
        inner = self.clock.ends[:-1]
        widths = np.diff([self.span[0], *inner, self.span[1]])
        if widths[0] == 0:
            widths[0] = widths[1] if len(widths) > 1 else 1  # its events are all at time 0
        k = np.searchsorted(inner, time)
        return -np.log1p(-self._chances[:, :, k]) / widths[k]

    def incidence(self, times: np.ndarray) -> Iterator[np.ndarray]:
        return (1 - self.survival(time)[:, :, None] for time in times)

    def time_of(self, left: Any) -> np.ndarray:
        ends, target = np.cumprod(1 - self._chances, 2), (left * self._entered)[:, :, None]
        drops = np.maximum(ends / (1 - self._chances) * self._chances, 1e-300)
        position = ((ends + drops - target) / drops).clip(0, 1).sum(2)
        return self.clock.time_at(position + np.all(ends > target, 2))

    def restricted_mean(self, horizon: float) -> np.ndarray:
        clock = self.clock
        drops = -np.diff(np.cumprod(1 - self._chances, 2), axis=2, prepend=1)
        lost = np.diff(clock.places, prepend=0) * (horizon - clock.times).clip(0)
        return horizon - np.bincount(np.ceil(clock.places).astype(int) - 1, lost) @ drops

    def log_likelihood(self, cause: np.ndarray) -> np.ndarray:
        """An event contributes the probability of its exact time, and not that of its interval."""
        clock, y, rows = self.clock, self.paths.stop, np.flatnonzero(cause)
        last = np.where(cause, clock(y, "left"), clock(y))
        terms = np.log1p(-clock.shares(last) * self._chances).sum(2) - np.log(self._entered)
        chance, share = self._chances[:, :, last[rows].astype(int), rows], last[rows] % 1
        terms[..., rows] += np.log((clock(y) - last)[rows] * chance / (1 - share * chance))
        return terms

    @cached_property
    def _chances(self) -> np.ndarray:
        return ndtr(self.scores.clip(-30, 8))

    @cached_property
    def _entered(self) -> np.ndarray:
        return self._left(self.clock(self.paths.start)).clip(1e-300)

    def _left(self, places: np.ndarray) -> np.ndarray:
        return np.prod(1 - self.clock.shares(places) * self._chances, 2)
