"""The columns whose coefficients vary by group."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesnp.errors import InputError, listing
from bayesnp.inputs.encoder import Column
from bayesnp.inputs.tables import as_table, refuse

_CURE = "A random slope needs a value in every row, so fill those in or drop the rows"


@dataclass(frozen=True, eq=False)
class Slopes:
    """The `columns`, and their training `values` less `center` over `spread`, as slopes by rows."""

    columns: tuple[Column, ...]
    center: np.ndarray
    spread: np.ndarray
    values: np.ndarray

    @classmethod
    def learn(cls, frame: pd.DataFrame) -> Self:
        columns = tuple(Column.learn(values) for _, values in frame.items())
        for column in columns:
            if len(column.levels) > 2:
                raise InputError(
                    f"The slope {column.name!r} has {len(column.levels)} levels. Give numbers, or "
                    "two levels."
                )
        numbers = _encoded(columns, frame)
        if constant := [c.name for c, row in zip(columns, numbers, strict=True) if not np.ptp(row)]:
            raise InputError(f"The slope {listing(constant)} has one value only. Leave it out.")
        center, spread = numbers.mean(1), numbers.std(1)
        return cls(columns, center, spread, (numbers - center[:, None]) / spread[:, None])

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def at(self, frame: pd.DataFrame) -> np.ndarray:
        """The values of new rows. A column that the `frame` lacks, as a treatment, is left at 0."""
        return self.replaced(np.zeros((len(self.columns), len(frame))), frame)

    def replaced(self, values: np.ndarray, frame: pd.DataFrame) -> np.ndarray:
        """`values` with the slopes that are among the columns of `frame`, of one row or of all."""
        values = values.copy()
        for k, column in enumerate(self.columns):
            if column.name in frame:
                values[k] = (_encoded((column,), frame)[0] - self.center[k]) / self.spread[k]
        return values


def slope_names(slopes: Any, frame: pd.DataFrame) -> list[str]:
    """The columns of `frame` that `slopes` gives by name, by position, or by their values."""
    listed = [] if slopes is None else [slopes] if np.isscalar(slopes) else slopes
    if isinstance(listed, list | tuple | pd.Index) and len(listed) < max(len(frame), 2):
        names = [_name_of(item, list(frame)) for item in listed]
    else:
        names = [
            _holder_of(column, frame) for _, column in as_table(slopes, "slopes").frame.items()
        ]
    if len(set(names)) < len(names):
        raise InputError(f"slopes is {listing(names)}. Give each column once.")
    return names


def _name_of(item: Any, names: list[str]) -> str:
    if str(item) in names:
        return str(item)
    if isinstance(item, int | np.integer) and 0 <= item < len(names):
        return names[item]
    raise InputError(
        f"slopes has {item!r}, which is no column of X. Choose from {listing(names, 20)}."
    )


def _holder_of(column: pd.Series, frame: pd.DataFrame) -> str:
    values = column.reset_index(drop=True).astype(object)
    for name in sorted(frame, key=lambda name: name != column.name):
        if frame[name].reset_index(drop=True).astype(object).equals(values):
            return str(name)
    raise InputError(
        f"The slope {column.name!r} is no column of X. Add it to X, from which new rows' values "
        "are read too."
    )


def _encoded(columns: tuple[Column, ...], frame: pd.DataFrame) -> np.ndarray:
    numbers = np.stack([column.encode(frame[column.name]) for column in columns])
    for column, row in zip(columns, numbers, strict=True):
        refuse(
            pd.Series(np.isnan(row), frame.index), f"Column {column.name!r}", "is missing", _CURE
        )
    return numbers
