"""A causal forest's posterior variables, checks and warnings."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayesnp.effects import group_bias, overlap, survey
from bayesnp.effects.causal_draws import CausalDraws, compared
from bayesnp.effects.codings import ArmCoding, DoseCoding
from bayesnp.effects.study import Study
from bayesnp.inputs.tables import some_rows
from bayesnp.kernels.block import Sites
from bayesnp.runtime.model_arrays import padded
from bayesnp.summaries import cures, residual_checks
from bayesnp.summaries.arrays import by_draw, pooled
from bayesnp.summaries.fit_checks import MOST_ROWS, Check, Cures
from bayesnp.trees.data import Rows

_MOST_TAILS = 1.25
"""About the weight of the tails of Student's t with 3 degrees of freedom."""


class CausalFit(CausalDraws):
    """The hooks of `Result`, for `CausalBARTResult`."""

    @cached_property
    def _study(self) -> Study:
        training, coding = self._training, self._training.coding
        if isinstance(coding, DoseCoding):
            propensities = coding.moments[0] + coding.moments[1] * training.scores.astype(float)
        else:
            propensities = coding.chances(training.scores)
        weights = training.sampling_weights
        weights = np.ones(len(training.y)) if weights is None else weights
        return Study(
            coding, propensities, self._predictors.row_labels, training.confounders, weights
        )

    def _average(self, levels: np.ndarray, among: str, kind: str = "difference") -> np.ndarray:
        """Draws of each later level's average effect, by (chain, draw, level)."""
        training, study = self._training, self._study
        if among == "treated" and len(levels) > 2:
            pairs = (levels[[0, k]] for k in range(1, len(levels)))
            return np.concatenate([self._average(pair, among, kind) for pair in pairs], 2)
        members, usual = study.members(among, levels), list(training.coding.levels)
        if (
            kind == "ratio"
            or training.sampling_weights is not None
            or not set(levels) <= set(usual)
        ):
            arm = {"all": None, "control": levels[0], "treated": levels[1]}[among]
            return compared(self._averages(levels, members - 1, False, arm), kind)[..., 0]
        counts = training.strata @ members
        means = self._recorded_effects("mean_effects") @ (counts / counts.sum())
        return means[..., [usual.index(level) - 1 for level in levels[1:]]]

    def _recorded_effects(self, name: str) -> np.ndarray:
        """Effects that the sampler kept, by (chain, draw, level, probe row or stratum)."""
        draws, coding = self._link_unit * self._recorded[name].astype(float), self._training.coding
        if self._is_shared:
            return draws
        # The separate forests compare the first row's arm with the other.
        if coding.values[0]:
            return draws[:, :, None]
        return -draws[:, :, None, :: -1 if name == "mean_effects" else 1]

    def _variables(self) -> dict[str, xr.DataArray]:
        sites, arms = self._recorded, {axis.name: axis for axis in self._axes}
        average, effect = (
            self._average(self._training.coding.levels, "all"),
            self._recorded_effects("effect"),
        )
        variables = {
            "average_effect": by_draw(average if arms else average[:, :, 0], **arms),
            "effect": self._probes(effect if arms else effect[:, :, 0], **arms),
            "effect_scale": by_draw(self._link_unit * sites["forest_scale"].astype(float)),
        }
        if not self._training.classes:
            variables["sigma"] = by_draw(self._training.to_noise(sites["variance"]))
        return variables | self._group_scales()

    def _stats(self) -> dict[str, xr.DataArray]:
        scale = self._link_unit * self._recorded["prognostic_forest_scale"].astype(float)
        return super()._stats() | {"prognostic_scale": by_draw(scale)}

    def _judged_at(self, rows: Rows) -> np.ndarray:
        links = np.stack(list(self._links(rows, self._training.coding.levels, False)), 2)
        effects = compared(links, "difference")
        return effects if self._axes else effects[:, :, 0]

    def _fitted(self, rows: Rows) -> np.ndarray:
        """Draws of the linear predictor, at the treatment that each row had."""
        values = rows.extras[0].astype(self._training.coding.values.dtype)  # type: ignore[index]
        return next(self._links(rows, [values]))

    def _sites(self, rows: Rows) -> Sites:
        # The model adds these sites up, so one of them can carry the whole linear predictor.
        recorded, score = self._recorded, padded(self._fitted(rows))
        names = recorded.keys() & {"forest_level", "prognostic_forest_level", "coefficients"}
        sites = {name: 0 * recorded[name] for name in names} | {"prognosis": score}
        sites["f"] = np.zeros((*recorded["forest_level"].shape, 1), score.dtype)
        return sites | {name: recorded[name] for name in recorded.keys() & {"variance"}}

    def _outcomes(self, y: np.ndarray, rows: Rows) -> np.ndarray:
        training = self._training
        return np.array(training.classes)[y] if training.classes else training.to_outcome(y)

    def _observed(self) -> xr.DataArray:
        observed, training = super()._observed(), self._training
        return (
            observed.copy(data=np.array(training.classes)[training.y])
            if training.classes
            else observed
        )

    def _log_likelihood(self) -> xr.DataArray:
        return super()._log_likelihood() - np.log(self._training.scale)

    def _checks_at(self, rows: Rows, places: np.ndarray, columns: pd.DataFrame) -> Iterable[Check]:
        training, coding = self._training, self._training.coding
        score, y = pooled(self._fitted(rows)), training.y[places]
        bins = training.treatment_bins(coding.values[places])
        treatment = pd.Series(bins.argmax(0) if len(bins) > 1 else bins[0], name=coding.name)
        columns = pd.concat([treatment, columns], axis=1)
        if training.classes:
            chances = special.ndtr(np.stack([-score, score], 1))
            return residual_checks.of_classes(y, chances, training.classes, columns)
        scale = pooled(training.to_noise(self._recorded["variance"]))[:, None]
        # An effect is a difference of means, which suffers from unequal arms and from gross
        # outliers, and little from other shapes of the noise.
        checks = residual_checks.of_numbers(
            y, training.to_outcome(score), scale, columns.iloc[:, :1]
        )
        return [
            check._replace(matters=check.observed > _MOST_TAILS) if check.name == "tails" else check
            for check in checks
        ]

    @property
    def _cures(self) -> Cures:
        other = "Use QuantileEffects, which learns each arm's distribution."
        if self._training.arms is None:
            other = "Transform y, or compare two arms by QuantileEffects."
        of_classes = cures.by_parts("calibration", "Refit with more trees.")
        return of_classes | dict.fromkeys(("spread by column", "tails"), other)

    @property
    def _score_draws(self) -> np.ndarray:
        """The propensity scores by (score, ..., row), with a few draws if they were fitted."""
        parts: Any = self._training.propensities
        return np.stack([p.scores if p.draws is None else p.center + p.draws for p in parts])

    def _warn(self) -> None:
        super()._warn()
        training, coding = self._training, self._training.coding
        if training.arms is not None:
            overlap.warn_if_poor(self._score_draws[0], training.arms)
        elif isinstance(coding, ArmCoding):
            overlap.warn_of_unlikely_arms(coding.chances(self._score_draws), coding)
        else:
            overlap.warn_of_doses(coding.levels, coding, training.scores[0])
        if "group_effect" in self._recorded:
            group_bias.warn_if_confounded(training, self._recorded, self._effect_spreads())
        if training.sampling_weights is not None:
            places = some_rows(len(training.y), MOST_ROWS)
            few, rows = self._thinned(residual_checks.NUM_DRAWS), training.rows.take(places)
            fitted = few._fitted(rows)
            fitted = special.ndtr(fitted) if training.classes else fitted
            survey.warn_if_informative(
                training, places, training.model_y[places] - fitted.mean((0, 1))
            )

    def _effect_spreads(self) -> float:
        """The posterior sd of the effect of one unit of φ, in the model's units."""
        sites, coding = self._recorded, self._training.coding
        if not self._is_shared:
            return float(np.std(sites["forest_level"] + sites["f"].mean(-1)))
        step = np.linalg.norm(np.diff(coding.coded(coding.levels[:2])))
        spread = sites["mean_effects"].mean(-1).std((0, 1)).min() / step
        # A risk difference is at most 0.4 times the difference of probits.
        return float(spread / (0.4 if self._training.classes else 1))

    @property
    def _mean_name(self) -> str:
        return f"effect on {self._risk or self._training.target}"

    @property
    def _shap_name(self) -> str:
        return f"the effect on {self._training.target}"

    @property
    def _risk(self) -> str:
        """The probability that effects are on, or nothing if the outcome is continuous."""
        target, classes = self._training.target, self._training.classes
        return f"P({target} is {classes[1]!r})" if classes else ""

    @property
    def _title(self) -> str:
        return self._title_of(self._training.coding.levels)

    def _title_of(self, levels: np.ndarray, kind: str = "difference") -> str:
        contrast = self._study.contrast(levels, kind)
        return f"{contrast}, on {self._risk}" if self._risk else contrast

    def __repr__(self) -> str:
        contrast = self._study.contrast(self._training.coding.levels)
        return f"{super().__repr__()}; {self._mean_name} of {contrast}"
