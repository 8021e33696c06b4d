"""The settings of a mixture of normals."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesnp.core.estimator import Estimator, Keepable
from bayesnp.core.truncation import Truncation
from bayesnp.errors import InputError
from bayesnp.inputs.settings import (
    COVARIANCE,
    NUMBERS,
    either,
    number,
    one_of,
    optional,
    setting,
    whole,
)
from bayesnp.kernels.block import Data
from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.kernels.sweep import Sampler
from bayesnp.mixtures.units import Units
from bayesnp.models.mixtures import mixture, mixture_sampler
from bayesnp.runtime.model_arrays import padded, single

MOST_COLUMNS = 2000

_SMALL = (
    "num_clusters",
    "concentration",
    "base_mean",
    "base_weight",
    "base_scale",
    "cluster_log_likelihood",
    "log_partition_posterior",
)


def fixed_or_gamma(value: float | None, shape: float, rate: float) -> Any:
    return Gamma(*single([shape, rate])) if value is None else single(value)


@dataclass(frozen=True, kw_only=True)
class NormalsEstimator(Estimator):
    """The settings of the concentration and base measure, which all normal mixtures have."""

    concentration: float | None = setting(
        None,
        optional(number(0)),
        "α, the concentration of the process. A larger α gives more clusters. Learned if not "
        "given.",
    )
    concentration_shape: float = setting(10.0, number(0), "The shape of a learned α's gamma prior.")
    concentration_rate: float = setting(1.0, number(0), "The rate of a learned α's gamma prior.")
    base_mean: Any = setting(
        None,
        optional(either(one_of("data"), NUMBERS)),
        "m, the prior mean of a cluster's mean: a number for each column, or data for the "
        "columns' means. Learned if not given.",
    )
    base_weight: float | None = setting(
        None,
        optional(number(0)),
        "λ: the prior covariance of a cluster's mean is the cluster's covariance over λ. Learned "
        "if not given.",
    )
    base_df: float | None = setting(
        None,
        optional(number(0)),
        "ν, the degrees of freedom of the inverse Wishart prior of a cluster's covariance. If "
        "not given, the number of columns plus 2.",
    )
    base_scale: Any = setting(
        None,
        optional(either(one_of("data"), COVARIANCE)),
        "Ψ, the scale of that prior: a matrix, or data for a diagonal of the columns' squared "
        "quarter ranges. Learned if not given.",
    )

    def _data_at(self, points: np.ndarray, units: Units, length: int = 0) -> Data:
        """The model's arguments, with the rows padded to at least `length`."""
        spare = max(length - len(points), 0)
        return {
            "present": padded(np.pad(np.ones(len(points)), (0, spare))),
            "rounding": single(units.rounding),
            "prior": self._prior(units),
            "y": padded(np.pad(units.to_model(points).T, [(0, 0), (0, spare)])).T,
        }

    def _prior(self, units: Units) -> mixture.Prior:
        """The prior in appendix A of Luo and Daniels, in the standardised units of `Units`.

        Their R, the diagonal matrix of the columns' squared quarter ranges, is then the identity.
        """
        size = len(units.center)
        self._check_size(size)
        learned = self.concentration_shape, self.concentration_rate
        return mixture.Prior(
            concentration=fixed_or_gamma(self.concentration, *learned),
            base_mean=self._base_mean(units),
            base_weight=fixed_or_gamma(self.base_weight, 3, 2),
            base_scale=self._base_scale(units.scale),
            base_df=single(self.base_df or size + 2),
            slots=single(np.zeros(self._truncation.size if self._truncation else 0)),
        )

    def _base_mean(self, units: Units) -> Any:
        zero = single(0 * units.center)
        if self.base_mean is None:
            return mixture.Normal(zero, zero + 1)
        return zero if self.base_mean == "data" else units.to_model(np.array(self.base_mean))

    def _base_scale(self, scale: np.ndarray) -> Any:
        identity, df = single(np.eye(len(scale))), len(scale) + 2
        if self.base_scale is None:
            return mixture.Wishart(single(df), df * identity)
        if self.base_scale == "data":
            return identity
        if getattr(self, "bounds", None) not in (None, (None, None)):
            raise InputError("With bounds, base_scale cannot be a matrix. Leave one of them out.")
        return single(np.array(self.base_scale) / np.outer(scale, scale))

    def _check_size(self, size: int) -> None:
        if size > MOST_COLUMNS:
            raise InputError(
                f"The mixture would have {size:,} columns, counting each level of text, and the "
                f"limit is {MOST_COLUMNS:,}. Drop columns, or use principal components."
            )
        if self.base_df is not None and self.base_df < size + 1:
            raise InputError(
                f"base_df is {self.base_df}. With {size} columns, give {size + 1} or more."
            )
        for name in "base_mean", "base_scale":
            if isinstance(value := getattr(self, name), tuple) and len(value) != size:
                raise InputError(
                    f"{name} has length {len(value)}, and the mixture has {size} columns. "
                    "Give an entry for each, with any outcome last."
                )


@dataclass(frozen=True, kw_only=True)
class _LabelSettings(Estimator):
    sampler: str = setting(
        "blocked",
        one_of(*mixture_sampler.LABEL_STEPS),
        "How the rows' clusters are drawn: blocked, slice, or neal8, a Pólya urn that goes row "
        "by row and so suits a CPU.",
    )
    max_clusters: int | None = setting(
        None,
        optional(whole(2, 2000)),
        "The truncation level: the most clusters in a draw. If not given, 50, or more if a "
        "default run needs it.",
    )


@dataclass(frozen=True, kw_only=True)
class MixtureEstimator(NormalsEstimator, _LabelSettings):
    def _sampler(self, training: Any) -> Sampler:
        return mixture_sampler.sampler(self.sampler)

    def _keepable(self, training: Any) -> Keepable:
        return dict.fromkeys(
            ("clusters", "log_density"), ("log_weights", "mean", "root")
        ) | dict.fromkeys(_SMALL, ())

    @property
    def _truncation(self) -> Truncation:
        return Truncation.of(self, 50)

    def _sweep_cost(self, training: Any) -> float:
        return self._cost_at(*training.points.shape)

    def _cost_at(self, rows: int, columns: int) -> float:
        each = 0.002 + 0.0003 * columns**2 + 0.06 * (self.sampler == "neal8")
        return self._truncation.size * (1.5 + 0.3 * columns**2 + rows * each)
