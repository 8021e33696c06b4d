"""Checks of any model, which compare the data with data sets that are simulated from the fit."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayesnp.inputs.tables import some_rows
from bayesnp.summaries import residual_checks
from bayesnp.summaries.fit_checks import MOST_ROWS, Check

NUM_DRAWS = 100

_SEARCH = "Look at that column, and at posterior_predictive()."
CURES = {
    "ties": "Fit the other rows alone, and model the chance of that value with BinaryBART.",
    "range": "If the outcome has a bound, fit its log or its logit.",
    "distribution": _SEARCH,
    "correlation": "Look at those columns, and at posterior_predictive().",
    "mean by column": _SEARCH,
    "spread by column": _SEARCH,
}
_MOST_PAIRED = 50


def of_replicates(
    observed: xr.DataArray, simulated: xr.DataArray, columns: pd.DataFrame, rng: Any
) -> Iterator[Check]:
    """Check an outcome of one column or several, whose first axis is the row of `columns`."""
    values = np.atleast_1d(observed.to_numpy())
    rows, count = some_rows(len(values), MOST_ROWS), simulated.shape[0] * simulated.shape[1]
    y = values.reshape(len(values), -1)[rows].astype(float)
    copies = simulated.to_numpy().reshape(count, len(values), -1)[:, rows].astype(float)
    names = [observed.name] * y.shape[1]
    names = list(observed[observed.dims[1]].values) if observed.ndim == 2 else names
    each = [
        _of_column(y[seen, j], copies[:, seen, j], repr(str(name)))
        for j, (name, seen) in enumerate(zip(names, ~np.isnan(y.T), strict=True))
        if seen.any()
    ]
    for checks in zip(*each, strict=True):
        worst = min(checks, key=lambda check: (check.passes, check.p_value))
        yield worst._replace(p_value=min(len(checks) * worst.p_value, 1))
    if y.shape[1] > 1:
        yield _correlation(y[:, :_MOST_PAIRED], copies[..., :_MOST_PAIRED], names)
    elif columns.shape[1]:
        low, high = np.sum(copies < y, 0).T, 1 + np.sum(copies <= y, 0).T
        scores = residual_checks.normal_scores(low / (count + 1), high / (count + 1), rng)
        yield from residual_checks.of_scores(scores, copies.mean(0).T, columns.iloc[rows])


def _of_column(y: np.ndarray, copies: np.ndarray, name: str) -> list[Check]:
    pooled, values = np.sort(copies, axis=None), np.unique(y)

    def below(at: Any) -> np.ndarray:
        return np.searchsorted(pooled, at, "right") / len(pooled)

    # Rounded data stand for all that would round to them, so compare between their values.
    half = np.median(np.diff(values)) / 2 if len(values) > 1 else 0.5
    edges = np.quantile(y, np.linspace(0, 1, 50), method="nearest") + half
    sets = np.sort(np.vstack([y, copies]), axis=1)
    shares = np.stack([np.searchsorted(one, edges, "right") for one in sets]) / len(y)
    distances = abs(shares - below(edges)).max(1)
    outside = below(sets[:, 0] - half) + 1 - below(sets[:, -1] + half)
    ties = residual_checks.ties(y, lambda low, high: below(high) - below(low))
    return [
        ties._replace(finding=f"In {name}, {ties.finding}"),
        _compared(
            "range", outside, 0.04, f"{outside[0]:.0%} of the fit is beyond the range of {name}"
        ),
        _compared(
            "distribution",
            distances,
            0.05,
            f"The distribution function of {name} is up to {distances[0]:.2f} from the model's",
        ),
    ]


def _correlation(y: np.ndarray, copies: np.ndarray, names: list[Any]) -> Check:
    sets = np.where(np.isnan(y), np.nan, np.concatenate([y[None], copies]))
    each = np.nan_to_num([pd.DataFrame(one).rank().corr() for one in sets])
    errors = abs(each - each[1:].mean(0))
    j, k = np.unravel_index(errors[0].argmax(), errors.shape[1:])
    finding = (
        f"The rank correlation of {str(names[j])!r} and {str(names[k])!r} is {each[0, j, k]:.2f}, "
        f"where the model expects {each[1:, j, k].mean():.2f}"
    )
    return _compared("correlation", errors.max((1, 2)), 0.1, finding)


def _compared(name: str, values: np.ndarray, tolerance: float, finding: str) -> Check:
    """A discrepancy of the data, which is the first of `values`, beside those of the replicates.

    They are too few to count a small p-value, so it is that of a normal fitted to their roots.
    """
    observed, expected, roots = values[0], values[1:].mean(), np.sqrt(values.clip(0))
    p_value = special.ndtr((roots[1:].mean() - roots[0]) / max(roots[1:].std(), 1e-9))
    return Check(name, observed, expected, p_value, observed - expected > tolerance, finding)
