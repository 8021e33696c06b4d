"""Conditional distributions with selection of predictors, by probit stick-breaking."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import gammaln

from bayesnp.core.docstrings import documented
from bayesnp.core.estimator import Estimator, Keepable
from bayesnp.core.run_options import RunOptions
from bayesnp.core.tables import printable
from bayesnp.core.truncation import Truncation
from bayesnp.errors import InputError
from bayesnp.inputs import roles
from bayesnp.inputs.bounds import bounds_setting, read_bounds
from bayesnp.inputs.design import Design
from bayesnp.inputs.settings import PROBABILITY, number, optional, setting, whole
from bayesnp.inputs.tables import as_numbers, as_table
from bayesnp.kernels.block import Data
from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.kernels.probes import probe_rows
from bayesnp.kernels.sweep import Sampler
from bayesnp.mixtures.curve_draws import CurveDraws
from bayesnp.mixtures.density_result import DensityRegressionResult, DensityTraining
from bayesnp.mixtures.units import Units
from bayesnp.models.mixtures import probit_stick_sampler
from bayesnp.models.mixtures.probit_stick import Prior, Sticks
from bayesnp.runtime.model_arrays import padded, single
from bayesnp.summaries.arrays import by_draw

MOST_TERMS = 500
_MEAN_BREAKS = 0.5
"""The mean of the Poisson prior on the number of sticks after the first."""

_LEAST_VARIANCE = 1e-8
"""The smallest noise variance, in the model's units. Below it float32 cannot fit a line."""


class ProbitStickResult(DensityRegressionResult):
    """A fit of `ProbitStickRegression`.

    Its posterior has `num_clusters`, the number of included columns `num_columns`, the
    `mean_log_density`, and the `log_density` at ten training rows.
    """

    estimator: Any

    @printable
    def inclusion(self) -> pd.Series:
        """Give the probability that each column acts on an occupied cluster's weight or mean.

        A text column acts if any of its levels does.

        Returns
        -------
        pandas.Series
            A probability for each column.
        """
        names = pd.Index(self._training.design.encoder.names, name="column")
        return pd.Series(self._in_use.mean((0, 1)), names, name="inclusion")

    @cached_property
    def _measures(self) -> Any:
        return CurveDraws(Sticks.of(self._recorded))

    @property
    def _in_use(self) -> np.ndarray:
        """Whether each column is used, by (chain, draw, column). Text is used if any level is."""
        design = self._training.design
        sources = np.array([column for column, _ in design._terms])[self._training.used]
        return self._recorded["in_use"] @ (sources[:, None] == range(len(design.encoder.names)))

    def _prior_variables(self) -> dict[str, xr.DataArray]:
        return {
            "num_clusters": by_draw(np.count_nonzero(self._recorded["counts"], axis=-1)),
            "num_columns": by_draw(self._in_use.sum(-1)),
        }

    def _variables(self) -> dict[str, xr.DataArray]:
        training, variables = self._training, self._prior_variables()
        if "height" in self._recorded:
            rows = np.unique(probe_rows(len(training.points)))
            probes = self._log_densities(self._measures, rows)
            variables["log_density"] = by_draw(probes, probe_row=training.row_labels[rows])
        total = self._recorded["log_likelihood"].astype(float) / len(training.points)
        total += self._outcome.log_slope(training.points[:, -1]).mean()
        return variables | {"mean_log_density": by_draw(total)}

    @property
    def _traces(self) -> xr.Dataset:
        return self._groups["posterior"][["num_clusters", "num_columns", "mean_log_density"]]


