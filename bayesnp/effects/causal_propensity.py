"""The first stage of a causal forest: the propensity scores."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from bayesnp.driver.chains import Run
from bayesnp.effects.codings import ArmCoding, DoseCoding
from bayesnp.errors import BayesnpWarning, InputError
from bayesnp.inputs.arms import read_propensity
from bayesnp.inputs.tables import Table
from bayesnp.inputs.treatments import read_propensities
from bayesnp.runtime.model_arrays import single
from bayesnp.runtime.placement import repeatably
from bayesnp.saving.kept_draws import PackedForests
from bayesnp.trees.bart import BART
from bayesnp.trees.boxes import Boxes
from bayesnp.trees.classes import ClassTraining
from bayesnp.trees.data import Predictors
from bayesnp.trees.ordinal_bart import OrdinalBART
from bayesnp.trees.regression import RegressionTraining

_PROBIT = OrdinalBART(num_trees=50, sparse=True)
"""The model of an arm, an ordinal probit with two classes.

Unlike `BinaryBART` it learns its scale, and so fits less of the noise in the treatment.
"""

_REGRESSION = BART(num_trees=50, sparse=True)
"""The model of a dose."""

_RUN = {"num_chains": 2, "num_warmup": 500, "num_samples": 50, "thinning": 10, "seed": 0}
"""The propensity's run. It is the same in every fit, so that runs can be combined."""


@dataclass(frozen=True, eq=False)
class Propensity:
    """An arm's probit `scores`, or the expected standardised doses.

    They are given in the column `name`, or fitted. A fitted score is `center` plus the posterior
    mean of `forests`. Overlap is judged on a few `draws` of the forests, since their mean would
    understate the range of the scores.
    """

    scores: np.ndarray
    name: str | None = None
    center: float = 0.0
    forests: PackedForests | None = None
    draws: np.ndarray | None = None

    @classmethod
    def given(cls, values: Any, table: Table, coding: ArmCoding | DoseCoding) -> list[Self]:
        if isinstance(coding, DoseCoding):
            raise InputError("A dose has no probability of treatment. Leave out propensity.")
        if len(coding.labels) == 2:
            if isinstance(values, dict):
                values = read_propensities(values, coding.labels, table)[1]
            chances = read_propensity(values, table)
            scores = special.ndtri(chances.to_numpy()) * (1 if coding.order[0] else -1)
            return [cls(single(scores), str(chances.name))]
        columns = read_propensities(values, coding.labels, table)
        return [
            cls(single(special.ndtri(columns[k].to_numpy())), str(columns[k].name))
            for k in coding.order
        ]

    @classmethod
    def fitted(cls, predictors: Predictors, column: np.ndarray, is_dose: bool, run: Run) -> Self:
        """Fit one of the treatment's columns: an arm's indicator, or the standardised dose."""
        where = "checkpoint", "executor", "progress_bar", "max_memory"
        options = _RUN | {k: getattr(run, k) for k in where}
        with warnings.catch_warnings(), repeatably():
            # Any function of X is a valid predictor, so this fit need not have converged.
            warnings.simplefilter("ignore", BayesnpWarning)
            if is_dose:
                center, unit = 0.0, float(np.ptp(column))
                scales = center, unit, 1.0, 1 / unit
                fit = _REGRESSION._fit(
                    RegressionTraining(predictors, "dose", column, None, None, *scales), options
                )
            else:
                arm = ClassTraining(predictors, "arm", column.astype(np.int32), None, None, (0, 1))
                fit = _PROBIT._fit(arm, options)
                center, unit = -float(fit._recorded["cutpoints"].mean()), 1.0
        forests, forest = (
            predictors.binner.completed(fit._recorded["forest"]),
            fit._forests["forest"],
        )
        propensity = cls(
            np.zeros(0), None, center, replace(forests, value=forests.value * np.float32(unit))
        )
        draws = fit._by_chunk(
            fit._training.rows, lambda rows: single(unit * forest.at(rows)[:, ::10])
        )
        return replace(propensity, scores=propensity.at(predictors.bins), draws=draws)

    def at(self, bins: np.ndarray) -> np.ndarray:
        """The fitted scores of any rows."""
        return single(self.center + self._mean(bins))

    @cached_property
    def _mean(self) -> Boxes:
        assert self.forests is not None
        return Boxes.of(self.forests).mean
