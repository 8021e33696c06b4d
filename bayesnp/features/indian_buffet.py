"""Latent binary features, by the Indian buffet process."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, Unpack

import numpy as np

from bayesnp.core.estimator import Estimator, RunOptions, documented
from bayesnp.core.room import Room
from bayesnp.features.data import FeatureTraining
from bayesnp.features.result import IndianBuffetResult
from bayesnp.inputs.settings import number, optional, setting, whole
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
    """Rows as sums of features that each has or lacks, of a number that is learned."""

    max_features: int | None = setting(
        None,
        optional(whole(1, 200)),
        "Most features that a draw can hold. If not given, 20, or more if a default run needs it.",
    )
    concentration: float | None = setting(
        None, optional(number(0)), "α: the features that a row can expect. Learned if not given."
    )
    feature_scale: float | None = setting(
        None,
        optional(number(0, 1e4)),
        "The prior scale of what a feature adds to a column, over its noise. Learned if not given.",
    )

    _name = "indian-buffet"
    _training_type = FeatureTraining
    _result_type = IndianBuffetResult
    _keepable: ClassVar = dict.fromkeys(
        ("features", "log_density"), ("assignments", "weights")
    ) | dict.fromkeys(_SMALL, ())

    def fit(self, Z: Any, **run: Unpack[RunOptions]) -> IndianBuffetResult:
        """Sample the features of the rows of Z, whose columns are numbers and may have gaps."""
        return self._fit(FeatureTraining.read(Z), run)

    def _sampler(self, training: Any) -> Sampler:
        return indian_buffet_sampler.sampler()

    @property
    def _room(self) -> Room:
        return Room(self.max_features or 20, 80, "features_at_capacity", bool(self.max_features))

    def _with_room(self, size: int) -> Self:
        return replace(self, max_features=size)

    def _data(self, training: FeatureTraining) -> Data:
        def double(values: Any) -> Any:
            return np.array(values, float)

        def gamma(shape: float, rate: float) -> Gamma:
            return Gamma(*double([shape, rate]))

        prior = Prior(
            concentration=double(self.concentration) if self.concentration else gamma(1, 1),
            tightness=double(self.feature_scale**-2) if self.feature_scale else gamma(1, 2),
            precision=gamma(1, 0.01),
            baseline=double(1e-3),
            slots=double(np.zeros(self._room.size)),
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
        each = 0.04 * self._room.size + columns * (0.001 * self._room.size)
        each += columns * 0.03 * (not training.seen.all())
        return 350 + 0.2 * self._room.size * columns + rows * each
