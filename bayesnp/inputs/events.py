"""Follow-up times, which end in an event or are censored."""

import re
from typing import Any

import numpy as np
import pandas as pd

from bayesnp.errors import InputError, listing, warn
from bayesnp.inputs.encoder import level_name
from bayesnp.inputs.groups import Groups
from bayesnp.inputs.tables import Table, as_column, as_numbers, refuse, to_numbers

TIE_TOLERANCE = 1e-10
"""Times that differ by no more than this share are taken to differ only by rounding error."""

MOST_CAUSES = 20

_WORDS = {"true": 1, "yes": 1, "false": 0, "no": 0}


def read_times(values: Any, name: str, table: Table) -> pd.Series:
    refuse_durations(as_column(values, name, table), name)
    times = as_numbers(values, name, table)
    refuse(times < 0, name, "is negative", "Count time from the start of follow-up", times)
    return times


def refuse_durations(values: Any, name: str) -> None:
    flat = values if isinstance(values, pd.Series) else np.ravel(values)
    if pd.api.types.infer_dtype(flat).startswith(("timedelta", "date")):
        raise InputError(
            f"{name} has dates or durations. Give the time since the start as a number, as in "
            "(end - start).dt.days."
        )


def read_starts(entry: Any, table: Table) -> pd.Series:
    """A time of entry for each row, from a column or from one number."""
    refuse_durations(entry, "entry")
    is_number = np.isscalar(entry) and not isinstance(entry, str)
    return read_times(np.full(len(table.frame), entry) if is_number else entry, "entry", table)


def read_follow_up(
    y: Any, entry: Any, table: Table, ties: bool = True
) -> tuple[pd.Series, np.ndarray | None]:
    """The ends of follow-up, and the times of entry or None.

    An entry at 0 becomes −∞, so that an event at 0 counts. With `ties`, times that differ only by
    rounding error become equal.
    """
    columns = [read_times(y, "y", table), *([] if entry is None else [read_starts(entry, table)])]
    if ties:
        equal = tied(np.stack(columns))
        columns = [pd.Series(v, c.index, name=c.name) for v, c in zip(equal, columns, strict=True)]
    if entry is None:
        return columns[0], None
    times, starts = columns
    is_late = ((starts >= times) & (starts > 0)).rename(starts.name)
    refuse(is_late, "entry", "is not before y", "Both count from one origin, and y is the end")
    return times, np.where(starts > 0, starts, -np.inf)


def tied(times: np.ndarray) -> np.ndarray:
    """Give one value to times that differ only by rounding error, as differences of ages do."""
    distinct, places = np.unique(times, return_inverse=True)
    # The second term is wider, but is not inflated by a distant origin, such as the year 1970.
    tolerance = TIE_TOLERANCE * (distinct + 100 * (distinct - distinct[0]))
    is_first = np.diff(distinct, prepend=-np.inf) > tolerance
    values, sets = distinct[is_first], is_first.cumsum() - 1
    merged = np.unique(sets[~is_first])
    values[merged] = [float(f"{value:.11g}") for value in values[merged]]
    return values[sets[places]].reshape(times.shape)


def read_events(event: Any, table: Table) -> np.ndarray:
    """Whether each row ends in an event, which is coded as True, 1 or "yes".

    If the codes are 1 and 2, then 2 is the event, as in R's `Surv`.
    """
    column = _complete(event, table)
    codes = to_numbers(column.astype(object).map(lambda x: _WORDS.get(str(x).strip().lower(), x)))
    shown = listing(column.unique().tolist())
    if len(set(map(_plain, column.unique()))) > 2:
        raise InputError(
            f"event has the values {shown}. Pass the one that means no event as censored=. The "
            "others are then competing causes."
        )
    if set(codes) == {1, 2}:
        warn(
            "event has the codes 1 and 2. As in R, 2 is read as the event and 1 as censored. To "
            "say so yourself, pass censored=1. If they are competing causes, pass censored=0."
        )
        codes -= 1
    elif set(codes) <= {0, 1} and _names_censoring(str(column.name)):
        warn(
            f"event is the column {column.name!r}, and its 1 or True is read as an event. Does it "
            "mark the censored times? Then pass censored=1. Otherwise pass censored=0."
        )
    if not set(codes) <= {0, 1}:
        raise InputError(
            f"event has the values {shown}, which do not say what is the event. Pass the one that "
            "means no event as censored=."
        )
    _require_events(codes.any())
    return codes.to_numpy(bool)


def read_causes(event: Any, censored: Any, table: Table) -> Groups:
    """The causes of the events. A row whose label is `censored` has the code −1."""
    if not np.isscalar(censored):
        raise InputError(
            f"censored must be the one label in event that means no event, but it is a "
            f"{type(censored).__name__}. If several labels mean that, replace them by one."
        )
    groups = Groups.read(_complete(event, table), "event", table)
    plain = pd.Series(map(_plain, groups.labels), groups.labels)
    if len(alike := plain.index[plain.duplicated(keep=False)]):
        raise InputError(f"event spells a label in several ways: {listing(alike)}. Use one.")
    is_censored = (plain == _plain(censored)).to_numpy()
    is_usual = _plain(censored) == "0" or {*plain, _plain(censored)} == {"0", "1"}
    if not is_censored.any() and not is_usual:
        raise InputError(
            f"censored is {censored!r}, but event has only {listing(groups.labels, 20)}. Choose "
            "one of those or, if no time was censored, pass censored=0."
        )
    if not is_censored.any() and groups.is_text:
        warn(f"No time is censored, so all of {listing(groups.labels)} count as causes of events.")
    labels = tuple(
        label for label, skip in zip(groups.labels, is_censored, strict=True) if not skip
    )
    _require_events(bool(labels))
    if len(labels) > MOST_CAUSES:
        raise InputError(
            f"event has {len(labels)} causes, and the most is {MOST_CAUSES}. Merge the rare ones."
        )
    codes = np.where(is_censored, -1, (~is_censored).cumsum() - 1).astype(np.int32)
    return Groups(groups.name, labels, codes[groups.codes])


def _plain(label: Any) -> str:
    """A label as text, in which 0, 0.0, False and "No " agree."""
    text = level_name(label).strip().lower()
    return str(_WORDS.get(text, text))


def _complete(event: Any, table: Table) -> pd.Series:
    column = as_column(event, "event", table)
    cure = "If those times were censored, fill in the label for that. Otherwise drop the rows"
    refuse(column.isna(), "event", "is missing", cure)
    return column


def _names_censoring(name: str) -> bool:
    return bool(
        re.search(r"(?<![a-z])(is|right)?cens(or|ored|oring)?(?![a-z])|^cnsr$", name.lower())
    )


def _require_events(has_any: bool) -> None:
    if not has_any:
        raise InputError("The table has no events: every time is censored. Add rows that have one.")
