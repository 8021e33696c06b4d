"""The overlap of the arms' propensity scores. Scores have the rows last, after any draws."""

import numpy as np
import pandas as pd

from bayesnp.errors import warn
from bayesnp.inputs.arms import Arms


def table(chances: np.ndarray, scores: np.ndarray, arms: Arms) -> pd.DataFrame:
    spans = [np.quantile(chances[mask], [0, 0.05, 0.5, 0.95, 1]) for mask in arms.masks]
    index = pd.Index(np.array(arms.labels), name=arms.name)
    summary = pd.DataFrame(spans, index, ["min", "5%", "median", "95%", "max"])
    summary.insert(0, "rows", [mask.sum() for mask in arms.masks])
    return summary.assign(outside=shares_outside(scores, arms))


def shares_outside(scores: np.ndarray, arms: Arms) -> list[float]:
    """Each arm's share of rows beyond the range of the other's scores, averaged over draws."""
    return [_outside(scores[..., in_arm], scores[..., ~in_arm]) for in_arm in arms.masks]


def _outside(scores: np.ndarray, known: np.ndarray) -> float:
    low, high = known.min(-1, keepdims=True), known.max(-1, keepdims=True)
    return float(np.mean((scores < low) | (scores > high)))


def warn_if_poor(scores: np.ndarray, arms: Arms) -> None:
    for share, label, in_arm in zip(
        shares_outside(scores, arms), arms.labels, arms.masks, strict=True
    ):
        # Even under randomisation, a fraction of about 2 / (n + 1) lies outside the range of n
        # rows.
        if share > 0.1 + 4 / np.sum(~in_arm):
            warn(
                f"The arms overlap poorly: {share:.0%} of the rows where {arms.name} is {label!r} "
                "have a propensity that no row of the other arm reaches, so the effects "
                "extrapolate. See overlap(), and keep to rows that could be in either arm."
            )
            return
