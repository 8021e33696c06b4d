"""The draws of random intercepts, at rows of known and of new groups."""

from typing import Any, NamedTuple

import numpy as np

from bayesnp.driver.chains import PREDICTIVE, Stream


class Intercepts(NamedTuple):
    """`effects` are by (chain, draw, level), and `scales` by (chain, draw, factor)."""

    effects: Any
    scales: Any
    streams: tuple[Stream, ...]

    def mean(self, codes: np.ndarray) -> np.ndarray:
        means = self.effects.mean((0, 1), dtype=float)
        return np.where(codes < 0, 0, means[codes.clip(0)]).sum(0)

    def draws(self, codes: np.ndarray) -> np.ndarray:
        """By (chain, draw, row). Rows of one new group share their draws."""
        total = np.zeros((*self.effects.shape[:2], codes.shape[1]))
        for factor, factor_codes in enumerate(codes):
            distinct, places = np.unique(factor_codes, return_inverse=True)
            values = self.effects[..., distinct.clip(0)]
            for place, code in enumerate(distinct[distinct < 0]):
                values[..., place] = self.scales[..., factor] * self._noise(factor, int(code))
            total += values[..., places]
        return total

    def _noise(self, factor: int, code: int) -> np.ndarray:
        """Standard normal draws for one new level, by (chain, draw), fixed by the chains' seeds."""
        seeds = ([stream.seed, stream.number, PREDICTIVE, factor, -code] for stream in self.streams)
        count = self.effects.shape[1]
        return np.stack([np.random.default_rng(seed).standard_normal(count) for seed in seeds])
