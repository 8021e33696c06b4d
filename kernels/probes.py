"""The rows at which every fit is watched."""

from typing import Any

import numpy as np


def probe_rows(num_rows: Any) -> Any:
    """Ten evenly spaced rows. The fit there lets R-hat judge what is too large to keep."""
    return np.arange(10) * num_rows // 10
