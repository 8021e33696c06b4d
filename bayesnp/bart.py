"""BART regression."""

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import xarray as xr

from bayesnp.estimator import RunOptions, documented
from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.sweep import Sampler
from bayesnp.models import bart
from bayesnp.regression import RegressionResult, RegressionTraining, TreeRegression
from bayesnp.result import by_draw
from bayesnp.settings import number, setting, whole
from bayesnp.tree_data import Rows, padded


class BARTResult(RegressionResult["BART"]):
    """A BART fit. Its posterior has the noise `sigma`, and the function `f` at ten rows."""

    def _variables(self, sites: dict[str, Any]) -> dict[str, xr.DataArray]:
        return {
            "sigma": by_draw(self._training.to_noise(sites["variance"])),
            "f": self._probes(self._training.to_outcome(sites["f"])),
        }

    def _sites(self, rows: Rows) -> Sites:
        f = padded(self._boxes["forest"](rows.bins))
        return {"f": f, "variance": self._chains.sites["variance"]}


@documented
@dataclass(frozen=True)
class BART(TreeRegression):
    """Regression by a sum of trees, with normal errors."""

    num_trees: int = setting(200, whole(1), "Number of trees.")
    shrinkage: float = setting(
        2.0, number(0), "k: the range of y spans k prior standard deviations of f each way."
    )

    _result_type = BARTResult

    def fit(
        self, X: Any, y: Any, *, weights: Any = None, offset: Any = None, **run: Unpack[RunOptions]
    ) -> BARTResult:
        """Sample y ~ N(offset + f(X), σ² / weights). X is a table or an array."""
        return self._fit(RegressionTraining.read(X, y, weights, offset, self.num_cuts), run)

    def _sampler(self) -> Sampler:
        return bart.sampler(self._passes)

    def _data_at(self, training: RegressionTraining, rows: Rows) -> Data:
        prior = bart.Prior(
            trees=self._tree_prior(training.predictors.binner, self.num_trees),
            leaf_scale=np.float32(0.5 / (self.shrinkage * self.num_trees**0.5)),
            noise_df=np.float32(self.noise_df),
            noise_scale=np.float32(self._noise_scale(training)),
        )
        return self._row_data(training, rows) | {"prior": prior}
