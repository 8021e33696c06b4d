"""Room for clusters. Arrays have fixed sizes, so a fit that lacks room starts again with more."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bayesnp.driver.chains import Chains
from bayesnp.summaries.capacity import CAPACITY_PRESSURE

_EMPTY = {"counts": 0, "weights": 0, "assignments": 0} | dict.fromkeys(
    ("log_weights", "own_log_weights", "class_log_weights"), -1e3
)
"""What these sites hold in a slot that no row can reach. Others repeat their last slot."""


class Room(NamedTuple):
    """A fit's `max_clusters` now, the `most` it can have, and the statistic that says it binds."""

    size: int
    most: int
    statistic: str
    is_given: bool

    @classmethod
    def of_sticks(cls, given: int | None, default: int) -> "Room":
        return cls(given or default, 400, "log_weights_at_capacity", bool(given))


def more_room(room: Room | None, drawn: Chains) -> int | None:
    """The next size, if these chains come halfway to a warning."""
    if room is None or drawn.stats[room.statistic].mean() <= CAPACITY_PRESSURE / 2:
        return None
    return min(2 * room.size, room.most) if room.size < room.most else None


def in_one_room(fits: Sequence[Any]) -> list[Any]:
    """Fits that found different rooms for themselves, each with empty slots up to the largest."""
    rooms = [fit.estimator._room for fit in fits]
    if None in rooms or len(set(rooms)) == 1 or len({type(fit) for fit in fits}) > 1:
        return list(fits)
    if len({room.size for room in rooms}) > 1 and not all(fit._chains.stopped for fit in fits):
        return list(fits)
    size, widest = max(zip((room.size for room in rooms), fits, strict=True), key=lambda x: x[0])

    def widened(fit: Any) -> Any:
        groups = {
            group: _padded(vars(fit._chains)[group], vars(widest._chains)[group], size, fit)
            for group in ("sites", "state")
        }
        drawn = replace(fit._chains, **groups)
        return type(fit)(fit.estimator._with_room(size), fit._training, drawn)

    return [widened(fit) for fit in fits]


def _padded(arrays: dict[str, Any], like: dict[str, Any], size: int, fit: Any) -> dict[str, Any]:
    spare = size - fit.estimator._room.size

    def pad(name: str, own: np.ndarray) -> np.ndarray:
        gaps = zip(own.shape[1:], like.get(name, own).shape[1:], strict=False)
        widths = [(0, 0), *((0, spare * (new - old == spare)) for old, new in gaps)]
        if (empty := _EMPTY.get(name.removeprefix("sites."))) is None:
            return np.pad(own, widths, "edge")
        return np.pad(own, widths, constant_values=empty)

    return {name: pad(name, own) for name, own in arrays.items()}
