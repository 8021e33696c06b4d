"""Regression whose coefficients shrink toward zero or toward values that they share."""

from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from bayesnp.core.docstrings import documented
from bayesnp.core.estimator import Estimator, Keepable
from bayesnp.core.run_options import RunOptions
from bayesnp.core.runner import Runner
from bayesnp.driver.chains import Chains, Run
from bayesnp.elastic_net.copies import chains_of_copies
from bayesnp.elastic_net.data import LinearTraining
from bayesnp.elastic_net.point_estimate import PointEstimate, estimate
from bayesnp.elastic_net.result import MultipleElasticNetResult
from bayesnp.inputs import roles
from bayesnp.inputs.role_checks import checking_roles
from bayesnp.inputs.settings import GAMMA, SWITCH, also, number, one_of, optional, setting, whole
from bayesnp.kernels.block import Data
from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.kernels.linear.links import Links
from bayesnp.kernels.sweep import Sampler
from bayesnp.models.elastic_net import elastic_net, elastic_net_sampler
from bayesnp.summaries.diagnostics import rhat

_APART = 1.25
"""An R-hat of the noise that slow mixing cannot explain. One stuck chain of four gives 1.5."""


class _Runner(Runner):
    def has_stuck_chain(self, chains: Chains) -> bool:
        precisions = np.moveaxis(np.asarray(chains.sites["sharpness"]), 2, 0)
        is_normal = self.estimator.family == "gaussian"
        return is_normal and any(rhat(of_task) > _APART for of_task in precisions)


