"""Learns an increasing map under which groups are about normal, with one variance.

This is Box and Cox's idea with a wider family. The map is a positive sum of a line, of curves that
stretch the low end, the high end or the middle, and of a ramp across each point mass. Its weights
maximise the likelihood of that normal model. A mixture then fits whatever shape is left.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from bayesnp.mixtures.ties import distinct_values

_LEAST_ROWS, _KNOTS, _ITERATIONS = 6, 1000, 500
_SCALES = ndtr(np.linspace(-2.4, 2.4, 9))
"""Each curve bends at one of these quantiles of the values' distance from its origin."""


def learn_warp(values: np.ndarray, codes: np.ndarray, masses: np.ndarray) -> np.ndarray | None:
    """The map's knots and its heights there, or None if a line does as well.

    `codes` are the rows' groups, and `masses` has the (low, high) that each point mass is spread
    over. The rows' heights have a mean of 0 and a range of 4, as in `Units`.

    The map may stretch neither end, one or both. The choice is by the BIC of a small mixture, so
    that modes are left to the clusters and not squeezed into one.
    """
    if len(values) - codes.max() < _LEAST_ROWS or not _centred(values, codes).any():
        return None
    knots = _knots(values, masses)
    counts = np.bincount(segments(values, knots), minlength=len(knots) - 1)
    rest = values[~((masses[:, :1] <= values) & (values <= masses[:, 1:])).any(0)]
    rest = np.sort(rest if len(rest) >= _LEAST_ROWS else values)
    probs = _SCALES.clip(3 / len(rest))  # a bend among the last rows would fit their chance spacing
    low, high = (_bends(knots, rest, end, probs) for end in rest[[0, -1]])
    shared = _bends(knots, rest, np.median(rest), _SCALES[4:]) + _ramps(knots, values, masses)

    def fitted(curves: list[np.ndarray], num_parameters: int) -> tuple[float, np.ndarray]:
        rises = np.diff([knots, *curves]).clip(0).T
        rises /= rises.sum(0)
        at_rows = [np.interp(values, knots, np.append(0, c.cumsum())) for c in rises.T]
        residuals = np.stack([_centred(column, codes) for column in at_rows], axis=1)
        weights = _maximise(residuals.T @ residuals, rises[counts > 0], counts[counts > 0])
        log_jacobian = counts @ np.log(rises @ weights)
        penalty = num_parameters * np.log(len(values)) / 2
        return _mixture_score(residuals @ weights) + log_jacobian - penalty, rises @ weights

    fits = [fitted([], 0), fitted(shared + low, 2), fitted(shared + high, 2)]
    fits.append(fitted(shared + low + high, 4))
    if (best := np.argmax([score for score, _ in fits])) == 0:
        return None
    heights = np.append(0, np.cumsum(fits[best][1]))
    heights = 4 * (heights - np.interp(values, knots, heights).mean()) / heights[-1]
    return np.stack([knots, heights])[:, np.append(True, np.diff(heights) > 0)]


def extended(x: np.ndarray, knots: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Linear interpolation, which goes on in a straight line beyond each end."""
    at = segments(x, knots)
    return heights[at] + (x - knots[at]) * (np.diff(heights) / np.diff(knots))[at]


def segments(x: np.ndarray, knots: np.ndarray) -> np.ndarray:
    return np.searchsorted(knots[1:-1], x)


def _knots(values: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Dense among the rows, in the tails and across any gap."""
    edge = ndtri(0.1 / len(values))
    ranked = np.quantile(values, ndtr(np.linspace(edge, -edge, _KNOTS)))
    even = np.linspace(values.min(), values.max(), _KNOTS // 5)
    return distinct_values(np.r_[ranked, even, masses.ravel().clip(even[0], even[-1])])


def _centred(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    return values - (np.bincount(codes, values) / np.bincount(codes))[codes]


def _bends(
    knots: np.ndarray, values: np.ndarray, origin: float, probs: np.ndarray
) -> list[np.ndarray]:
    """Curves that are steepest at `origin`, and flat beyond the values.

    Far from the origin, half of them grow as a log and half level off.
    """
    scales = np.quantile(abs(values - origin), probs)
    distances = (knots.clip(values.min(), values.max()) - origin) / scales[scales > 0, None]
    if values.min() < origin < values.max():
        return [*np.arcsinh(distances), *np.arctan(distances)]
    return [*np.sign(distances) * np.log1p(abs(distances)), *distances / (1 + abs(distances))]


def _ramps(knots: np.ndarray, values: np.ndarray, masses: np.ndarray) -> list[np.ndarray]:
    """Curves that follow the rows' normal scores across one point mass, and are flat elsewhere."""
    ranks = np.searchsorted(np.sort(values), masses).clip(0.5, len(values) - 0.5)
    return [
        ndtri(np.interp(knots, *ends) / len(values)) for ends in zip(masses, ranks, strict=True)
    ]


def _maximise(squares: np.ndarray, rises: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The weights c > 0 that maximise Σ counts log(rises c) + log c₀ − cᵀ squares c / 2.

    The problem is concave, and each minorise-maximise step raises it. The term log c₀ keeps some
    of the line, and so keeps the slope away from 0.
    """
    weights, line = np.ones(len(squares)), np.eye(len(squares))[0]
    for _ in range(_ITERATIONS):
        shares = weights * ((counts / (rises @ weights)) @ rises) + line
        weights = np.sqrt(weights * shares / (squares @ weights).clip(1e-300))
    return weights


def _mixture_score(residuals: np.ndarray) -> float:
    """The best log likelihood, less the BIC's penalty, of one to three normals of one variance."""
    rows, scores = len(residuals), []
    points = np.quantile(residuals, np.linspace(0, 1, min(rows, _KNOTS)))[:, None]
    for size in 1, 2, 3:
        shares = np.eye(size)[np.arange(len(points)) * size // len(points)]
        for _ in range(50):  # of the EM algorithm
            totals = shares.sum(0) + 1e-300
            squares = (points - (shares * points).sum(0) / totals) ** 2
            variance = (shares * squares).sum() / len(points) + 1e-12 * points.var()
            logs = np.log(totals / len(points) / variance**0.5) - squares / variance / 2
            log_densities = np.logaddexp.reduce(logs, axis=1, keepdims=True)
            shares = np.exp(logs - log_densities)
        scores.append(rows * log_densities.mean() - size * np.log(rows))
    return max(scores)
