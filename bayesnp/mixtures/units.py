"""The units in which a mixture of normals is sampled."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bayesnp.inputs.rounding import heaping_variance, rounding_variance
from bayesnp.mixtures.support import Support
from bayesnp.runtime.model_arrays import single

_FINEST = 1e-6
"""The smallest sd of a cluster, in the model's units. Below it float32 cannot separate rows."""


@dataclass(frozen=True, eq=False)
class Units:
    """The standardisation of the columns.

    `center` is each column's mean, and `scale` a quarter of its range. `rounding` is the variance
    of its rounding error, in the standardised units.

    If any column is bounded, the last axis of `support` holds the fields of a `Support`. The other
    fields are then those of the columns on the whole line.
    """

    center: np.ndarray
    scale: np.ndarray
    rounding: np.ndarray
    support: np.ndarray | None = None

    @classmethod
    def learn(
        cls, points: np.ndarray, num_predictors: int = 0, limits: np.ndarray | None = None
    ) -> Self:
        """`limits` has the (low, high) of the columns that follow the predictors."""
        support, scores = None, points
        if limits is not None and np.isfinite(limits).any():
            open_ends = np.tile([-np.inf, np.inf], (points.shape[1] - len(limits), 1))
            support = Support.learn(points, np.vstack([open_ends, limits]))
            scores = support.to_line(support.inside(points))
        center, spread = scores.mean(0), np.ptp(scores, axis=0) / 4
        scale = np.where(spread > 0, spread, np.where(scores[0] == 0, 1, abs(scores[0])))
        rounding: Any = [
            rounding_variance(np.unique(column) / scale[j], len(points), j < num_predictors)
            for j, column in enumerate(points.T)
        ]
        if support is not None:  # the map stretches a rounding error most near a bound
            slopes = np.exp(2 * support.log_slope(support.inside(points))).mean(0)
            rounding = rounding * np.where(np.greater(rounding, 0), slopes, 1)
        packed = None if support is None else np.stack(support, -1)
        return cls(center, scale, np.maximum(rounding, _FINEST**2), packed)

    @classmethod
    def joined(cls, parts: Sequence[Self], join: Callable[[list], np.ndarray]) -> Self:
        names = [name for name, field in vars(parts[0]).items() if field is not None]
        return cls(**{name: join([getattr(part, name) for part in parts]) for name in names})

    def with_heaps(self, points: np.ndarray) -> Self:
        """Treat heaped values as rounded, since a cluster would otherwise collapse onto each."""
        heaping = [heaping_variance(column) for column in (self.on_line(points) / self.scale).T]
        return replace(self, rounding=np.maximum(self.rounding, heaping))

    def __getitem__(self, columns: Any) -> "Units":
        support = None if self.support is None else self.support[columns]
        return Units(self.center[columns], self.scale[columns], self.rounding[columns], support)

    @property
    def bounded(self) -> Support | None:
        """The support, unless all of these columns are open at both ends."""
        support = None if self.support is None else Support(*np.moveaxis(self.support, -1, 0))
        return support if support and support.is_bounded.any() else None

    def on_line(self, points: np.ndarray, inside: bool = True) -> np.ndarray:
        """The points without their bounds. With `inside`, one on a bound counts as just within."""
        if (support := self.bounded) is None:
            return points
        return support.to_line(support.inside(points) if inside else points)

    def to_model(self, points: np.ndarray, inside: bool = True) -> np.ndarray:
        # Further out, a squared distance could overflow.
        return single(np.clip((self.on_line(points, inside) - self.center) / self.scale, -1e9, 1e9))

    def to_user(self, points: np.ndarray) -> np.ndarray:
        values, support = self.center + self.scale * points, self.bounded
        return values if support is None else support.from_line(values)

    def log_slope(self, points: np.ndarray) -> np.ndarray:
        """The log of the derivative of `to_model`, which turns its log density into the user's."""
        support = self.bounded
        of_bounds = 0 * points if support is None else support.log_slope(support.inside(points))
        return of_bounds - np.log(self.scale)