@documented
@dataclass(frozen=True)
class MultipleElasticNet(Estimator):
    """Linear or logistic regression on many correlated predictors, in one task or several.

    A Dirichlet process clusters the coefficients. Those of the null cluster shrink toward zero, and
    those of any other toward a mean that they share. There may be more predictors than rows.

    References
    ----------
    Yang, *Nonparametric Bayes Models for High-Dimensional and Sparse Data*, chapter 2.

    Examples
    --------
    >>> import bayesnp as bnp
    >>> table = bnp.datasets.grouped_predictors(100, num_columns=200)
    >>> X, y = table.drop(columns=["y", "f"]), table["y"]
    >>> fit = bnp.MultipleElasticNet().fit(X, y, seed=0)
    >>> coefficients = fit.coefficients()
    """

    family: str = setting(
        "gaussian",
        also(one_of("gaussian", "binomial"), logit="binomial"),
        "The outcome's likelihood: gaussian, or binomial (also called logit).",
    )
    standardize: bool = setting(
        True, SWITCH, "Scale each column by its own spread. Turn off if all have one unit."
    )
    max_clusters: int = setting(
        16,
        whole(2, 255),
        "The truncation level: the most clusters of coefficients, counting the null one.",
    )
    concentration: float = setting(
        1.0,
        number(0),
        "α₀, the concentration of the Dirichlet process. A larger α₀ gives more clusters.",
    )
    mean_variance: float | None = setting(
        None,
        optional(number(0)),
        "d₁, the prior variance of a cluster's mean. If not given, 1, or 5 for binomial.",
    )
    ridge_prior: Any = setting(
        (1.0, 1.0), GAMMA, "The shape and rate of the gamma prior of the ridge penalty λ."
    )
    null_prior: Any = setting(
        None,
        optional(GAMMA),
        "The shape and rate of the gamma prior of γ₀, the null cluster's lasso penalty. If not "
        "given, 0.5 and 0.01 / p, for p terms.",
    )
    cluster_prior: Any = setting(
        (0.5, 0.05),
        GAMMA,
        "The shape and rate of the gamma prior of γ₁, the other clusters' lasso penalty.",
    )
    noise_prior: Any = setting(
        (0.1, 1e-3),
        GAMMA,
        "The shape and rate of the gamma prior of the noise precision, for a y of variance 1.",
    )
    copy_chance: float = setting(
        0.5,
        number(0, 1, or_equal=True),
        "The prior probability that a column takes the cluster of a column with which it "
        "correlates above 0.9. It is 0 in the thesis.",
    )
    least_variance: float | None = setting(
        None,
        optional(number(0, or_equal=True)),
        "The least prior variance of a coefficient about its cluster's mean, in squared standard "
        "errors. If not given, 3 − 6p / n for p terms and n rows, or 0 if that is negative. It is "
        "0 in the thesis.",
    )

    _name = "multiple-elastic-net"
    _training_type = LinearTraining
    _result_type = MultipleElasticNetResult
    _runner_type = _Runner

    def fit(
        self,
        X: roles.LinearPredictors,
        y: roles.OfFamily,
        *,
        task: roles.Labels = None,
        **run: Unpack[RunOptions],
    ) -> MultipleElasticNetResult:
        """Sample the posterior of the regression of `y` on `X`.

        Parameters
        ----------
        X : DataFrame or array-like
            The predictors, with a row for each observation and no missing values. A text column
            becomes an indicator for each level except its most frequent.
        y : array-like
            The outcome of each row: a number or, for the binomial family, one of two labels.
        task : array-like, optional
            The label of each row's task. Each task has its own coefficients, intercept and noise,
            and all tasks share each term's cluster.

        Returns
        -------
        MultipleElasticNetResult
            The draws, with methods for the coefficients and for predictions.
        """
        return self._fit(self._read(X, y, task), run)

    @checking_roles
    def fit_map(
        self,
        X: roles.LinearPredictors,
        y: roles.OfFamily,
        *,
        task: roles.Labels = None,
        seed: int | None = None,
        num_warmup: int = 1000,
        max_iterations: int = 100,
        tolerance: float = 0.005,
    ) -> PointEstimate:
        """Find a sparse point estimate by Monte Carlo EM.

        It finds one mode. Where many sets of predictors fit about as well, `fit` predicts better.

        Parameters
        ----------
        X : DataFrame or array-like
            The predictors, with a row for each observation and no missing values. A text column
            becomes an indicator for each level except its most frequent.
        y : array-like
            The outcome of each row: a number or, for the binomial family, one of two labels.
        task : array-like, optional
            The label of each row's task, as in `fit`.
        seed : int, optional
            The seed of the random draws. It is random if not given.
        num_warmup : int, default 1000
            The number of sweeps of the Gibbs sampler that give the starting point.
        max_iterations : int, default 100
            The most iterations of EM. Reaching it gives a warning.
        tolerance : float, default 0.005
            EM stops when both the relative and the standardised change of the parameters are below
            this.

        Returns
        -------
        PointEstimate
            The estimate, with methods to predict and to save it.
        """
        limits = (
            whole(1).check("max_iterations", max_iterations),
            number(0).check("tolerance", tolerance),
        )
        options: Any = {"num_chains": 1, "num_samples": 1, "progress_bar": False, "seed": seed}
        run = Run(num_warmup=num_warmup, **options)
        training = self._read(X, y, task)
        return estimate(
            training, self._data(training), _Runner(self, training).sample(run), *limits
        )

    def _read(self, X: Any, y: Any, task: Any) -> LinearTraining:
        training = LinearTraining.read(X, y, task, self.family == "binomial", self.standardize)
        return (
            replace(training, copies=chains_of_copies(training.matrix))
            if self.copy_chance
            else training
        )

    def _sampler(self, training: LinearTraining) -> Sampler:
        return elastic_net_sampler.sampler()

    def _keepable(self, training: Any) -> Keepable:
        return (
            dict.fromkeys(("coefficients", "intercept", "f"), ("coefficients",))
            | {"labels": ("labels",)}
            | dict.fromkeys(("sigma", "num_nonnull", "num_clusters", "log_penalty"), ())
        )

    def _sweep_cost(self, training: LinearTraining) -> float:
        rows, columns = len(training.matrix), len(training.used)
        return 800 + 3 * columns + 1e-4 * rows * columns * min(rows, columns)

    def _least_spread(self, training: LinearTraining) -> Any:
        """Effects of a standard error or two look like 0, so the prior must allow them."""
        rows, least = len(training.matrix) / len(training.center), self.least_variance
        least = max(3 - 6 * len(training.used) / rows, 0) if least is None else least
        information = rows * (training.outcome.values.var() if self.family == "binomial" else 1)
        return np.float64(least / information) if least else None

    def _data(self, training: LinearTraining) -> Data:
        null = self.null_prior or (0.5, 0.01 / len(training.used))
        binary = self.family == "binomial"
        numbers: Any = np.array(
            [self.mean_variance or (5.0 if binary else 1.0), self.concentration, self.copy_chance]
        )
        prior = elastic_net.Prior(
            penalties=Gamma(*np.array([self.ridge_prior, null, self.cluster_prior]).T),
            noise=None if binary else Gamma(*np.array(self.noise_prior)),
            mean_variance=numbers[0],
            concentration=numbers[1],
            slots=np.zeros(self.max_clusters),  # type: ignore[arg-type]
            links=None if training.copies is None else Links(training.copies, numbers[2]),  # type: ignore[arg-type]
            least_spread=self._least_spread(training),
        )
        return training.model_data() | {"prior": prior}
