"""The warning that the truncation level, such as the most clusters allowed, constrains a fit."""

import numpy as np

from bayesnp.errors import warn

CAPACITY_PRESSURE = 0.1
"""The share of draws at capacity above which a fit warns."""


def warn_if_full(
    at_capacity: np.ndarray, most: int, cure: str = "max_clusters={}", things: str = "clusters"
) -> None:
    if (share := at_capacity.mean()) > CAPACITY_PRESSURE:
        warn(
            f"The limit of {most} {things} binds in {share:.0%} of the draws, which may merge "
            f"{things}. Refit with {cure.format(2 * most)}."
        )
