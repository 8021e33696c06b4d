"""Warnings about an outcome that normal errors or kernels suit badly."""

import numpy as np

from bayesnp.errors import warn

HEAVY_SHARE = 0.1


def warn_if_not_continuous(y: np.ndarray, cure: str = "BinaryBART") -> bool:
    """Also say whether there was a warning."""
    distinct = set(np.unique(y)[:3])
    if len(distinct) == 1:
        warn("y has one value only, so the scale of the priors is a guess. Check the outcome.")
    elif distinct in ({0, 1}, {-1, 1}):
        warn(f"y has two values only, but this model has normal errors. {cure} suits classes.")
    else:
        return False
    return True


def warn_of_point_mass(y: np.ndarray) -> None:
    values, counts = np.unique(y, return_counts=True)
    if not warn_if_not_continuous(y) and counts.max() >= max(HEAVY_SHARE * len(y), 5):
        warn(
            f"y is exactly {values[counts.argmax()]:g} in {counts.max() / len(y):.0%} of the rows. "
            "Normal kernels fit such a point mass badly, so densities and quantiles near it are "
            "unreliable. Model the chance of that value with BinaryBART, and the rest apart."
        )
