"""Follow-up times, which end in an event or are censored."""

from typing import Any

import numpy as np
import pandas as pd

from bayesnp.errors import InputError, listing, warn
from bayesnp.inputs.tables import Table, as_column, as_numbers, refuse, to_numbers

_WORDS = {"true": 1, "yes": 1, "false": 0, "no": 0}


def read_times(values: Any, name: str, table: Table) -> pd.Series:
    if as_column(values, name, table).dtype.kind in "mM":
        raise InputError(
            f"{name} has dates or durations. Give the time since the start as a number, as in "
            "(end - start).dt.days."
        )
    times = as_numbers(values, name, table)
    refuse(times < 0, name, "is negative", "Count time from the start of follow-up", times)
    return times


def read_entry(entry: Any, times: pd.Series, table: Table) -> np.ndarray | None:
    """The times of entry, or None. An entry at 0 becomes −∞, so that an event at 0 counts."""
    if entry is None:
        return None
    starts = read_times(np.full(len(times), entry) if _is_number(entry) else entry, "entry", table)
    is_late = ((starts >= times) & (starts > 0)).rename(starts.name)
    refuse(is_late, "entry", "is not before y", "Both count from one origin, and y is the end")
    return np.where(starts > 0, starts, -np.inf)


def read_events(event: Any, table: Table) -> np.ndarray:
    """Whether each row ends in an event, which is coded as True, 1 or "yes".

    If the codes are 1 and 2, then 2 is the event, as in R's `Surv`.
    """
    column = as_column(event, "event", table)
    refuse(column.isna(), "event", "is missing", "Drop those rows or fill them in")
    codes = to_numbers(column.astype(object).map(lambda x: _WORDS.get(str(x).strip().lower(), x)))
    shown = listing(column.unique().tolist())
    if column.nunique() > 2:
        raise InputError(
            f"event has the values {shown}, and must be two-valued. Pass True for the event of "
            "interest, and False for a time that was censored or ended otherwise."
        )
    if set(codes) == {1, 2}:
        warn(
            "event has the codes 1 and 2. As in R, 2 is read as the event and 1 as censored. To "
            "say so yourself, pass event == 2."
        )
        codes -= 1
    if not set(codes) <= {0, 1}:
        raise InputError(
            f"event has the values {shown}, which do not say what is the event. Pass True or 1 for "
            "an event, and False or 0 for a censored time."
        )
    if not codes.any():
        raise InputError("The table has no events: every time is censored. Add rows that have one.")
    return codes.to_numpy(bool)


def _is_number(value: Any) -> bool:
    return np.isscalar(value) and not isinstance(value, str)
