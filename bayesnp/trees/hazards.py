"""A survival fit's hazards by subject and interval, with its likelihood and predictive draws."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.special import ndtr

from bayesnp.core import predictive
from bayesnp.driver.chains import Chains, Run
from bayesnp.errors import warn
from bayesnp.summaries import cures, residual_checks
from bayesnp.summaries.arrays import by_draw, labelled, pooled
from bayesnp.summaries.fit_checks import Check, Cures
from bayesnp.trees.binning import Binner
from bayesnp.trees.boxes import Boxes, passed_tests
from bayesnp.trees.data import Rows
from bayesnp.trees.follow_up import Cells
from bayesnp.trees.log_curves import LogCurves
from bayesnp.trees.paths import Paths
from bayesnp.trees.probit_curves import ProbitCurves
from bayesnp.trees.scaled import ScaledResult
from bayesnp.trees.survival_data import SurvivalTraining

Curves = LogCurves | ProbitCurves


class HazardResult(ScaledResult[Any]):
    """A survival result. Its rows are subjects, while the model's rows are person-periods.

    With competing causes, every recorded site has them as its third axis.
    """

    _training: SurvivalTraining

    @property
    def _binner(self) -> Binner:
        return self._training.binner

    @property
    def _values_per_row(self) -> int:
        return len(self._training.axis.ends)

    @property
    def _cause_index(self) -> pd.Index:
        causes = self._training.causes
        return pd.Index(causes.labels if causes else [1], name="cause")

    @cached_property
    def _by_cause(self) -> list[Self]:
        """For each competing cause, a result with its own sites but no forest. Otherwise none."""
        count, sites = self._training.num_causes, self._chains.sites.items()
        arrays = {k: v for k, v in sites if isinstance(v, np.ndarray) and k != "y"}
        parts: Any = ({k: draws[:, :, c] for k, draws in arrays.items()} for c in range(count))
        training = replace(self._training, causes=None)
        chains = (replace(self._chains, sites=part) for part in parts)
        return [type(self)(self.estimator, training, part) for part in chains] if count > 1 else []

    def _values(self, rows: Rows, name: str = "forest") -> np.ndarray:
        if not self._by_cause or rows.groups is None:
            return super()._values(rows, name)
        # A new group's code seeds its effect, which must differ by cause.
        codes, is_new = rows.groups, rows.groups < 0
        effects = [
            fit._intercepts.draws(codes - c * is_new, rows.slopes)
            for c, fit in enumerate(self._by_cause)
        ]
        return self._forests[name].at(rows) + self._trend(rows) + np.stack(effects, 2)

    def _with_causes(self, draws: np.ndarray) -> np.ndarray:
        """Draws with the causes as their third axis, even if there is only one."""
        return draws if self._by_cause else draws[:, :, None]

    @cached_property
    def _baseline(self) -> np.ndarray:
        """The log link's baseline hazard in the user's time, by (chain, draw, cause, bin)."""
        training, logs = self._training, self._with_causes(self._recorded["baseline"])
        places = training.axis.places
        return np.exp(logs[..., *places].astype(float)) * training.time_units[places]

    @property
    def _interval_hazards(self) -> np.ndarray:
        """The cumulative baseline hazard of each interval, up to its last event."""
        grid = self._training.axis
        widths = np.diff(grid.edges.clip(max=grid.ends[-1]))
        return grid.by_interval(self._baseline * widths).sum(-1)

    def _in_intervals(self, rows: Rows, intervals: np.ndarray) -> np.ndarray:
        """Draws of the score less the baseline, with each row in its one of the `intervals`."""
        training = self._training
        rows = rows._replace(bins=training.with_intervals(rows.bins, intervals))
        values = self._values(rows)
        if training.grid is not None:
            values += training.log_time[intervals] * self._forests["slope_forest"].at(rows)
        return values

    def _grid_values(self, rows: Rows) -> np.ndarray:
        """Draws of that score in every interval, by (chain, draw, ..., interval, row)."""
        intervals, places = np.indices((self._values_per_row, len(rows.labels)))
        values = self._in_intervals(rows.take(places.ravel()), intervals.ravel())
        return values.reshape(*values.shape[:-1], *places.shape)

    def _curves_of(self, paths: Paths) -> Curves:
        training, values = self._training, self._grid_values(paths.rows)
        if training.grid is not None:
            risk = self._with_causes(np.exp(values, out=values))
            return LogCurves(training.grid, self._baseline, risk, paths)
        baseline = training.axis.center + self._recorded["baseline"]
        span = max(training.start.min(), 0.0), training.y.max()
        return ProbitCurves(training.axis, span, baseline[..., None] + values, paths)

    def _by_subject(self, paths: Paths, compute: Callable[[Curves], np.ndarray]) -> np.ndarray:
        """Join a computation over chunks of subjects, who are the last axis of its output."""
        chunks = paths.chunks(self._chunk_size)
        return np.concatenate([compute(self._curves_of(chunk)) for chunk in chunks], axis=-1)

    def _variables(self) -> dict[str, xr.DataArray]:
        scores, ends = self._recorded["mean_score"].astype(float), self._training.axis.ends
        if self._training.grid is None:
            return {"hazard": by_draw(ndtr(scores), until=ends)} | self._scales()
        spans = self._interval_hazards * np.exp(self._with_causes(scores))
        total = spans.sum(2, keepdims=True)
        chances = spans / total * -np.expm1(-total)
        if not self._by_cause:
            return {"hazard": by_draw(chances[:, :, 0], until=ends)} | self._scales()
        parts, causes = [fit._scales() for fit in self._by_cause], self._cause_index
        scales = {name: xr.concat([part[name] for part in parts], causes) for name in parts[0]}
        scales = {name: draws.transpose("chain", "draw", ...) for name, draws in scales.items()}
        return {"hazard": by_draw(chances, cause=causes, until=ends)} | scales

    def _judged_at(self, rows: Rows) -> np.ndarray:
        training, intervals = self._training, np.arange(len(rows.labels)) % self._values_per_row
        values = self._in_intervals(rows._replace(groups=None), intervals)
        if training.grid is None:
            return (training.axis.center + self._recorded["baseline"])[..., intervals] + values
        return np.log(self._interval_hazards)[..., intervals].reshape(values.shape) + values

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

    def _shap_index(self, columns: pd.Index) -> pd.Index:
        if not self._by_cause:
            return columns
        return pd.MultiIndex.from_product([self._cause_index, columns])

    @property
    def _effect_index(self) -> pd.Index:
        levels = pd.Series(0, super()._effect_index)
        parts = pd.concat(dict.fromkeys(self._cause_index, levels), names=["cause"])
        return parts.index if self._by_cause else levels.index

    def _observed(self) -> xr.DataArray:
        training, paths = self._training, self._training.paths
        return labelled(training.y[paths.last], training.target, row=paths.labels)

    def _log_likelihood(self) -> xr.DataArray:
        """The log likelihood of each subject's whole follow-up."""
        paths, cause = self._training.paths, self._training.cause
        values = self._by_subject(
            paths.numbered(), lambda curves: curves.log_likelihood(cause[curves.paths.rows.labels])
        )
        return by_draw(values, row=paths.labels)

    def _checks_at(self, rows: Rows, places: np.ndarray, columns: pd.DataFrame) -> Iterable[Check]:
        training = self._training
        y, event, paths = training.y[places], training.event[places], Paths.steady(rows)
        curves = self._curves_of(paths._replace(start=training.start[places]))
        # A censored subject's event is somewhere later, as a tied one is somewhere in its step.
        left = pooled(curves.survival(y))
        low = 1 - np.where(event, pooled(curves.survival_before(y)), left)
        scores = residual_checks.normal_scores(low, 1 - event * left, self._rng())
        middle = np.median(training.y[training.event])
        fitted = pooled(replace(curves, paths=paths).survival(middle))
        return residual_checks.of_scores(scores, fitted, columns)

    @property
    def _cures(self) -> Cures:
        cure = "Refit with a larger num_intervals, or fit the rows at those values apart."
        return cures.by_parts("mean", cure) | cures.by_parts("spread", cure)

    def _simulated(self, seed: int | None) -> xr.DataArray:
        rng, training = np.random.default_rng(self._key(seed)), self._training
        shape = self._recorded["baseline"].shape[:2]
        if len(training.paths.labels) < len(training.y):
            warn(
                "The predictors' paths end at the observed events, so the simulation holds each "
                "subject's last row from then on. The draws may differ from the data even if the "
                "model is right. To judge the fit, use check_fit or plot."
            )

        def compute(curves: Curves) -> np.ndarray:
            uniform: Any = 1 - rng.random((2, *shape, len(curves.paths.labels)))
            return training.censored(curves.time_of(uniform[0]), curves.paths.labels, uniform[1])

        times = self._by_subject(training.paths.unending().numbered(), compute)
        return by_draw(times, row=training.paths.labels)

    @cached_property
    def _uncensored(self) -> Any:
        """The person-period table if no subject had left."""
        axis, paths = self._training.axis, self._training.paths.unending()
        if self._training.grid is not None:
            return axis.periods(axis(paths.start), axis(paths.stop))
        return Cells.between(axis(paths.start), axis(paths.stop), np.zeros(len(paths.start), bool))

    def _under_prior(self, run: Run, key: np.ndarray) -> Self:
        estimator, training = self.estimator, self._training
        data = estimator._data_of(training, self._uncensored)
        sites = predictive.prior(estimator._sampler(training), key, run.num_samples, data)
        return type(self)(estimator, training, Chains(run, sites, {}, {}))

    def _prior_outcomes(self, seed: int | None) -> xr.DataArray:
        rng, training = np.random.default_rng(self._key(seed)), self._training
        axis, paths, (row, interval, *_) = training.axis, training.paths, self._uncensored
        y = self._recorded["y"][0, :, : len(row)]
        draws, cells = np.nonzero(y if training.grid is None else y[..., 0])
        if training.grid is None:
            inside = 1 - rng.random(len(cells)) * (1 - self._uncensored.before[cells])
            times = axis.time_at(interval[cells] + inside)
        else:
            _, place, time = y[draws, cells].T
            at = interval[cells], place.astype(int)
            start = np.maximum(axis.by_interval(axis.edges[:-1])[at], axis(paths.start[row[cells]]))
            times = axis.recorded(start + time / training.time_units[at] - axis.resolution / 2)
        first = np.full((len(y), len(paths.labels)), np.inf)
        np.minimum.at(first, (draws, paths.owner[row[cells]]), times)
        times = training.censored(first, np.arange(len(paths.labels)), 1 - rng.random(first.shape))
        return by_draw(times[None], row=paths.labels)
