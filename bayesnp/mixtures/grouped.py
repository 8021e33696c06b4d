"""What the mixtures of grouped rows share: their training data and their settings."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bayesnp.core.estimator import Keepable
from bayesnp.core.truncation import Truncation
from bayesnp.errors import InputError
from bayesnp.inputs.bounds import bounds_setting
from bayesnp.inputs.groups import Groups
from bayesnp.inputs.settings import number, optional, setting, whole
from bayesnp.inputs.tables import as_table
from bayesnp.kernels.block import Data
from bayesnp.kernels.clusters import marginal_hmc
from bayesnp.mixtures.dp_mixture import read_points
from bayesnp.mixtures.estimator import NormalsEstimator, fixed_or_gamma
from bayesnp.mixtures.result import MixtureTraining
from bayesnp.models.mixtures import hierarchical, hierarchical_hmc
from bayesnp.runtime.model_arrays import padded, single

_SMALL = (
    "num_clusters",
    "concentration",
    "similarity",
    "base_mean",
    "base_weight",
    "base_scale",
    "cluster_log_likelihood",
)


@dataclass(frozen=True, eq=False)
class GroupedTraining(MixtureTraining):
    groups: Groups

    @classmethod
    def read(cls, Z: Any, group: Any, bounds: Any) -> Self:
        table = as_table(Z, "Z")
        groups = Groups.read(group, "group", table)
        name = groups.name
        if name in table.frame and groups.is_constant(table.frame[name]):
            raise InputError(f"Z holds the groups' own column {name!r}. Drop it from Z.")
        points = read_points(table, bounds, heaps=True)
        groups.require_shared("Pass labels that rows share, or use DPMixture")
        return cls(**vars(points), groups=groups)


@dataclass(frozen=True, kw_only=True)
class GroupedEstimator(NormalsEstimator):
    concentration: float | None = setting(
        None,
        optional(number(0)),
        "γ, the concentration of the shared weights. A larger γ gives more clusters. Learned if "
        "not given.",
    )
    concentration_shape: float = setting(10.0, number(0), "The shape of a learned γ's gamma prior.")
    concentration_rate: float = setting(5.0, number(0), "The rate of a learned γ's gamma prior.")
    similarity: float | None = setting(
        None,
        optional(number(0)),
        "α, the concentration of each group's Dirichlet process. A larger α keeps a group's "
        "weights closer to the shared ones. Learned if not given.",
    )
    similarity_shape: float = setting(1.0, number(0), "The shape of a learned α's gamma prior.")
    similarity_rate: float = setting(0.02, number(0), "The rate of a learned α's gamma prior.")
    max_clusters: int | None = setting(
        None,
        optional(whole(2, 2000)),
        "The truncation level: the most clusters in a draw. If not given, 25, or more if a "
        "default run needs it.",
    )
    bounds: Any = bounds_setting("each column")

    _training_type = GroupedTraining

    @property
    def _truncation(self) -> Truncation:
        return Truncation.of(self, 25)

    def _data(self, training: GroupedTraining) -> Data:
        groups = hierarchical.Groups(
            codes=padded(training.groups.codes, np.int32),  # type: ignore[arg-type]
            slots=single(np.zeros(len(training.groups.labels))),
            similarity=fixed_or_gamma(self.similarity, self.similarity_shape, self.similarity_rate),
        )
        return self._data_at(training.points, training.units) | {"groups": groups}

    def _keepable(self, training: Any) -> Keepable:
        return dict.fromkeys(
            ("clusters", "log_density"), ("log_weights", "own_log_weights", "mean", "root")
        ) | dict.fromkeys(_SMALL, ())

    @staticmethod
    def _hmc_cost(rows: int, columns: int, groups: int) -> float:
        uses_hmc = rows <= marginal_hmc.MOST_ROWS and columns <= hierarchical_hmc.MOST_COLUMNS
        return uses_hmc * (150 + 2 * groups + rows * (0.4 + 0.1 * columns**2))
