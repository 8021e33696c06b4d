"""The error of a column whose values are rounded."""

import numpy as np


def rounding_variance(distinct: np.ndarray, num_rows: int, is_predictor: bool) -> float:
    if len(distinct) == num_rows > 1:
        return 0.0
    step = np.diff(distinct).min() if len(distinct) > 1 else 1.0
    # At a twelfth, a cluster would gain nothing by keeping to one of a predictor's two values.
    return float(step**2 / (16 if is_predictor and len(distinct) == 2 else 12))
