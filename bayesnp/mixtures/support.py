"""The map from a bounded column to the whole line, on which a mixture of normals is fitted.

A column becomes its normal score under a simple distribution on its bounds: the uniform between two
bounds, or the exponential from one. A density that is positive at a bound then has a normal tail.
Unlike under a log, a mixture of normals also keeps a finite mean.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

_LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2


class Support(NamedTuple):
    """Arrays by column. An open end is infinite, and a column with two of them is left as it is.

    `width` is the distance between two bounds, or the mean distance from one. A value that lies on
    a bound counts as `margin` within it.
    """

    low: np.ndarray
    high: np.ndarray
    width: np.ndarray
    margin: np.ndarray

    @classmethod
    def learn(cls, points: np.ndarray, limits: np.ndarray) -> Self:
        low, high = limits.T
        distances = np.minimum(points - low, high - points)
        width = np.where(np.isfinite(high - low), high - low, distances.mean(0))
        margin = np.where(distances > 0, distances, np.inf).min(0) / 2
        return cls(low, high, *np.nan_to_num([np.where(width > 0, width, 1), margin], posinf=1))

    @property
    def is_bounded(self) -> np.ndarray:
        return np.isfinite(self.low) | np.isfinite(self.high)

    def inside(self, points: np.ndarray) -> np.ndarray:
        return points + self.margin * (1.0 * (points == self.low) - (points == self.high))

    def to_line(self, points: np.ndarray) -> np.ndarray:
        """The normal scores, which are infinite on a bound and beyond it."""
        above, below = self._distances(points)
        between = np.where(above < below, ndtri(above), -ndtri(below))
        scores = between, -ndtri_exp(-above), ndtri_exp(-below)
        return np.select(self._kinds, scores, points)

    def from_line(self, scores: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            values = (
                self.low + self.width * ndtr(scores),
                self.low - self.width * log_ndtr(-scores),
                self.high + self.width * log_ndtr(scores),
            )
        return np.select(self._kinds, values, scores).clip(self.low, self.high)

    def log_slope(self, points: np.ndarray) -> np.ndarray:
        """The log of the derivative of `to_line`, or −∞ beyond the bounds."""
        above, below = self._distances(points)
        log_density = np.select(self._kinds, (0, -above, -below)) - np.log(self.width)
        scores = np.where(self.is_bounded, self.to_line(points), 0)
        slope = np.where(np.isfinite(scores), log_density + scores**2 / 2, -np.inf)
        return np.where(self.is_bounded, slope + _LOG_ROOT_TWO_PI, 0)

    @property
    def _kinds(self) -> list[np.ndarray]:
        """For `np.select`: both bounds, or else a lower one, or else an upper one."""
        low, high = np.isfinite(self.low), np.isfinite(self.high)
        return [low & high, low, high]

    def _distances(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        above, below = (points - self.low) / self.width, (self.high - points) / self.width
        return above.clip(0), below.clip(0)
