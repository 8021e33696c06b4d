"""Predictors as the small integers that trees split on."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from bayesnp.errors import warn
from bayesnp.inputs.encoder import AS_MISSING, Encoder, Unseen
from bayesnp.inputs.range_checks import warn_of_far_columns
from bayesnp.inputs.tables import Table
from bayesnp.kernels.forest.sets import WORD_BITS
from bayesnp.saving.kept_draws import PackedForests

GRID_SIZE = 20
USUAL_CUTS, FINE_CUTS = 100, 250
"""The second is about the most whose bins fit a byte."""

MOST_LEVELS = 1000
"""The most that a set may choose from. Every slot of every tree has room for a set."""

_AS_ANY_LEVEL = Unseen("one level of training, another in each draw", -1.0)


class Binning(NamedTuple):
    most_cuts: int | None
    uses_sets: bool = True

    def cuts_for(self, num_rows: int) -> int:
        """If not given, the finer grid once each of its bins gets ten rows."""
        return self.most_cuts or (FINE_CUTS if num_rows >= 10 * FINE_CUTS else USUAL_CUTS)


@dataclass(frozen=True, eq=False)
class Binner:
    """Bin 0 holds the gaps. A value's bin is 1 plus the number of `cuts` below it.

    `cuts` has a row for each predictor, padded with infinity. A text column has no cuts:
    each of its `num_levels` is a bin. Where training had gaps, a first cut at minus
    infinity lets a rule part them from all other rows. `grid` has some training values of
    each predictor, to vary it over, padded with NaN.

    A text column that is split `in_sets` has its gaps, if training had any, as a last level, which
    `num_cuts` counts. Its bin 0 is for what training did not have.
    """

    cuts: np.ndarray
    num_levels: np.ndarray
    num_cuts: np.ndarray
    grid: np.ndarray
    in_sets: np.ndarray | None = None

    @classmethod
    def learn(cls, matrix: np.ndarray, encoder: Encoder, binning: Binning) -> Self:
        most_cuts = binning.cuts_for(len(matrix))
        cuts = np.full((matrix.shape[1], most_cuts + 1), np.inf)
        num_levels = np.array([len(c.levels) * (c.kind == "text") for c in encoder.columns])
        num_cuts, in_sets = np.zeros_like(num_levels), np.zeros(len(num_levels), bool)
        grid = np.full((matrix.shape[1], GRID_SIZE), np.nan)
        for place, values in enumerate(matrix.T):
            seen = values[~np.isnan(values)]
            typical = _grid(seen)
            grid[place, : len(typical)] = typical
            has_gaps = 0 < len(seen) < len(values)
            if levels := num_levels[place]:
                varies = levels + has_gaps > 1
                name = encoder.columns[place].name
                in_sets[place] = varies and binning.uses_sets and _fits_a_set(name, levels)
                num_cuts[place] = varies * (levels + (has_gaps and in_sets[place]))
            else:
                own = [-np.inf] * has_gaps + list(_cuts(seen, most_cuts))
                cuts[place, : len(own)], num_cuts[place] = own, len(own)
        return cls(cuts, num_levels, num_cuts, grid, in_sets if in_sets.any() else None)

    def widened(self, values: np.ndarray) -> Self:
        """With a last numeric column that a model makes for itself, cut among these values."""
        own = np.full((2, max(self.cuts.shape[1], GRID_SIZE)), [[np.inf], [np.nan]])
        cuts, typical = _cuts(values, self.cuts.shape[1] - 1), _grid(values)
        own[0, : len(cuts)], own[1, : len(typical)] = cuts, typical
        return type(self)(
            np.vstack([self.cuts, own[0, : self.cuts.shape[1]]]),
            np.append(self.num_levels, 0),
            np.append(self.num_cuts, len(cuts)),
            np.vstack([self.grid, own[1, :GRID_SIZE]]),
            None if self.in_sets is None else np.append(self.in_sets, False),
        )

    @property
    def num_bins(self) -> int:
        """A bound on the bins that ignores the data where it can, so that code is reused."""
        usual, needed = self.cuts.shape[1] + 2, int(self.top_bins.max()) + 1
        return -(-usual // 8) * 8 if needed <= usual else 1 << needed.bit_length()

    @property
    def dtype(self) -> np.dtype:
        return np.min_scalar_type(self.num_bins - 1)

    @property
    def top_bins(self) -> np.ndarray:
        """Each predictor's highest bin."""
        text = np.maximum(self.num_levels, self.num_cuts)
        return np.where(self.num_levels > 0, text, self.num_cuts + 1)

    @property
    def set_words(self) -> int:
        """The words of the largest set, as a power of 2 so that code is reused."""
        if self.in_sets is None:
            return 0
        return 1 << (int(self.num_cuts[self.in_sets].max()) // WORD_BITS).bit_length()

    @property
    def unseen(self) -> list[Unseen]:
        """The rule for each column's new levels."""
        return [_AS_ANY_LEVEL if self._is_set(k) else AS_MISSING for k in range(len(self.cuts))]

    def bin_table(self, table: Table, encoder: Encoder) -> np.ndarray:
        matrix = encoder.encode(table, self.unseen)
        seen = np.hstack([self.grid, np.where(np.isfinite(self.cuts), self.cuts, np.nan)])
        seen[[bool(column.levels) for column in encoder.columns]] = np.nan
        warn_of_far_columns(encoder.names, seen.T, matrix)
        return self.bin(matrix)

    def typical(self, place: int) -> np.ndarray:
        """Values to vary a predictor over. Where ties use up its quantiles, its cuts fill in."""
        values, cuts = (own[np.isfinite(own)] for own in (self.grid[place], self.cuts[place]))
        if 2 * len(values) > GRID_SIZE or len(cuts) < len(values):
            return values
        shares = np.linspace(0, 1, GRID_SIZE - len(values))
        return (
            np.union1d(values, np.quantile(cuts, shares, method="nearest")) if len(cuts) else values
        )

    def bin(self, matrix: np.ndarray) -> np.ndarray:
        """The bins of an encoded table, as predictors by rows."""
        bins = np.empty(matrix.shape[::-1], self.dtype)
        for place, values in enumerate(matrix.T):
            bins[place] = self.bin_column(place, values)
        return bins

    def bin_column(self, place: int, values: np.ndarray) -> np.ndarray:
        below = values if self.num_levels[place] else np.searchsorted(self.cuts[place], values)
        gaps_are_a_level = self._is_set(place) and self.num_cuts[place] > self.num_levels[place]
        return np.where(np.isnan(values), self.num_cuts[place] * gaps_are_a_level, below + 1)

    def completed(self, forests: PackedForests, chain: tuple[int, ...] = ()) -> PackedForests:
        """Draws, with a side in each set for what training lacked.

        They lead with (chain, draw), or with the draw alone if `chain` is the stream of one.
        """
        num_draws = math.prod(forests.shape[: 1 if chain else 2])
        return forests.with_stand_ins(self.num_levels, num_draws, chain)

    def _is_set(self, place: int) -> bool:
        return self.in_sets is not None and self.in_sets[place]


def _fits_a_set(name: str, num_levels: int) -> bool:
    if num_levels > MOST_LEVELS:
        warn(
            f"Column {name!r} has {num_levels:,} levels, and a split can choose a set from at most "
            f"{MOST_LEVELS:,}. Its splits take one level at a time, so most levels will get no "
            "effect of their own, and intervals that are too narrow. Merge the rare levels."
        )
    return num_levels <= MOST_LEVELS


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
