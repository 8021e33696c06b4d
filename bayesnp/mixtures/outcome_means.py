"""The mean of a mixture of normals in the user's units, also where bounds make those nonlinear."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayesnp.mixtures.measures import Conditional
from bayesnp.mixtures.units import Units
from bayesnp.runtime.model_arrays import single


def read_means(
    draws: Any, x: np.ndarray, units: Units, reduce: Callable[[np.ndarray], Any] = np.asarray
) -> np.ndarray:
    """Reduce the draws of the outcome's mean at each row of `x`. `units` are of that one column."""
    if (support := units.bounded) is None:
        return draws.read(
            Conditional("expectation"),
            x,
            reduce=lambda means: reduce(units.to_user(means.astype(float))),
        )
    low, high, width, _ = (part.item() for part in support)
    origin, sign = (low, 1) if np.isfinite(low) else (high, -1)
    given = sign * units.center.item(), sign * units.scale.item(), np.isfinite(high - low)

    def in_user_units(distances: np.ndarray) -> np.ndarray:
        return reduce(origin + sign * width * distances[:, :, 0].astype(float))

    return draws.read(Conditional("mean_distance"), x, single([given]), reduce=in_user_units)
