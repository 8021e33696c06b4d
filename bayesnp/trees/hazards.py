"""A survival fit's hazards by subject and interval, with its likelihood and predictive draws."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.special import log_ndtr, ndtr

from bayesnp.core import predictive
from bayesnp.driver.chains import Chains, Run
from bayesnp.summaries import cures, residual_checks
from bayesnp.summaries.arrays import by_draw, pooled
from bayesnp.summaries.fit_checks import Check, Cures
from bayesnp.trees.binning import Binner
from bayesnp.trees.boxes import Boxes, passed_tests
from bayesnp.trees.data import Rows
from bayesnp.trees.follow_up import Cells, SurvivalTraining
from bayesnp.trees.scaled import ScaledResult


class HazardResult(ScaledResult[Any]):
    """A survival result. Its rows are subjects, while the model's rows are person-periods."""

    _training: SurvivalTraining

    @property
    def _binner(self) -> Binner:
        return self._training.binner

    @property
    def _values_per_row(self) -> int:
        return len(self._training.clock.center)

    def _scores(self, rows: Rows, intervals: np.ndarray) -> np.ndarray:
        training = self._training
        baseline = training.clock.center + self._recorded["baseline"]
        rows = rows._replace(bins=training.with_intervals(rows.bins, intervals))
        return baseline[..., intervals] + self._values(rows)

    def _judged_at(self, rows: Rows) -> np.ndarray:
        intervals = np.arange(len(rows.labels)) % self._values_per_row
        return self._scores(rows._replace(groups=None), intervals)

    def _grid_scores(self, rows: Rows) -> np.ndarray:
        """The probit of the hazard in every interval, by (chain, draw, interval, row)."""
        intervals, places = np.indices((self._values_per_row, len(rows.labels)))
        scores = self._scores(rows.take(places.ravel()), intervals.ravel())
        return scores.reshape(*scores.shape[:2], *places.shape)

    def _chances(self, rows: Rows) -> np.ndarray:
        return ndtr(self._grid_scores(rows).clip(-30, 8))

    def _time_of(self, hazards: np.ndarray, left: Any) -> np.ndarray:
        """The time at which the survival probability first falls to `left`."""
        ends = np.cumprod(1 - hazards, 2)
        drops = np.maximum(ends / (1 - hazards) * hazards, 1e-300)
        position = ((ends + drops - left) / drops).clip(0, 1).sum(2)
        return self._training.clock.time_at(position + np.all(ends > left, 2))

    @cached_property
    def _explained(self) -> Boxes:
        """The score averaged over the intervals.

        Each box is weighted by the fraction of the intervals that pass its tests of time.
        """
        boxes, count = super()._explained, self._values_per_row
        others = self._predictors.bins[:, :1].repeat(count, 1)
        bits = passed_tests(boxes.rules, self._training.with_intervals(others, np.arange(count)))
        is_of_time = boxes.rules.variable[boxes.tests >> 1] == len(others)
        passed = np.bitwise_and.reduce(bits[boxes.tests * is_of_time], 1)
        shares = sparse.diags_array(np.unpackbits(passed, axis=1, count=count).mean(1))
        return replace(boxes, tests=boxes.tests * ~is_of_time, steps=(boxes.steps @ shares).tocsc())

    def _by_subject(self, compute: Callable[[np.ndarray, Rows], np.ndarray]) -> xr.DataArray:
        rows = self._training.rows
        numbered = rows._replace(labels=np.arange(len(rows.labels)))
        values = self._by_chunk(numbered, lambda chunk: compute(chunk.labels, chunk))
        return by_draw(values, row=rows.labels)

    def _log_likelihood(self) -> xr.DataArray:
        """The log likelihood of each subject's whole follow-up.

        An event contributes the probability of its exact time, and not that of its whole interval.
        """
        training, first = self._training, self._training.first_places

        def compute(numbers: np.ndarray, rows: Rows) -> np.ndarray:
            last, event = training.clock(training.y[numbers]), training.event[numbers]
            cells = Cells.between(first[numbers], last, event)
            if not len(cells.y):  # all were censored before the first event
                return np.zeros((*self._recorded["baseline"].shape[:2], len(numbers)))
            scores = self._scores(rows.take(cells.subject), cells.interval)
            log_hazard = log_ndtr(scores)
            no_event = np.exp(log_ndtr(-scores)) + cells.after * np.exp(log_hazard)
            terms = np.where(cells.y, log_hazard, np.log(no_event.clip(1e-300)))
            terms -= np.log1p(-cells.before * np.exp(log_hazard))
            totals = np.zeros((len(numbers), *terms.shape[:2]))
            np.add.at(totals, cells.subject, np.moveaxis(terms, -1, 0))
            steps = np.where(event, last - training.clock(training.y[numbers], "left"), 1)
            return np.moveaxis(totals, 0, -1) + np.log(steps.clip(1e-300))

        return self._by_subject(compute)

    def _checks_at(self, rows: Rows, places: np.ndarray, columns: pd.DataFrame) -> Iterable[Check]:
        training, hazards = self._training, self._chances(rows)
        clock, y = training.clock, training.y[places]

        def surviving(at: np.ndarray) -> np.ndarray:
            return pooled(np.prod(1 - clock.shares(at) * hazards, 2)).clip(1e-300)

        # A censored subject's event is somewhere later, as a tied one is somewhere in its step.
        event, entered = training.event[places], surviving(training.first_places[places])
        low = 1 - surviving(np.where(event, clock(y, "left"), clock(y))) / entered
        high = 1 - event * surviving(clock(y)) / entered
        scores = residual_checks.normal_scores(low, high, self._rng())
        return residual_checks.of_scores(scores, pooled(np.prod(1 - hazards, 2)), columns)

    @property
    def _cures(self) -> Cures:
        cure = "Refit with a larger num_intervals, or fit the rows at those values apart."
        return cures.by_parts("mean", cure) | cures.by_parts("spread", cure)

    def _simulated(self, seed: int | None) -> xr.DataArray:
        rng, training = np.random.default_rng(self._key(seed)), self._training
        first = training.first_places

        def compute(numbers: np.ndarray, rows: Rows) -> np.ndarray:
            hazards = self._chances(rows)
            entered = np.prod(1 - training.clock.shares(first[numbers]) * hazards, 2)
            uniform: Any = 1 - rng.random((2, *entered.shape))
            times = self._time_of(hazards, (entered * uniform[0])[:, :, None])
            return training.censored(times, numbers, uniform[1])

        return self._by_subject(compute)

    @cached_property
    def _uncensored(self) -> Cells:
        first = self._training.first_places
        last = np.full(len(first), float(self._values_per_row))
        return Cells.between(first, last, np.zeros(len(first), bool))

    def _under_prior(self, run: Run, key: np.ndarray) -> Self:
        estimator, training = self.estimator, self._training
        data = estimator._data_of(training, self._uncensored)
        sites = predictive.prior(estimator._sampler(training), key, run.num_samples, data)
        return type(self)(estimator, training, Chains(run, sites, {}, {}))

    def _prior_outcomes(self, seed: int | None) -> xr.DataArray:
        rng, training, cells = (
            np.random.default_rng(self._key(seed)),
            self._training,
            self._uncensored,
        )
        draws, places = np.nonzero(self._recorded["y"][0, :, : len(cells.y)])
        inside = 1 - rng.random(len(places)) * (1 - cells.before[places])
        first = np.full(self._recorded["y"].shape[1:2] + training.y.shape, np.inf)
        np.minimum.at(first, (draws, cells.subject[places]), cells.interval[places] + inside)
        uniform: Any = 1 - rng.random(first.shape)
        times = training.censored(
            training.clock.time_at(first), np.arange(len(training.y)), uniform
        )
        return by_draw(times[None], row=training.rows.labels)
