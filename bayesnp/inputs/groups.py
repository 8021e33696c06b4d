"""A column of labels that sorts rows into groups."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesnp.errors import InputError, listing, warn
from bayesnp.inputs.encoder import level_name
from bayesnp.inputs.labels import Label
from bayesnp.inputs.tables import Table, as_column, as_table, refuse, whole_if_near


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

    @classmethod
    def read_ordered(cls, values: Any, name: str, table: Table) -> Self:
        """Read labels that have an order: numbers, dates or ordered categories."""
        groups, dtype = cls.read(values, name, table), as_column(values, name, table).dtype
        if groups.is_text and dtype.kind not in "mM" and not getattr(dtype, "ordered", False):
            raise InputError(
                f"{name} has the labels {listing(groups.labels)}, which are text and have no "
                "order. Give numbers, or an ordered categorical."
            )
        return groups

    def require_shared(self, cure: str) -> None:
        """Refuse labels that do not divide the rows into several groups."""
        if len(self.labels) in (1, len(self.codes)):
            fault = "one label only" if len(self.labels) == 1 else "a new label in every row"
            raise InputError(f"The group {self.name!r} has {fault}. {cure}.")

    @property
    def index(self) -> pd.Index:
        return pd.Index(self.labels, name=self.name)

    @property
    def is_text(self) -> bool:
        return isinstance(self.labels[0], str)

    @property
    def text_names(self) -> list[str]:
        """The column's name if a file's cells must stay text to match the labels, or else none."""
        # A float may lose the last digits of a label of 16 digits or more.
        stays_text = self.is_text or max(abs(float(x)) for x in self.labels) >= 1e15
        return [self.name] if stays_text else []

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


def label_columns(given: Any, name: str, table: Table) -> list[pd.Series]:
    """Split one or more columns of labels into named columns with the table's index."""
    is_list = isinstance(given, list | tuple) and 0 < len(given) < len(table.frame)
    if is_list and all(isinstance(item, str) and item in table.frame for item in given):
        raise InputError(f"{name} is the names {listing(given)}. Pass the columns themselves.")
    if isinstance(given, str) or (labels := as_table(given, name)).frame.shape[1] == 1:
        return [as_column(given, name, table)]
    as_column(labels._replace(frame=labels.frame.iloc[:, :1]), name, table)  # checks the rows
    return [column.set_axis(table.frame.index) for _, column in labels.frame.items()]


def nested_labels(columns: Sequence[pd.Series]) -> list[pd.Series]:
    """Join each later column's labels to the earlier ones', as in "school 7/class 2"."""

    def text(label: Any) -> str:
        return repr(name) if "/" in (name := level_name(label)) else name

    joined, path = [columns[0]], columns[0].astype(object).map(text)
    for column in columns[1:]:
        path = path + "/" + column.astype(object).map(text)
        is_missing = joined[-1].isna() | column.isna()
        joined.append(path.mask(is_missing).rename(column.name))
    return joined


def warn_of_lost_digits(labels: pd.Series) -> None:
    """Warn of long identifiers that are stored as floats, which rounds them."""
    if labels.dtype.kind == "f":
        digits = np.finfo(getattr(labels.dtype, "numpy_dtype", labels.dtype)).nmant + 1
        largest = abs(labels[np.isfinite(labels)]).max()
        if largest is not pd.NA and largest >= 2**digits:
            warn(
                f"The labels of {labels.name!r} are floats as large as {largest:.3g}, which have "
                "lost their last digits, so different groups may have merged. Read that column as "
                "text."
            )


def _complete(values: Any, name: str, table: Table) -> pd.Series:
    column = as_column(values, name, table)
    refuse(column.isna(), name, "is missing", "Drop those rows or fill them in")
    return whole_if_near(column)
