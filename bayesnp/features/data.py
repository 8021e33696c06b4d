"""A table of numbers with missing values."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesnp.errors import InputError, listing
from bayesnp.inputs.encoder import Encoder
from bayesnp.inputs.rounding import rounding_variance
from bayesnp.inputs.tables import as_table


@dataclass(frozen=True, eq=False)
class FeatureTraining:
    """`values` is rows by the columns `names`, in the user's units, with NaN where missing."""

    names: tuple[str, ...]
    row_labels: np.ndarray
    values: np.ndarray

    @classmethod
    def read(cls, Z: Any) -> Self:
        table = as_table(Z, "Z")
        encoder = Encoder.of_numbers(table)
        # In the order that a loaded fit has, so that the columns' sums round alike in both.
        values = np.ascontiguousarray(encoder.encode(table))
        frame = pd.DataFrame(values, table.frame.index, encoder.names)
        if constant := list(frame.columns[frame.nunique() < 2]):
            raise InputError(
                f"Column {listing(constant)} has no two different values, so it has no noise and "
                "shows no feature. Drop it."
            )
        return cls(tuple(encoder.names), table.row_labels, values)

    @property
    def seen(self) -> np.ndarray:
        return ~np.isnan(self.values)

    @property
    def center(self) -> np.ndarray:
        return np.nanmean(self.values, axis=0)

    @property
    def scale(self) -> np.ndarray:
        return np.nanstd(self.values, axis=0)

    @property
    def standard(self) -> np.ndarray:
        return (self.values - self.center) / self.scale

    @property
    def rounding(self) -> np.ndarray:
        """Each standardised column's rounding variance, summed over its observed cells."""
        columns = (column[~np.isnan(column)] for column in self.standard.T)
        return np.array([len(x) * rounding_variance(np.unique(x), len(x), False) for x in columns])
