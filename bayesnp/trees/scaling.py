"""The data-scaled priors of Chipman, George and McCulloch's BART."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, optimize, special

from bayesnp.runtime.model_arrays import single

_ROWS_AT_ONCE = 4096
_MOST_TERMS = 2000
_MOST_WITHIN = 0.75
_LEAST_REACH = 1e-3
"""An outlier further out than this allows is left outside the scaled range, to spare float32."""


class Scales(NamedTuple):
    """The fields of a `RegressionTraining` that scale its priors."""

    center: float
    scale: float
    rough_noise: float
    reach: float | None
    within: float | None = None


def prior_scales(
    matrix: np.ndarray,
    num_levels: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    codes: np.ndarray | None,
    robust: bool,
) -> Scales:
    """`codes` has the rows' groups, by factor. If `robust`, outliers are first pulled in."""
    usual = without_outliers(y) if robust else y
    center, usual_range = center_and_range(usual)
    scale = min(center_and_range(y)[1], usual_range / _LEAST_REACH)
    scaled, reach = (usual - center) / scale, usual_range / scale
    rough = rough_noise(matrix, num_levels, scaled, weights)
    scales = Scales(center, scale, rough, None if reach == 1 else float(reach))
    if codes is None or (free_rows := len(y) - int(codes.max()) - 1) < 10:
        return scales
    inner = _within(scaled[:, None], codes)[:, 0]
    if np.ptp(inner) <= 1e-6 * reach:
        return scales
    centred = _within(matrix.astype(float), codes)
    inner_matrix = np.where(num_levels == 0, centred, matrix)
    rough = min(rough, rough_noise(inner_matrix, num_levels, inner, weights, int(codes.max())))
    # The groups' means hide a part of each predictor's effect, and of the noise.
    share = min(free_rows / len(y), _least_share_within(matrix, centred, codes))
    within = float(max(np.ptp(inner) / max(share, 1e-30) ** 0.5, _LEAST_REACH) / reach)
    return scales._replace(rough_noise=rough, within=within if within < _MOST_WITHIN else None)


def _least_share_within(matrix: np.ndarray, centred: np.ndarray, codes: np.ndarray) -> float:
    """The least share of a predictor's variance that lies within groups."""
    frame = pd.DataFrame(matrix)
    counted = frame.var() > 0
    if len(codes) == 1:  # the predictors that are constant in each group then get their own trees
        counted &= frame.groupby(codes[0]).nunique(dropna=False).max() > 1
    shares = pd.DataFrame(centred).var() / frame.var()
    return float(np.min(shares[counted].to_numpy(), initial=1.0))


def without_outliers(y: np.ndarray) -> np.ndarray:
    """y, clipped to Tukey's outer fences: three interquartile ranges past the quartiles."""
    lower, upper = np.quantile(y, [0.25, 0.75])
    return y.clip(lower - 3 * (upper - lower), upper + 3 * (upper - lower)) if upper > lower else y


def _within(columns: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """The columns less their groups' means. Crossed factors take several rounds."""
    frame = pd.DataFrame(columns)
    for factor_codes in list(codes) * (1 if len(codes) == 1 else 25):
        frame = frame - frame.groupby(factor_codes).transform("mean")
    return frame.to_numpy()


def center_and_range(y: np.ndarray) -> tuple[float, float]:
    """The centre and scale that map y to [-0.5, 0.5]. A constant y is scaled by its size."""
    center = float(y.min() / 2 + y.max() / 2)
    return center, float(np.ptp(y)) or abs(center) or 1.0


def leaf_scale(reach: float, shrinkage: float, num_trees: int) -> Any:
    """σ_μ, such that ±`reach` is `shrinkage` prior standard deviations of the sum."""
    return single(reach / (shrinkage * num_trees**0.5))


def rough_noise(
    matrix: np.ndarray, num_levels: np.ndarray, y: np.ndarray, weights: np.ndarray, spent: int = 0
) -> float:
    """σ̂ of a scaled y: the residual sd of a linear fit, or the sd of y if rows are too few.

    `spent` is the degrees of freedom that y has already lost.
    """
    y, count = y - np.average(y, weights=weights), len(y) - spent
    total = float(weights @ y**2)
    if total == 0:
        return 0.01
    spread = (total / (count - 1)) ** 0.5
    if np.maximum(num_levels - 1, 1).sum() >= min(count - 1, _MOST_TERMS):
        return spread
    gram, moment = _normal_equations(matrix, num_levels, y, weights)
    inverse, rank = linalg.pinvh(gram, rtol=1e-10, return_rank=True)
    if rank >= count:
        return spread
    residual = max(total - moment @ inverse @ moment, 0.0) / (count - rank)
    # Trees cannot fit a straight line exactly, so the prior must allow some noise.
    return max(residual**0.5, spread / 100)


def noise_scale(rough: float, df: float, quantile: float) -> float:
    """√λ, such that σ is below `rough` with prior probability `quantile`."""
    return rough * float(special.chdtri(df, quantile) / df) ** 0.5


def variance_factor(shape: float, rate: float, count: int) -> tuple[float, float]:
    """The inverse gamma prior of each of `count` factors of a variance.

    The log of their product has the same mean and variance as under the given shape and rate.
    """
    log_variance = special.polygamma(1, shape) / count
    factor_shape = optimize.brentq(
        lambda x: special.polygamma(1, x) - log_variance, shape / 2, 2 / log_variance + 2
    )
    log_rate = special.digamma(factor_shape) + (np.log(rate) - special.digamma(shape)) / count
    return factor_shape, float(np.exp(log_rate))


def _normal_equations(
    matrix: np.ndarray, num_levels: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """X'WX and X'Wy, with an intercept, text as indicators and missing values at the mean."""
    columns = [_standardize(values) for values in matrix.T[num_levels == 0]]
    gram, moment = np.zeros(()), np.zeros(())
    for start in range(0, len(y), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        levels = [matrix[rows, j, None] == np.arange(n) for j, n in enumerate(num_levels) if n]
        design = np.column_stack([np.ones_like(y[rows]), *(c[rows] for c in columns), *levels])
        weighted = design.T * weights[rows]
        gram, moment = gram + weighted @ design, moment + weighted @ y[rows]
    return gram, moment


def _standardize(values: np.ndarray) -> np.ndarray:
    observed = values[~np.isnan(values)]
    if len(observed) == 0 or np.ptp(observed) == 0:
        return np.zeros_like(values)
    return np.nan_to_num((values - observed.mean()) / np.ptp(observed))
