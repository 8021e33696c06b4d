"""A warning that small groups confound the effect.

Random intercepts are shrunk, so they remove only part of a small group's confounding. As in
Hausman's "Specification tests in econometrics", the effect is compared with the estimate from
comparisons within groups alone.
"""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np

from bayesnp.effects.causal_data import CausalTraining
from bayesnp.errors import warn

STANDARD_ERRORS = 3


def warn_if_confounded(
    training: CausalTraining, sites: Mapping[str, Any], effect_sd: float
) -> None:
    """Warn if shrinking the intercepts significantly biases the effect, by half its sd or more."""
    assert training.grouping is not None
    effects = sites["group_effect"].mean((0, 1))
    variances = np.mean(sites["group_scale"] ** 2, (0, 1))
    factors = zip(training.grouping.names, training.grouping.codes, variances, strict=True)
    for (name, codes, variance), dose in product(factors, training.multipliers):
        counts, doses = (np.bincount(codes, weights, len(effects)) for weights in (None, dose))
        bias_terms = doses / counts.clip(1) * effects / variance
        least = max(STANDARD_ERRORS * np.linalg.norm(bias_terms), 0.5 / (effect_sd or 1))
        if abs(bias_terms.sum()) > least:
            warn(
                f"The groups of {name!r} that are treated more often also differ in their outcome, "
                "and are too small for an intercept to adjust for that, so the effect is biased. "
                "Add each group's share of treated rows to X."
            )
            return
