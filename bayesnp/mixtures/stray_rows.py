"""A check for outliers that a fit of segments has taken for clusters of their own."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial import KDTree

from bayesnp.summaries import residual_checks
from bayesnp.summaries.fit_checks import Check

CURE = (
    "Outliers become clusters of their own, so the fit counts more clusters than there are "
    "segments. Clip each value to two standard deviations about a running median, or ignore the "
    "smallest clusters of partition()."
)
_NEAREST = 11


def tails(table: pd.DataFrame, positions: np.ndarray, labels: np.ndarray) -> Check:
    """Check each column's tails within segments, and give the worst. `labels` is by (draw, row)."""
    count = min(_NEAREST, len(table))
    nearest = KDTree(positions).query(positions, count)[1].reshape(-1, count)
    scores = np.array([_standardized(table, _segments(draw, nearest)) for draw in labels])
    each = [residual_checks.heavy_tails(scores[..., j], repr(name)) for j, name in enumerate(table)]
    worst = min(each, key=lambda check: check.p_value)
    return worst._replace(p_value=min(len(each) * worst.p_value, 1))


def _segments(labels: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    """A cluster that is nowhere the commonest gives each row to the commonest around that row."""
    commonest = stats.mode(labels[nearest], axis=1).mode
    return np.where(np.isin(labels, commonest), labels, commonest)


def _standardized(table: pd.DataFrame, segments: np.ndarray) -> np.ndarray:
    groups = table.groupby(segments)
    return ((table - groups.transform("mean")) / groups.transform("std")).fillna(0).to_numpy()
