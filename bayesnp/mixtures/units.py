"""The units in which a mixture of normals is sampled."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bayesnp.inputs.rounding import heaping_variance, rounding_variance
from bayesnp.runtime.model_arrays import single

_FINEST = 1e-6
"""The smallest sd of a cluster, in the model's units. Below it float32 cannot separate rows."""


@dataclass(frozen=True, eq=False)
class Units:
    """The standardisation of the columns.

    `center` is each column's mean, and `scale` a quarter of its range. `rounding` is the variance
    of its rounding error, in the standardised units.
    """

    center: np.ndarray
    scale: np.ndarray
    rounding: np.ndarray

    @classmethod
    def learn(cls, points: np.ndarray, num_predictors: int = 0) -> Self:
        center, spread = points.mean(0), np.ptp(points, axis=0) / 4
        scale = np.where(spread > 0, spread, np.where(points[0] == 0, 1, abs(points[0])))
        rounding = [
            rounding_variance(np.unique(column) / scale[j], len(points), j < num_predictors)
            for j, column in enumerate(points.T)
        ]
        return cls(center, scale, np.maximum(rounding, _FINEST**2))

    def with_heaps(self, points: np.ndarray) -> Self:
        """Treat heaped values as rounded, since a cluster would otherwise collapse onto each."""
        heaping = [heaping_variance(column) for column in (points / self.scale).T]
        return replace(self, rounding=np.maximum(self.rounding, heaping))

    def __getitem__(self, columns: Any) -> "Units":
        return Units(self.center[columns], self.scale[columns], self.rounding[columns])

    def to_model(self, points: np.ndarray) -> np.ndarray:
        # Further out, a squared distance could overflow.
        return single(np.clip((points - self.center) / self.scale, -1e9, 1e9))

    def to_user(self, points: np.ndarray) -> np.ndarray:
        return self.center + self.scale * points
