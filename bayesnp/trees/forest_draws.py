"""The draws of a forest as a function of rows, whatever kind of trees it has."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bayesnp.trees.boxes import Boxes
from bayesnp.trees.data import Rows


class ForestDraws(Protocol):
    """All that a prediction needs of a forest. The rows are the last axis of every output."""

    @property
    def size(self) -> int:
        """The number of values that `at` gives for each row."""

    def at(self, rows: Rows) -> np.ndarray:
        """Each draw's sum of trees, by (chain, draw, ..., row)."""

    def mean_at(self, rows: Rows) -> np.ndarray:
        """The posterior mean of the sum of trees, which may cost much less than the draws."""


@dataclass(frozen=True, eq=False)
class HardForestDraws:
    """Trees with hard splits, which are sums of steps on boxes of the columns' bins."""

    boxes: Boxes

    @property
    def size(self) -> int:
        return self.boxes.steps.shape[0]

    def at(self, rows: Rows) -> np.ndarray:
        return self.boxes(rows.bins)

    def mean_at(self, rows: Rows) -> np.ndarray:
        return self.boxes.mean(rows.bins)
