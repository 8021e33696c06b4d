"""The advice that several models give when a check of their fit fails."""

import numpy as np

from bayesnp.summaries.fit_checks import Cures

FLEXIBLE = "DensityRegression, which learns the noise's shape"


def by_parts(name: str, cure: str) -> dict[str, str]:
    return {f"{name} by column": cure, f"{name} by fitted value": cure}


def of_numbers(y: np.ndarray, for_spread: str, for_tails: str) -> Cures:
    """For a normal outcome `y`, given the cures of an uneven spread and of heavy tails."""
    log = ", or fit the log of y" * bool(y.min() > 0)
    return {
        "ties": _for_ties(y),
        "spread by column": f"{for_spread}{log}.",
        "skew": f"Use {FLEXIBLE}{log}.",
        "tails": (f"Use {FLEXIBLE}.", f"{for_tails}."),
        # Last, since outliers pull the fit towards them, and so fail this check too.
        "spread by fitted value": f"{for_spread}{log}.",
    }


def _for_ties(y: np.ndarray) -> str:
    if len(np.unique(y)) <= 10:
        return "Use OrdinalBART, which takes each value as an ordered class."
    if y.min() >= 0 and (y % 1 == 0).all():
        return "If these are counts, use CountBART(zero_inflated=True)."
    return "Fit the other rows alone, and model the chance of that value with BinaryBART."
