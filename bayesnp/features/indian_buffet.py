"""Latent binary features, by the Indian buffet process."""

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from bayesnp.core.docstrings import documented
from bayesnp.core.estimator import Estimator, Keepable
from bayesnp.core.run_options import RunOptions
from bayesnp.core.truncation import Truncation
from bayesnp.features.data import FeatureTraining
from bayesnp.features.result import IndianBuffetResult
from bayesnp.inputs import roles
from bayesnp.inputs.settings import GAMMA, number, optional, setting, whole
from bayesnp.kernels.block import Data
from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.kernels.sweep import Sampler
from bayesnp.models.features import indian_buffet_sampler
from bayesnp.models.features.indian_buffet import Prior
from bayesnp.runtime.model_arrays import padded

_SMALL = "num_features", "concentration", "feature_scale", "noise", "mean_log_density"


@documented
@dataclass(frozen=True, kw_only=True)
class IndianBuffet(Estimator):
    """Latent binary features, of which each row may have any number.

    A row is a baseline, plus the weights of the features that it has, plus normal noise. Which rows
    have which features follows an Indian buffet process, so the number of features is learned.

    References
    ----------
    Griffiths and Ghahramani, *The Indian buffet process: an introduction and review*.

    Examples
    --------
    >>> import numpy as np
    >>> import bayesnp as bnp
    >>> rng = np.random.default_rng(0)
    >>> patterns = 2.0 * (rng.random((3, 12)) < 0.5)
    >>> Z = rng.normal((rng.random((150, 3)) < 0.4) @ patterns, 0.5)
    >>> Z[0, :4] = np.nan
    >>> fit = bnp.IndianBuffet().fit(Z, seed=0)
    >>> features, completed = fit.features(), fit.impute()
    """

    max_features: int | None = setting(
        None,
        optional(whole(1, 200)),
        "The truncation level: the most features in a draw. If not given, 20, or more if a "
        "default run needs it.",
    )
    concentration: float | None = setting(
        None,
        optional(number(0)),
        "α, the expected number of features of a row. Learned if not given.",
    )
    feature_scale: float | None = setting(
        None,
        optional(number(0, 1e4)),
        "The prior standard deviation of what a feature adds to a column, as a multiple of that "
        "column's noise. Learned if not given.",
    )
    # A shape near 1 would favour a small noise, and so features that fit only the noise.
    noise_prior: Any = setting(
        (0.1, 1e-3),
        GAMMA,
        "The shape and rate of the gamma prior of the noise precision, for a column of variance 1.",
    )

    _name = "indian-buffet"
    _training_type = FeatureTraining
    _result_type = IndianBuffetResult

    def fit(self, Z: roles.Measurements, **run: Unpack[RunOptions]) -> IndianBuffetResult:
        """Sample the posterior of the latent features of the rows of `Z`.

        Parameters
        ----------
        Z : DataFrame or array-like
            The observations, with a row for each. Every column must hold numbers, and values may be
            missing.

        Returns
        -------
        IndianBuffetResult
            The draws, with methods for the features and for the missing values.
        """
        return self._fit(FeatureTraining.read(Z), run)

    def _sampler(self, training: Any) -> Sampler:
        return indian_buffet_sampler.sampler()

    def _keepable(self, training: Any) -> Keepable:
        return dict.fromkeys(
            ("features", "log_density"), ("assignments", "weights")
        ) | dict.fromkeys(_SMALL, ())

    @property
    def _truncation(self) -> Truncation:
        return Truncation.of(self, 20, 80, "features_at_capacity", "features")

    def _data(self, training: FeatureTraining) -> Data:
        def double(values: Any) -> Any:
            return np.array(values, float)

        def gamma(shape: float, rate: float) -> Gamma:
            return Gamma(*double([shape, rate]))

        prior = Prior(
            concentration=double(self.concentration) if self.concentration else gamma(1, 1),
            tightness=double(self.feature_scale**-2) if self.feature_scale else gamma(1, 2),
            precision=gamma(*self.noise_prior),
            baseline=double(1e-3),
            slots=double(np.zeros(self._truncation.size)),
        )
        return {
            "present": padded(np.ones(len(training.values)), float),
            "seen": None if training.seen.all() else padded(training.seen.T, float).T,
            "rounding": training.rounding,
            "prior": prior,
            "y": padded(np.nan_to_num(training.standard).T, float).T,
        }

    def _sweep_cost(self, training: FeatureTraining) -> float:
        rows, columns = training.values.shape
        each = 0.04 * self._truncation.size + columns * (0.001 * self._truncation.size)
        each += columns * 0.03 * (not training.seen.all())
        return 350 + 0.2 * self._truncation.size * columns + rows * each
