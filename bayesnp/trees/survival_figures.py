"""The curves that a survival fit plots, with their classical estimates."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesnp.inputs.tables import some_rows
from bayesnp.summaries.bands import Band, as_frame
from bayesnp.trees.follow_up import risk_table
from bayesnp.trees.hazards import Curves, HazardResult
from bayesnp.trees.paths import Paths
from bayesnp.trees.survival_data import SurvivalTraining

Pairs = dict[str, tuple[pd.DataFrame, pd.Series]]
"""By name, a fitted band and the steps of a classical estimate."""

_MOST_ROWS = 900
_NAMES = ("all rows",), ("high risk", "low risk"), ("high risk", "middle", "low risk")


def by_risk(fit: HazardResult) -> Pairs:
    """The mean survival curve of each third of the rows, and its Kaplan-Meier curve.

    If predictors change, a subject counts in the third of its current row. That gives the curves of
    Simon and Makuch.
    """
    training = fit._training
    shown = some_rows(len(training.y), _MOST_ROWS)
    rows, times = training.rows.take(shown), _times(training)
    means = fit._by_chunk(rows, lambda chunk: fit._mean_draws(chunk).mean((0, 1)))
    # Tied rows share their mean rank, so that two arms of any sizes fall in different thirds.
    ranks = pd.Series(means / training.y.max()).round(6).rank().to_numpy()
    thirds = 3 * (ranks - 0.5) // len(ranks)
    parts, pairs = np.unique(thirds), {}
    for name, third in zip(_NAMES[len(parts) - 1], parts, strict=True):
        bands = _mean_bands(fit, shown[thirds == third], lambda curves: map(curves.survival, times))
        chosen = shown[thirds == third] if len(parts) > 1 else slice(None)
        pairs[name] = as_frame(bands, times), 1 - aalen_johansen(training, chosen).sum(axis=1)
    return pairs


def incidences(fit: HazardResult) -> Pairs:
    """Each cause's mean cumulative incidence over the subjects, and Aalen and Johansen's."""
    training, times = fit._training, _times(fit._training)
    shown = some_rows(len(training.y), _MOST_ROWS)
    bands = _mean_bands(fit, shown, lambda curves: curves.incidence(times.to_numpy()))
    steps = aalen_johansen(training, slice(None))
    return {
        str(c): (as_frame(bands[:, k], times), steps[k]) for k, c in enumerate(fit._cause_index)
    }


def aalen_johansen(training: SurvivalTraining, rows: Any) -> pd.DataFrame:
    """The cumulative incidences among some rows, by time and cause."""
    y, event, cause = training.y[rows], training.event[rows], training.cause[rows]
    times, counts, at_risk = risk_table(y, event, training.start[rows])
    by_cause = np.zeros((len(times) + 2, training.num_causes))
    np.add.at(by_cause, (np.searchsorted(times, y[event]) + 1, cause[event] - 1), 1)
    by_cause[1:-1] *= (np.cumprod(np.append(1, 1 - counts / at_risk))[:-1] / at_risk)[:, None]
    return pd.DataFrame(by_cause.cumsum(0), [0, *times, y.max()])


def _times(training: SurvivalTraining) -> pd.Index:
    of_events = np.quantile(training.axis.times, np.linspace(0, 1, 61), method="nearest")
    times = np.union1d(of_events, np.linspace(0, training.y.max(), 41))
    return pd.Index(times, name=training.target)


def _mean_bands(
    fit: HazardResult, rows: np.ndarray, by_time: Callable[[Curves], Any]
) -> np.ndarray:
    """The band of the mean curve of these training rows, with the times as the last axis."""

    def sums(curves: Curves) -> np.ndarray:
        return np.stack([draws.sum(-1) for draws in by_time(curves)], -1)[..., None]

    paths = Paths.steady(fit._training.rows.take(rows))
    if fit._training.subjects is None:
        return Band(0.9)(fit._by_subject(paths, sums).sum(-1) / len(rows))
    return Band(0.9)(sums(_at_the_mean_hazard(fit, rows, fit._curves_of(paths)))[..., 0])


def _at_the_mean_hazard(fit: HazardResult, rows: np.ndarray, curves: Any) -> Curves:
    """One curve whose hazard is the mean over the rows at risk, as a classical estimate's is.

    The subjects' own curves will not do, since their paths are cut short by their events.
    """
    training, grid = fit._training, curves.grid
    edges = grid.edges[:, None].clip(grid(training.start[rows]), grid(training.y[rows]))
    shares = np.diff(edges, axis=0) / np.diff(edges, axis=0).sum(1, keepdims=True).clip(1e-300)
    risks = [curves.risk[..., k, :] @ share for k, share in zip(grid.interval, shares, strict=True)]
    baseline, one = curves.baseline * np.stack(risks, -1), np.ones_like(curves.risk[..., :1])
    return replace(curves, baseline=baseline, risk=one, paths=curves.paths.of(np.arange(1)))
