"""Rows' positions in time or space."""

from typing import Any

import numpy as np
import pandas as pd

from bayesnp.errors import InputError, listing, warn
from bayesnp.inputs.encoder import Encoder
from bayesnp.inputs.tables import Table, as_column, as_table, refuse

_DAY = 86_400
_PACKED_DATES = r"(19|20)\d\d(0[1-9]|1[0-2])([0-2]\d|3[01])?"


def read_positions(positions: Any, table: Table) -> tuple[dict[str, str], np.ndarray]:
    """Return each axis's kind by name, and the positions as rows by axes.

    Dates and durations are converted to days.
    """
    if isinstance(positions, str):
        as_column(positions, "positions", table)
    coords = as_table(positions, "positions")
    for _, values in coords.frame.items():
        column = as_column(values if coords.indexed else values.array, "positions", table)
        refuse(column.isna(), "positions", "is missing", "Drop those rows or fill them in")
    encoder = Encoder.learn(coords)
    kinds = {column.name: column.kind for column in encoder.columns}
    if text := [name for name, kind in kinds.items() if kind == "text"]:
        raise InputError(
            f"positions has text in column {listing(text)}. Pass numbers or dates, or for labels "
            "of groups use HierarchicalDPMixture."
        )
    in_days = [kind in ("date", "duration") for kind in kinds.values()]
    if any(in_days) and not all(in_days):
        raise InputError(
            "positions has both times and numbers, so a distance has no unit. Convert the times "
            "to numbers, on a scale at which a step counts as much as one in the other columns."
        )
    return kinds, encoder.encode(coords) / (_DAY if all(in_days) else 1)


def warn_of_doubtful_positions(positions: Table, table: Table) -> None:
    """Warn of positions that the table also holds, or that are dates written as one number."""
    for name, column in positions.frame.items():
        if name in table.frame and np.array_equal(table.frame[name].to_numpy(), column.to_numpy()):
            warn(
                f"Z also holds the positions' column {name!r}, so the clusters will be normal in "
                "that too, which cuts long ones up. Drop it from Z."
            )
        if column.dtype.kind in "iuf" and _are_packed_dates(column.drop_duplicates()):
            warn(
                f"The positions in {name!r} look like dates, such as {column.iloc[0]:.0f}. As "
                "numbers they jump at the end of each month or year, and a jump forces a new "
                "cluster. Convert them to dates."
            )


def _are_packed_dates(numbers: pd.Series) -> bool:
    has_jump = (numbers // 100).nunique() > 1
    return has_jump and numbers.map("{:.15g}".format).str.fullmatch(_PACKED_DATES).all()
