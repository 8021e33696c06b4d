"""A warning that small groups confound the effect.

Random intercepts are shrunk, so they remove only part of a small group's confounding. As in
Hausman's "Specification tests in econometrics", the effect is compared with the estimate from
comparisons within groups alone.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesnp.effects.causal_data import CausalTraining
from bayesnp.errors import warn

STANDARD_ERRORS = 3


def warn_if_confounded(training: CausalTraining, sites: Mapping[str, Any]) -> None:
    """Warn if shrinking the intercepts significantly biases the effect, by half its sd or more."""
    assert training.grouping is not None
    rows: Any = training.rows
    effect_sd = np.std(sites["forest_level"] + sites["f"].mean(-1))
    effects, variances = (
        sites["group_effect"].mean((0, 1)),
        np.mean(sites["group_scale"] ** 2, (0, 1)),
    )
    for name, codes, variance in zip(training.grouping.names, rows.groups, variances, strict=True):
        counts, doses = (
            np.bincount(codes, weights, len(effects)) for weights in (None, rows.extras[0])
        )
        bias_terms = doses / counts.clip(1) * effects / variance
        if abs(bias_terms.sum()) > max(
            STANDARD_ERRORS * np.linalg.norm(bias_terms), 0.5 / (effect_sd or 1)
        ):
            warn(
                f"The groups of {name!r} that are treated more often also differ in their outcome, "
                "and are too small for an intercept to adjust for that, so the effect is biased. "
                "Add each group's share of treated rows to X."
            )
