"""Draws of any cell's coefficients, whether or not it had rows."""

import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesnp.co_clustering.cells import Cells
from bayesnp.models.co_clustering.co_clustering import NOISE_SHAPE

Cell = tuple[int | str, ...]
"""For each factor, the index of a level, or the name of a new level."""


class CellDraws:
    """Draws of cells' coefficients.

    A new level or an empty cell gets cluster labels from the model, by a random stream that depends
    on its name alone.
    """

    def __init__(self, sites: dict[str, Any], training: Cells, key: np.ndarray) -> None:
        self.sites, self.key = sites, key
        self.known = {
            tuple(levels): place for place, levels in enumerate(training.occupied[0].tolist())
        }
        self.atoms = np.insert(sites["atoms"], 0, 0, axis=3)
        zero = sites["zero_share"][..., None]
        self.totals = np.cumsum(
            np.concatenate([zero, (1 - zero) * sites["weights"][..., :-1]], axis=-1), axis=-1
        )
        self.places = tuple(np.indices(zero.shape[:2]))

    def coefficients(self, cells: Sequence[Cell]) -> np.ndarray:
        """By (chain, draw, cell, term), in the model's units."""
        return np.stack([self._of_cell(cell) for cell in cells], axis=2)

    def noise_precision(self, level: int | str) -> np.ndarray:
        if not isinstance(level, str):
            return self.sites["sharpness"][..., level]
        return self._stream("noise", level).gamma(NOISE_SHAPE, 1 / self.sites["noise_rate"])

    def _of_cell(self, cell: Cell) -> np.ndarray:
        units = [*cell, self.known.get(cell, repr(cell))][: self.atoms.shape[2]]
        effects = (
            self.atoms[*self.places, e, self._labels(e, unit)] for e, unit in enumerate(units)
        )
        return self.sites["mean"] + sum(effects)

    def _labels(self, effect: int, unit: int | str) -> np.ndarray:
        if not isinstance(unit, str):
            return self.sites["labels"][:, :, effect, unit]
        uniform = self._stream(effect, unit).random(self.totals.shape[:2])
        return np.sum(self.totals[:, :, effect] < uniform[..., None], axis=-1)

    def _stream(self, *name: Any) -> np.random.Generator:
        return np.random.default_rng([*self.key, zlib.crc32(repr(name).encode())])
