"""Multinomial probit probabilities for many draws, by quasi-Monte Carlo integration.

All rows use the same points, so a prediction is a smooth function of the row's utilities alone.
`means` is (chain, draw, utility, row), and `covariances` (chain, draw, utility, utility).
"""

import numpy as np
from jax import Array, lax
from scipy.stats import qmc

from bayesnp.kernels.variates.orthant import log_class_prob
from bayesnp.runtime.jax_settings import own_jax_settings
from bayesnp.runtime.jit import Jit
from bayesnp.runtime.model_arrays import padded

POINTS_IN_ALL = 2048
"""A posterior mean averages at least this many points, spread over the draws."""


def log_probabilities(
    means: np.ndarray, covariances: np.ndarray, chosen: int, points_per_draw: int | None = None
) -> np.ndarray:
    """The log probability of one class, by (chain, draw, row).

    Each value is the log of an unbiased estimate. Without `points_per_draw`, only the estimates'
    average over the draws is accurate.
    """
    count, size = means.shape[0] * means.shape[1], means.shape[2]
    each = 1 if size == 1 else points_per_draw or -(-POINTS_IN_ALL // count)
    sobol = qmc.Sobol(size, seed=0).random_base2((count * each - 1).bit_length())
    points = sobol[: count * each].reshape(count, each, size).clip(1e-7, 1 - 1e-7)
    draws = padded(means.reshape(count, size, -1)), covariances.reshape(count, size, size), points
    with own_jax_settings():
        values = np.asarray(_each_draw(np.int32(chosen), *map(np.float32, draws)), float)
    return values.reshape(*means.shape[:2], -1)[..., : means.shape[-1]]


@Jit
def _each_draw(chosen: Array, means: Array, covariances: Array, points: Array) -> Array:
    draws = means, covariances, points
    return lax.map(lambda draw: log_class_prob(draw[0], draw[1], chosen, draw[2]), draws)
