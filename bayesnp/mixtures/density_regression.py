"""Conditional distributions, from a mixture of normals for the predictors and the outcome."""

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from bayesnp.core.docstrings import documented
from bayesnp.core.run_options import RunOptions
from bayesnp.inputs import roles
from bayesnp.inputs.bounds import bounds_setting, read_bounds
from bayesnp.inputs.design import Design
from bayesnp.inputs.tables import as_numbers, as_table
from bayesnp.kernels.block import Data
from bayesnp.mixtures.density_result import DensityRegressionResult, DensityTraining
from bayesnp.mixtures.estimator import MOST_COLUMNS, MixtureEstimator
from bayesnp.mixtures.units import Units


@documented
@dataclass(frozen=True, kw_only=True)
class DensityRegression(MixtureEstimator):
    """The whole distribution of an outcome, given a few predictors.

    A Dirichlet process mixture of normals is fitted to the predictors and the outcome together, and
    is then conditioned on the predictors. Beyond about ten columns, use `ProbitStickRegression` or
    `BART`.

    References
    ----------
    Luo and Daniels, *BNPqte: A Bayesian Nonparametric Approach to Causal Inference on Quantiles in
    R*, section 3.

    Examples
    --------
    >>> import bayesnp as bnp
    >>> table = bnp.datasets.dunson(500)
    >>> fit = bnp.DensityRegression().fit(table[["x"]], table["y"], seed=0)
    >>> quantiles = fit.quantile([[0.1], [0.5]], [0.1, 0.9])
    """

    bounds: Any = bounds_setting("y")

    _name = "density-regression"
    _training_type = DensityTraining
    _result_type = DensityRegressionResult

    def fit(
        self, X: roles.LinearPredictors, y: roles.Density, **run: Unpack[RunOptions]
    ) -> DensityRegressionResult:
        """Sample the posterior of the joint density of `X` and `y`.

        Parameters
        ----------
        X : DataFrame or array-like
            The predictors, with a row for each observation and no missing values. A text column
            becomes an indicator for each level except its most frequent.
        y : array-like
            The outcome of each row, as a number.

        Returns
        -------
        DensityRegressionResult
            The draws, with methods for conditional densities, quantiles and means.
        """
        table = as_table(X)
        outcome = as_numbers(y, "y", table)
        design, matrix = Design.learn(table, MOST_COLUMNS - 1)
        used, terms = np.flatnonzero(np.ptp(matrix, axis=0)), design.names
        points = np.column_stack([matrix[:, used], outcome])
        target = str(outcome.name)
        names = *(terms[j] for j in used), f"{target} (outcome)" if target in terms else target
        units = Units.learn(points, len(used), read_bounds(self.bounds, outcome.to_frame(), False))
        return self._fit(DensityTraining(design, names, table.row_labels, points, units, used), run)

    def _data(self, training: DensityTraining) -> Data:
        return self._data_at(training.points, training.units)
