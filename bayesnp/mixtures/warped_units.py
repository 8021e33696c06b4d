"""The units of one column whose scale is learned, so that its skew and its tails do not matter."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayesnp.mixtures.ties import spread_ties
from bayesnp.mixtures.units import Units
from bayesnp.mixtures.warp import extended, learn_warp, segments
from bayesnp.runtime.model_arrays import single

_NODES = np.linspace(-4.5, 4.5, 25)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
"""The trapezoid rule for a normal mean, which bears kinks better than Gauss and Hermite's."""


@dataclass(frozen=True, eq=False)
class WarpedUnits(Units):
    """`warp` holds the knots and the heights of a map from the whole line to the model's units.

    If it is given, it takes the place of `center` and `scale`.
    """

    warp: np.ndarray | None = None

    def warped(self, values: np.ndarray, codes: np.ndarray) -> tuple[Self, np.ndarray]:
        """The learned units, and in them the values with their ties spread out."""
        spread, masses = spread_ties(self.on_line(values), codes)
        warp = learn_warp(spread, codes, masses)
        scores = (spread - self.center) / self.scale if warp is None else extended(spread, *warp)
        rounding = Units.learn(scores[:, None]).rounding if np.ptp(values) else self.rounding
        return replace(self, rounding=rounding, warp=warp), single(scores)

    @property
    def is_linear(self) -> bool:
        return self.warp is None and self.bounded is None

    def to_model(self, points: np.ndarray, inside: bool = True) -> np.ndarray:
        if self.warp is None:
            return super().to_model(points, inside)
        return single(extended(self.on_line(points, inside), *self.warp).clip(-1e9, 1e9))

    def to_user(self, points: np.ndarray) -> np.ndarray:
        if self.warp is None:
            return super().to_user(points)
        values, support = extended(points, *self.warp[::-1]), self.bounded
        return values if support is None else support.from_line(values)

    def log_slope(self, points: np.ndarray) -> np.ndarray:
        if self.warp is None:
            return super().log_slope(points)
        runs, rises = np.diff(self.warp)
        at = segments(self.on_line(points), self.warp[0])
        return super().log_slope(points) + np.log(self.scale * rises / runs)[at]

    def normal_means(self, means: np.ndarray, sds: np.ndarray) -> np.ndarray:
        """The means, in the user's units, of normal variables in the model's units."""
        terms = zip(_NODES, _WEIGHTS, strict=True)
        return np.asarray(sum(weight * self.to_user(means + node * sds) for node, weight in terms))
