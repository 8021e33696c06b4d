"""Tree models of a continuous outcome: their training data, noise prior and predictions."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from bayesnp.inputs.range_checks import warn_of_other_weights
from bayesnp.inputs.settings import PROBABILITY, number, setting
from bayesnp.inputs.tables import as_numbers, as_table, optional_numbers, some_rows
from bayesnp.kernels.forest.variance_leaves import InverseGamma
from bayesnp.runtime.model_arrays import single
from bayesnp.saving import releases
from bayesnp.summaries import residual_checks
from bayesnp.summaries.arrays import pooled
from bayesnp.summaries.bands import Band
from bayesnp.summaries.fit_checks import Check
from bayesnp.trees import scaling
from bayesnp.trees.binning import Binning
from bayesnp.trees.data import Predictors, Rows, TreeTraining
from bayesnp.trees.estimator import TreeEstimator
from bayesnp.trees.groups import Grouping
from bayesnp.trees.scenarios import PredictingResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class RegressionTraining(TreeTraining):
    """The training data of a continuous outcome.

    The model sees (y - offset - `center`) / `scale`, and the weights divided by `mean_weight`.
    `rough_noise` is σ̂, a preliminary estimate of the noise's sd, in the model's units.

    If outliers make up a part of y's range, `reach` is the share that is left without them. If
    groups lie far apart, `within` is the share of that which is left within the groups.
    """

    center: float
    scale: float
    mean_weight: float
    rough_noise: float
    reach: float | None = field(default=None, kw_only=True)
    within: float | None = field(default=None, kw_only=True)

    @classmethod
    def read(
        cls,
        X: Any,
        y: Any,
        weights: Any,
        offset: Any,
        binning: Binning,
        group: Any = None,
        nested: bool = False,
        robust: bool = False,
        release: int = releases.CURRENT,
    ) -> Self:
        """Read the data, and scale the priors as that `release` did. `robust` ignores outliers."""
        table = as_table(X)
        outcome = as_numbers(y, "y", table)
        weights = optional_numbers(weights, "weights", table, positive=True)
        offset = optional_numbers(offset, "offset", table)
        grouping = Grouping.read(group, table, nested)
        predictors, matrix = Predictors.learn(table, binning)
        common = predictors, str(outcome.name), outcome.to_numpy(copy=True), weights, offset

        rows = TreeTraining(*common).rows
        mean_weight = float(rows.weights.mean())
        is_within = grouping is not None and release >= releases.SCALES_WITHIN_GROUPS
        scales = scaling.prior_scales(
            matrix,
            predictors.binner.num_levels,
            outcome.to_numpy() - rows.offset,
            rows.weights / mean_weight,
            grouping.codes if grouping and is_within else None,
            robust,
        )
        return cls(*common, mean_weight=mean_weight, grouping=grouping, **scales._asdict())

    @cached_property
    def of_whole_groups(self) -> np.ndarray:
        """Which predictors are constant within each group of the first factor."""
        assert self.grouping is not None
        factors = self.grouping.model_data(self.grouping.codes, self.predictors.bins, 1.0)
        return np.asarray(factors.constant[0])

    @property
    def model_y(self) -> np.ndarray:
        return ((self.y - self.rows.offset - self.center) / self.scale).astype(np.float32)

    def to_outcome(self, values: np.ndarray, offset: np.ndarray | float = 0.0) -> np.ndarray:
        return self.center + self.scale * values.astype(float) + offset

    def to_noise(self, variance: np.ndarray) -> np.ndarray:
        """Convert a variance in the model's units to the noise's sd at weight 1, in y's units."""
        return self.scale * np.sqrt(variance.astype(float) * self.mean_weight)


