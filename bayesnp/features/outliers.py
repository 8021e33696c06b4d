"""Residuals that show the outliers which a fit has taken for rare features."""

import numpy as np

from bayesnp.features.alignment import Features

CURE = (
    "Outliers become features of their own, so the fit has too many features and too little noise. "
    "Transform the columns that have outliers, as by their logs, or set those values to NaN."
)
_RARE, _FARTHEST = 5, 4
"""A rare feature has at most `_RARE` rows. No one outlier counts for more than `_FARTHEST` sds."""


def restored(residuals: np.ndarray, features: Features) -> np.ndarray:
    """Add the rare features back to the residuals. Both are in units of the noise.

    A true feature moves a whole row, and an outlier one cell. So a cell of such a row is divided by
    the root mean square of the row's other cells, if that is above 1.
    """
    held, weights = features.take(np.flatnonzero(features.held.sum(1) <= _RARE))
    cells = residuals + held.T @ weights
    count = np.sum(~np.isnan(cells), axis=1, keepdims=True)
    others = (np.nansum(cells**2, axis=1, keepdims=True) - cells**2) / (count - 1).clip(1)
    scale = np.where(held.T.any(1, keepdims=True), np.sqrt(others.clip(1)), 1)
    return (cells / scale).clip(-_FARTHEST, _FARTHEST)
