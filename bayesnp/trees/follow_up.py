"""Follow-up in a bounded number of intervals, as the survival model takes it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from bayesnp.models.trees.survival import Spells
from bayesnp.runtime.model_arrays import padded, single
from bayesnp.trees.binning import Binner
from bayesnp.trees.data import TreeTraining


def risk_table(
    y: np.ndarray, event: np.ndarray, entry: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct times of events, with the numbers of events and of subjects at risk."""
    times, counts = np.unique(y[event], return_counts=True)
    entered = len(y) if entry is None else np.searchsorted(np.sort(entry), times)
    return times, counts, entered - np.searchsorted(np.sort(y), times)


@dataclass(frozen=True, eq=False)
class Clock:
    """Turns a time into a place: k + s is in interval k, when the share s of its chance is gone.

    The shares are those of the pooled Kaplan-Meier curve, so a place steps at the `times` of
    events. `center` is the probit of each interval's pooled chance.
    """

    times: np.ndarray
    places: np.ndarray
    center: np.ndarray

    @classmethod
    def learn(cls, times: np.ndarray, counts: np.ndarray, at_risk: np.ndarray, most: int) -> Self:
        """At `most` so many intervals, with about as many events each."""
        middles = (counts.cumsum() - counts / 2) / counts.sum()
        ranks = np.arange(len(times)) if len(times) <= most else (most * middles).astype(int)
        # The half keeps a chance for later events when all who have entered so far have theirs.
        parts = np.split(counts / (at_risk + 0.5), np.flatnonzero(np.diff(ranks)) + 1)
        gone = [-np.expm1(np.log1p(-own).cumsum()) for own in parts]
        places = np.concatenate([k + own / own[-1] for k, own in enumerate(gone)])
        return cls(times, places, ndtri([min(own[-1], 0.999) for own in gone]))

    def __call__(self, times: np.ndarray | float, side: Any = "right") -> np.ndarray:
        """From the "left", the place just before the events at that time."""
        return np.append(0, self.places)[np.searchsorted(self.times, times, side)]

    def time_at(self, places: np.ndarray) -> np.ndarray:
        """The first time that reaches each place, or infinity."""
        return np.append(self.times, np.inf)[np.searchsorted(self.places, places)]

    @property
    def ends(self) -> np.ndarray:
        return self.time_at(np.arange(len(self.center)) + 1)

    def shares(self, places: np.ndarray) -> np.ndarray:
        """How much of each interval is gone, as intervals by places."""
        return (places - np.arange(len(self.center))[:, None]).clip(0, 1)


class Cells(NamedTuple):
    """Each `subject` in each `interval` in which it is at risk. Those entered late come first."""

    subject: np.ndarray
    interval: np.ndarray
    before: np.ndarray
    after: np.ndarray
    y: np.ndarray

    @classmethod
    def between(cls, first: np.ndarray, last: np.ndarray, event: np.ndarray) -> "Cells":
        """From each subject's first place to its last."""
        counts = np.where(last > first, np.ceil(last) - np.floor(first), 0).astype(int)
        subject = np.repeat(np.arange(len(first)), counts)
        interval = np.arange(len(subject)) - (counts.cumsum() - counts - first.astype(int))[subject]
        before, left = (first[subject] - interval).clip(0), interval + 1 - last[subject]
        y = event[subject] & (left >= 0)
        order = np.argsort(before == 0, kind="stable")
        return cls(*(own[order] for own in (subject, interval, before, left.clip(0) * ~y, y)))

    def spells(self, clock: Clock) -> Spells:
        late = self.before[self.before > 0]
        return Spells(
            padded(self.interval, np.int32),  # type: ignore[arg-type]
            single(clock.center),
            padded(late) if len(late) else None,  # type: ignore[arg-type]
            padded(self.after),  # type: ignore[arg-type]
        )


@dataclass(frozen=True, eq=False)
class SurvivalTraining(TreeTraining):
    """`y` is the end of follow-up. A fit without `has_columns` has one constant predictor."""

    event: np.ndarray
    entry: np.ndarray | None
    clock: Clock
    has_columns: bool

    @cached_property
    def binner(self) -> Binner:
        """With the interval as a last column. Alone, it would only repeat the baseline."""
        count = len(self.clock.center) if self.predictors.binner.num_cuts.any() else 1
        return self.predictors.binner.widened(np.arange(count, dtype=float))

    @property
    def first_places(self) -> np.ndarray:
        return np.zeros(len(self.y)) if self.entry is None else self.clock(self.entry)

    @cached_property
    def cells(self) -> Cells:
        return Cells.between(self.first_places, self.clock(self.y), self.event)

    def with_intervals(self, bins: np.ndarray, intervals: np.ndarray) -> np.ndarray:
        own = self.binner.bin_column(len(bins), intervals.astype(float))
        return np.vstack([bins, own.astype(bins.dtype)])

    def censored(self, times: np.ndarray, rows: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """The follow-up of subjects whose events would come at `times`.

        A censored one ends as it did. Another's end is drawn from the Kaplan-Meier curve of
        censoring beyond its event: the conditional bootstrap of Davison and Hinkley.
        """
        ends, counts, at_risk = risk_table(self.y, ~self.event, self.entry)
        hazard = -np.log1p(-counts / (at_risk + 1e-9)).cumsum()
        so_far = np.append(0, hazard)[np.searchsorted(ends, self.y[rows])]
        drawn = np.append(ends, self.y.max())[np.searchsorted(hazard, so_far - np.log(uniform))]
        return np.minimum(times, np.where(self.event[rows], drawn, self.y[rows]))
