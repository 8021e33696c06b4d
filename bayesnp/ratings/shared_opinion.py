"""The warning for a survey whose design cannot tell a habit from a shared opinion."""

from collections.abc import Mapping

import numpy as np

from bayesnp.errors import warn

LEAST_CORRELATION = 0.15
"""Below this mean correlation, there is too little in common for its source to matter."""


def warn_if_confounded(sites: Mapping[str, np.ndarray], signs: np.ndarray) -> None:
    """Warn if all questions are worded alike, and their latent answers rise and fall together.

    The width of the intervals is no test. They can be narrow, on the strength of the assumption
    that a respondent's σ stretches an opinion and not a habit.
    """
    if np.ptp(signs):
        return
    covariance = np.linalg.inv(sites["precision"].astype(float))
    with_habits = _mean_correlation(covariance + sites["location_sd"][..., None, None] ** 2)
    if with_habits > LEAST_CORRELATION:
        warn(
            "These questions cannot tell a habit of answering high from an opinion that they all "
            f"share. Their mean correlation is {with_habits:.2f} with the habit, and the "
            f"adjustment to {_mean_correlation(covariance):.2f} rests on the model's assumptions. "
            "If some are worded the other way, pass their answers as given and name them in "
            "reverse. Otherwise rely on the differences between correlations, and not their level."
        )


def _mean_correlation(covariance: np.ndarray) -> float:
    first, second = np.triu_indices(covariance.shape[-1], 1)
    scales = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    return np.mean(covariance[..., first, second] / scales[..., first] / scales[..., second])
