"""One tree, with a mean and a variance in each leaf."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from bayesnp.core.docstrings import documented
from bayesnp.core.run_options import RunOptions
from bayesnp.inputs import roles
from bayesnp.inputs.settings import number, redefault, setting, whole
from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.sweep import Sampler
from bayesnp.models.trees import mean_variance, mean_variance_sampler
from bayesnp.runtime.model_arrays import padded, single
from bayesnp.summaries import cures
from bayesnp.summaries.arrays import pooled
from bayesnp.summaries.fit_checks import Check, Cures
from bayesnp.trees import leaf_trends
from bayesnp.trees.data import Rows
from bayesnp.trees.regression import RegressionResult, RegressionTraining, TreeRegression


class MeanVarianceTreeResult(RegressionResult["MeanVarianceTree"]):
    """A fit of `MeanVarianceTree`.

    Its posterior has the mean `f` and the noise's standard deviation `sigma`, each at ten training
    rows.
    """

    def _variables(self) -> dict[str, xr.DataArray]:
        sites = self._recorded
        mean, log_variance = np.moveaxis(sites["f"], 2, 0)
        return {
            "sigma": self._probes(self._training.to_noise(np.exp(log_variance))),
            "f": self._probes(self._training.to_outcome(mean)),
        } | self._sparsity()

    def _sites(self, rows: Rows) -> Sites:
        return {"f": padded(self._forests["forest"].at(rows))}

    def _function(self, values: np.ndarray) -> np.ndarray:
        return values[..., 0, :]

    def _checks_at(self, rows: Rows, places: np.ndarray, columns: pd.DataFrame) -> Iterable[Check]:
        means, log_variance = pooled(self._forests["forest"].at(rows)).astype(float).swapaxes(0, 1)
        residuals = self._training.model_y[places] - means
        scale = np.sqrt(np.exp(log_variance) * self._training.mean_weight / rows.weights)
        trend = leaf_trends.check(residuals, scale, means, columns)
        return trend, *super()._checks_at(rows, places, columns)

    @property
    def _cures(self) -> Cures:
        forest = "Use BART(variance_trees=40)"
        for_tails = 'Use BART(variance_trees=40, noise="student")'
        of_mean = {"trend": f"{forest}."} | cures.by_parts("mean", f"{forest}.")
        return of_mean | dict(cures.of_numbers(self._training.y, forest, for_tails))

    def _variance(self, rows: Rows) -> np.ndarray:
        return np.exp(self._forests["forest"].at(rows)[..., 1, :])


@documented
@dataclass(frozen=True, kw_only=True)
class MeanVarianceTree(TreeRegression):
    """Regression by a single tree, each of whose leaves has a mean and a variance.

    The model is y ~ N(offset + μ, σ² / weight), with the μ and σ of the row's leaf. It suits rows
    that fall into a few groups. For a smooth function, use `BART` with `variance_trees`.

    References
    ----------
    Parnell, *BART MCMC updates*.

    Examples
    --------
    >>> import bayesnp as bnp
    >>> table = bnp.datasets.friedman(200)
    >>> X = table.filter(like="x")
    >>> fit = bnp.MeanVarianceTree().fit(X, table["y"], seed=0)
    >>> noise = fit.predict_scale(X.head())
    """

    moves: tuple[str, ...] = redefault(TreeRegression, "moves", ("informed", "change", "swap"))
    max_depth: int = redefault(TreeRegression, "max_depth", 8)
    # BART's 2 keeps each tree of a sum small, but this tree has no others to fit the rest.
    split_power: float = redefault(TreeRegression, "split_power", 1.0)
    prior_rows: float = setting(
        1 / 3,
        number(0),
        "a: the prior variance of a leaf's mean is its noise variance over a, so the prior "
        "weighs as much as a rows.",
    )
    temperatures: int = setting(
        8,
        whole(1, 100),
        "Number of copies of the tree for parallel tempering, or 1 for no tempering.",
    )

    _name = "mean-variance-tree"
    _result_type = MeanVarianceTreeResult

    def fit(
        self,
        X: roles.Predictors,
        y: roles.Continuous,
        *,
        weights: roles.Weights = None,
        offset: roles.Offset = None,
        **run: Unpack[RunOptions],
    ) -> MeanVarianceTreeResult:
        """Sample the posterior of the mean and the variance of `y`, given `X`.

        Parameters
        ----------
        X : DataFrame or array-like
            The predictors, with a row for each observation. Columns may hold numbers, text or
            dates, and may have missing values.
        y : array-like
            The outcome of each row, as a number.
        weights : float or array-like, optional
            Precision weights, each above 0: the noise variance of each row is divided by its
            weight. They are not sampling weights.
        offset : float or array-like, optional
            A known term of each row's mean, in the units of `y`.

        Returns
        -------
        MeanVarianceTreeResult
            The draws, with methods to predict and to summarise them.
        """
        return self._fit(RegressionTraining.read(X, y, weights, offset, self._binning), run)

    def _sampler(self, training: Any) -> Sampler:
        return mean_variance_sampler.sampler(self._passes, self.sparse, self.temperatures)

    def _sweep_cost(self, training: Any) -> float:
        return (
            350 + 0.1 * len(training.y) + (self.temperatures - 1) * (130 + 0.03 * len(training.y))
        )

    def _data_at(self, training: RegressionTraining, rows: Rows) -> Data:
        trees = self._tree_prior(training.predictors.binner, 1)
        prior_rows = single(self.prior_rows)
        prior = mean_variance.Prior(trees, self._variance_prior(training), prior_rows)
        return rows.model_data(training.mean_weight) | {"prior": prior}
