"""The training data of `SurvivalBART`."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesnp.inputs import events, spells
from bayesnp.inputs.groups import Groups, label_columns
from bayesnp.inputs.tables import Table, as_table, has_no_columns
from bayesnp.models.trees.log_hazard import Spells
from bayesnp.runtime.model_arrays import padded, single
from bayesnp.trees.binning import Binner, Binning
from bayesnp.trees.data import Predictors, TreeTraining
from bayesnp.trees.follow_up import Cells, Clock, risk_table
from bayesnp.trees.groups import Grouping, with_slopes
from bayesnp.trees.paths import Paths
from bayesnp.trees.slopes import slope_names
from bayesnp.trees.time_grid import Grid, Periods


@dataclass(frozen=True, eq=False)
class SurvivalTraining(TreeTraining):
    """Each row is at risk from its `entry` to `y`, and then has an `event` or none.

    The probit link has a `clock`, and the log link a `grid`. If `has_columns` is false, there is
    one constant predictor. `causes` is there if the user named the label of censored times. With
    `subjects`, the rows are in order of subject and time.
    """

    event: np.ndarray
    entry: np.ndarray | None
    clock: Clock | None
    has_columns: bool
    grid: Grid | None = None
    causes: Groups | None = None
    subjects: Groups | None = None

    @classmethod
    def read(cls, given: dict[str, Any], binning: Binning, ties: bool) -> Self:
        """Read the `given` arguments of `fit`. The result has no clock or grid yet."""
        X, y, group = given["X"], given["y"], given["group"]
        is_bare = has_no_columns(X)
        table = _constant_table(X, y) if is_bare else as_table(X)
        slopes = slope_names(given["slopes"], table.frame)
        times, entry = events.read_follow_up(y, given["entry"], table, ties)
        ends, causes, subjects = times.to_numpy(copy=True), None, None
        if given["censored"] is None:
            event = events.read_events(given["event"], table)
        else:
            causes = events.read_causes(given["event"], given["censored"], table)
            event = causes.codes >= 0
        if given["subject"] is not None:
            subjects = Groups.read(given["subject"], "subject", table)
            entry = np.full(len(ends), -np.inf) if entry is None else entry
            labels = [] if group is None else label_columns(group, "group", table)
            values = pd.concat([table.frame, *labels], axis=1)
            first, last = spells.merged_spells(subjects, entry, ends, event, values)
            table = table._replace(frame=table.frame.iloc[first])
            group = None if group is None else values.iloc[first, table.frame.shape[1] :]
            entry, ends, event = entry[first], ends[last], event[last]
            subjects = replace(subjects, codes=subjects.codes[first])
            causes = causes and replace(causes, codes=causes.codes[last])
        if entry is not None:
            spells.warn_of_small_risk_set(ends, event, entry)
        grouping = with_slopes(Grouping.read(group, table, given["nested"]), slopes, table.frame)
        leading = Predictors.learn(table, binning, is_bare)[0], str(times.name), ends, None, None
        others: dict[str, Any] = {"causes": causes, "subjects": subjects, "grouping": grouping}
        return cls(*leading, event, entry, None, not is_bare, **others)

    def in_intervals(self, link: str, most: int) -> Self:
        """The data with time cut into at most `most` intervals, as the link needs."""
        given = self.y, self.event, self.entry
        if link == "log":
            return replace(self, grid=Grid.learn(*given, most))
        return replace(self, clock=Clock.learn(*risk_table(*given), most))

    @property
    def axis(self) -> Any:
        """The grid or the clock. Either has the `times` of events, and the intervals' `ends`."""
        return self.grid or self.clock

    @property
    def num_causes(self) -> int:
        return len(self.causes.labels) if self.causes else 1

    @property
    def cause(self) -> np.ndarray:
        """The number of each row's cause, from 1, or 0 if it has no event."""
        return self.causes.codes + 1 if self.causes else self.event.astype(int)

    @property
    def start(self) -> np.ndarray:
        return np.full(len(self.y), -np.inf) if self.entry is None else self.entry

    @cached_property
    def paths(self) -> Paths:
        rows, subjects = self.rows, self.subjects
        if subjects is None:
            return Paths(rows, self.start, self.y, np.arange(len(self.y)), rows.labels)
        return Paths(rows, self.start, self.y, subjects.codes, np.array(subjects.labels))

    @cached_property
    def binner(self) -> Binner:
        """The predictors' bins, with the interval as a last column.

        If no predictor varies, that column is constant too, since it would only repeat the
        baseline.
        """
        count = len(self.axis.ends) if self.predictors.binner.num_cuts.any() else 1
        return self.predictors.binner.widened(np.arange(count, dtype=float))

    def with_intervals(self, bins: np.ndarray, intervals: np.ndarray) -> np.ndarray:
        interval_bins = self.binner.bin_column(len(bins), intervals.astype(float))
        return np.vstack([bins, interval_bins.astype(bins.dtype)])

    @cached_property
    def cells(self) -> Cells:
        """The person-period table of the probit link."""
        return Cells.between(self.axis(self.start), self.axis(self.y), self.event)

    @cached_property
    def periods(self) -> Periods:
        """The person-period table of the log link."""
        return self.axis.periods(self.axis(self.start), self.axis(self.y))

    @cached_property
    def time_units(self) -> np.ndarray:
        """The model's time in one unit of the user's, by interval and bin.

        A typical hazard is then 1: the geometric mean over the events of their bins' crude rates.
        """
        grid, (_, interval, exposure) = self.axis, self.periods
        totals = pd.DataFrame(exposure).groupby(interval).sum().reindex(range(len(grid.ends)))
        bins = grid.bin_of(self.y[self.event])
        rates = np.bincount(bins)[bins] / (totals.to_numpy()[grid.places] * grid.stretch)[bins]
        return grid.by_interval(grid.stretch * np.exp(np.log(rates).mean()))

    @property
    def log_time(self) -> np.ndarray:
        """What each interval multiplies the slopes by. Without predictors there are no slopes."""
        return self.axis.log_time * self.predictors.binner.num_cuts.any()

    def spells(self, periods: Periods) -> Spells:
        grid, units = self.axis, self.time_units
        shares = np.bincount(self.cause)[1:] / self.event.sum()
        return Spells(
            padded(periods.interval, np.int32),  # type: ignore[arg-type]
            padded((periods.exposure * units[periods.interval]).T).T.copy(),  # type: ignore[arg-type]
            single(grid.resolution * units) if grid.resolution else None,
            single(grid.by_interval(grid.basis)),
            single(self.log_time),
            single(np.log(shares)),
        )

    def outcomes(self, spells: Spells) -> np.ndarray:
        """The model's `y` for the `spells` of the training `periods`."""
        (row, interval, _), (count, size) = self.periods, spells.exposure.shape
        last_interval, place = (part[self.axis.bin_of(self.y[row])] for part in self.axis.places)
        at = np.flatnonzero(self.event[row] & (interval == last_interval))
        y = np.tile(single([0, size, 0]), (count, 1))
        y[at] = np.c_[self.cause[row[at]], place[at], spells.exposure[at, place[at]]]
        return y

    def censored(self, times: np.ndarray, numbers: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """Censor the simulated event `times` of these subjects, and return their follow-up times.

        A subject who was censored keeps that censoring time. For any other, it is drawn from the
        Kaplan-Meier curve of censoring, beyond the observed event. This is the conditional
        bootstrap of Davison and Hinkley.
        """
        y, event = self.y[self.paths.last], self.event[self.paths.last]
        ends, counts, at_risk = risk_table(y, ~event, self.start[self.paths.first])
        hazard = -np.log1p(-counts / (at_risk + 1e-9)).cumsum()
        so_far = np.append(0, hazard)[np.searchsorted(ends, y[numbers])]
        drawn = np.append(ends, y.max())[np.searchsorted(hazard, so_far - np.log(uniform))]
        return np.minimum(times, np.where(event[numbers], drawn, y[numbers]))


def _constant_table(X: Any, y: Any) -> Table:
    """A table with one constant column, for a fit without predictors."""
    like = Table(X, True, True) if isinstance(X, pd.DataFrame) and len(X) else as_table(y, "y")
    return Table(pd.DataFrame({"(none)": 0.0}, like.frame.index), False, like.indexed)
