"""Predictors that come beside a model's own table, as a standardised design matrix."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bayesnp.errors import InputError, listing
from bayesnp.inputs.design import Design
from bayesnp.inputs.tables import Table, as_table


@dataclass(frozen=True, eq=False)
class Covariates:
    """`matrix` has the design's terms, less `center` and divided by `scale`."""

    design: Design
    matrix: np.ndarray
    center: np.ndarray
    scale: np.ndarray

    @classmethod
    def read(cls, predictors: Any, rows: Table, name: str, most_terms: int) -> Self | None:
        """Read a row of predictors for each of the `rows` of the argument `name`."""
        if predictors is None:
            return None
        table = as_table(predictors, "predictors")
        if len(table.frame) != len(rows.frame):
            raise InputError(
                f"{name} has {len(rows.frame)} rows and predictors has {len(table.frame)}. "
                "Pass one row of predictors for each."
            )
        if table.indexed and rows.indexed and not table.frame.index.equals(rows.frame.index):
            raise InputError(
                f"{name} and predictors have different indexes. Align them with "
                f"predictors.loc[{name}.index]."
            )
        if constant := list(table.frame.columns[table.frame.nunique(dropna=False) < 2]):
            raise InputError(f"The predictor {listing(constant)} does not vary. Leave it out.")
        design, matrix = Design.learn(table, most_terms)
        center, scale = matrix.mean(0), np.where(np.ptp(matrix, axis=0), matrix.std(0), 1)
        return cls(design, (matrix - center) / scale, center, scale)
