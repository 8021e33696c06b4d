"""A column of labels that sorts rows into groups."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesnp.errors import InputError, listing
from bayesnp.inputs.encoder import level_name
from bayesnp.inputs.labels import Label
from bayesnp.inputs.tables import Table, as_column, as_table, refuse


@dataclass(frozen=True, eq=False)
class Groups:
    """A column of labels, such as tasks. `codes` holds each row's index in the sorted `labels`."""

    name: str
    labels: tuple[Label, ...]
    codes: np.ndarray

    @classmethod
    def read(cls, values: Any, name: str, table: Table) -> Self:
        column = _complete(values, name, table)
        categorical = pd.Categorical(column).remove_unused_categories()
        labels = [
            x if isinstance(x, str | int | float) else str(x)
            for x in categorical.categories.tolist()
        ]
        if all(isinstance(x, float) and x.is_integer() for x in labels):
            labels = list(map(int, labels))
        elif len({isinstance(x, str) for x in labels}) > 1:
            raise InputError(f"{name} mixes text and numbers: {listing(labels)}. Use one kind.")
        return cls(str(column.name), tuple(labels), categorical.codes.astype(np.int32))

    @property
    def index(self) -> pd.Index:
        return pd.Index(self.labels, name=self.name)

    @property
    def is_text(self) -> bool:
        return isinstance(self.labels[0], str)

    def places(self, values: Any, name: str, table: Table) -> tuple[np.ndarray, pd.Series]:
        """Each new row's index in `labels`, or -1 for an unseen label, and the rows' labels.

        A single label is applied to all rows.
        """
        column = _complete(
            [values] * len(table.frame) if np.isscalar(values) else values, name, table
        )
        known = {level_name(label): place for place, label in enumerate(self.labels)}
        indices, distinct = pd.factorize(column)
        return np.array([known.get(level_name(x), -1) for x in distinct])[indices], column

    def by_label(self, values: Any, name: str, rows: Table | None = None) -> Table:
        """A table with one row for each label.

        `values` may be indexed by label, or have a row for each of `rows` and be constant within
        each group, or be an array with a row for each label in order.
        """
        is_lookup = isinstance(values, dict) and all(map(np.isscalar, values.values()))
        table = as_table(pd.Series(values) if is_lookup else values, name)
        frame, names = table.frame, [level_name(label) for label in self.labels]
        by_row = rows is not None and len(frame) == len(self.codes)
        if (
            rows is not None
            and by_row
            and (len(frame) > len(names) or frame.index.equals(rows.frame.index))
        ):
            as_column(frame.iloc[:, 0] if table.indexed else self.codes, name, rows)
            if varying := [key for key in frame if not self.is_constant(frame[key])]:
                raise InputError(
                    f"Column {listing(varying)} of {name} varies within a {self.name}. "
                    "Give one value for each, such as their mean."
                )
            places = np.unique(self.codes, return_index=True)[1]
        elif table.indexed:
            index = frame.index.map(level_name)
            if missing := [label for label in names if np.sum(index == label) != 1]:
                raise InputError(
                    f"{name} needs one row for {listing(missing)}. Index it by {self.name}."
                )
            places = np.array([np.argmax(index == label) for label in names])
        elif len(frame) == len(names):
            places = np.arange(len(names))
        else:
            raise InputError(
                f"{name} has {len(frame)} rows. Give one for each of the {len(names)} labels."
            )
        return Table(frame.iloc[places].set_axis(self.index), table.named, True)

    def is_constant(self, column: pd.Series) -> bool:
        """Whether a column has one value for each label."""
        return column.groupby(self.codes).nunique(dropna=False).max() == 1


def _complete(values: Any, name: str, table: Table) -> pd.Series:
    column = as_column(values, name, table)
    refuse(column.isna(), name, "has gaps", "Drop those rows or fill them in")
    return column
