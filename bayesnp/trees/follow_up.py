"""Follow-up as risk sets and person-periods, and the probit link's intervals of time."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from bayesnp.models.trees.survival import Spells
from bayesnp.runtime.model_arrays import padded, single


def risk_table(
    y: np.ndarray, event: np.ndarray, entry: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct times of events, with the numbers of events and of subjects at risk."""
    times, counts = np.unique(y[event], return_counts=True)
    entered = len(y) if entry is None else np.searchsorted(np.sort(entry), times)
    return times, counts, entered - np.searchsorted(np.sort(y), times)


def person_periods(first: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The row and interval of each period, if each row has `counts` intervals from its `first`."""
    row = np.repeat(np.arange(len(first)), counts)
    return row, np.arange(len(row)) - (counts.cumsum() - counts - first)[row]


@dataclass(frozen=True, eq=False)
class Clock:
    """A map from a time to a position on the scale of the intervals.

    Position k + s lies in interval k, where the fraction s of that interval's event probability has
    been used up. The fractions come from the pooled Kaplan-Meier curve, so the position jumps to
    each of `places` at the `times` of events. `center` is the probit of each interval's pooled
    event probability.
    """

    times: np.ndarray
    places: np.ndarray
    center: np.ndarray

    @classmethod
    def learn(cls, times: np.ndarray, counts: np.ndarray, at_risk: np.ndarray, most: int) -> Self:
        """Form up to `most` intervals, with about equal numbers of events."""
        middles = (counts.cumsum() - counts / 2) / counts.sum()
        ranks = np.arange(len(times)) if len(times) <= most else (most * middles).astype(int)
        # Adding a half leaves some probability for later events, even if every subject at risk so
        # far has had the event.
        parts = np.split(counts / (at_risk + 0.5), np.flatnonzero(np.diff(ranks)) + 1)
        event_probs = [-np.expm1(np.log1p(-hazards).cumsum()) for hazards in parts]
        places = np.concatenate(
            [k + cumulative / cumulative[-1] for k, cumulative in enumerate(event_probs)]
        )
        return cls(times, places, ndtri([min(cumulative[-1], 0.999) for cumulative in event_probs]))

    def __call__(self, times: np.ndarray | float, side: Any = "right") -> np.ndarray:
        """The position of each time. With `side="left"`, it is just before that time's events."""
        return np.append(0, self.places)[np.searchsorted(self.times, times, side)]

    def time_at(self, places: np.ndarray) -> np.ndarray:
        """The first time that reaches each position, or infinity."""
        return np.append(self.times, np.inf)[np.searchsorted(self.places, places)]

    @property
    def ends(self) -> np.ndarray:
        return self.time_at(np.arange(len(self.center)) + 1)

    def shares(self, places: np.ndarray) -> np.ndarray:
        """The fraction of each interval before each position, as intervals by positions."""
        return (places - np.arange(len(self.center))[:, None]).clip(0, 1)


class Cells(NamedTuple):
    """The person-period table: each `subject` in each `interval` in which it is at risk.

    `before` is the fraction of the interval before the subject's entry, `after` the fraction after
    its censoring, and `y` whether the event occurs. Cells with delayed entry come first.
    """

    subject: np.ndarray
    interval: np.ndarray
    before: np.ndarray
    after: np.ndarray
    y: np.ndarray

    @classmethod
    def between(cls, first: np.ndarray, last: np.ndarray, event: np.ndarray) -> "Cells":
        """The cells from each subject's first position to its last."""
        counts = np.where(last > first, np.ceil(last) - np.floor(first), 0).astype(int)
        subject, interval = person_periods(first.astype(int), counts)
        before, left = (first[subject] - interval).clip(0), interval + 1 - last[subject]
        y = event[subject] & (left >= 0)
        order = np.argsort(before == 0, kind="stable")
        return cls(*(column[order] for column in (subject, interval, before, left.clip(0) * ~y, y)))

    def spells(self, clock: Clock) -> Spells:
        late = self.before[self.before > 0]
        return Spells(
            padded(self.interval, np.int32),  # type: ignore[arg-type]
            single(clock.center),
            padded(late) if len(late) else None,  # type: ignore[arg-type]
            padded(self.after),  # type: ignore[arg-type]
        )
