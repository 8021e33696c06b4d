"""Draws of a causal forest's potential outcomes and effects, at any rows and treatments."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special

from bayesnp.driver.chains import PREDICTIVE
from bayesnp.effects import survey
from bayesnp.effects.causal_data import CausalTraining
from bayesnp.effects.causal_propensity import Propensity
from bayesnp.errors import InputError
from bayesnp.inputs.tables import as_table
from bayesnp.saving.kept_draws import PackedForests
from bayesnp.trees import importance
from bayesnp.trees.boxes import Boxes
from bayesnp.trees.data import Rows
from bayesnp.trees.forest_draws import HardForestDraws
from bayesnp.trees.grouped import GroupedResult
from bayesnp.trees.shapley import shapley_values

_BOOTSTRAP_ROWS = 128
"""The rows of one random stream of the Bayesian bootstrap. Every chunk starts at a multiple."""


class CausalDraws(GroupedResult[Any]):
    """The computations behind `CausalBARTResult`. `levels` are values of the treatment."""

    _training: CausalTraining

    @property
    def _is_shared(self) -> bool:
        return self.estimator.forests == "shared"

    def _links(self, rows: Rows, levels: Any, whole: bool = True) -> Iterator[np.ndarray]:
        """The linear predictor at each of the `levels`, in the model's units.

        A level is one value, or one for each row. Unless `whole`, the terms that are the same at
        every level are left out, and with them the need for a propensity.
        """
        training, (modified, _) = self._training, self._parted_prognosis
        shape = self._recorded["forest_scale"].shape
        effects = self._forests["forest"].at(rows).reshape(*shape, -1, len(rows.labels))
        effects += self._recorded["forest_level"].reshape(*shape, -1, 1)
        base = self._common_terms(rows, effects) if whole else 0
        slopes = self._treatment_slopes(rows)
        for values in map(np.atleast_1d, levels):
            link = base + np.sum(training.coding.coded(values) * effects, 2)
            if self._is_shared:
                curve = training.curve(values)
                link += modified(training.bins(True, rows.bins, values, values))
                link += self._recorded["coefficients"][..., : len(curve)] @ curve
            if slopes is not None:
                link += np.sum(slopes * training.slopes_at(values), 2)
            yield link

    def _treatment_slopes(self, rows: Rows) -> np.ndarray | None:
        """The rows' coefficients of the treatment's slopes, by (chain, draw, slope, row)."""
        if not (count := self._training.treatment_slopes):
            return None
        slopes = self._recorded["mean_slopes"][..., :count, None]
        if rows.groups is None:
            return slopes
        return slopes + self._intercepts.by_term(rows.groups).swapaxes(2, 3)[:, :, 1 : 1 + count]

    def _common_terms(self, rows: Rows, effects: np.ndarray) -> np.ndarray:
        training, sites = self._training, self._recorded
        scores = training.scores_at(rows)
        bins = training.bins(self._is_shared, rows.bins, training.coding.levels[:1], scores)
        total = sites["prognostic_forest_level"][..., None] + self._parted_prognosis[1](bins)
        total -= np.sum(training.coding.expected(scores) * effects, 2)
        if self._is_shared and len(terms := training.adjusting(scores)):
            total += sites["coefficients"][..., -len(terms) :] @ terms
        if rows.groups is None:
            return total
        slopes = None if rows.slopes is None else rows.slopes.copy()
        if slopes is not None:
            slopes[: training.treatment_slopes or 0] = 0
            total += self._trend(rows._replace(slopes=slopes))
        return total + self._intercepts.draws(rows.groups, slopes)

    @cached_property
    def _parted_prognosis(self) -> tuple[Boxes, Boxes]:
        """μ as the sum of the boxes that test the treatment, and of all the others."""
        boxes = cast(HardForestDraws, self._forests["prognostic_forest"]).boxes
        is_modified = boxes.tests_from(len(self._predictors.bins)) & self._is_shared
        return boxes.only(is_modified), boxes.only(~is_modified)

    def _means(self, rows: Rows, levels: Any, whole: bool = True) -> Iterator[np.ndarray]:
        """The expected outcome at each level. Unless `whole`, only their differences are right."""
        training = self._training
        for link in self._links(rows, levels, whole or bool(training.classes)):
            yield special.ndtr(link) if training.classes else training.to_outcome(link)

    def _effects(self, rows: Rows, levels: Any, kind: str = "difference") -> np.ndarray:
        """Each later level against the first, by (chain, draw, level, row)."""
        return compared(np.stack(list(self._means(rows, levels, False)), 2), kind)

    def _mean_draws(self, rows: Rows) -> np.ndarray:
        effects = self._effects(rows, self._training.coding.levels)
        return effects if self._axes else effects[:, :, 0]

    def _averages(
        self, levels: Any, codes: np.ndarray, whole: bool = True, arm: int | None = None
    ) -> np.ndarray:
        """`_means` over the training rows of each code but -1, by (chain, draw, level, code).

        With sampling weights, each draw multiplies them by the exponentials of a Bayesian
        bootstrap, and adds `survey.Correction`, so that the averages are those of the population.
        If the rows are those of one `arm`, the correction needs to be told.
        """
        training, shape = self._training, self._recorded["forest_scale"].shape
        weights, sums, totals = training.sampling_weights, 0.0, 0.0
        members = survey.indicators(codes)
        shares = members if weights is None else (members * weights[:, None]).tocsr()
        correction = None if weights is None else survey.Correction(training, levels, members, arm)
        for rows in training.rows._replace(labels=np.arange(len(codes))).chunks(self._chunk_size):
            part, count = shares[rows.labels], len(rows.labels)
            factors = np.ones((1, count)) if weights is None else self._bootstrap(rows.labels)
            means = (values.reshape(-1, count) for values in self._means(rows, levels, whole))
            sums += np.stack([(factors * values) @ part for values in means], 1)
            totals += factors @ part
            if correction:
                fitted = next(self._means(rows, [training.coding.values[rows.labels]]))
                correction.add(rows.labels, fitted.reshape(-1, count), factors)
        averages = sums / totals[:, None]  # type: ignore[index]
        averages = correction.applied(averages) if correction else averages
        return averages.reshape(*shape, len(levels), -1)

    def _bootstrap(self, places: np.ndarray) -> np.ndarray:
        """Standard exponentials by (chain × draw, row), fixed by the chains' seeds."""
        chains, count = self._recorded["forest_scale"].shape
        streams = self._chains.streams[:chains]

        def block(start: int) -> np.ndarray:
            seeds = ([s.seed, s.number, PREDICTIVE, start] for s in streams)
            rngs = map(np.random.default_rng, seeds)
            return np.vstack([rng.standard_exponential((count, _BOOTSTRAP_ROWS)) for rng in rngs])

        return np.hstack(list(map(block, places[::_BOOTSTRAP_ROWS])))[:, : len(places)]

    def _effect_rows(self, X: Any, propensity: Any, group: Any, whole: bool = False) -> Rows:
        """The rows of `X`, with the propensity and groups on which the result depends."""
        training = self._training
        if X is None and (propensity is not None or group is not None):
            raise InputError("propensity and group describe the rows of X. Give X too.")
        if X is None:
            return training.rows
        if not (whole or training.classes):
            return (
                self._new_rows(X, group=group) if training.treatment_slopes else self._bare_rows(X)
            )
        rows, table = self._new_rows(X, group=group), as_table(X)
        if training.propensity.name is None:
            if propensity is not None:
                raise InputError("This fit estimates the propensity itself. Leave it out.")
            return rows
        if propensity is None and not np.ptp(training.scores, 1).any():
            scores = training.scores[:, :1].repeat(len(rows.labels), 1)
        else:
            given = self._propensity_in(table.frame) if propensity is None else propensity
            scores = np.stack(
                [part.scores for part in Propensity.given(given, table, training.coding)]
            )
        return rows._replace(extras=np.vstack([0 * scores[0], scores]))

    def _propensity_in(self, frame: pd.DataFrame) -> Any:
        names = [propensity.name for propensity in self._training.propensities]
        if lacking := [name for name in names if name not in frame]:
            raise InputError(
                f"The fit was given a propensity, on which the outcome depends. Pass propensity, "
                f"or add the column {lacking[0]!r}."
            )
        return frame[names if len(names) > 1 else names[0]]

    def _shapley(self, rows: Rows, background: Rows) -> np.ndarray:
        bins = rows.bins
        training, levels = self._training, self._training.coding.levels
        of_own = shapley_values(self._explained, bins, background.bins).reshape(-1, *bins.shape)
        values = np.tensordot(training.coding.coded(levels).T, of_own, 1)
        for k, level in enumerate(levels[:, None] if self._is_shared else ()):
            tables = (training.bins(True, part, level, level) for part in (bins, background.bins))
            values[k] += shapley_values(self._parted_prognosis[0].mean, *tables)[: len(bins)]
        return values[1:] - values[0]

    def _shap_index(self, columns: pd.Index) -> pd.Index:
        return pd.MultiIndex.from_product([*self._axes, columns]) if self._axes else columns

    @property
    def _has_trends(self) -> bool:
        return False

    @property
    def _counted_splits(self) -> list[PackedForests]:
        forests = super()._counted_splits
        if self._is_shared:
            shared, first = self._recorded["prognostic_forest"], len(self._predictors.bins)
            forests.append(importance.interacting(shared, first))
        return forests

    @property
    def _axes(self) -> list[pd.Index]:
        labels = self._training.coding.labels
        return [pd.Index(labels[1:], name="arm")] if len(labels) > 2 else []

    @property
    def _values_per_row(self) -> int:
        return 2 + len(self._training.coding.labels)

    @property
    def _link_unit(self) -> float:
        return self._training.scale


def compared(means: np.ndarray, kind: str) -> np.ndarray:
    """Each later level against the first. The levels are the third axis."""
    later, first = means[:, :, 1:], means[:, :, :1]
    return later / first.clip(1e-300) if kind == "ratio" else later - first
