"""Regression whose coefficients shrink toward zero or toward values that they share."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, Unpack

import numpy as np

from bayesnp.core.estimator import Estimator, RunOptions, documented
from bayesnp.driver.chains import Chains, Run
from bayesnp.elastic_net.copies import chains_of_copies
from bayesnp.elastic_net.data import LinearTraining
from bayesnp.elastic_net.point_estimate import PointEstimate, estimate
from bayesnp.elastic_net.result import MultipleElasticNetResult
from bayesnp.inputs.settings import GAMMA, SWITCH, also, number, one_of, optional, setting, whole
from bayesnp.kernels.block import Data
from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.kernels.linear.links import Links
from bayesnp.kernels.sweep import Sampler
from bayesnp.models.elastic_net import elastic_net, elastic_net_sampler
from bayesnp.summaries.diagnostics import rhat

_APART = 1.25
"""An R-hat of the noise that slow mixing does not explain. One stuck chain of four gives 1.5."""


@documented
@dataclass(frozen=True)
class MultipleElasticNet(Estimator):
    """Linear or logistic regression on many correlated predictors, in one task or several."""

    family: str = setting(
        "gaussian",
        also(one_of("gaussian", "binomial"), logit="binomial"),
        "gaussian, or binomial (also called logit).",
    )
    standardize: bool = setting(
        True, SWITCH, "Scale each column by its own spread. Turn off if all have one unit."
    )
    max_clusters: int = setting(16, whole(2, 255), "Most clusters, the null one included.")
    concentration: float = setting(1.0, number(0), "α₀ of the Dirichlet process.")
    mean_variance: float | None = setting(
        None, optional(number(0)), "d₁: the variance of clusters' means. 1, or 5 for binomial."
    )
    ridge_prior: Any = setting((1.0, 1.0), GAMMA, "The gamma shape and rate of λ.")
    null_prior: Any = setting(
        None, optional(GAMMA), "Those of the null cluster's γ₀. If not given, 0.5 and 0.01 / p."
    )
    cluster_prior: Any = setting((0.5, 0.05), GAMMA, "Those of the other clusters' γ₁.")
    noise_prior: Any = setting((0.1, 1e-3), GAMMA, "Those of 1 / τ², for a y of variance 1.")
    copy_chance: float = setting(
        0.5,
        number(0, 1, or_equal=True),
        "The chance that a column takes the cluster of a near copy. 0 in the thesis.",
    )

    _name = "multiple-elastic-net"
    _training_type = LinearTraining
    _result_type = MultipleElasticNetResult
    _keepable: ClassVar = (
        dict.fromkeys(("coefficients", "intercept", "f"), ("coefficients",))
        | {"labels": ("labels",)}
        | dict.fromkeys(("sigma", "num_nonnull", "num_clusters", "log_penalty"), ())
    )

    def fit(
        self, X: Any, y: Any, *, task: Any = None, **run: Unpack[RunOptions]
    ) -> MultipleElasticNetResult:
        """Sample the regression of y on X. Each `task` has its own coefficients."""
        own = self._resuming(run)
        return own._fit(own._read(X, y, task), run)

    def fit_map(
        self,
        X: Any,
        y: Any,
        *,
        task: Any = None,
        seed: int | None = None,
        num_warmup: int = 1000,
        max_iterations: int = 100,
        tolerance: float = 0.005,
    ) -> PointEstimate:
        """A sparse estimate by Monte Carlo EM, from the end of one chain's warm-up."""
        limits = (
            whole(1).check("max_iterations", max_iterations),
            number(0).check("tolerance", tolerance),
        )
        options: Any = {"num_chains": 1, "num_samples": 1, "progress_bar": False, "seed": seed}
        run = Run(num_warmup=num_warmup, **options)
        training = self._read(X, y, task)
        return estimate(training, self._data(training), self._sample(training, run), *limits)

    def _read(self, X: Any, y: Any, task: Any) -> LinearTraining:
        found = LinearTraining.read(X, y, task, self.family == "binomial", self.standardize)
        return replace(found, copies=chains_of_copies(found.matrix)) if self.copy_chance else found

    def _as_first_released(self) -> Self:
        return replace(self, copy_chance=0.0)

    def _lost_a_chain(self, drawn: Chains) -> bool:
        noise = np.moveaxis(np.asarray(drawn.sites["sharpness"]), 2, 0)
        return self.family == "gaussian" and any(rhat(own) > _APART for own in noise)

    def _sampler(self, training: LinearTraining) -> Sampler:
        return elastic_net_sampler.sampler()

    def _sweep_cost(self, training: LinearTraining) -> float:
        rows, columns = len(training.matrix), len(training.used)
        return 800 + 3 * columns + 1e-4 * rows * columns * min(rows, columns)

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
        )
        return training.model_data() | {"prior": prior}
