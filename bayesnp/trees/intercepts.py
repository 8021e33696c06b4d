"""The draws of random intercepts and slopes, at rows of known and of new groups."""

from typing import Any, NamedTuple, Self

import numpy as np

from bayesnp.driver.chains import PREDICTIVE, Stream


class Intercepts(NamedTuple):
    """`effects` are by (chain, draw, level, term), where the intercept is the first term.

    `roots` are the Cholesky factors of the terms' covariance, by (chain, draw, factor, term, term).
    The methods take the rows' `codes` by factor, and their values of the `slopes`.
    """

    effects: Any
    roots: Any
    streams: tuple[Stream, ...]

    @classmethod
    def of(cls, sites: Any, streams: tuple[Stream, ...]) -> Self:
        effects = sites["group_effect"][..., None]
        if "group_covariance" not in sites:
            return cls(effects, sites["group_scale"][..., None, None], streams)
        covariance = sites["group_covariance"].astype(float)
        # Rounding can make a nearly singular matrix indefinite.
        roots = np.linalg.cholesky(covariance * (1 + 1e-5 * np.eye(covariance.shape[-1])))
        return cls(np.concatenate([effects, sites["group_slopes"]], -1), roots, streams)

    def mean(self, codes: np.ndarray, slopes: np.ndarray | None) -> np.ndarray:
        means = self.effects.mean((0, 1), dtype=float)
        by_term = np.where(codes[..., None] < 0, 0, means[codes.clip(0)]).sum(0)
        return _combined(by_term, slopes)

    def draws(self, codes: np.ndarray, slopes: np.ndarray | None) -> np.ndarray:
        """By (chain, draw, row)."""
        return _combined(self.by_term(codes), slopes)

    def by_term(self, codes: np.ndarray) -> np.ndarray:
        """By (chain, draw, row, term). Rows of one new group share their draws."""
        total = np.zeros((*self.effects.shape[:2], codes.shape[1], self.effects.shape[3]))
        for factor, factor_codes in enumerate(codes):
            distinct, places = np.unique(factor_codes, return_inverse=True)
            values = self.effects[:, :, distinct.clip(0)]
            for place, code in enumerate(distinct[distinct < 0]):
                noise = self._noise(factor, int(code))[..., None, :]
                values[:, :, place] = np.sum(self.roots[:, :, factor] * noise, -1)
            total += values[:, :, places]
        return total

    def _noise(self, factor: int, code: int) -> np.ndarray:
        """Standard normals for one new level, by (chain, draw, term), from the chains' seeds."""
        seeds = ([stream.seed, stream.number, PREDICTIVE, factor, -code] for stream in self.streams)
        shape = self.effects.shape[1], self.effects.shape[3]
        return np.stack([np.random.default_rng(seed).standard_normal(shape) for seed in seeds])


def _combined(by_term: np.ndarray, slopes: np.ndarray | None) -> np.ndarray:
    if slopes is None:
        return by_term[..., 0]
    return by_term[..., 0] + np.sum(by_term[..., 1:] * slopes.T, -1)
