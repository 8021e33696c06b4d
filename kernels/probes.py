"""The probe rows: a few rows at which every draw of the fitted function is kept."""

from typing import Any

import numpy as np


def probe_rows(num_rows: Any) -> Any:
    """Ten evenly spaced rows. R-hat is computed at these, since all rows are too many to keep."""
    return np.arange(10) * num_rows // 10
