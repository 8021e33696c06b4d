"""Rows in start-stop form, which together give the history of a subject."""

from typing import Any

import numpy as np
import pandas as pd

from bayesnp.errors import InputError, listing, warn
from bayesnp.inputs.groups import Groups

_FEW_AT_RISK, _MANY_AT_RISK = 3, 10
_UNSEEN_HAZARD = 0.05
"""The cumulative hazard that may pass with no one at risk. With a few, ten times that may."""


def in_order(subjects: Groups, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows' positions by subject and time, and whether each but the first follows its own."""
    order = np.lexsort([start, subjects.codes])
    return order, np.diff(subjects.codes[order]) == 0


def merged_spells(
    subjects: Groups, start: np.ndarray, stop: np.ndarray, event: np.ndarray, values: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the first and the last row of each spell, by subject and time.

    A spell is a run of a subject's rows with no time between them and with the same `values`.
    """
    order, is_same = in_order(subjects, start)
    earlier, later = order[:-1], order[1:]
    refuse_subjects(
        subjects,
        later[is_same & ((start[later] < stop[earlier]) | (start[later] == start[earlier]))],
        "overlap in time. A row holds from its entry to its y, so the next must enter no earlier",
    )
    refuse_subjects(
        subjects,
        later[is_same & event[earlier]],
        "go on after an event. Mark the event in the last row only. For events that recur, pass "
        "the subjects as group, and not as subject",
    )
    goes_on = is_same & (start[later] == stop[earlier])
    for _, column in values.items():
        codes = pd.factorize(column)[0]
        goes_on &= codes[earlier] == codes[later]
    return order[np.append(True, ~goes_on)], order[np.append(~goes_on, True)]


def refuse_subjects(subjects: Groups, rows: np.ndarray, fault: str) -> None:
    if len(rows):
        labels = [subjects.labels[code] for code in np.unique(subjects.codes[rows])]
        raise InputError(f"The rows of subject {listing(labels)} {fault}.")


def warn_of_small_risk_set(y: np.ndarray, event: np.ndarray, entry: np.ndarray) -> None:
    """Warn if the curves rest on very few subjects, or none, before many others enter."""
    starts, stops = np.sort(entry.clip(0)), np.sort(y)
    times: Any = np.union1d(starts, stops)
    at_risk = np.searchsorted(starts, times, "right") - np.searchsorted(stops, times, "right")
    if at_risk.max() < _MANY_AT_RISK:
        return
    peak, rate = np.flatnonzero(at_risk >= _MANY_AT_RISK)[-1], event.sum() / np.sum(stops - starts)
    is_few = at_risk[:peak] <= _FEW_AT_RISK
    has_event = np.isin(times[1 : peak + 1], y[event])
    unseen = rate * np.diff(times[: peak + 1]) * np.where(at_risk[:peak], is_few / 10, 1)
    if (is_few & has_event).any() or unseen.sum() > _UNSEEN_HAZARD:
        since = times[np.flatnonzero(is_few)[-1] + 1]
        warn(
            f"The risk set is tiny before time {since:g}: it falls to "
            f"{at_risk[:peak][is_few & (has_event | (unseen > 0))].min()}, and later reaches "
            f"{at_risk[times >= since].max()}. All later survival is uncertain. For "
            f"survival among those who reach it, drop the rows that end by {since:g}, and raise "
            "earlier entries to that."
        )
