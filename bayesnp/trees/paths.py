"""Subjects whose predictors may change with time."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from bayesnp.inputs import events, spells
from bayesnp.inputs.groups import Groups
from bayesnp.inputs.tables import Table
from bayesnp.trees.data import Rows


class Paths(NamedTuple):
    """Each of the `rows` holds from its `start` to its `stop`.

    The rows are in order of subject and time. `owner` numbers the subjects, who have `labels`.
    """

    rows: Rows
    start: np.ndarray
    stop: np.ndarray
    owner: np.ndarray
    labels: Any

    @classmethod
    def steady(cls, rows: Rows) -> "Paths":
        """A subject for each row, whose predictors never change."""
        always = np.full(len(rows.labels), np.inf)
        return cls(rows, -always, always, np.arange(len(always)), rows.labels)

    @classmethod
    def read(cls, rows: Rows, entry: Any, subject: Any, table: Table) -> "Paths":
        """Paths on which each row holds from its `entry` to its subject's next."""
        paths = cls.steady(rows)
        if entry is not None:
            start = events.read_starts(entry, table).to_numpy()
            paths = paths._replace(start=np.where(start > 0, start, -np.inf))
        if subject is None:
            return paths
        subject = [subject] * len(table.frame) if np.isscalar(subject) else subject
        subjects = Groups.read(subject, "subject", table)
        order, is_same = spells.in_order(subjects, paths.start)
        start = paths.start[order]
        fault = "enter at the same time. Give each row the entry from which its predictors hold"
        spells.refuse_subjects(subjects, order[1:][is_same & (start[1:] == start[:-1])], fault)
        stop = np.append(np.where(is_same, start[1:], np.inf), np.inf)
        return cls(rows.take(order), start, stop, subjects.codes[order], subjects.index)

    @property
    def first(self) -> np.ndarray:
        """The position of each subject's first row."""
        return np.flatnonzero(np.diff(self.owner, prepend=-1))

    @property
    def last(self) -> np.ndarray:
        return np.append(self.first[1:], len(self.owner)) - 1

    def unending(self) -> "Paths":
        """The paths with each subject's last row held for ever."""
        stop = self.stop.copy()
        stop[self.last] = np.inf
        return self._replace(stop=stop)

    def numbered(self) -> "Paths":
        """The paths with their rows and subjects labelled by position."""
        rows = self.rows._replace(labels=np.arange(len(self.owner)))
        return self._replace(rows=rows, labels=np.arange(len(self.labels)))

    def of(self, subjects: np.ndarray) -> "Paths":
        """The paths of the subjects with these numbers, which are in order."""
        places = np.flatnonzero(np.isin(self.owner, subjects))
        owner = np.searchsorted(subjects, self.owner[places])
        given = self.start[places], self.stop[places], owner, self.labels[subjects]
        return Paths(self.rows.take(places), *given)

    def chunks(self, size: int) -> Iterator["Paths"]:
        """Whole subjects, with about `size` rows at a time."""
        cuts = np.flatnonzero(np.diff(self.first // size, prepend=-1))
        return (self.of(np.arange(*span)) for span in pairwise([*cuts, len(self.labels)]))

    def total(self, values: np.ndarray, how: np.ufunc = np.add) -> np.ndarray:
        """Reduce a last axis of rows to one of subjects."""
        is_steady = len(self.labels) == len(self.owner)
        return values if is_steady else how.reduceat(values, self.first, axis=-1)

    def earlier(self, values: np.ndarray) -> np.ndarray:
        """For each row on the last axis, the sum over its subject's earlier rows."""
        sums, turns = np.zeros_like(values), np.arange(len(self.owner)) - self.first[self.owner]
        for turn in range(1, turns.max() + 1):
            before = np.flatnonzero(turns == turn) - 1
            sums[..., before + 1] = sums[..., before] + values[..., before]
        return sums
