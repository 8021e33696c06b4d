"""The arguments of `fit` that have a value for each row, and their parts in a fold."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bayesnp.inputs import roles
from bayesnp.inputs.groups import label_columns
from bayesnp.inputs.tables import Table, as_column, as_table, has_no_columns
from bayesnp.trees.slopes import slope_names


class Columns(NamedTuple):
    """`by_row` has those arguments as pandas, with the index of `table`. `others` has the rest."""

    table: Table
    by_row: dict[str, Any]
    others: dict[str, Any]

    @classmethod
    def read(cls, estimator: Any, given: dict[str, Any]) -> Self:
        declared = roles.declared(estimator.fit)
        with_rows = [name for name in declared if _has_rows(given.get(name)) and name != "slopes"]
        table = as_table(given[with_rows[0]], with_rows[0])

        def read(name: str) -> Any:
            if declared[name] is roles.GroupPredictors:
                return _features(given[name], table)
            if name in ("X", "Z"):
                return table.frame
            if declared[name] in roles.OF_SEVERAL_COLUMNS:
                return pd.concat(label_columns(given[name], name, table), axis=1)
            return as_column(given[name], name, table)

        others = {name: value for name, value in given.items() if name not in with_rows}
        if "slopes" in others:
            others["slopes"] = slope_names(others["slopes"], table.frame)
        return cls(table, {name: read(name) for name in with_rows}, others)

    def at(self, chosen: np.ndarray) -> dict[str, Any]:
        """All the arguments, for the rows that are `chosen`."""

        def cut(values: Any) -> Any:
            if isinstance(values, dict):
                return {name: cut(part) for name, part in values.items()}
            has_rows = hasattr(values, "iloc") and values.index.equals(self.table.frame.index)
            return values[chosen] if has_rows else values

        unused = {name: None for name, value in self.others.items() if has_no_columns(value)}
        return self.others | unused | cut(self.by_row)


def _has_rows(value: Any) -> bool:
    is_number = np.isscalar(value) and not isinstance(value, str)
    return not (is_number or has_no_columns(value))


def _features(given: Any, table: Table) -> Any:
    """Features of factors. Those that are given by level, and not by row, are left as they are."""
    if isinstance(given, Mapping):
        is_lookup = all(map(np.isscalar, given.values()))
        return given if is_lookup else {k: _features(part, table) for k, part in given.items()}
    features = as_table(given, "factor_features")
    is_by_row = len(features.frame) == len(table.frame) and not features.indexed
    return features.frame.set_axis(table.frame.index) if is_by_row else given
