"""Random intercepts are shrunk, so a small group's confounding is only partly removed.

As in Hausman's "Specification tests in econometrics", the effect is compared with what the
comparisons within groups alone would give.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesnp.effects.causal_data import CausalTraining
from bayesnp.errors import warn

STANDARD_ERRORS = 3


def warn_if_confounded(training: CausalTraining, sites: Mapping[str, Any]) -> None:
    """If the intercepts' prior surely pulls the effect, by half its standard deviation or more."""
    assert training.grouping is not None
    rows: Any = training.rows
    spread = np.std(sites["forest_level"] + sites["f"].mean(-1))
    effects, variances = (
        sites["group_effect"].mean((0, 1)),
        np.mean(sites["group_scale"] ** 2, (0, 1)),
    )
    for name, codes, variance in zip(training.grouping.names, rows.groups, variances, strict=True):
        counts, doses = (np.bincount(codes, own, len(effects)) for own in (None, rows.extras[0]))
        pulls = doses / counts.clip(1) * effects / variance
        if abs(pulls.sum()) > max(STANDARD_ERRORS * np.linalg.norm(pulls), 0.5 / (spread or 1)):
            warn(
                f"The groups of {name!r} that are treated more often also differ in their outcome, "
                "and are too small for an intercept to adjust for that, so the effect is biased. "
                "Add each group's share of treated rows to X."
            )
