"""The training data of a causal forest, with the propensity score that its prognosis uses."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from bayesnp.driver.chains import Run
from bayesnp.errors import BayesnpWarning
from bayesnp.inputs.arms import Arms, read_propensity
from bayesnp.inputs.labels import Label
from bayesnp.inputs.tables import Table
from bayesnp.runtime.model_arrays import single
from bayesnp.runtime.placement import repeatably
from bayesnp.saving.kept_draws import PackedForests
from bayesnp.trees.binning import Binner
from bayesnp.trees.boxes import Boxes
from bayesnp.trees.classes import ClassTraining
from bayesnp.trees.data import Rows, TreeTraining
from bayesnp.trees.ordinal_bart import OrdinalBART
from bayesnp.trees.regression import RegressionTraining

_PROBIT = OrdinalBART(num_trees=50, sparse=True)
"""The propensity model, an ordinal probit with two classes.

Unlike `BinaryBART` it learns its scale, and so fits less of the noise in the treatment.
"""

_RUN = {"num_chains": 2, "num_warmup": 500, "num_samples": 50, "thinning": 10, "seed": 0}
"""The propensity's run. It is the same in every fit, so that runs can be combined."""


def center_of(scores: np.ndarray) -> np.ndarray:
    """The propensity π in (z − π) τ(x), clipped since the effect's trees divide by z − π."""
    return special.ndtr(scores.astype(float)).clip(0.01, 0.99)


@dataclass(frozen=True, eq=False)
class Propensity:
    """The probit `scores` of being in the first row's arm, given in the column `name` or fitted.

    A fitted score is `center` plus the posterior mean of `forests`. Overlap is judged on a few
    `draws`, since their mean would understate the range of the scores.
    """

    scores: np.ndarray
    name: str | None = None
    center: float = 0.0
    forests: PackedForests | None = None
    draws: np.ndarray | None = None

    @classmethod
    def given(cls, values: Any, table: Table, arms: Arms) -> Self:
        probabilities = read_propensity(values, table)
        return cls(
            single(arms.sign * special.ndtri(probabilities.to_numpy())), str(probabilities.name)
        )

    @classmethod
    def fitted(cls, training: TreeTraining, arms: Arms, run: Run) -> Self:
        rows = training.predictors, arms.name, arms.first.astype(np.int32), None, None, (0, 1)
        where = "checkpoint", "executor", "progress_bar", "max_memory"
        with warnings.catch_warnings(), repeatably():
            # Any function of X is a valid predictor, so this fit need not have converged.
            warnings.simplefilter("ignore", BayesnpWarning)
            fit = _PROBIT._fit(ClassTraining(*rows), _RUN | {k: getattr(run, k) for k in where})
        forests = training.predictors.binner.completed(fit._recorded["forest"])
        propensity = cls(np.zeros(0), None, -float(fit._recorded["cutpoints"].mean()), forests)
        forest = fit._forests["forest"]
        draws = fit._by_chunk(training.rows, lambda chunk: single(forest.at(chunk)[:, ::10]))
        return replace(propensity, scores=propensity.at(training.rows), draws=draws)

    def at(self, rows: Rows) -> np.ndarray:
        """The scores of any rows. Scores that the user gave are read from the rows' `extras`."""
        if self.forests is None:
            return rows.extras[1]  # type: ignore[index]
        return single(self.center + self._mean(rows.bins))

    @cached_property
    def _mean(self) -> Boxes:
        assert self.forests is not None
        return Boxes.of(self.forests).mean


@dataclass(frozen=True, eq=False)
class CausalTraining(RegressionTraining):
    """The training data of `CausalBART`.

    With two `classes`, `y` is 0 or 1 and the model is a probit, which needs no scaling. The model's
    arm 1 is that of the first row, so that naming the other arm as treated only changes signs. A
    row's `extras` are its dose, z − π, and its propensity score.
    """

    classes: tuple[Label, ...]
    arms: Arms
    propensity: Propensity

    @property
    def rows(self) -> Rows:
        dose = self.arms.first - center_of(self.propensity.scores)
        return super().rows._replace(extras=np.stack([dose, self.propensity.scores]))

    @property
    def model_y(self) -> np.ndarray:
        return self.y if self.classes else super().model_y

    @cached_property
    def binner(self) -> Binner:
        """The bins of the predictors, with the propensity score as a last column."""
        return self.predictors.binner.widened(self.propensity.scores.astype(float))

    def with_propensity(self, bins: np.ndarray, scores: np.ndarray) -> np.ndarray:
        last = self.binner.bin_column(len(bins), scores)
        return np.vstack([bins, last.astype(bins.dtype)])
