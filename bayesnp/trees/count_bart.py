"""BART for counts."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Unpack

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from bayesnp.core.docstrings import documented
from bayesnp.core.run_options import RunOptions
from bayesnp.errors import warn
from bayesnp.inputs import roles
from bayesnp.inputs.outcomes import read_counts
from bayesnp.inputs.range_checks import warn_of_far_columns
from bayesnp.inputs.settings import one_of, setting, whole
from bayesnp.inputs.tables import as_table, optional_numbers, some_rows
from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.sweep import Sampler
from bayesnp.models.trees import count_sampler
from bayesnp.runtime.model_arrays import padded
from bayesnp.summaries.arrays import by_draw
from bayesnp.summaries.bands import Band
from bayesnp.trees.data import Predictors, Rows, TreeTraining, is_grouped
from bayesnp.trees.groups import Grouping
from bayesnp.trees.scaled import ScaledResult, ScaledTrees

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEVEL_SPREAD = 2.0
_MOST_SIMULATED = 2.0**62


@dataclass(frozen=True, eq=False)
class CountTraining(TreeTraining):
    """The training data of `CountBART`. `offset` is the log of the exposure, if there is one."""

    @property
    def model_y(self) -> np.ndarray:
        return self.y.astype(np.float32)

    @property
    def center(self) -> float:
        """The log of the overall rate."""
        return float(np.log(self.y.sum() + 0.5) - logsumexp(self.rows.offset))

    @property
    def unit(self) -> float:
        """The scale of the priors: the sd of the observed log rates, or 1 if that is larger."""
        offset = self.rows.offset
        return max(1.0, np.log((self.y + 0.5) / (np.exp(self.center + offset) + 0.5)).std())


class CountBARTResult(ScaledResult["CountBART"]):
    """A fit of `CountBART`.

    Its posterior has the log rate `f` at ten training rows, and `scale`, the prior standard
    deviation of the sum of trees. A negative binomial fit adds the `dispersion`, by which a count's
    variance is mean + dispersion × mean².
    """

    _training: CountTraining

    def predict(self, X: Any, *, exposure: Any = None, group: Any = None) -> np.ndarray:
        """Give the posterior mean of the expected count.

        Parameters
        ----------
        X : DataFrame or array-like
            The predictors of the rows to predict, with the columns of the training table.
        exposure : float or array-like, optional
            The time or size over which each row was observed. The expected count is proportional to
            it. It is 1 if not given.
        group : label, array-like or DataFrame, optional
            Each row's group, or one label for all, if the fit had `group`. If not given, it is read
            from the columns of `X` that have the same names as in the fit.

        Returns
        -------
        numpy.ndarray
            One number for each row.
        """
        return self._posterior_mean(self._exposed(X, exposure, group))

    def predict_draws(
        self,
        X: Any,
        kind: str = "mean",
        *,
        exposure: Any = None,
        seed: int | None = None,
        group: Any = None,
    ) -> xr.DataArray:
        """Give draws of the expected count, or of a new count.

        Parameters
        ----------
        X : DataFrame or array-like
            The predictors of the rows to predict, with the columns of the training table.
        kind : {"mean", "observation"}, default "mean"
            Whether to describe the expected outcome, or a new observation with its noise.
        exposure : float or array-like, optional
            The time or size over which each row was observed. The expected count is proportional to
            it. It is 1 if not given.
        seed : int, optional
            The seed of the random draws. If not given, the fit's own seed is used.
        group : label, array-like or DataFrame, optional
            Each row's group, or one label for all, if the fit had `group`. If not given, it is read
            from the columns of `X` that have the same names as in the fit.

        Returns
        -------
        xarray.DataArray
            The draws, with dimensions (chain, draw, row).
        """
        rows = self._exposed(X, exposure, group)
        return self._outcome_draws(rows, kind, seed).collect(self._training.target)

    def predict_interval(
        self,
        X: Any,
        prob: float = 0.9,
        kind: str = "mean",
        *,
        exposure: Any = None,
        seed: int | None = None,
        band: str = "equal",
        group: Any = None,
    ) -> pd.DataFrame:
        """Give an interval for the expected count, or for a new count.

        Parameters
        ----------
        X : DataFrame or array-like
            The predictors of the rows to predict, with the columns of the training table.
        prob : float, default 0.9
            The posterior probability that each interval holds.
        kind : {"mean", "observation"}, default "mean"
            Whether to describe the expected outcome, or a new observation with its noise.
        exposure : float or array-like, optional
            The time or size over which each row was observed. The expected count is proportional to
            it. It is 1 if not given.
        seed : int, optional
            The seed of the random draws. If not given, the fit's own seed is used.
        band : {"equal", "hdi"}, default "equal"
            Whether an interval has equal tails, or is the shortest that holds `prob`.
        group : label, array-like or DataFrame, optional
            Each row's group, or one label for all, if the fit had `group`. If not given, it is read
            from the columns of `X` that have the same names as in the fit.

        Returns
        -------
        pandas.DataFrame
            The bounds `lower` and `upper`, with the index of `X`.
        """
        rows = self._exposed(X, exposure, group)
        return self._outcome_draws(rows, kind, seed).interval(Band(prob, band))

    def log_density(self, X: Any, y: Any, *, exposure: Any = None, group: Any = None) -> np.ndarray:
        """Give the log of the posterior predictive probability of each row's count.

        Its mean over held-out rows is the log score, by which models can be compared.

        Parameters
        ----------
        X : DataFrame or array-like
            The predictors of the rows to predict, with the columns of the training table.
        y : array-like
            The observed count of each row.
        exposure : float or array-like, optional
            The time or size over which each row was observed. The expected count is proportional to
            it. It is 1 if not given.
        group : label, array-like or DataFrame, optional
            Each row's group, or one label for all, if the fit had `group`. If not given, it is read
            from the columns of `X` that have the same names as in the fit.

        Returns
        -------
        numpy.ndarray
            One number for each row.
        """

        counts = read_counts(y, as_table(X)).to_numpy(np.float32)
        return self._log_densities(self._exposed(X, exposure, group), counts).log_mean()

    def plot(self) -> "Figure":
        """Draw the observed counts against the fitted ones, and the chains.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from bayesnp.summaries import figures

        shown = some_rows(len(self._training.y), 1000)
        bands = self._row_draws(self._training.rows.take(shown), self._mean_draws).bands(Band(0.9))
        observed = pd.Series(self._training.y[shown], name=self._training.target)
        return figures.regression(observed, bands, self._groups["posterior"], are_counts=True)

    def _variables(self) -> dict[str, xr.DataArray]:
        sites = self._recorded
        variables = {"f": self._probes(self._identified(sites["f"]))}
        if self.estimator.family != "poisson":
            variables["dispersion"] = by_draw(sites["variation"].astype(float) ** 2)
        return variables | self._scales()

    def _identified(self, values: np.ndarray) -> np.ndarray:
        """The log rate: the forest's `values`, plus its level and the overall log rate."""
        level = self._recorded["forest_level"].astype(float)
        return self._training.center + level[..., None] + values

    def _sites(self, rows: Rows) -> Sites:
        names = self._recorded.keys() & {"forest_level", "variation"}
        return {"f": padded(self._values(rows))} | {name: self._recorded[name] for name in names}

    def _exposed(self, X: Any, exposure: Any, group: Any) -> Rows:
        """Read new rows, with the log of their exposure as the offset."""
        rows, training_offset = self._new_rows(X, 0, group=group), self._training.offset
        given = optional_numbers(exposure, "exposure", as_table(X), positive=True)
        if training_offset is not None and given is None:
            warn("The fit had an exposure and these rows have none. Pass exposure, or exposure=1.")
        elif training_offset is not None and given is not None and (given != 1).any():
            warn_of_far_columns(["exposure"], training_offset[:, None], np.log(given)[:, None])
        return rows if given is None else rows._replace(offset=np.log(given))

    def _mean_draws(self, rows: Rows) -> np.ndarray:
        return np.exp(self._identified(self._values(rows)) + rows.offset)

    def _posterior_mean(self, rows: Rows) -> np.ndarray:
        return self._row_draws(rows, self._mean_draws).mean()

    def _outcomes(self, y: np.ndarray, rows: Rows) -> np.ndarray:
        return np.fmin(y, _MOST_SIMULATED).astype(np.int64)

    def _prediction_table(
        self, X: Any, *, prob: float = 0.9, kind: str = "mean", exposure: Any = None
    ) -> pd.DataFrame:
        rows = self._exposed(X, exposure, None)
        table = self._outcome_draws(rows, kind, None).bands(Band(prob))
        return table.assign(mean=self._posterior_mean(rows))


@documented
@dataclass(frozen=True)
class CountBART(ScaledTrees):
    """Regression for counts, whose log mean is a sum of trees.

    A count is negative binomial or Poisson, with mean exposure × exp(f(x)).

    References
    ----------
    Chipman, George and McCulloch, *BART: Bayesian additive regression trees*, for the prior of the
    trees.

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
        return self._fit(CountTraining(*leading_fields, None, offset, grouping=grouping), run)

    def _sampler(self, training: Any) -> Sampler:
        return count_sampler.sampler(self.family, self.sparse, is_grouped(training))

    def _sweep_cost(self, training: Any) -> float:
        extra_cost = self._cost_of_trees(2 * self.num_trees, training)
        return super()._sweep_cost(training) + extra_cost + 0.05 * len(training.y)

    def _group_spread(self, training: Any) -> float:
        return training.unit

    def _data_at(self, training: CountTraining, rows: Rows) -> Data:
        unit = training.unit
        prior = self._prior(training.predictors.binner, LEVEL_SPREAD * unit, unit)
        return rows.model_data() | {"offset": padded(training.center + rows.offset), "prior": prior}
