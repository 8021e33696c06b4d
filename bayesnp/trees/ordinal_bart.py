"""Ordinal BART."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr

from bayesnp.core.estimator import RunOptions, documented
from bayesnp.errors import InputError
from bayesnp.inputs.labels import LEVELS, class_codes, ordered_classes, read_labels
from bayesnp.inputs.settings import optional, setting, whole
from bayesnp.inputs.tables import as_table
from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.sweep import Sampler
from bayesnp.models.trees import ordinal_sampler
from bayesnp.runtime.model_arrays import padded
from bayesnp.summaries.arrays import by_draw
from bayesnp.trees.classes import ClassResult, ClassTraining
from bayesnp.trees.data import Predictors, Rows, is_grouped
from bayesnp.trees.groups import Grouping
from bayesnp.trees.scaled import ScaledResult, ScaledTrees

CUTPOINT_SPREAD = 3.0


class OrdinalBARTResult(ScaledResult["OrdinalBART"], ClassResult["OrdinalBART"]):
    """A fit of ordered classes. Its posterior has the `cutpoints` and the score `f` at ten rows,
    both less the training rows' mean score, and the forest's `scale`.
    """

    def _variables(self) -> dict[str, xr.DataArray]:
        sites, names = self._recorded, [f"{a}|{b}" for a, b in pairwise(self._training.classes)]
        return {
            "cutpoints": by_draw(self._identified(sites["cutpoints"]), cutpoint=names),
            "f": self._probes(self._identified(sites["f"])),
        } | self._scales()

    def _identified(self, values: np.ndarray) -> np.ndarray:
        return values - self._recorded["center"][..., None].astype(float)

    def _sites(self, rows: Rows) -> Sites:
        return {"f": padded(self._values(rows)), "cutpoints": self._recorded["cutpoints"]}

    def _new_rows(self, X: Any, offset: Any = None, weights: Any = None, group: Any = None) -> Rows:
        if offset is not None:
            raise InputError("OrdinalBART has no offset. Leave it out.")
        return super()._new_rows(X, group=group)

    def _mean_draws(self, rows: Rows) -> np.ndarray:
        below = ndtr(self._recorded["cutpoints"][..., None] - self._values(rows)[:, :, None])
        return np.diff(below, axis=2, prepend=0, append=1)

    def _probabilities(self, rows: Rows) -> np.ndarray:
        return self._mean_draws(rows).mean((0, 1))

    @property
    def _values_per_row(self) -> int:
        return len(self.classes)

    @property
    def _mean_name(self) -> str:
        return "probability"

    def _grid_index(self, values: pd.Index) -> pd.Index:
        classes = pd.Index(self.classes, name=self._training.target)
        return pd.MultiIndex.from_product([classes, values])


@documented
@dataclass(frozen=True)
class OrdinalBART(ScaledTrees):
    """Ordered classes, by a cumulative probit whose score is a sum of trees."""

    levels: Any = setting(
        None,
        optional(LEVELS),
        "The classes in order, such as low,mid,high, or K for 1 to K. If not given, from y.",
    )
    num_trees: int = setting(100, whole(1), "Number of trees.")

    _name = "ordinal-bart"
    _training_type = ClassTraining
    _result_type = OrdinalBARTResult

    def fit(
        self, X: Any, y: Any, *, group: Any = None, **run: Unpack[RunOptions]
    ) -> OrdinalBARTResult:
        """Sample P(y ≤ k) = Φ(cutpoints[k] - f(X)). Without `levels`, y is ordered or numbers.

        `group` is one or more columns of labels, each of which adds random intercepts.
        """
        table = as_table(X)
        labels = read_labels(y, table)
        classes = ordered_classes(labels, self.levels)
        grouping, codes = Grouping.read(group, table), class_codes(labels, classes)
        own = Predictors.learn(table, self._binning)[0], str(labels.name), codes, None, None
        return self._fit(ClassTraining(*own, classes, grouping=grouping), run)

    def _sampler(self, training: Any) -> Sampler:
        return ordinal_sampler.sampler(self._passes, self.sparse, is_grouped(training))

    def _sweep_cost(self, training: Any) -> float:
        return super()._sweep_cost(training) + 60 + 0.06 * len(training.y)

    def _data_at(self, training: ClassTraining, rows: Rows) -> Data:
        spreads = np.full(len(training.classes) - 1, CUTPOINT_SPREAD)
        return rows.model_data() | {"prior": self._prior(training.predictors.binner, spreads)}
