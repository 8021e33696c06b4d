"""Predictors as the small integers that trees split on."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bayesnp.inputs.encoder import Encoder

GRID_SIZE = 20


@dataclass(frozen=True, eq=False)
class Binner:
    """Bin 0 holds the gaps. A value's bin is 1 plus the number of `cuts` below it.

    `cuts` has a row for each predictor, padded with infinity. A text column has no cuts:
    each of its `num_levels` is a bin. Where training had gaps, a first cut at minus
    infinity lets a rule part them from all other rows. `grid` has some training values of
    each predictor, to vary it over, padded with NaN.
    """

    cuts: np.ndarray
    num_levels: np.ndarray
    num_cuts: np.ndarray
    grid: np.ndarray

    @classmethod
    def learn(cls, matrix: np.ndarray, encoder: Encoder, most_cuts: int) -> Self:
        cuts = np.full((matrix.shape[1], most_cuts + 1), np.inf)
        num_levels = np.array([len(c.levels) * (c.kind == "text") for c in encoder.columns])
        num_cuts = np.zeros_like(num_levels)
        grid = np.full((matrix.shape[1], GRID_SIZE), np.nan)
        for place, values in enumerate(matrix.T):
            seen = values[~np.isnan(values)]
            typical = _grid(seen)
            grid[place, : len(typical)] = typical
            has_gaps = 0 < len(seen) < len(values)
            if levels := num_levels[place]:
                num_cuts[place] = levels if levels + has_gaps > 1 else 0
            else:
                own = [-np.inf] * has_gaps + list(_cuts(seen, most_cuts))
                cuts[place, : len(own)], num_cuts[place] = own, len(own)
        return cls(cuts, num_levels, num_cuts, grid)

    @property
    def num_bins(self) -> int:
        """A bound on the bins that ignores the data where it can, so that code is reused."""
        usual, needed = self.cuts.shape[1] + 2, int(self.num_levels.max()) + 1
        return -(-usual // 8) * 8 if needed <= usual else 1 << needed.bit_length()

    def bin(self, matrix: np.ndarray) -> np.ndarray:
        """The bins of an encoded table, as predictors by rows."""
        bins = np.empty(matrix.shape[::-1], np.min_scalar_type(self.num_bins - 1))
        for place, values in enumerate(matrix.T):
            bins[place] = self.bin_column(place, values)
        return bins

    def bin_column(self, place: int, values: np.ndarray) -> np.ndarray:
        below = values if self.num_levels[place] else np.searchsorted(self.cuts[place], values)
        return np.where(np.isnan(values), 0, below + 1)


def _grid(values: np.ndarray) -> np.ndarray:
    """All distinct values or, if there are too many, quantiles from 2.5% to 97.5%."""
    if len(distinct := np.unique(values)) <= GRID_SIZE:
        return distinct
    return np.unique(np.quantile(values, np.linspace(0.025, 0.975, GRID_SIZE), method="nearest"))


def _cuts(values: np.ndarray, most: int) -> np.ndarray:
    """Cuts between neighbouring values: all of them, or `most` at quantiles."""
    distinct, counts = np.unique(values, return_counts=True)
    chosen = np.arange(max(len(distinct) - 1, 0))
    if len(chosen) > most:
        # Capping each value's count keeps a heavy tie from using up the cuts.
        below = np.cumsum(np.minimum(counts, max(len(values) // most, 1)))
        aims = below[-1] * np.arange(1, most + 1) / (most + 1)
        chosen = np.unique(np.searchsorted(below, aims).clip(max=len(distinct) - 2))
    lower, upper = distinct[chosen], distinct[chosen + 1]
    # Just off the midpoint, where a new value on a regular grid would be left to rounding.
    return np.minimum(lower + (upper - lower) * 0.5001, np.nextafter(upper, -np.inf))
