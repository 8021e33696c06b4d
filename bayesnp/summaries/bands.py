"""Posterior means with pointwise bands."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesnp.inputs.settings import NUMBERS, PROBABILITY, one_of, tail_probabilities

COLUMNS = ["mean", "lower", "upper"]
QUANTILES = 0.1, 0.25, 0.5, 0.75, 0.9
_SHAPES = one_of("equal", "hdi")


@dataclass(frozen=True)
class Band:
    """An equal-tailed interval, or with "hdi" the shortest, that holds `prob` of the draws."""

    prob: float
    shape: str = "equal"

    def __post_init__(self) -> None:
        PROBABILITY.check("prob", self.prob)
        _SHAPES.check("band", self.shape)

    def __call__(self, draws: np.ndarray) -> np.ndarray:
        """The draws' mean, lower bound and upper bound, from (chain, draw, ...) to (3, ...)."""
        ordered = np.moveaxis(draws.reshape(-1, *draws.shape[2:]), 0, -1).copy()
        ordered.sort()
        bounds = self._shortest(ordered) if self.shape == "hdi" else self._equal(ordered)
        return np.stack([ordered.mean(-1, dtype=float), *bounds])

    def of_exp(self, logs: np.ndarray) -> np.ndarray:
        return self(np.exp(logs.astype(float)))

    def _equal(self, ordered: np.ndarray) -> list[np.ndarray]:
        places = [tail * (ordered.shape[-1] - 1) for tail in tail_probabilities(self.prob)]
        pairs = [(ordered[..., math.floor(p)], ordered[..., math.ceil(p)], p % 1) for p in places]
        return [low + share * (high - low) for low, high, share in pairs]

    def _shortest(self, ordered: np.ndarray) -> list[np.ndarray]:
        span = math.ceil(self.prob * ordered.shape[-1]) - 1
        widths = ordered[..., span:] - ordered[..., : ordered.shape[-1] - span]
        start = widths.argmin(-1)[..., None]
        return [np.take_along_axis(ordered, start + shift, -1)[..., 0] for shift in (0, span)]


def outcome_grid(grid: Any, y: np.ndarray) -> np.ndarray:
    """The user's grid, or 100 points that reach a little beyond the data."""
    if grid is not None:
        return np.array(NUMBERS.check("grid", grid))
    return y.min() + (np.ptp(y) or 1) * np.linspace(-0.1, 1.1, 100)


def as_frame(bands: np.ndarray, index: Any) -> pd.DataFrame:
    return pd.DataFrame(bands.reshape(3, -1).T, index, COLUMNS)


def as_dataset(bands: np.ndarray, **coords: Any) -> xr.Dataset:
    parts = zip(COLUMNS, bands, strict=True)
    return xr.Dataset({name: (list(coords), values) for name, values in parts}, coords)
