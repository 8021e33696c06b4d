"""Reads numeric, binary and count outcomes, and warns of those that normal errors fit badly."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesnp.errors import InputError, listing, warn
from bayesnp.inputs.encoder import Encoder
from bayesnp.inputs.labels import Label, class_codes, read_labels, sorted_classes
from bayesnp.inputs.tables import Table, as_numbers, as_table, refuse, whole_if_near

HEAVY_SHARE = 0.1
MOST_COUNT = 1e12


@dataclass(frozen=True, eq=False)
class Outcome:
    """A numeric outcome or, if there are two `classes`, each row's index among them."""

    name: str
    values: np.ndarray
    classes: tuple[Label, ...]

    @classmethod
    def read(cls, y: Any, table: Table, binary: bool) -> Self:
        if not binary:
            numbers = as_numbers(y, "y", table)
            return cls(str(numbers.name), numbers.to_numpy(copy=True), ())
        labels = read_labels(y, table)
        if len(classes := sorted_classes(labels)) > 2:
            raise InputError(f"y has the classes {listing(classes)}. Merge them into two.")
        return cls(str(labels.name), class_codes(labels, classes).astype(float), classes)

    def read_new(self, y: Any, table: Table) -> np.ndarray:
        """The outcomes of new rows, coded as `values` are."""
        if self.classes:
            return class_codes(read_labels(y, table), self.classes).astype(float)
        return as_numbers(y, "y", table).to_numpy()

    @property
    def labels(self) -> np.ndarray:
        if not self.classes:
            raise AttributeError("Only a fit of a binary outcome has classes. Use predict.")
        return np.array(self.classes)


def read_counts(y: Any, table: Table) -> pd.Series:
    counts = whole_if_near(as_numbers(y, "y", table))
    refuse(counts < 0, "y", "is negative", "Counts are 0 or more: correct or drop those", counts)
    cure = "For a rate, pass the count as y and its denominator as exposure"
    refuse(counts % 1 > 0, "y", "is not a whole number", cure, counts)
    refuse(counts > MOST_COUNT, "y", f"is above {MOST_COUNT:g}", "Use BART on its log", counts)
    return counts


def read_column(values: Any, name: str, known: str | None = None) -> tuple[Table, pd.Series]:
    """Read one column of numbers. From a wider table, take the column named `known`."""
    table = as_table(values, name)
    frame = table.frame[[known]] if known in table.frame else table.frame
    if frame.shape[1] != 1:
        wanted = "one" if known is None else f"one, or a table with the column {known!r}"
        raise InputError(f"{name} has the columns {listing(frame)}. Pass {wanted}.")
    numbers = as_numbers(frame, name, table)
    return table, numbers if table.named else numbers.rename(name)


def read_mixed_outcomes(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Return the outcomes, with NaN where missing, and which columns are binary.

    Of two labels, the later is coded as 1.
    """
    encoder = Encoder.learn(table)
    values = encoder.encode(table)
    distinct = pd.DataFrame(values).nunique().to_numpy()
    for place, column in enumerate(encoder.columns):
        if distinct[place] < 2:
            raise InputError(f"Column {column.name!r} does not vary. Drop it.")
        if column.kind == "text":
            if set(map(str.lower, column.levels)) not in (
                {"no", "yes"},
                {"n", "y"},
                {"false", "true"},
            ):
                raise InputError(
                    f"Column {column.name!r} has the labels {listing(column.levels)}, of no known "
                    "order. Give numbers, booleans or ordered categories."
                )
            values[:, place] *= 1 if column.levels[0].lower() < column.levels[1].lower() else -1
    binary = distinct == 2
    binary_values = values[:, binary]
    values[:, binary] = (binary_values - np.nanmin(binary_values, 0)) / (
        np.nanmax(binary_values, 0) - np.nanmin(binary_values, 0)
    )
    return values, binary


def warn_if_all_zero(counts: pd.Series) -> None:
    if not counts.any():
        warn("y is 0 in every row, so the rate is bounded by the data and not found. Check y.")


def warn_if_not_continuous(y: np.ndarray, cure: str = "BinaryBART") -> bool:
    """Warn if y is constant or binary, and return whether there was a warning."""
    distinct = set(np.unique(y)[:3])
    if len(distinct) == 1:
        warn("y has one value only, so the scale of the priors is a guess. Check the outcome.")
    elif distinct in ({0, 1}, {-1, 1}):
        warn(f"y has two values only, but this model has normal errors. {cure} suits classes.")
    else:
        return False
    return True


def warn_of_point_mass(y: np.ndarray) -> None:
    """Warn of one value that a large share of the rows have."""
    values, counts = np.unique(y, return_counts=True)
    if not warn_if_not_continuous(y) and counts.max() >= max(HEAVY_SHARE * len(y), 5):
        warn(
            f"y is exactly {values[counts.argmax()]:g} in {counts.max() / len(y):.0%} of the rows. "
            "Normal kernels fit such a point mass badly, so densities and quantiles near it are "
            "unreliable. Model the chance of that value with BinaryBART, and the rest apart."
        )
