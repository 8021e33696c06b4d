"""The training data of a causal forest, and the model's view of their treatment."""

from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesnp.effects.causal_propensity import Propensity
from bayesnp.effects.codings import ArmCoding, DoseCoding, orthonormal
from bayesnp.effects.confounders import Confounders
from bayesnp.inputs.arms import Arms
from bayesnp.inputs.labels import Label
from bayesnp.inputs.tables import Table
from bayesnp.inputs.treatments import Doses, SeveralArms
from bayesnp.trees.binning import Binner
from bayesnp.trees.data import Rows
from bayesnp.trees.groups import with_slopes
from bayesnp.trees.regression import RegressionTraining
from bayesnp.trees.slopes import slope_names

_ADJUSTING_SD = 0.05
"""The sd of each term in the propensity, and so its prior sd as a share of y's.

A fitted propensity holds some of each row's own treatment. Under a wide prior it stands in for the
confounders, and takes part of the effect with it.
"""


def coding_of(treatment: Arms | SeveralArms | Doses) -> ArmCoding | DoseCoding:
    if isinstance(treatment, Doses):
        return DoseCoding(treatment.name, (treatment.control, treatment.treated), treatment.values)
    return ArmCoding(treatment.name, treatment.labels, treatment.codes)


@dataclass(frozen=True, eq=False)
class CausalTraining(RegressionTraining):
    """The training data of `CausalBART`.

    With two `classes`, `y` is 0 or 1 and the model is a probit, which needs no scaling. The
    treatment is one of `arms`, `several` and `doses`. Several arms have `later_propensities` for
    all but the model's first. A row's `extras` are its treatment's value and its propensity scores.
    The first `treatment_slopes` random slopes are the treatment's.
    """

    classes: tuple[Label, ...]
    arms: Arms | None
    propensity: Propensity
    several: SeveralArms | None = field(default=None, kw_only=True)
    doses: Doses | None = field(default=None, kw_only=True)
    later_propensities: tuple[Propensity, ...] | None = field(default=None, kw_only=True)
    treatment_slopes: int | None = field(default=None, kw_only=True)
    sampling_weights: np.ndarray | None = field(default=None, kw_only=True)
    confounders: Confounders | None = field(default=None, kw_only=True)

    @cached_property
    def coding(self) -> ArmCoding | DoseCoding:
        treatment = self.arms or self.several or self.doses
        assert treatment is not None
        return coding_of(treatment)

    @property
    def propensities(self) -> tuple[Propensity, ...]:
        return self.propensity, *(self.later_propensities or ())

    @cached_property
    def scores(self) -> np.ndarray:
        return np.stack([propensity.scores for propensity in self.propensities])

    def scores_at(self, rows: Rows) -> np.ndarray:
        """The propensity scores of any rows. Those that the user gave are in the rows' `extras`."""
        if self.propensity.forests is None:
            return rows.extras[1:]  # type: ignore[index]
        return np.stack([propensity.at(rows.bins) for propensity in self.propensities])

    @property
    def rows(self) -> Rows:
        return super().rows._replace(extras=np.vstack([self.coding.values, self.scores]))

    @property
    def multipliers(self) -> np.ndarray:
        """φ(z) − E[φ(z) | x], by which the model multiplies τ."""
        return self.coding.coded(self.coding.values) - self.coding.expected(self.scores)

    @property
    def strata(self) -> np.ndarray:
        """Indicators of the rows whose mean effects a draw keeps: each arm, or all rows."""
        if self.doses is not None:
            return np.ones((1, len(self.y)))
        return 1.0 * np.equal.outer(self.coding.levels, self.coding.values)

    @property
    def model_y(self) -> np.ndarray:
        return self.y if self.classes else super().model_y

    def with_any_slopes(self, slopes: Any, table: Table, treatment: pd.Series) -> Self:
        """`with_slopes`, where `slopes` may also give the treatment."""
        frame, name = table.frame, self.coding.name
        aliases = {name, "treatment"} - set(frame)
        names = slope_names(slopes, frame.assign(**dict.fromkeys(sorted(aliases), treatment)))
        own = self.coding.slopes(self.coding.values).set_axis(frame.index)
        own = own if aliases & set(names) else own[[]]
        frame = pd.concat([own, frame[[name for name in names if name not in aliases]]], axis=1)
        grouping = with_slopes(self.grouping, list(frame), frame)
        return replace(self, grouping=grouping, treatment_slopes=own.shape[1] or None)

    def binner(self, is_shared: bool) -> Binner:
        """The bins of the predictors, followed by the treatment's columns or by the propensity."""
        return self._treated_binner if is_shared else self._scored_binner

    def bins(
        self, is_shared: bool, bins: np.ndarray, values: np.ndarray, scores: np.ndarray
    ) -> np.ndarray:
        """The predictors' `bins`, and then those of the treatment's `values` or the `scores`."""
        last = (
            self.treatment_bins(values)
            if is_shared
            else self._scored_binner.bin_column(len(bins), scores)
        )
        return np.vstack(
            [bins, np.broadcast_to(last, (len(last), bins.shape[1])).astype(bins.dtype)]
        )

    def treatment_bins(self, values: np.ndarray) -> np.ndarray:
        columns = enumerate(self.coding.columns(values), len(self.predictors.bins))
        return np.stack([self._treated_binner.bin_column(*column) for column in columns])

    def curve(self, values: np.ndarray) -> np.ndarray:
        """The terms of the dose-response curve that are not linear in the dose."""
        coding = self.coding
        return self._to_curve @ np.vstack(
            [np.ones(len(values)), coding.coded(values), coding.spline(values)]
        )

    def adjusting(self, scores: np.ndarray) -> np.ndarray:
        """The terms in the propensity, which are constant beyond its range in training."""
        inside = scores.clip(self.scores.min(1)[:, None], self.scores.max(1)[:, None])
        return (
            _ADJUSTING_SD
            * self._to_adjusting
            @ np.vstack([np.ones(scores.shape[1]), self.coding.adjusting(inside)])
        )

    def slopes_at(self, values: np.ndarray) -> np.ndarray:
        """The columns of the treatment's random slopes."""
        if self.slopes is None or not self.treatment_slopes:
            return np.zeros((0, len(values)))
        return self.slopes.at(self.coding.slopes(values))[: self.treatment_slopes]

    @cached_property
    def _treated_binner(self) -> Binner:
        return reduce(
            Binner.widened, self.coding.columns(self.coding.values), self.predictors.binner
        )

    @cached_property
    def _scored_binner(self) -> Binner:
        return self.predictors.binner.widened(self.propensity.scores.astype(float))

    @cached_property
    def _to_curve(self) -> np.ndarray:
        coded, spline = (
            self.coding.coded(self.coding.values),
            self.coding.spline(self.coding.values),
        )
        return orthonormal(np.vstack([coded, spline]), len(coded))

    @cached_property
    def _to_adjusting(self) -> np.ndarray:
        return orthonormal(self.coding.adjusting(self.scores))
