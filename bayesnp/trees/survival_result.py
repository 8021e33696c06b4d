"""The curves of a survival fit."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr

from bayesnp.errors import InputError, warn
from bayesnp.inputs.settings import PROBABILITIES, number, several
from bayesnp.inputs.tables import has_no_columns, some_rows
from bayesnp.summaries.arrays import by_draw
from bayesnp.summaries.bands import Band, as_dataset, as_frame
from bayesnp.trees.data import Rows
from bayesnp.trees.follow_up import risk_table
from bayesnp.trees.hazards import HazardResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TIMES = several(number(0, or_equal=True), "a time of at least 0, or a list of them")


class SurvivalBARTResult(HazardResult):
    """A fit of `SurvivalBART`.

    Its posterior has each interval's `hazard`, which is the probability of an event in it at the
    mean score of those at risk. `scale` is the prior standard deviation of the sum of trees.
    """

    def survival(
        self, X: Any = None, times: Any = None, *, prob: float = 0.9, group: Any = None
    ) -> xr.Dataset:
        """Give the probability of no event up to each time.

        Parameters
        ----------
        X : DataFrame or array-like, optional
            The predictors of the subjects. They are needed if the fit had predictors.
        times : float or array-like, optional
            The times, in the units of the outcome. If not given, the ends of the model's intervals.
        prob : float, default 0.9
            The posterior probability that each interval holds.
        group : label, array-like or DataFrame, optional
            Each row's group, or one label for all, if the fit had `group`. If not given, it is read
            from the columns of `X` that have the same names as in the fit.

        Returns
        -------
        xarray.Dataset
            The posterior `mean`, and the bounds `lower` and `upper`, with dimensions (row, time).
        """
        times = self._times(times)
        return self._curves(X, group, prob, "time", times, self._survival_at)

    def hazard(
        self, X: Any = None, times: Any = None, *, prob: float = 0.9, group: Any = None
    ) -> xr.Dataset:
        """Give the rate of events in a unit of time, averaged over the interval of each time.

        Parameters
        ----------
        X : DataFrame or array-like, optional
            The predictors of the subjects. They are needed if the fit had predictors.
        times : float or array-like, optional
            The times, in the units of the outcome. If not given, the ends of the model's intervals.
        prob : float, default 0.9
            The posterior probability that each interval holds.
        group : label, array-like or DataFrame, optional
            Each row's group, or one label for all, if the fit had `group`. If not given, it is read
            from the columns of `X` that have the same names as in the fit.

        Returns
        -------
        xarray.Dataset
            The posterior `mean`, and the bounds `lower` and `upper`, with dimensions (row, time).
        """
        ends = self._training.clock.ends
        widths = np.diff(np.append(ends[:-1], self._training.y.max()), prepend=self._origin)
        if widths[0] == 0:
            widths[0] = widths[1] if len(widths) > 1 else 1  # its events are all at time 0

        def rate(hazards: np.ndarray, time: float) -> np.ndarray:
            k = np.searchsorted(ends[:-1], time)
            return -np.log1p(-hazards[:, :, k]) / widths[k]

        return self._curves(X, group, prob, "time", self._times(times), rate)

    def quantile(
        self, X: Any = None, probs: Any = 0.5, *, prob: float = 0.9, group: Any = None
    ) -> xr.Dataset:
        """Give quantiles of the time to the event, such as the median survival time.

        A curve may not fall far enough within follow-up. Such a draw counts in `mean` as the end of
        follow-up, and can make a bound infinite.

        Parameters
        ----------
        X : DataFrame or array-like, optional
            The predictors of the subjects. They are needed if the fit had predictors.
        probs : float or array-like, default 0.5
            The probabilities of an event whose times are wanted.
        prob : float, default 0.9
            The posterior probability that each interval holds.
        group : label, array-like or DataFrame, optional
            Each row's group, or one label for all, if the fit had `group`. If not given, it is read
            from the columns of `X` that have the same names as in the fit.

        Returns
        -------
        xarray.Dataset
            The posterior `mean`, and the bounds `lower` and `upper`, with dimensions (row,
            quantile). `reached` is the share of the draws that reach the quantile within follow-up.
        """
        probs = np.array(PROBABILITIES.check("probs", probs))
        return self._quantiles(self._subjects(X, group), probs, Band(prob))

    def restricted_mean(
        self, X: Any = None, horizon: float | None = None, *, prob: float = 0.9, group: Any = None
    ) -> pd.DataFrame:
        """Give the restricted mean survival time: the mean time without an event up to a horizon.

        Parameters
        ----------
        X : DataFrame or array-like, optional
            The predictors of the subjects. They are needed if the fit had predictors.
        horizon : float, optional
            The horizon, in the units of the outcome. If not given, the time of the last event.
        prob : float, default 0.9
            The posterior probability that each interval holds.
        group : label, array-like or DataFrame, optional
            Each row's group, or one label for all, if the fit had `group`. If not given, it is read
            from the columns of `X` that have the same names as in the fit.

        Returns
        -------
        pandas.DataFrame
            The posterior `mean`, and the bounds `lower` and `upper`, with the index of `X`.
        """
        if horizon is not None:
            (horizon,) = self._times(number(0).check("horizon", horizon))
        rows = self._subjects(X, group)
        times = self._row_draws(rows, lambda chunk: self._mean_draws(chunk, horizon))
        return times.bands(Band(prob))

    def plot(self) -> "Figure":
        """Draw the fitted curves of three groups by risk beside Kaplan-Meier's, and the chains.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from bayesnp.trees import plots

        training = self._training
        shown = some_rows(len(training.y), 900)
        rows, last = training.rows.take(shown), training.y.max()
        means = self._by_chunk(rows, lambda chunk: self._mean_draws(chunk).mean((0, 1)))
        edges: Any = np.quantile(means, [1 / 3, 2 / 3]) if np.ptp(means) > 1e-6 * last else []
        thirds = np.searchsorted(edges, means, "right")
        times = np.unique([0, *np.quantile(training.clock.times, np.linspace(0, 1, 101)), last])
        shares, curves = training.clock.shares(training.clock(times)), {}
        for third in np.unique(thirds):
            chosen = shown[thirds == third] if len(edges) else np.arange(len(training.y))
            drops = self._by_chunk(
                rows.take(thirds == third), lambda part: self._drops(part).sum(-1, keepdims=True)
            )
            bands = Band(0.9)(1 - drops.sum(-1) @ shares / np.sum(thirds == third))
            entry = None if training.entry is None else training.entry[chosen]
            steps, counts, at_risk = risk_table(training.y[chosen], training.event[chosen], entry)
            left = np.append(1, np.cumprod(1 - counts / at_risk))
            observed = pd.Series(np.append(left, left[-1]), [0, *steps, training.y[chosen].max()])
            name = ("high risk", "middle", "low risk")[third] if len(edges) else "all rows"
            curves[name] = as_frame(bands, pd.Index(times, name=training.target)), observed
        return plots.survival(curves, self._groups["posterior"])

    def _variables(self) -> dict[str, xr.DataArray]:
        hazards = ndtr(self._recorded["mean_score"].astype(float))
        return {"hazard": by_draw(hazards, until=self._training.clock.ends)} | self._scales()

    @property
    def _origin(self) -> float:
        entry = self._training.entry
        return 0.0 if entry is None else max(entry.min(), 0.0)

    def _subjects(self, X: Any, group: Any) -> Rows:
        if self._training.has_columns and has_no_columns(X):
            raise InputError("This fit had predictors. Pass X, the rows to predict.")
        if not self._training.has_columns:
            like = X if X is not None else [0] if np.ndim(group) == 0 else group
            index = like.index if isinstance(like, pd.DataFrame | pd.Series) else range(len(like))
            X = pd.DataFrame(X, index) if isinstance(X, pd.DataFrame) else pd.DataFrame(index=index)
            X = X.assign(**{self._predictors.encoder.names[0]: 0.0})
        return self._new_rows(X, group=group)

    def _times(self, times: Any) -> np.ndarray:
        data = self._training
        times = data.clock.ends if times is None else np.array(_TIMES.check("times", times))
        if times.max() > data.y.max():
            warn(
                f"Follow-up ends at {data.y.max():g}, so the data say nothing of {times.max():g}. "
                "Survival and the hazard keep their last values. Ask for earlier times."
            )
        return times

    def _drops(self, rows: Rows) -> np.ndarray:
        """How far survival falls in each interval."""
        return -np.diff(np.cumprod(1 - self._chances(rows), 2), axis=2, prepend=1)

    def _survival_at(self, hazards: np.ndarray, time: float) -> np.ndarray:
        clock = self._training.clock
        return np.prod(1 - clock.shares(clock(time)) * hazards, 2)

    def _curves(
        self, X: Any, group: Any, prob: float, name: str, grid: np.ndarray, at: Callable
    ) -> xr.Dataset:
        rows, band = self._subjects(X, group), Band(prob)

        def compute(chunk: Rows) -> np.ndarray:
            hazards = self._chances(chunk)
            return np.stack([band(at(hazards, value)) for value in grid], 1)

        bands = self._by_chunk(rows, compute).swapaxes(1, 2)
        return as_dataset(bands, row=np.asarray(rows.labels), **{name: grid})

    def _quantiles(self, rows: Rows, probs: np.ndarray, band: Band) -> xr.Dataset:
        last = self._training.y.max()

        def one(times: np.ndarray) -> np.ndarray:
            bounds = band(np.minimum(times, 1e30 * (1 + last)))[1:]
            mean, reached = np.minimum(times, last).mean((0, 1)), (times <= last).mean((0, 1))
            return np.stack([mean, *np.where(bounds > last, np.inf, bounds), reached])

        def compute(chunk: Rows) -> np.ndarray:
            hazards = self._chances(chunk)
            return np.stack([one(self._time_of(hazards, 1 - prob)) for prob in probs], 1)

        summaries = self._by_chunk(rows, compute).swapaxes(1, 2)
        bands = as_dataset(summaries[:3], row=np.asarray(rows.labels), quantile=probs)
        return bands.assign(reached=(("row", "quantile"), summaries[3]))

    def _mean_draws(self, rows: Rows, horizon: float | None = None) -> np.ndarray:
        """Draws of the restricted mean survival time, by default up to the last event."""
        clock = self._training.clock
        horizon = clock.times[-1] if horizon is None else horizon
        lost = np.diff(clock.places, prepend=0) * (horizon - clock.times).clip(0)
        return horizon - np.bincount(np.ceil(clock.places).astype(int) - 1, lost) @ self._drops(
            rows
        )

    @property
    def _mean_name(self) -> str:
        return f"mean {self._training.target}, up to {self._training.clock.times[-1]:g}"

    def _prediction_table(self, X: Any, *, prob: float = 0.9, times: Any = None) -> pd.DataFrame:
        training = self._training
        usual = np.unique(
            np.quantile(training.y[training.event], [0.25, 0.5, 0.75], method="nearest")
        )
        curves = self.survival(X, usual if times is None else times, prob=prob)
        names = {"mean": "survival", "lower": "lower", "upper": "upper"}
        return pd.DataFrame(
            {
                f"{name}({time:.10g})": curves[part][:, k]
                for k, time in enumerate(curves["time"].to_numpy())
                for part, name in names.items()
            }
        )
