"""Errors and warnings."""

import sys
import warnings
from collections.abc import Iterable
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class InputError(ValueError):
    """Data, a setting or a file cannot be used.

    The message names the cause and the cure.
    """


class TooLargeError(InputError):
    """A run would not fit in memory."""


class DeviceError(RuntimeError):
    """A device fails `bayesnp check-device`."""


class BayesnpWarning(UserWarning):
    """A warning that the result may not be what was meant."""


class ConvergenceWarning(BayesnpWarning):
    """A warning that the chains disagree, or have too few effective draws."""


def warn(message: str, category: type[BayesnpWarning] = BayesnpWarning) -> None:
    """Warn at the line of the user's code, however deep in the package the cause arose."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[object], most: int = 5) -> str:
    """The first few items for a message, with a count of the rest."""
    listed = list(items)
    shown = ", ".join(repr(str(x)) if isinstance(x, str) else str(x) for x in listed[:most])
    return shown if len(listed) <= most else f"{shown} and {len(listed) - most} more"
