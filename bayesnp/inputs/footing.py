"""Warnings of new rows that are plainly in other units than the training rows."""

from collections.abc import Sequence

import numpy as np

from bayesnp.errors import listing, warn

_LEAST_ROWS, _FAR_SHARE, _FAR_RANGES = 5, 0.9, 2
_WEIGHT_FACTOR = 4


def warn_of_far_columns(
    names: Sequence[str] | np.ndarray, seen: np.ndarray, new: np.ndarray
) -> None:
    """Both matrices are rows by columns, and `seen` spans the training values. NaN is a gap."""
    low, high = (own.reduce(seen, axis=0, initial=np.nan) for own in (np.fmin, np.fmax))
    room = _FAR_RANGES * (high - low)
    far = ((new < low - room) | (new > high + room)).sum(0)
    plain = (room > 0) & (far >= np.maximum(_FAR_SHARE * (~np.isnan(new)).sum(0), _LEAST_ROWS))
    if plain.any():
        warn(
            f"The new values of {listing(np.asarray(names)[plain])} lie far outside those of "
            "training, where the fit knows nothing. Check their units and the order of the columns."
        )


def warn_of_other_weights(seen: np.ndarray | None, new: np.ndarray | None) -> None:
    """A weight divides the variance of a new observation."""
    if seen is None:
        return
    usual = np.median(seen)
    if new is None and not 1 / _WEIGHT_FACTOR < usual < _WEIGHT_FACTOR:
        warn(
            f"The fit had weights near {usual:.3g} and these rows have none, so their noise is "
            "that of weight 1. Pass weights, or weights=1."
        )
    elif new is not None and (new != 1).any():
        beyond = (new < seen.min() / _WEIGHT_FACTOR**2) | (new > seen.max() * _WEIGHT_FACTOR**2)
        if beyond.all():
            warn(
                f"The fit had weights near {usual:.3g}, and these are near {np.median(new):.3g}. "
                "Check that both are in one unit."
            )
