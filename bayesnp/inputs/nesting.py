"""A warning that two columns of groups, which a fit takes as crossed, may be nested.

Classes numbered 1 to 4 in each school look just like four raters who visit every school. Only the
outcome can tell them apart: if the classes are nested, each pair of labels has its own effect.
"""

from itertools import combinations

import numpy as np
import pandas as pd
from scipy import special

from bayesnp.errors import warn

_LEAST_FILLED, _LEVEL = 0.25, 0.01
"""Labels count as reused if this share of all pairs occurs. The tests have the level `_LEVEL`."""

_BINS, _MOST_COLUMNS, _PASSES = 8, 30, 5


def warn_if_nested(columns: list[pd.Series], y: pd.Series, predictors: pd.DataFrame) -> None:
    """Warn if one column reuses its labels within another's, and their pairs differ in y."""
    if y.isna().any() or any(column.isna().any() for column in columns):
        return  # their readers refuse them
    terms = [pd.factorize(column)[0] for column in columns]
    for pair in combinations(range(len(columns)), 2):
        outer, inner = sorted(pair, key=lambda k: -terms[k].max())
        cells = pd.factorize(terms[outer] * (terms[inner].max() + 1) + terms[inner])[0]
        count, sizes = cells.max() + 1, np.array([terms[k].max() + 1 for k in pair])
        is_filled = count >= _LEAST_FILLED * sizes.prod()
        is_reused = is_filled or _counts_afresh(columns[outer], columns[inner])
        if not is_reused or not sizes.sum() <= count <= len(y) / 1.5:
            continue
        if _p_value(_residuals(y, predictors, terms), cells, count - sizes.sum() + 1) < _LEVEL:
            return warn(
                f"The groups {columns[outer].name!r} and {columns[inner].name!r} are taken as "
                "crossed, but each pair of their labels has its own effect, so intervals will be "
                "too narrow. If one is numbered afresh within the other, give the outer column "
                "first and pass nested=True. If they are crossed, add a column that joins both."
            )


def _counts_afresh(outer: pd.Series, inner: pd.Series) -> bool:
    """Whether most outer groups use just the first few inner labels, as in 1, 2, 3."""
    places = pd.Series(inner.astype("category").cat.codes.to_numpy()).groupby(outer.to_numpy())
    return (places.max() + 1 == places.nunique()).mean() > 0.8


def _residuals(y: pd.Series, predictors: pd.DataFrame, terms: list[np.ndarray]) -> np.ndarray:
    """The residuals of y's ranks from an additive fit of the groups and the binned predictors.

    A predictor joins the fit only once it shows an effect, since the others would add noise.
    """
    ranks = y.rank().to_numpy() if y.dtype.kind in "iuf" else pd.factorize(y)[0]
    binned = [_binned(column) for _, column in predictors.iloc[:, :_MOST_COLUMNS].items()]
    residuals, used = ranks - ranks.mean(), set()
    for _ in range(_PASSES):
        for k, codes in enumerate(binned):
            is_small = 0 < codes.max() < len(y) / 10
            if k in used or (is_small and _p_value(residuals, codes, codes.max()) < _LEVEL):
                used.add(k)
                residuals -= _means(residuals, codes)
        for codes in terms:
            residuals -= _means(residuals, codes)
    return residuals


def _binned(column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "iufmM":
        column = np.ceil(_BINS * column.rank(pct=True))
    return pd.factorize(column.astype(str), use_na_sentinel=False)[0]


def _means(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    return (np.bincount(codes, values) / np.bincount(codes))[codes]


def _p_value(residuals: np.ndarray, cells: np.ndarray, between_df: int) -> float:
    """The F test that the residuals have mean 0 in every cell."""
    means, within_df = _means(residuals, cells), len(cells) - cells.max() - 1
    within = np.sum((residuals - means) ** 2) / within_df
    if within == 0:
        return 1.0
    return float(special.fdtrc(between_df, within_df, np.sum(means**2) / between_df / within))
