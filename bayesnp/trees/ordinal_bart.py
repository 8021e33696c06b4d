"""Ordinal BART."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Unpack

import numpy as np
import xarray as xr
from scipy.special import ndtr

from bayesnp.core.docstrings import documented
from bayesnp.core.run_options import RunOptions
from bayesnp.inputs import roles
from bayesnp.inputs.labels import LEVELS, class_codes, ordered_classes, read_labels
from bayesnp.inputs.settings import optional, setting, whole
from bayesnp.inputs.tables import as_table
from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.sweep import Sampler
from bayesnp.models.trees import ordinal_sampler
from bayesnp.runtime.model_arrays import padded
from bayesnp.summaries import cures
from bayesnp.summaries.arrays import by_draw
from bayesnp.summaries.fit_checks import Cures
from bayesnp.trees.classes import ClassResult, ClassTraining
from bayesnp.trees.data import Predictors, Rows, is_grouped
from bayesnp.trees.groups import Grouping
from bayesnp.trees.scaled import ScaledResult, ScaledTrees

CUTPOINT_SPREAD = 3.0


class OrdinalBARTResult(ScaledResult["OrdinalBART"], ClassResult["OrdinalBART"]):
    """A fit of `OrdinalBART`.

    Its posterior has the `cutpoints`, and the score `f` at ten training rows. Only their
    differences are identified, so both are given less the mean score of the training rows. `scale`
    is the prior standard deviation of the sum of trees.
    """

    _takes_offset = False

    def _variables(self) -> dict[str, xr.DataArray]:
        sites, names = self._recorded, [f"{a}|{b}" for a, b in pairwise(self._training.classes)]
        return {
            "cutpoints": by_draw(self._identified(sites["cutpoints"]), cutpoint=names),
            "f": self._probes(self._identified(sites["f"])),
        } | self._scales()

    def _identified(self, values: np.ndarray) -> np.ndarray:
        return values - self._recorded["center"][..., None].astype(float)

    def _sites(self, rows: Rows) -> Sites:
        return {"f": padded(self._values(rows)), "cutpoints": self._recorded["cutpoints"]}

    def _mean_draws(self, rows: Rows) -> np.ndarray:
        below = ndtr(self._recorded["cutpoints"][..., None] - self._values(rows)[:, :, None])
        return np.diff(below, axis=2, prepend=0, append=1)

    def _probabilities(self, rows: Rows) -> np.ndarray:
        return self._mean_draws(rows).mean((0, 1))

    @property
    def _cures(self) -> Cures:
        cure = "Use MultinomialBART, in which each class has its own function of the predictors."
        return cures.by_parts("calibration", cure)

    @property
    def _values_per_row(self) -> int:
        return len(self.classes)


@documented
@dataclass(frozen=True)
class OrdinalBART(ScaledTrees):
    """Regression for ordered classes, by a cumulative probit.

    The model is P(y ≤ k) = Φ(cₖ − f(x)), where the cutpoints cₖ rise with k, and the score f is a
    sum of trees. A higher score means a higher class.

    References
    ----------
    Chipman, George and McCulloch, *BART: Bayesian additive regression trees*, for the prior of the
    trees.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayesnp as bnp
    >>> X = bnp.datasets.nhefs()
    >>> change = pd.cut(X.pop("wt82_71"), [-50, -2, 2, 50], labels=["lost", "steady", "gained"])
    >>> fit = bnp.OrdinalBART().fit(X, change, seed=0)
    >>> probabilities = fit.predict_proba(X.head())
    """

    levels: Any = setting(
        None,
        optional(LEVELS),
        "The classes in order, such as low,mid,high, or K for 1 to K. If not given, from y.",
    )
    num_trees: int = setting(100, whole(1), "Number of trees.")

    _name = "ordinal-bart"
    _training_type = ClassTraining
    _result_type = OrdinalBARTResult

    def fit(
        self,
        X: roles.Predictors,
        y: roles.Ordinal,
        *,
        group: roles.Intercepts = None,
        nested: bool = False,
        slopes: roles.ColumnNames = None,
        **run: Unpack[RunOptions],
    ) -> OrdinalBARTResult:
        """Sample the posterior of the probability of each ordered class, given `X`.

        Parameters
        ----------
        X : DataFrame or array-like
            The predictors, with a row for each observation. Columns may hold numbers, text or
            dates, and may have missing values.
        y : array-like
            Each row's class. Unless the estimator has `levels`, the classes must be numbers or an
            ordered categorical.
        group : array-like or DataFrame, optional
            One or more columns of labels, such as school or hospital. Each column adds a normal
            random intercept for each of its labels.
        nested : bool, default False
            Whether each later column of `group` lies within the earlier ones, as classes that are
            numbered afresh in each school do. Otherwise a label means one group wherever it occurs.
        slopes : str or list of str, optional
            Columns of `X` whose coefficients vary by `group`. These random slopes are normal, and
            correlated with the intercepts.

        Returns
        -------
        OrdinalBARTResult
            The draws, with methods to predict and to summarise them.
        """
        table = as_table(X)
        labels = read_labels(y, table)
        classes = ordered_classes(labels, self.levels)
        grouping, codes = Grouping.read(group, table, nested), class_codes(labels, classes)
        leading_fields = (
            Predictors.learn(table, self._binning)[0],
            str(labels.name),
            codes,
            None,
            None,
        )
        return self._fit(
            ClassTraining(*leading_fields, classes, grouping=grouping).with_slopes(slopes, X), run
        )

    def _sampler(self, training: Any) -> Sampler:
        return ordinal_sampler.sampler(self._passes, self.sparse, is_grouped(training))

    def _sweep_cost(self, training: Any) -> float:
        return super()._sweep_cost(training) + 60 + 0.06 * len(training.y)

    def _data_at(self, training: ClassTraining, rows: Rows) -> Data:
        spreads = np.full(len(training.classes) - 1, CUTPOINT_SPREAD)
        return rows.model_data() | {"prior": self._prior(training.predictors.binner, spreads)}
