"""The data of a ranking, and what its prior takes from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesnp.inputs.covariates import Covariates
from bayesnp.inputs.groups import Groups

_HEAP_ROWS, _HEAP_SHARE = 5, 0.05
_MOST_SKEW, _CHANCE = 0.3, 2.5
"""A skewness, or half an excess kurtosis, is plain beyond this size and these standard errors."""

_LONG = 3000
_PRIOR_ROWS = 2
"""The weight of the pooled variance in a group's, when its residuals are standardised."""


@dataclass(frozen=True, eq=False)
class OrderedTraining:
    """`values` is subjects by outcomes, with NaN where missing.

    `predictors` describes the groups, and `covariates` the subjects. Both are standardised.
    """

    names: tuple[str, ...]
    row_labels: np.ndarray
    values: np.ndarray
    binary: np.ndarray
    groups: Groups
    predictors: np.ndarray
    covariates: Covariates | None = None

    @property
    def is_binary(self) -> bool:
        """Whether the only outcome is binary."""
        return len(self.names) == 1 and bool(self.binary[0])

    @property
    def is_latent(self) -> bool:
        """Whether the score is something other than the outcome itself."""
        return len(self.names) > 1 or self.is_binary

    @property
    def is_discrete(self) -> bool:
        """Whether there is one outcome, of which many rows share a value."""
        counts = pd.Series(self.values[:, 0]).value_counts()
        is_heaped = counts.max() >= max(_HEAP_ROWS, _HEAP_SHARE * counts.sum())
        return len(self.names) == 1 and bool(is_heaped)

    @cached_property
    def is_near_normal(self) -> bool:
        """Whether there is one outcome, whose residuals have no plain skew or kurtosis."""
        if len(self.names) > 1:
            return False
        errors, df = self._residuals
        if df < 2 or not errors.any():
            return True
        by_group = (errors**2).groupby(level=0)
        sizes, pooled = by_group.transform("size"), np.sum(errors**2) / df
        variances = (by_group.transform("sum") + _PRIOR_ROWS * pooled) / (sizes - 1 + _PRIOR_ROWS)
        # Unequal spreads raise the kurtosis, and a small group's own variance lowers it.
        scores = (errors / np.sqrt(1 - 1 / sizes))[sizes > 1]
        both = scores, scores / np.sqrt(variances[sizes > 1])
        departure = min(max(abs(each.skew()), abs(each.kurt()) / 2) for each in both)
        # On a long table the mixture is slow, and the groups' means are normal without it.
        allowed = _MOST_SKEW * np.sqrt(max(len(scores) / _LONG, 1))
        return not departure > max(allowed, _CHANCE * np.sqrt(6 / len(scores)))

    @property
    def center(self) -> np.ndarray:
        return np.where(self.binary, 0, np.nanmean(self.values, 0))

    @property
    def scale(self) -> np.ndarray:
        return np.where(self.binary, 1, np.nanstd(self.values, 0))

    def standard_error(self) -> float:
        """Roughly that of the mean score of a group of median size, in the model's units."""
        sizes = np.unique(self.groups.codes[~np.isnan(self.values).all(1)], return_counts=True)[1]
        return self._subject_sd() / np.sqrt(np.median(sizes))

    def _subject_sd(self) -> float:
        if len(self.names) > 1:
            return 1.0
        if self.binary[0]:  # by the delta method, on the probit scale
            rate = np.nanmean(self.values)
            return np.sqrt(2 * np.pi * rate * (1 - rate)) * np.exp(ndtri(rate) ** 2 / 2)
        errors, df = self._residuals
        return max(np.sqrt(np.sum(errors**2) / df), 0.01) if df > 0 else 1.0

    @cached_property
    def _residuals(self) -> tuple[pd.Series, int]:
        """Those of least squares with a mean for each group, and their degrees of freedom."""
        seen = ~np.isnan(self.values[:, 0])
        y, codes = self.values[seen, 0] / self.scale, self.groups.codes[seen]
        X = [] if self.covariates is None else [self.covariates.matrix[seen]]
        table = pd.DataFrame(np.column_stack([y, *X]))
        within = (table - table.groupby(codes).transform("mean")).to_numpy()
        slopes, _, rank, _ = np.linalg.lstsq(within[:, 1:], within[:, 0], rcond=None)
        errors = pd.Series(within[:, 0] - within[:, 1:] @ slopes, codes)
        return errors, len(y) - len(set(codes)) - int(rank)