@dataclass(frozen=True, kw_only=True)
class TreeRegression(TreeEstimator):
    noise_df: float = setting(
        3.0,
        number(1, or_equal=True),
        "ν: the degrees of freedom of the noise variance's inverse gamma prior.",
    )
    noise_quantile: float = setting(
        0.9, PROBABILITY, "q: the prior probability that the noise is below that of a linear fit."
    )

    _training_type: ClassVar[type] = RegressionTraining

    def _variance_prior(self, training: RegressionTraining, factors: int = 1) -> InverseGamma:
        """The prior of the variance, or of each of its `factors`."""
        scale = scaling.noise_scale(training.rough_noise, self.noise_df, self.noise_quantile)
        shape, rate = self.noise_df / 2, self.noise_df * scale**2 / 2
        return InverseGamma(*single(scaling.variance_factor(shape, rate, factors)))


E = TypeVar("E", bound=TreeRegression)


class RegressionResult(PredictingResult[E]):
    """A fit of a continuous outcome. A new observation's variance is divided by its weight."""

    _training: RegressionTraining

    def predict(self, X: Any, *, offset: Any = None, group: Any = None) -> np.ndarray:
        """Give the posterior mean of the regression function.

        Parameters
        ----------
        X : DataFrame or array-like
            The predictors of the rows to predict, with the columns of the training table.
        offset : float or array-like, optional
            A known term of each row's mean, in the units of the outcome. It is 0 if not given.
        group : label, array-like or DataFrame, optional
            Each row's group, or one label for all, if the fit had `group`. If not given, it is read
            from the columns of `X` that have the same names as in the fit.

        Returns
        -------
        numpy.ndarray
            One number for each row, in the units of the outcome.
        """
        return self._posterior_mean(self._new_rows(X, offset, group=group))

    def predict_draws(
        self,
        X: Any,
        kind: str = "mean",
        *,
        offset: Any = None,
        weights: Any = None,
        seed: int | None = None,
        group: Any = None,
    ) -> xr.DataArray:
        """Give draws of the regression function, or of a new observation.

        Parameters
        ----------
        X : DataFrame or array-like
            The predictors of the rows to predict, with the columns of the training table.
        kind : {"mean", "observation"}, default "mean"
            Whether to describe the expected outcome, or a new observation with its noise.
        offset : float or array-like, optional
            A known term of each row's mean, in the units of the outcome. It is 0 if not given.
        weights : float or array-like, optional
            Precision weights: the noise variance of each row is divided by its weight. They are 1
            if not given.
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
        rows = self._rows_for(kind, X, offset, weights, group)
        return self._outcome_draws(rows, kind, seed).collect(self._training.target)

    def predict_interval(
        self,
        X: Any,
        prob: float = 0.9,
        kind: str = "mean",
        *,
        offset: Any = None,
        weights: Any = None,
        seed: int | None = None,
        band: str = "equal",
        group: Any = None,
    ) -> pd.DataFrame:
        """Give an interval for the regression function, or for a new observation.

        Parameters
        ----------
        X : DataFrame or array-like
            The predictors of the rows to predict, with the columns of the training table.
        prob : float, default 0.9
            The posterior probability that each interval holds.
        kind : {"mean", "observation"}, default "mean"
            Whether to describe the expected outcome, or a new observation with its noise.
        offset : float or array-like, optional
            A known term of each row's mean, in the units of the outcome. It is 0 if not given.
        weights : float or array-like, optional
            Precision weights: the noise variance of each row is divided by its weight. They are 1
            if not given.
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
        rows = self._rows_for(kind, X, offset, weights, group)
        return self._outcome_draws(rows, kind, seed).interval(Band(prob, band))

    def log_density(
        self, X: Any, y: Any, *, offset: Any = None, weights: Any = None, group: Any = None
    ) -> np.ndarray:
        """Give the log of the posterior predictive density of each row's outcome.

        Its mean over held-out rows is the log score, by which models can be compared.

        Parameters
        ----------
        X : DataFrame or array-like
            The predictors of the rows to predict, with the columns of the training table.
        y : array-like
            The outcome of each row, as a number.
        offset : float or array-like, optional
            A known term of each row's mean, in the units of the outcome. It is 0 if not given.
        weights : float or array-like, optional
            Precision weights: the noise variance of each row is divided by its weight. They are 1
            if not given.
        group : label, array-like or DataFrame, optional
            Each row's group, or one label for all, if the fit had `group`. If not given, it is read
            from the columns of `X` that have the same names as in the fit.

        Returns
        -------
        numpy.ndarray
            One number for each row.
        """
        training, rows = self._training, self._rows_for("observation", X, offset, weights, group)
        centred = as_numbers(y, "y", as_table(X)).to_numpy() - rows.offset - training.center
        densities = self._log_densities(rows, single(centred / training.scale))
        return densities.log_mean() - np.log(training.scale)

    def predict_scale(self, X: Any) -> np.ndarray:
        """Give the posterior mean of the noise's standard deviation, at a weight of 1.

        Under Student's noise, it is that of the t distribution's scale.

        Parameters
        ----------
        X : DataFrame or array-like
            The predictors of the rows to predict, with the columns of the training table.

        Returns
        -------
        numpy.ndarray
            One number for each row, in the units of the outcome.
        """
        rows = self._bare_rows(X)
        return self._by_chunk(
            rows, lambda chunk: self._training.to_noise(self._variance(chunk)).mean((0, 1))
        )

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the outcome against the fitted mean, and the chains.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Axes in which to draw the fit alone, without the chains.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from bayesnp.summaries import figures

        shown = some_rows(len(self._training.y), 1000)
        rows = self._training.rows.take(shown)
        bands = self._row_draws(rows, self._mean_draws).bands(Band(0.9))
        observed = pd.Series(self._training.y[shown], name=self._training.target)
        return figures.regression(observed, bands, self._groups["posterior"], ax)

    def _prediction_table(
        self,
        X: Any,
        *,
        prob: float = 0.9,
        kind: str = "mean",
        offset: Any = None,
        weights: Any = None,
    ) -> pd.DataFrame:
        rows = self._rows_for(kind, X, offset, weights)
        table = self._outcome_draws(rows, kind, None).bands(Band(prob))
        return table.assign(mean=self._posterior_mean(rows))

    @abstractmethod
    def _variance(self, rows: Rows) -> np.ndarray:
        """Draws of the noise variance at each row, in the model's units."""

    def _checks_at(self, rows: Rows, places: np.ndarray, columns: pd.DataFrame) -> Iterable[Check]:
        scale = self._training.to_noise(self._variance(rows) / rows.weights)
        df = (
            1 + pooled(self._recorded["extra_df"])[:, None]
            if "extra_df" in self._recorded
            else None
        )
        center, y = pooled(self._mean_draws(rows)), self._training.y[places]
        return residual_checks.of_numbers(y, center, pooled(scale), columns, df)

    def _rows_for(self, kind: str, X: Any, offset: Any, weights: Any, group: Any = None) -> Rows:
        rows = self._new_rows(X, offset, weights, group)
        if kind == "observation":
            warn_of_other_weights(self._training.weights, None if weights is None else rows.weights)
        return rows

    def _function(self, values: np.ndarray) -> np.ndarray:
        """The regression function's part of the forest's output."""
        return values

    @property
    def _link_unit(self) -> float:
        return self._training.scale

    def _on_link(self, values: np.ndarray) -> np.ndarray:
        return super()._on_link(self._function(values))

    def _posterior_mean(self, rows: Rows) -> np.ndarray:
        values = self._function(self._forests["forest"].mean_at(rows))
        if rows.slopes is not None:
            values = values + self._recorded["mean_slopes"].mean((0, 1), dtype=float) @ rows.slopes
        if rows.groups is not None:
            values = values + self._intercepts.mean(rows.groups, rows.slopes)
        return self._training.to_outcome(values, rows.offset)

    def _mean_draws(self, rows: Rows) -> np.ndarray:
        values = self._function(self._values(rows))
        return self._training.to_outcome(values, rows.offset)

    def _outcomes(self, y: np.ndarray, rows: Rows) -> np.ndarray:
        return self._training.to_outcome(y, rows.offset)

    def _log_likelihood(self) -> xr.DataArray:
        return super()._log_likelihood() - np.log(self._training.scale)
