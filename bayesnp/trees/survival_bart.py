"""Survival BART."""

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import pandas as pd

from bayesnp.core.docstrings import documented
from bayesnp.core.run_options import RunOptions
from bayesnp.inputs import roles
from bayesnp.inputs.events import read_entry, read_events, read_times
from bayesnp.inputs.settings import optional, setting, whole
from bayesnp.inputs.tables import Table, as_table, has_no_columns
from bayesnp.kernels.block import Data
from bayesnp.kernels.sweep import Sampler
from bayesnp.models.trees import survival_sampler
from bayesnp.runtime.model_arrays import padded
from bayesnp.trees.data import Predictors, Rows, is_grouped
from bayesnp.trees.follow_up import Cells, Clock, SurvivalTraining, risk_table
from bayesnp.trees.groups import Grouping
from bayesnp.trees.scaled import ScaledTrees
from bayesnp.trees.survival_result import SurvivalBARTResult

BASELINE_SPREAD = 1.0
MOST_INTERVALS, EVENTS_PER_INTERVAL = 12, 10


@documented
@dataclass(frozen=True)
class SurvivalBART(ScaledTrees):
    """Regression for times to an event, some of which are censored.

    Time is cut into intervals. A subject who reaches interval k has the event there with
    probability Φ(bₖ + f(x, k)), where f is a sum of trees. Hazards need not be proportional, so
    survival curves may cross.

    References
    ----------
    Sparapani, Logan, McCulloch and Laud, *Nonparametric survival analysis using Bayesian additive
    regression trees*.

    Examples
    --------
    >>> import numpy as np
    >>> import bayesnp as bnp
    >>> rng = np.random.default_rng(0)
    >>> X = bnp.datasets.friedman(300).filter(like="x")
    >>> time, end = rng.weibull(0.7 + 2 * X["x1"]), rng.uniform(0, 3, 300)
    >>> fit = bnp.SurvivalBART().fit(X, np.minimum(time, end), event=time <= end, seed=0)
    >>> curves = fit.survival(X.head(), times=[0.5, 1])
    """

    num_trees: int = setting(50, whole(1), "Number of trees.")
    num_intervals: int | None = setting(
        None,
        optional(whole(1, 200)),
        "Most intervals of time, each with its own hazard. If not given, one for every 10 "
        "events, up to 12.",
    )

    _name = "survival-bart"
    _training_type = SurvivalTraining
    _result_type = SurvivalBARTResult

    def fit(
        self,
        X: roles.Predictors,
        y: roles.Times,
        *,
        event: roles.Events,
        entry: roles.Entry = None,
        group: roles.Intercepts = None,
        nested: bool = False,
        **run: Unpack[RunOptions],
    ) -> SurvivalBARTResult:
        """Sample the posterior of the hazard, given `X`.

        Censoring and entry must be independent of the event, given the predictors.

        Parameters
        ----------
        X : DataFrame, array-like or None
            The predictors, with a row for each subject. Columns may hold numbers, text or dates,
            and may have missing values. With None, one curve is fitted to all subjects.
        y : array-like
            The time at which each subject's follow-up ended: a number of at least 0.
        event : array-like
            True or 1 if follow-up ended in the event, and False or 0 if it was censored. Of the
            codes 1 and 2, the event is 2.
        entry : array-like, optional
            The time at which each subject came under observation, if later than 0.
        group : array-like or DataFrame, optional
            One or more columns of labels, such as school or hospital. Each column adds a normal
            random intercept for each of its labels.
        nested : bool, default False
            Whether each later column of `group` lies within the earlier ones, as classes that are
            numbered afresh in each school do. Otherwise a label means one group wherever it occurs.

        Returns
        -------
        SurvivalBARTResult
            The draws, with methods for survival curves and their summaries.
        """
        is_bare = has_no_columns(X)
        table = _constant_table(X, y) if is_bare else as_table(X)
        times, happened = read_times(y, "y", table), read_events(event, table)
        entry, grouping = read_entry(entry, times, table), Grouping.read(group, table, nested)
        usual = int(np.clip(happened.sum() // EVENTS_PER_INTERVAL, 1, MOST_INTERVALS))
        ends = times.to_numpy(copy=True)
        clock = Clock.learn(*risk_table(ends, happened, entry), self.num_intervals or usual)
        leading_fields = (
            Predictors.learn(table, self._binning, is_bare)[0],
            str(times.name),
            ends,
            None,
            None,
        )
        training = SurvivalTraining(
            *leading_fields, happened, entry, clock, not is_bare, grouping=grouping
        )
        return self._fit(training, run)

    def _sampler(self, training: Any) -> Sampler:
        return survival_sampler.sampler(self._passes, self.sparse, is_grouped(training))

    def _sweep_cost(self, training: Any) -> float:
        count, factors = (
            len(training.cells.y),
            training.grouping.factors if training.grouping else (),
        )
        of_trees = self._cost_of_trees(self.num_trees, training.cells)
        return of_trees + 0.02 * count + len(factors) * (80 + 0.025 * count)

    def _data(self, training: Any) -> Data:
        return self._data_of(training, training.cells) | {"y": padded(training.cells.y, np.int32)}

    def _data_of(self, training: SurvivalTraining, cells: Cells) -> Data:
        rows = training.rows.take(cells.subject)
        rows = rows._replace(bins=training.with_intervals(rows.bins, cells.interval))
        data = self._data_at(training, rows) | {"spells": cells.spells(training.clock)}
        if training.grouping is not None and rows.groups is not None:
            spread = self._group_spread(training)
            data["groups"] = training.grouping.model_data(rows.groups, rows.bins, spread)
        return data

    def _data_at(self, training: SurvivalTraining, rows: Rows) -> Data:
        return rows.model_data() | {"prior": self._prior(training.binner, BASELINE_SPREAD)}


def _constant_table(X: Any, y: Any) -> Table:
    """A table with one constant column, for a fit without predictors."""
    like = Table(X, True, True) if isinstance(X, pd.DataFrame) and len(X) else as_table(y, "y")
    return Table(pd.DataFrame({"(none)": 0.0}, like.frame.index), False, like.indexed)
