"""The truncation level of a nonparametric prior: the most clusters that a draw can hold.

Compiled arrays have fixed sizes, so a default fit whose truncation binds starts again with a
higher level.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from bayesnp.driver.chains import Chains
from bayesnp.summaries.capacity import CAPACITY_PRESSURE, warn_if_full

_EMPTY = {"counts": 0, "weights": 0, "assignments": 0} | dict.fromkeys(
    ("log_weights", "own_log_weights", "class_log_weights"), -1e3
)
"""The values of these sites in an empty slot. Other sites repeat their last slot."""


class Truncation(NamedTuple):
    """An estimator's truncation level `size`, and the `most` that it may be raised to.

    The sampler's `statistic` marks the draws in which the truncation binds. A level that
    `is_given` by the user is never raised. `resized` gives the estimator at another level. `cure`
    and `things` word the warning.
    """

    size: int
    most: int
    statistic: str
    is_given: bool
    resized: Callable[[int], Any]
    cure: str = "max_clusters={}"
    things: str = "clusters"

    @classmethod
    def of(
        cls,
        estimator: Any,
        default: int,
        most: int = 400,
        statistic: str = "log_weights_at_capacity",
        things: str = "clusters",
    ) -> Self:
        """The truncation of an estimator whose setting `max_{things}` is None unless given."""
        name = f"max_{things}"
        given = getattr(estimator, name)

        def resized(size: int) -> Any:
            return replace(estimator, **{name: size})

        return cls(given or default, most, statistic, bool(given), resized, name + "={}", things)

    def raised(self, chains: Chains) -> int | None:
        """The next truncation level to try, or None if the level should stay.

        It doubles if the truncation binds more than half as often as would cause a warning.
        """
        if self.is_given or chains.stats[self.statistic].mean() <= CAPACITY_PRESSURE / 2:
            return None
        return min(2 * self.size, self.most) if self.size < self.most else None

    def warn_if_it_binds(self, chains: Chains) -> None:
        warn_if_full(chains.stats[self.statistic], self.size, self.cure, self.things)


def at_one_level(fits: Sequence[Any]) -> list[Any]:
    """Pad fits that chose different truncation levels with empty clusters, up to the highest."""
    truncations = [fit.estimator._truncation for fit in fits]
    if None in truncations or len({type(fit) for fit in fits}) > 1:
        return list(fits)
    if len({(truncation.size, truncation.is_given) for truncation in truncations}) == 1:
        return list(fits)
    sizes = [truncation.size for truncation in truncations]
    if len(set(sizes)) > 1 and not all(fit._chains.stopped for fit in fits):
        return list(fits)
    widest = fits[sizes.index(max(sizes))]._chains

    def widened(fit: Any, truncation: Truncation) -> Any:
        spare, chains = max(sizes) - truncation.size, fit._chains
        sites = _padded(chains.sites, widest.sites, spare)
        chains = replace(chains, sites=sites, state=_padded(chains.state, widest.state, spare))
        return type(fit)(truncation.resized(max(sizes)), fit._training, chains)

    return list(map(widened, fits, truncations))


def _padded(arrays: dict[str, Any], like: dict[str, Any], spare: int) -> dict[str, Any]:
    """Add `spare` slots along each axis that is that much shorter than in `like`."""

    def pad(name: str, array: np.ndarray) -> np.ndarray:
        lengths = zip(array.shape[1:], like.get(name, array).shape[1:], strict=False)
        widths = [(0, 0), *((0, spare * (new - old == spare)) for old, new in lengths)]
        if (empty := _EMPTY.get(name.removeprefix("sites."))) is None:
            return np.pad(array, widths, "edge")
        return np.pad(array, widths, constant_values=empty)

    return {name: pad(name, array) for name, array in arrays.items()}
