"""The grid of time of the log hazard: intervals that the trees see, each cut into finer bins."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from bayesnp.inputs.events import TIE_TOLERANCE
from bayesnp.inputs.rounding import UNEVEN, heap_widths
from bayesnp.trees.follow_up import person_periods

_MOST_BINS, _EVENTS_PER_BIN, _LEAST_BINS = (48, 150), 2, 8
_MOST_STEPS = 100_000
_RAMPS, _RAMP_SCALE = 8, 0.5


class Periods(NamedTuple):
    """The person-period table: each `row` of the data in each `interval` in which it is at risk.

    `exposure` is its time at risk in each of that interval's bins.
    """

    row: np.ndarray
    interval: np.ndarray
    exposure: np.ndarray


@dataclass(frozen=True, eq=False)
class Grid:
    """Bin j spans (`edges[j]`, `edges[j + 1]`], and lies in the interval `interval[j]`.

    The events are at the distinct `times`, and each interval has the last of its own in `ends`. The
    last interval also holds the follow-up after that. If times are tied, an event at t is known to
    lie in (t − `resolution`, t]. Otherwise the resolution is 0. `stretch` is above 1 for a bin that
    holds a heap of events, such as those found at a yearly visit: the prior expects as many there
    as in a bin that many times as wide.
    """

    times: np.ndarray
    resolution: float
    ends: np.ndarray
    edges: np.ndarray
    stretch: np.ndarray

    @classmethod
    def learn(cls, y: np.ndarray, event: np.ndarray, entry: np.ndarray | None, most: int) -> Self:
        """Form up to `most` intervals."""
        times, counts = np.unique(y[event], return_counts=True)
        step = _resolution(times, counts, y)
        first = -np.inf if entry is None else entry.min()
        first = max(first, -step if times[0] == 0 else 0.0)
        steps = _steps(times, step, y.max())
        origin, last = _outside_windows(np.array([first, y.max()]), steps, step)

        # Equal steps of this are mostly equal numbers of events, but no step is very long.
        progress = (
            2 * counts.cumsum() / counts.sum() + (times - origin) / (times[-1] - origin)
        ) / 3
        ends = _at_equal_steps(times, progress, most)
        most_bins = np.clip(counts.sum() ** 0.5, *_MOST_BINS)
        count = int(np.clip(counts.sum() // _EVENTS_PER_BIN, 1, most_bins))
        widths = heap_widths(y[event]).clip(max=last - origin)
        is_heap = (widths > 0) & (2 * count * counts >= counts.sum())
        fixed: Any = [[origin, last], ends, _at_equal_steps(times, progress, count), times[is_heap]]
        edges = np.unique(np.concatenate(fixed))
        further = np.concatenate([times[is_heap] - step, _within_wide_bins(edges, step)])
        edges = _joined(edges, _outside_windows(further, steps, step), 1e-3 * step)

        stretch, is_heap = np.ones(len(edges) - 1), is_heap & (widths > UNEVEN * step)
        stretch[np.searchsorted(edges, times[is_heap]) - 1] = widths[is_heap] / step
        return cls(times, step, ends, edges, stretch)

    def __call__(self, times: Any) -> np.ndarray:
        """The time for which a subject is known to be free of events, if none is recorded by then.

        It stands still while an event's time is rounded up, and outside follow-up.
        """
        times = _outside_windows(np.asarray(times, float), self.steps, self.resolution)
        return times.clip(self.edges[0], self.edges[-1])

    def recorded(self, times: np.ndarray) -> np.ndarray:
        """Exact times, rounded up as the data's were."""
        following = np.append(self.steps, np.inf)[np.searchsorted(self.steps, times)]
        return np.where(times > following - self.resolution, following, times)

    @cached_property
    def steps(self) -> np.ndarray:
        """The times to which events are rounded up."""
        return _steps(self.times, self.resolution, self.edges[-1])

    @cached_property
    def interval(self) -> np.ndarray:
        return np.searchsorted(self.ends[:-1], self.edges[1:])

    @cached_property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Each bin's interval, and its number within that."""
        within = np.arange(len(self.interval)) - np.searchsorted(self.interval, self.interval)
        return self.interval, within

    def by_interval(self, values: np.ndarray) -> np.ndarray:
        """Turn a last axis of bins into two, of intervals and their bins, and pad it with zeros."""
        size = -(-(self.places[1].max() + 1) // 8) * 8  # so that similar tables share compiled code
        table = np.zeros((*values.shape[:-1], len(self.ends), size))
        table[..., *self.places] = values
        return table

    def bin_of(self, times: Any) -> np.ndarray:
        return np.searchsorted(self.edges[1:-1], times)

    def periods(self, start: np.ndarray, stop: np.ndarray) -> Periods:
        """The table of rows that are at risk from `start` to `stop`."""
        first = np.searchsorted(self.ends[:-1], start, "right")
        counts = np.where(stop > start, np.searchsorted(self.ends[:-1], stop) + 1 - first, 0)
        row, interval = person_periods(first, counts)
        low, high = (self.by_interval(e)[interval] for e in (self.edges[:-1], self.edges[1:]))
        exposure = np.minimum(high, stop[row, None]) - np.maximum(low, start[row, None])
        return Periods(row, interval, exposure.clip(0))

    @property
    def log_time(self) -> np.ndarray:
        """The standardised log of each interval's middle."""
        logs = _log_middles(np.append(self.edges[0], self.ends))
        return (logs - logs.mean()) / (logs.std() or 1)

    @property
    def basis(self) -> np.ndarray:
        """The terms of the log baseline by bin, each times the scale of its coefficient's prior.

        The first is log time, which alone gives a Weibull hazard. Each other term rises from 0 to 1
        over an equal share of the bins, so together they make a random walk.
        """
        logs = _log_middles(self.edges)
        # A hazard is as steep as its events are close, so they set the scale, and not all bins.
        of_events = logs[self.bin_of(self.times)]
        logs = ((logs - of_events.mean()) / (of_events.std() or 1)).clip(-6, 6)
        ramps = (np.linspace(0, _RAMPS, len(logs)) - np.arange(_RAMPS)[:, None]).clip(0, 1)
        terms = np.vstack([logs, _RAMP_SCALE * ramps])
        return terms - terms.mean(1, keepdims=True)


def _log_middles(edges: np.ndarray) -> np.ndarray:
    return np.log((edges[:-1] + edges[1:]) / 2 - min(edges[0], 0))


def _resolution(times: np.ndarray, counts: np.ndarray, y: np.ndarray) -> float:
    """The smallest step between times, or 0 if no events are tied or at time 0.

    Events that are mostly tied show their step themselves. Otherwise censored times count too.
    """
    if counts.max() == 1 and times[0] > 0:
        return 0.0
    steps = np.diff(np.union1d(0, times if 2 <= len(times) <= counts.sum() / 2 else y))
    return float(steps.min()) if len(steps) else 1.0


def _steps(times: np.ndarray, step: float, last: float) -> np.ndarray:
    """All multiples of `step` up to `last`, if the events' `times` are among them. Else those."""
    if (
        last >= _MOST_STEPS * step
        or abs((numbers := np.round(times / step)) - times / step).max() > 1e-4
    ):
        return times
    steps = np.arange(int(last / step + 1e-4) + 1) * step
    steps[numbers.astype(int)] = times
    return steps[int(times[0] > 0) :]


def _outside_windows(values: np.ndarray, times: np.ndarray, step: float) -> np.ndarray:
    """Move each value that is less than `step` before one of the `times` back to that distance."""
    places = np.searchsorted(times, values)
    previous, following = np.append(-np.inf, times)[places], np.append(times, np.inf)[places]
    is_tied = following <= values * (1 + TIE_TOLERANCE)
    return np.where(is_tied, following, np.minimum(values, np.maximum(following - step, previous)))


def _at_equal_steps(times: np.ndarray, progress: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` of the times, whose `progress` is nearest to equal steps from 0 to 1."""
    if len(times) <= count:
        return times
    middles = (progress[1:] + progress[:-1]) / 2
    return np.unique(times[np.searchsorted(middles, np.arange(1, count + 1) / count)])


def _within_wide_bins(edges: np.ndarray, step: float) -> np.ndarray:
    """Times that cut the wide bins, and the first one, where a hazard often changes fastest."""
    counts = np.ceil(_LEAST_BINS * np.diff(edges) / np.ptp(edges)).astype(int)
    cuts = [np.linspace(edges[j], edges[j + 1], n + 1)[1:-1] for j, n in enumerate(counts)]
    early = edges[0] + (edges[1] - edges[0]) / counts[0] / 3.0 ** np.arange(1, 4)
    times = np.concatenate([early, *cuts])
    return (np.round(times / step) * step if step else times).clip(edges[0], edges[-1])


def _joined(edges: np.ndarray, further: np.ndarray, least: float) -> np.ndarray:
    """The `edges`, with those `further` ones that make no bin as narrow as `least`."""
    further = np.sort(further)
    further = further[np.diff(further, prepend=-np.inf) > least]
    return np.union1d(edges, further[abs(further[:, None] - edges).min(1) > least])
