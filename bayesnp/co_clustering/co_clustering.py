"""Regression in the cells of crossed factors, whose levels cluster."""

from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from bayesnp.co_clustering.cells import Cells
from bayesnp.co_clustering.result import CoClusteringResult
from bayesnp.core.docstrings import documented
from bayesnp.core.estimator import Estimator, Keepable
from bayesnp.core.run_options import RunOptions
from bayesnp.core.truncation import Truncation
from bayesnp.inputs import roles
from bayesnp.inputs.settings import (
    GAMMA,
    LABEL,
    SWITCH,
    also,
    number,
    one_of,
    optional,
    setting,
    whole,
)
from bayesnp.kernels.block import Data
from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.kernels.sweep import Sampler
from bayesnp.models.co_clustering import co_clustering, co_clustering_sampler
from bayesnp.runtime import memory


@documented
@dataclass(frozen=True)
class CoClustering(Estimator):
    """A regression in each cell of crossed factors, whose levels are clustered.

    A cell's coefficients are an overall mean, plus a main effect for each factor, plus an
    interaction. Each effect is either zero or an atom of a Dirichlet process, so levels that behave
    alike share one.

    References
    ----------
    Yang, *Nonparametric Bayes Models for High-Dimensional and Sparse Data*, chapter 4.

    Examples
    --------
    >>> import bayesnp as bnp
    >>> table = bnp.datasets.hospitals()
    >>> X, factors = table[["x1", "x2"]], table[["hospital", "procedure"]]
    >>> fit = bnp.CoClustering("logit").fit(X, table["y"], factors=factors, seed=0)
    >>> alike = fit.coclustering("hospital")
    """

    family: str = setting(
        "gaussian",
        also(one_of(*co_clustering_sampler.FAMILIES), binomial="logit"),
        "The outcome's likelihood: gaussian, logit (also called binomial) or probit.",
    )
    interactions: bool = setting(
        True, SWITCH, "Give each cell an interaction, beside the factors' main effects."
    )
    variance_factor: Any = setting(
        None,
        optional(LABEL),
        "The factor by whose levels the noise variance differs. If not given, the factor with "
        "the fewest levels.",
    )
    max_clusters: int | None = setting(
        None,
        optional(whole(2, 254)),
        "The truncation level: the most clusters of each effect, besides zero. If not given, 20, "
        "or more if a default run needs it.",
    )
    concentration_prior: Any = setting(
        (1.0, 1.0), GAMMA, "The shape and rate of the gamma prior of each effect's concentration α."
    )
    zero_prior: Any = setting(
        (1.0, 1.0),
        replace(GAMMA, wanted="two shapes, both above 0"),
        "The two shapes of the beta prior of the probability that an effect is zero.",
    )
    mean_variance: float = setting(
        10.0, number(0), "The prior variance of the overall coefficients β₀."
    )

    _name = "co-clustering"
    _training_type = Cells
    _result_type = CoClusteringResult

    def fit(
        self,
        X: roles.LinearPredictors,
        y: roles.OfFamily,
        *,
        factors: roles.Factors,
        factor_features: roles.GroupPredictors = None,
        **run: Unpack[RunOptions],
    ) -> CoClusteringResult:
        """Sample the posterior of the regression of `y` on `X` in each cell of `factors`.

        Parameters
        ----------
        X : DataFrame, array-like or None
            The predictors, with a row for each observation and no missing values. With None, each
            cell has only an intercept.
        y : array-like
            The outcome of each row: a number or, for a logit or probit, one of two labels.
        factors : DataFrame
            Two or more columns of labels, such as hospital and procedure.
        factor_features : dict or DataFrame, optional
            Features that make similar levels likelier to share a cluster. A dict maps a factor's
            name to a table that is indexed by its levels. A single table has a row for each
            observation, and each column goes with the factor within whose levels it is constant.

        Returns
        -------
        CoClusteringResult
            The draws, with methods for the coefficients, the clusters and predictions.
        """
        return self._fit(Cells.read(X, y, factors, factor_features, self.family != "gaussian"), run)

    def _sampler(self, training: Cells) -> Sampler:
        return co_clustering_sampler.sampler(self.family)

    def _keepable(self, training: Any) -> Keepable:
        return dict.fromkeys(("effects", "f"), ("atoms", "weights")) | dict.fromkeys(
            ("num_clusters", "zero_share", "sigma"), ()
        )

    def _variance_place(self, training: Cells) -> int:
        if self.variance_factor is not None:
            return training.place(self.variance_factor, "variance_factor")
        return int(np.argmin([len(factor.labels) for factor in training.factors]))

    @property
    def _truncation(self) -> Truncation:
        return Truncation.of(self, 20, 160, "effects_at_capacity")

    def _sweep_cost(self, training: Cells) -> float:
        rows, width = training.matrix.shape
        cells, effects = len(training.occupied[0]), len(training.factors) + self.interactions
        of_rows = rows * (0.1 + 0.005 * width**2) * (self.family != "gaussian")
        of_cells = effects * cells * (0.015 * self._truncation.size + 0.02 * width**2)
        return 250 * effects + of_cells + of_rows + 0.3 * width**3

    def _data(self, training: Cells) -> Data:
        levels, cell = training.occupied
        noisy = self._variance_place(training)
        units = np.vstack([levels.T, *[np.arange(len(levels))] * self.interactions])
        pools = np.arange(len(training.factors[noisy].labels) * (self.family == "gaussian"))
        cure = "Choose a variance_factor with fewer levels"
        memory.check(24 * len(levels) * len(pools), "The cells' variances", cure)
        layout = co_clustering.Layout._make(
            [
                cell,
                units,
                1.0 * (np.arange(units.max() + 1) <= units.max(1, keepdims=True)),
                1.0 * (levels[:, noisy, None] == pools),
                np.array([training.place(name) for name in training.features], int),
                training.distances(),
            ]
        )
        numbers = map(
            np.array, (self.zero_prior, self.mean_variance, [0.0] * self._truncation.size)
        )
        prior = co_clustering.Prior._make([Gamma(*np.array(self.concentration_prior)), *numbers])
        y = (training.outcome.values - training.center[-1]) / training.scale[-1]
        return {"X": training.matrix, "layout": layout, "prior": prior, "y": y}
