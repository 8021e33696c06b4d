"""An outcome that is a number or one of two classes."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesnp.errors import InputError, listing
from bayesnp.labels import Label, class_codes, read_labels, sorted_classes
from bayesnp.outcomes import warn_if_not_continuous
from bayesnp.tables import Table, as_numbers


@dataclass(frozen=True, eq=False)
class Outcome:
    """A number, or with `classes` the place of one of two."""

    name: str
    values: np.ndarray
    classes: tuple[Label, ...]

    @classmethod
    def read(cls, y: Any, table: Table, binary: bool, cure: str) -> Self:
        """`cure` is the setting for two classes."""
        if not binary:
            numbers = as_numbers(y, "y", table)
            warn_if_not_continuous(numbers.to_numpy(), cure)
            return cls(str(numbers.name), numbers.to_numpy(copy=True), ())
        labels = read_labels(y, table)
        if len(classes := sorted_classes(labels)) > 2:
            raise InputError(f"y has the classes {listing(classes)}. Merge them into two.")
        return cls(str(labels.name), class_codes(labels, classes).astype(float), classes)

    @property
    def labels(self) -> np.ndarray:
        if not self.classes:
            raise AttributeError("Only a fit of a binary outcome has classes. Use predict.")
        return np.array(self.classes)

    def by_row(self, row_labels: np.ndarray) -> xr.DataArray:
        values = self.labels[self.values.astype(int)] if self.classes else self.values
        return xr.DataArray(values, {"row": row_labels}, ["row"], self.name)


def prediction_table(fit: Any, X: Any, prob: float, kind: str, **roles: Any) -> pd.DataFrame:
    """What `bayesnp predict` prints for such an outcome."""
    table = fit.predict_interval(X, prob, kind, **roles)
    if not hasattr(fit, "classes"):
        table.insert(0, "mean", fit.predict(X, **roles))
        return table
    chances = fit.predict_proba(X, **roles)
    table.insert(0, f"p({fit.classes[1]})", chances[:, 1])
    table.insert(0, "class", fit.classes[chances.argmax(1)])
    return table
