"""What `bayesnp predict` prints."""

from typing import Any

import pandas as pd


def prediction_table(
    fit: Any, X: Any, prob: float = 0.9, kind: str = "mean", **roles: Any
) -> pd.DataFrame:
    """Predictions with their intervals, for a numeric or a binary outcome."""
    table = fit.predict_interval(X, prob, kind, **roles)
    if not hasattr(fit, "classes"):
        table.insert(0, "mean", fit.predict(X, **roles))
        return table
    chances = fit.predict_proba(X, **roles)
    table.insert(0, f"p({fit.classes[1]})", chances[:, 1])
    table.insert(0, "class", fit.classes[chances.argmax(1)])
    return table
