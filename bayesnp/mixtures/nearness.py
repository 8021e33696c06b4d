"""Rows' positions in time or space, and which earlier rows each may link to."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial import KDTree
from scipy.special import log_expit

from bayesnp.errors import InputError, warn
from bayesnp.kernels.clusters.links import Neighbours
from bayesnp.runtime.model_arrays import padded

MOST_ROWS = 4000
"""The most rows for a decay other than a window.

With a window, the table of neighbours may have up to the square of this many entries.
"""

LOG_DECAYS = {
    "window": lambda widths: np.where(widths <= 1, 0.0, -np.inf),
    "exponential": lambda widths: -widths,
    "logistic": lambda widths: log_expit(5 * (1 - widths)),
}
_NEAREST, _SHARE = 10, 0.9
"""The fraction `_SHARE` of the positions have `_NEAREST` others within the default width."""

_LEAST_REACH, _MOST_ISOLATED = 1e-3, 0.1
"""A row is isolated if its links weigh less than this in all. A map may have this share of such."""

_DIGITS = 5
"""Distances, in widths, are rounded to `_DIGITS` digits.

A change of units then neither breaks ties nor moves a row across a window's edge.
"""


def default_width(positions: np.ndarray) -> float:
    """The default width of the decay, which is five steps for an evenly spaced series."""
    distinct = np.unique(positions, axis=0)
    if len(distinct) == 1:
        return 1.0
    distances = KDTree(distinct).query(distinct, [min(_NEAREST + 1, len(distinct))])[0]
    return float(np.quantile(distances, _SHARE, method="lower"))


@dataclass(frozen=True, eq=False)
class Nearness:
    positions: np.ndarray
    decay: str
    width: float

    @classmethod
    def learn(cls, positions: np.ndarray, decay: str, width: float | None) -> Self:
        return cls(positions, decay, width or default_width(positions))

    @cached_property
    def order(self) -> np.ndarray:
        """The rows' order: along a single axis, or outward from the centre of several.

        Ties keep the table's order.
        """
        scaled = self._in_widths
        sort_key = (
            scaled[:, 0] if scaled.shape[1] == 1 else np.linalg.norm(scaled, axis=1).round(_DIGITS)
        )
        return np.argsort(sort_key, kind="stable")

    @cached_property
    def neighbours(self) -> Neighbours:
        """Each row's possible links. Rows of padding can link only to themselves."""
        rows, log_decay = self._earlier()
        size = len(padded(self.order))
        spare, row_numbers = (0, size - len(rows)), np.arange(size, dtype=np.int32)
        log_decay = np.pad(log_decay, [spare, (1, 0)], constant_values=-np.inf)
        rows = np.where(np.isfinite(log_decay), np.pad(rows, [spare, (1, 0)]), row_numbers[:, None])
        order = np.append(self.order, row_numbers[len(self.order) :]).astype(np.int32)
        return Neighbours(order, rows, log_decay, np.exp(log_decay).sum(1))  # type: ignore[arg-type]

    def warn_of_forced_cuts(self) -> None:
        """Warn of rows that must begin a cluster, since no earlier row is near them.

        On a map, the outward order leaves a few such rows anyway.
        """
        count, axes = self.positions.shape
        forced = np.sum(self.neighbours.reach[:count] < _LEAST_REACH) - 1
        if forced > (0 if axes == 1 else _MOST_ISOLATED * count):
            holes = np.diff(np.sort(self.positions[:, 0])).max()
            warn(
                f"{forced:,} of {count:,} rows have no earlier row within the width of "
                f"{self.width:.3g}, so holes in the positions force each to begin a cluster. Give "
                "a larger width"
                + (
                    f", such as {1.1 * holes:.3g}, or number the rows in order."
                    if axes == 1
                    else "."
                )
            )

    @cached_property
    def _in_widths(self) -> np.ndarray:
        return (self.positions - self.positions.mean(0)) / self.width

    def _earlier(self) -> tuple[np.ndarray, np.ndarray]:
        """For each row, the earlier ones from near to far, and their log decay."""
        rank, scaled = np.argsort(self.order).astype(np.int32), self._in_widths
        rows = self.order.astype(np.int32)[-np.sort(-rank[self._candidates()])]
        widths = np.sqrt(sum((axis[rows] - axis[:, None]) ** 2 for axis in scaled.T)).round(_DIGITS)
        widths[rank[rows] >= rank[:, None]] = np.inf
        nearest = np.argsort(widths, kind="stable")
        log_decay = LOG_DECAYS[self.decay](np.take_along_axis(widths, nearest, 1))
        most = max(np.isfinite(log_decay).sum(1).max(), 1)
        return np.take_along_axis(rows, nearest[:, :most], 1), log_decay[:, :most]

    def _candidates(self) -> np.ndarray:
        """For each row, the rows that may be within its reach, whether earlier or later."""
        scaled, count = self._in_widths, len(self.positions)
        if self.decay != "window":
            if count > MOST_ROWS:
                raise InputError(
                    f"With {self.decay} decay every pair of rows may link, so the limit is "
                    f"{MOST_ROWS:,} rows, and there are {count:,}. Use decay='window'."
                )
            return np.broadcast_to(np.arange(count), (count, count))
        tree = KDTree(scaled)
        most = int(tree.query_ball_point(scaled, 1 + 10.0**-_DIGITS, return_length=True).max())
        if count * most > MOST_ROWS**2:
            raise InputError(
                f"A window of width {self.width:.3g} holds up to {most:,} rows, and the limit for "
                f"{count:,} rows is {MOST_ROWS**2 // count:,}. Give a smaller width, or fewer rows "
                "of one position."
            )
        return tree.query(scaled, most)[1].reshape(count, most)
