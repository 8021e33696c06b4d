"""What the estimators of ordered classes, counts and survival share: a forest of learned scale."""

from dataclasses import dataclass
from typing import Any, TypeVar

import xarray as xr

from bayesnp.core.estimator import Keepable
from bayesnp.inputs.settings import number, setting
from bayesnp.models.trees.offsets import Prior
from bayesnp.runtime.model_arrays import single
from bayesnp.summaries.arrays import by_draw
from bayesnp.trees.binning import Binner
from bayesnp.trees.estimator import TreeEstimator
from bayesnp.trees.grouped import GroupedResult


@dataclass(frozen=True, kw_only=True)
class ScaledTrees(TreeEstimator):
    scale_prior: float = setting(
        1.0,
        number(0),
        "The prior standard deviation of f is learned. This is the scale of its half-normal prior.",
    )

    def _prior(self, binner: Binner, offset_spread: Any, unit: float = 1.0) -> Prior:
        trees = self._tree_prior(binner, self.num_trees)  # type: ignore[attr-defined]
        return Prior(trees, single(unit * self.scale_prior), single(offset_spread))

    def _keepable(self, training: Any) -> Keepable:
        return super()._keepable(training) | dict.fromkeys(
            ("scale", "cutpoints", "dispersion", "hazard"), ()
        )

    def _group_spread(self, training: Any) -> float:
        return 1.0


E = TypeVar("E", bound=ScaledTrees)


class ScaledResult(GroupedResult[E]):
    def _scales(self) -> dict[str, xr.DataArray]:
        scale = by_draw(self._recorded["forest_scale"].astype(float))
        return {"scale": scale} | self._sparsity() | self._group_scales()
