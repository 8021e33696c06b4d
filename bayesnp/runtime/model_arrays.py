"""Arrays in the form that the models take."""

from typing import Any

import numpy as np


def single(values: Any) -> Any:
    """Numbers as the models take them, in float32."""
    return np.asarray(values, np.float32)


def padded(values: np.ndarray, dtype: Any = np.float32) -> np.ndarray:
    """Pad the last axis with zeros, so that tables of about one length share compiled code."""
    count = values.shape[-1]
    step = max(128, 1 << max(count.bit_length() - 6, 0))
    return np.pad(values.astype(dtype), [(0, 0)] * (values.ndim - 1) + [(0, -count % step)])
