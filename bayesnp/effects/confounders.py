"""The confounders' values, and how well weighting by the propensity balances them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy import ndimage

from bayesnp.inputs.encoder import Encoder
from bayesnp.inputs.tables import Table

_COLUMNS = ["before", "after"]


@dataclass(frozen=True, eq=False)
class Confounders:
    """A table as `values`, by column and row. A column of numbers is less its smallest."""

    encoder: Encoder
    values: np.ndarray

    @classmethod
    def of(cls, table: Table) -> Self:
        encoder = Encoder.learn(table)
        matrix = pd.DataFrame(encoder.encode(table))
        # Single precision would lose the differences between dates.
        origins = matrix.min() * [not column.levels for column in encoder.columns]
        return cls(encoder, np.ascontiguousarray((matrix - origins).to_numpy(np.float32).T))

    def terms(self) -> Iterator[tuple[str, np.ndarray]]:
        """Each column of numbers, and an indicator of each level and of missing values."""
        for column, values in zip(self.encoder.columns, self.values.astype(float), strict=True):
            is_missing = np.isnan(values)
            if not column.levels and not is_missing.all():
                yield column.name, values
            for code, level in sorted(enumerate(column.levels), key=lambda pair: pair[1]):
                yield f"{column.name}: {level}", np.where(is_missing, np.nan, values == code)
            if is_missing.any():
                yield f"{column.name}: missing", 1.0 * is_missing

    def differences(
        self, control: np.ndarray, treated: np.ndarray, before: np.ndarray, after: np.ndarray
    ) -> pd.DataFrame:
        """The standardised differences between two arms, under the weights `before` and `after`."""

        def of_term(values: np.ndarray) -> list[float]:
            spread = np.sqrt(sum(_covariance(values, values, before * arm) for arm in arms) / 2)
            gaps = [
                _mean(values, w * treated) - _mean(values, w * control) for w in (before, after)
            ]
            return [_ratio(gap, spread) for gap in gaps]

        arms = control, treated
        return _table({name: of_term(values) for name, values in self.terms()})

    def correlations(
        self, doses: np.ndarray, before: np.ndarray, after: np.ndarray
    ) -> pd.DataFrame:
        """The correlations with the dose, under the weights `before` and `after`."""

        def correlation(values: np.ndarray, weights: np.ndarray) -> float:
            weights = weights * ~np.isnan(values)
            variances = _covariance(values, values, weights) * _covariance(doses, doses, weights)
            return _ratio(_covariance(values, doses, weights), np.sqrt(variances))

        return _table({k: [correlation(x, w) for w in (before, after)] for k, x in self.terms()})


def dose_weights(doses: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The stabilised weights of Robins, Hernán and Brumback, under kernel densities."""
    return _density(doses) / _density(doses - expected)


def _density(values: np.ndarray) -> np.ndarray:
    """A binned kernel estimate at each value, with Scott's bandwidth, which is four bins."""
    width = values.std() * len(values) ** -0.2 / 4
    places = ((values - values.min()) / width).astype(int)
    return ndimage.gaussian_filter1d(np.bincount(places) / width, 4, mode="constant")[places]


def _mean(values: np.ndarray, weights: np.ndarray) -> float:
    total = weights @ ~np.isnan(values)
    return np.nansum(weights * values) / total if total else np.nan


def _covariance(first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> float:
    return _mean((first - _mean(first, weights)) * (second - _mean(second, weights)), weights)


def _ratio(gap: float, spread: float) -> float:
    """A constant column is balanced, and one that is constant within each arm infinitely not."""
    if spread < 1e-12:
        return 0.0 if abs(gap) < 1e-9 else np.copysign(np.inf, gap)
    return gap / spread


def _table(rows: dict[str, list[float]]) -> pd.DataFrame:
    return pd.DataFrame.from_dict(rows, "index", columns=_COLUMNS).rename_axis("column")
