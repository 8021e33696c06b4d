"""Rows as tree models take them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bayesnp.errors import InputError, listing, warn
from bayesnp.inputs.encoder import Encoder
from bayesnp.inputs.tables import Table, as_table
from bayesnp.runtime.model_arrays import padded
from bayesnp.trees.binning import GRID_SIZE, Binner, Binning
from bayesnp.trees.groups import Grouping, with_slopes
from bayesnp.trees.slopes import Slopes

PAIR_GRID_SIZE = 10


class Rows(NamedTuple):
    """Rows to fit or to predict. In every array the rows are the last axis.

    `groups` has the codes of a `Grouping`, and `slopes` the values of its random slopes. `extras`
    has any further values that a model needs.
    """

    labels: Any
    bins: np.ndarray
    weights: np.ndarray
    offset: np.ndarray
    groups: np.ndarray | None = None
    extras: np.ndarray | None = None
    slopes: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        labels: Any,
        bins: np.ndarray,
        weights: np.ndarray | None,
        offset: np.ndarray | None,
        groups: np.ndarray | None = None,
    ) -> "Rows":
        weights = np.ones(len(labels)) if weights is None else weights
        offset = np.zeros(len(labels)) if offset is None else offset
        return cls(labels, bins, weights, offset, groups)

    def take(self, index: slice | np.ndarray) -> "Rows":
        arrays: Any = (None if part is None else part[..., index] for part in self[1:])
        return Rows(self.labels[index], *arrays)

    def with_bins(self, places: list[int], values: Any) -> "Rows":
        """The rows with the predictors at these `places` each set to one bin."""
        bins = self.bins.copy()
        bins[places] = np.reshape(values, (-1, 1))
        return self._replace(bins=bins)

    def model_data(self, unit_weight: float = 1.0) -> dict[str, Any]:
        return {
            "bins": padded(self.bins, self.bins.dtype),
            "weights": padded(self.weights / unit_weight),
        }

    def chunks(self, size: int) -> Iterator["Rows"]:
        return (self.take(slice(i, i + size)) for i in range(0, len(self.labels), size))


@dataclass(frozen=True, eq=False)
class Predictors:
    """The training table as bins, and how to bin another."""

    encoder: Encoder
    binner: Binner
    bins: np.ndarray
    row_labels: np.ndarray

    def __post_init__(self) -> None:
        """Check shapes and ranges, since the fields may come from a damaged file."""
        binner, bins = self.binner, self.bins
        if bins.shape != (len(binner.num_cuts), len(self.row_labels)) or bins.dtype != binner.dtype:
            raise ValueError("the bins have the wrong form")
        if (bins.max(1) > binner.top_bins).any() or binner.num_cuts.min() < 0:
            raise ValueError("a bin is out of range")

    @classmethod
    def learn(
        cls, table: Table, binning: Binning, quietly: bool = False
    ) -> tuple[Self, np.ndarray]:
        """Learn the bins of a table. Also return its encoded matrix, which is not stored."""
        encoder = Encoder.learn(table)
        matrix = encoder.encode(table)
        binner = Binner.learn(matrix, encoder, binning)
        if not (quietly or binner.num_cuts.any()):
            warn("No column of X varies, so the fit is a constant. Add rows or columns that do.")
        return cls(encoder, binner, binner.bin(matrix), table.row_labels), matrix

    def bin(self, table: Table) -> np.ndarray:
        return self.binner.bin_table(table, self.encoder)

    def grids(self, columns: Any, given: Any) -> list[tuple[int, pd.Index, np.ndarray]]:
        """The `grid` of one column, or of each in a list of two."""
        columns = [columns] if np.ndim(columns) == 0 else list(columns)
        names = [self.encoder.names[self.encoder.place_of(column)] for column in columns]
        if len(set(names)) != len(names) or len(names) not in (1, 2):
            raise InputError(f"column is {columns!r}. Give one column, or two different ones.")
        if isinstance(given, Mapping) and set(map(str, given)) <= set(names):
            given = list(map({str(name): values for name, values in given.items()}.get, names))
        elif given is None or len(names) == 1:
            given = [given] * len(names)
        is_listed = isinstance(given, list | tuple) and len(given) == len(names)
        if not is_listed or any(values is not None and np.ndim(values) != 1 for values in given):
            raise InputError(
                f"grid cannot be read. Give one list of values for each of {listing(names)}."
            )
        most = GRID_SIZE if len(names) == 1 else PAIR_GRID_SIZE
        return [self.grid(name, values, most) for name, values in zip(names, given, strict=True)]

    def grid(
        self, column: str | int, values: Any, most: int = GRID_SIZE
    ) -> tuple[int, pd.Index, np.ndarray]:
        """Return a column's position, the given values of it or typical ones, and their bins."""
        place = self.encoder.place_of(column)
        coding = self.encoder.columns[place]
        if values is None:
            numbers = np.arange(len(coding.levels)) if coding.levels else self.binner.typical(place)
            if len(numbers) > most and not coding.levels:
                numbers = np.quantile(numbers, np.linspace(0, 1, most), method="nearest")
            values = coding.decode(numbers)
        else:
            numbers = coding.encode(
                as_table(values, "grid").frame.iloc[:, 0], self.binner.unseen[place]
            )
        if len(numbers) == 0:
            raise InputError(f"Column {coding.name!r} had no values in training. Choose another.")
        return place, pd.Index(values, name=coding.name), self.binner.bin_column(place, numbers)


@dataclass(frozen=True, eq=False)
class TreeTraining:
    """The training data of a tree model. `target` is the name of `y`."""

    predictors: Predictors
    target: str
    y: np.ndarray
    weights: np.ndarray | None
    offset: np.ndarray | None
    grouping: Grouping | None = field(default=None, kw_only=True)

    @property
    def rows(self) -> Rows:
        predictors, grouping = self.predictors, self.grouping
        rows = Rows.of(predictors.row_labels, predictors.bins, self.weights, self.offset)
        if grouping is None:
            return rows
        slopes = None if grouping.slopes is None else grouping.slopes.values
        return rows._replace(groups=grouping.codes, slopes=slopes)

    @property
    def slopes(self) -> Slopes | None:
        return None if self.grouping is None else self.grouping.slopes

    def with_slopes(self, slopes: Any, X: Any) -> Self:
        """The data, with random slopes of those columns of `X` that `slopes` gives."""
        return replace(self, grouping=with_slopes(self.grouping, slopes, as_table(X).frame))


def is_grouped(training: TreeTraining | None) -> bool:
    return training is not None and training.grouping is not None
