"""A check for smooth trends within the leaves of a single tree, which takes each leaf as flat."""

import numpy as np
import pandas as pd
from scipy import linalg, special

from bayesnp.summaries.fit_checks import Check

_MOST_COLUMNS = 10


def check(
    residuals: np.ndarray, scale: np.ndarray, means: np.ndarray, columns: pd.DataFrame
) -> Check:
    """Regress each draw's residuals on a cubic in each column's ranks, within the leaves.

    Arrays are by (draw, row). `means` has the mean of each row's leaf, and so tells the leaves
    apart. If the model is right, the explained sum of squares is χ².
    """
    terms = (columns.rank(pct=True).to_numpy()[..., None] - 0.5) ** np.arange(1, 4)
    # A wide table would dilute the test, so keep the columns that the fit follows most closely.
    followed = np.square(np.tensordot(means - means.mean(1, keepdims=True), terms, 1)).sum((0, 2))
    terms = terms[:, np.argsort(-followed)[:_MOST_COLUMNS]].reshape(len(columns), -1)
    each = [_explained(terms, *draw) for draw in zip(residuals, scale, means, strict=True)]
    squares, df = np.transpose(each)
    size = float(np.median((squares - df).clip(0) / len(columns)) ** 0.5)
    finding = (
        f"Within the tree's leaves, y has a smooth trend of {size:.2f} standard deviations of the "
        "noise, which one tree can only approach in steps"
    )
    p_value = float(np.median(special.chdtrc(df.clip(1), squares)))
    return Check("trend", size, 0, p_value, size > 0.1, finding)


def _explained(
    terms: np.ndarray, residuals: np.ndarray, scale: np.ndarray, means: np.ndarray
) -> tuple[float, int]:
    """The sum of squares that the terms explain by weighted least squares, and their rank."""
    leaves, weights = np.unique(means, return_inverse=True)[1], scale**-2
    sums = np.array([np.bincount(leaves, weights * term) for term in terms.T])
    centred = terms - (sums / np.bincount(leaves, weights)).T[leaves]
    weighted = centred.T * weights
    least = 1e-10 * weights.sum()  # a term that is constant in each leaf is left as rounding error
    inverse, rank = linalg.pinvh(weighted @ centred, atol=least, return_rank=True)
    return weighted @ residuals @ inverse @ (weighted @ residuals), rank
