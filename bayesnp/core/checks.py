"""The checks that every fit passes before it is returned to the user."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesnp.saving.kept_draws import PackedForests

USUAL_CAUSE = "Look for extreme weights or prior settings; if there are none, report this as a bug."


def checked(fit: Any) -> Any:
    """Raise an error if the fit's draws are not finite, issue its warnings, and return it."""
    fit._check_finite()
    fit._warn()
    return fit


def require_finite(sites: Mapping[str, Any], likely_cause: str = USUAL_CAUSE) -> None:
    """Raise an error that names the first site with a draw that is not finite."""
    for name, draws in sites.items():
        values = draws.value if isinstance(draws, PackedForests) else draws
        # The extremes show any NaN or infinity, and need no copy of the draws.
        if not np.isfinite([np.min(values, initial=0), np.max(values, initial=0)]).all():
            raise FloatingPointError(f"The draws of {name} are not finite. {likely_cause}")