@documented
@dataclass(frozen=True, kw_only=True)
class ProbitStickRegression(Estimator):
    """The whole distribution of an outcome, and which of many predictors shape it.

    The model is a mixture of linear regressions whose weights depend on the predictors. Regression
    h keeps the share Φ(αₕ − Σⱼ ψₕⱼ abs(xⱼ − Γₕⱼ)) of the weight that the earlier ones leave, where
    Φ is the standard normal distribution function. So αₕ sets its greatest share, and ψₕⱼ sets how
    fast that falls as predictor j moves from the centre Γₕⱼ. Spike-and-slab priors select the
    predictors.

    References
    ----------
    Chung and Dunson, *Nonparametric Bayes conditional distribution modeling with variable
    selection*.

    Examples
    --------
    >>> import numpy as np
    >>> import bayesnp as bnp
    >>> rng = np.random.default_rng(0)
    >>> X = rng.random((300, 6))
    >>> y = rng.normal(np.where(rng.random(300) < X[:, 0], 2, -1), 0.4)
    >>> fit = bnp.ProbitStickRegression().fit(X, y, seed=0)
    >>> included = fit.inclusion()
    """

    max_clusters: int | None = setting(
        None,
        optional(whole(2, 200)),
        "The truncation level: the most regressions in the mixture. If not given, 10, or more if "
        "a default run needs it.",
    )
    inclusion_prob: float | None = setting(
        None,
        optional(PROBABILITY),
        "The prior probability that a term is included. A term is a numeric column, or a level "
        "of a text column. Learned if not given.",
    )
    local_prob: float | None = setting(
        None,
        optional(PROBABILITY),
        "The prior probability that an included term acts on one cluster's weight, and likewise "
        "on its mean. Learned if not given.",
    )
    decay_scale: float = setting(
        3.0,
        number(0),
        "The scale of ψ's half-normal prior, per quarter of a term's range. A larger one lets "
        "the weights change more sharply.",
    )
    bounds: Any = bounds_setting("y")

    _name = "probit-stick-regression"
    _training_type = DensityTraining
    _result_type = ProbitStickResult

    def fit(
        self, X: roles.LinearPredictors, y: roles.Density, **run: Unpack[RunOptions]
    ) -> ProbitStickResult:
        """Sample the posterior of the distribution of `y`, given `X`.

        Parameters
        ----------
        X : DataFrame or array-like
            The predictors, with a row for each observation and no missing values. A text column
            becomes an indicator for each level except its most frequent.
        y : array-like
            The outcome of each row, as a number.

        Returns
        -------
        ProbitStickResult
            The draws, with methods for conditional densities and for the columns' inclusion.
        """
        table = as_table(X)
        outcome = as_numbers(y, "y", table)
        design, matrix = Design.learn(table, MOST_TERMS)
        used, terms = np.flatnonzero(np.ptp(matrix, axis=0)), design.names
        if len(used) == 0:
            raise InputError(
                "No column of X varies. Add one that does, or use DPMixture on y alone."
            )
        points, target = np.column_stack([matrix[:, used], outcome]), str(outcome.name)
        names = *(terms[j] for j in used), f"{target} (outcome)" if target in terms else target
        units = Units.learn(points, len(used), read_bounds(self.bounds, outcome.to_frame(), False))
        level = units.center[-1] if units.bounded else outcome.mean()
        middle = np.append((points.min(0) + points.max(0))[:-1] / 2, level)
        units = replace(units.with_heaps(points), center=middle)
        return self._fit(DensityTraining(design, names, table.row_labels, points, units, used), run)

    def _sampler(self, training: Any) -> Sampler:
        return probit_stick_sampler.sampler()

    def _keepable(self, training: Any) -> Keepable:
        return dict.fromkeys(("clusters", "log_density"), Sticks._fields) | dict.fromkeys(
            ("num_clusters", "num_columns", "mean_log_density"), ()
        )

    @property
    def _truncation(self) -> Truncation:
        return Truncation.of(self, 10, 40, "labels_at_capacity")

    def _data(self, training: DensityTraining) -> Data:
        points = padded(training.units.to_model(training.points).T)
        breaks = np.arange(self._truncation.size)
        prior = Prior(
            share=None if self.inclusion_prob is None else single(self.inclusion_prob),
            local_share=None if self.local_prob is None else single(self.local_prob),
            height_mean=single(1),
            height_scale=single(2),
            decay_scale=single(self.decay_scale),
            tightness=Gamma(*single([1, 1])),
            noise_shape=single(2),
            noise_rate=Gamma(*single([0.5, 1])),
            log_sizes=single(breaks * np.log(_MEAN_BREAKS) - gammaln(breaks + 1) - _MEAN_BREAKS),
        )
        return {
            "x": points[:-1],
            "present": padded(np.ones(len(training.points))),
            "rounding": single(max(training.units.rounding[-1], _LEAST_VARIANCE)),
            "prior": prior,
            "y": points[-1],
        }

    def _sweep_cost(self, training: DensityTraining) -> float:
        rows, terms = len(training.points), len(training.used)
        return 700 + 8 * terms + rows * (1.3 + 0.01 * terms + 2e-5 * terms**2)
