"""One tree, with a mean and a variance in each leaf."""

from dataclasses import dataclass, replace
from typing import Any, Self, Unpack

import numpy as np
import xarray as xr

from bayesnp.core.estimator import RunOptions, documented
from bayesnp.inputs.settings import number, redefault, setting, whole
from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.sweep import Sampler
from bayesnp.models.trees import mean_variance, mean_variance_sampler
from bayesnp.runtime.model_arrays import padded, single
from bayesnp.trees.data import Rows
from bayesnp.trees.regression import RegressionResult, RegressionTraining, TreeRegression


class MeanVarianceTreeResult(RegressionResult["MeanVarianceTree"]):
    """A fit of one tree. Its posterior has the mean `f` and the noise `sigma` at ten rows."""

    def _variables(self) -> dict[str, xr.DataArray]:
        sites = self._recorded
        mean, log_variance = np.moveaxis(sites["f"], 2, 0)
        return {
            "sigma": self._probes(self._training.to_noise(np.exp(log_variance))),
            "f": self._probes(self._training.to_outcome(mean)),
        } | self._sparsity()

    def _sites(self, rows: Rows) -> Sites:
        return {"f": padded(self._boxes["forest"](rows.bins))}

    def _function(self, values: np.ndarray) -> np.ndarray:
        return values[..., 0, :]

    def _variance(self, rows: Rows) -> np.ndarray:
        return np.exp(self._boxes["forest"](rows.bins)[..., 1, :])


@documented
@dataclass(frozen=True, kw_only=True)
class MeanVarianceTree(TreeRegression):
    """Regression by a single tree, each of whose leaves has its own mean and variance."""

    moves: tuple[str, ...] = redefault(TreeRegression, "moves", ("informed", "change", "swap"))
    max_depth: int = redefault(TreeRegression, "max_depth", 8)
    prior_rows: float = setting(1 / 3, number(0), "a: the weight of a leaf mean's prior, in rows.")
    temperatures: int = setting(
        8, whole(1, 100), "Copies of the tree for parallel tempering, or 1 for none."
    )

    _name = "mean-variance-tree"
    _result_type = MeanVarianceTreeResult

    def fit(
        self, X: Any, y: Any, *, weights: Any = None, offset: Any = None, **run: Unpack[RunOptions]
    ) -> MeanVarianceTreeResult:
        """Sample y ~ N(offset + μ, σ² / weights), with the μ and σ of each row's leaf."""
        own = self._resuming(run)
        return own._fit(RegressionTraining.read(X, y, weights, offset, own._binning), run)

    def _sampler(self, training: Any) -> Sampler:
        return mean_variance_sampler.sampler(self._passes, self.sparse, self.temperatures)

    def _sweep_cost(self, training: Any) -> float:
        return (
            350 + 0.1 * len(training.y) + (self.temperatures - 1) * (130 + 0.03 * len(training.y))
        )

    def _as_first_released(self) -> Self:
        return replace(super()._as_first_released(), temperatures=1)

    def _data_at(self, training: RegressionTraining, rows: Rows) -> Data:
        trees = self._tree_prior(training.predictors.binner, 1)
        prior_rows = single(self.prior_rows)
        prior = mean_variance.Prior(trees, self._variance_prior(training), prior_rows)
        return rows.model_data(training.mean_weight) | {"prior": prior}
