"""BART for counts."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Unpack

import numpy as np

from bayesnp.core.docstrings import documented
from bayesnp.core.estimator import Keepable
from bayesnp.core.run_options import RunOptions
from bayesnp.inputs import roles
from bayesnp.inputs.outcomes import read_counts
from bayesnp.inputs.settings import SWITCH, one_of, setting, whole
from bayesnp.inputs.tables import as_table, optional_numbers
from bayesnp.kernels.block import Data
from bayesnp.kernels.forest.level_and_scale import PriorScales
from bayesnp.kernels.sweep import Sampler
from bayesnp.models.trees import count_sampler
from bayesnp.runtime.model_arrays import padded, single
from bayesnp.trees.count_result import CountBARTResult, CountTraining
from bayesnp.trees.data import Predictors, Rows, is_grouped
from bayesnp.trees.groups import Grouping
from bayesnp.trees.scaled import ScaledTrees

LEVEL_SPREAD, ZERO_LEVEL_SPREAD = 2.0, 1.5


@documented
@dataclass(frozen=True)
class CountBART(ScaledTrees):
    """Regression for counts, whose log mean is a sum of trees.

    A count is negative binomial or Poisson, with mean exposure × exp(f(x)). If the model is
    zero-inflated, a row is instead an extra zero with a probability that a second forest gives.

    References
    ----------
    Chipman, George and McCulloch, *BART: Bayesian additive regression trees*, for the prior of the
    trees. Murray, *Log-linear Bayesian additive regression trees for multinomial logistic and count
    regression models*, for a second forest of extra zeros.

    Examples
    --------
    >>> import numpy as np
    >>> import bayesnp as bnp
    >>> table = bnp.datasets.friedman(500)
    >>> X = table.filter(like="x")
    >>> claims = np.random.default_rng(0).poisson(np.exp(table["f"] / 8 - 2))
    >>> fit = bnp.CountBART().fit(X, claims, seed=0)
    >>> intervals = fit.predict_interval(X.head(), kind="observation")
    """

    family: str = setting(
        "negative_binomial",
        one_of("negative_binomial", "poisson"),
        "The counts' distribution: negative_binomial, which learns their overdispersion, or "
        "poisson.",
    )
    num_trees: int = setting(50, whole(1), "Number of trees.")

    _: KW_ONLY
    zero_inflated: bool = setting(
        False,
        SWITCH,
        "Whether some rows are zeros whatever their rate. Their probability is the normal "
        "distribution function of a second sum of trees.",
    )

    # The other moves need conjugate leaves, so `moves` is not a setting of this model.
    moves: ClassVar = ("informed",)  # type: ignore[misc]

    _name = "count-bart"
    _training_type = CountTraining
    _result_type = CountBARTResult

    def fit(
        self,
        X: roles.Predictors,
        y: roles.Counts,
        *,
        exposure: roles.Exposure = None,
        group: roles.Intercepts = None,
        nested: bool = False,
        slopes: roles.ColumnNames = None,
        **run: Unpack[RunOptions],
    ) -> CountBARTResult:
        """Sample the posterior of the regression of counts on `X`.

        Parameters
        ----------
        X : DataFrame or array-like
            The predictors, with a row for each observation. Columns may hold numbers, text or
            dates, and may have missing values.
        y : array-like
            The count of each row: a whole number of at least 0.
        exposure : float or array-like, optional
            The time or size over which each row was observed. The expected count is proportional to
            it. It is 1 if not given.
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
        CountBARTResult
            The draws, with methods to predict and to summarise them.
        """
        table = as_table(X)
        counts = read_counts(y, table)
        exposure = optional_numbers(exposure, "exposure", table, positive=True)
        offset, grouping = (
            None if exposure is None else np.log(exposure),
            Grouping.read(group, table, nested),
        )
        leading_fields = (
            Predictors.learn(table, self._binning)[0],
            str(counts.name),
            counts.to_numpy(np.int64),
        )
        return self._fit(
            CountTraining(*leading_fields, None, offset, grouping=grouping).with_slopes(slopes, X),
            run,
        )

    def _sampler(self, training: Any) -> Sampler:
        return count_sampler.sampler(
            self.family, self.sparse, is_grouped(training), self.zero_inflated
        )

    def _keepable(self, training: Any) -> Keepable:
        of_zeros = ["extra_zero", "zero_scale", "zero_concentration"] * self.zero_inflated
        return super()._keepable(training) | dict.fromkeys(of_zeros, ())

    def _sweep_cost(self, training: Any) -> float:
        extra_cost = self._cost_of_trees(2 * self.num_trees, len(training.y))
        cost = super()._sweep_cost(training) + extra_cost + 0.05 * len(training.y)
        return cost * (1 + self.zero_inflated)

    def _group_spread(self, training: Any) -> float:
        return training.unit

    def _data_at(self, training: CountTraining, rows: Rows) -> Data:
        unit = training.unit
        prior = self._prior(training.predictors.binner, LEVEL_SPREAD * unit, unit)
        if self.zero_inflated:
            spreads = PriorScales(single(ZERO_LEVEL_SPREAD), single(self.scale_prior))
            prior = prior._replace(zero_trees=prior.trees, zero_spreads=spreads)
        return rows.model_data() | {"offset": padded(training.center + rows.offset), "prior": prior}
