"""The data of a ranking, and what its prior takes from them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesnp.inputs.covariates import Covariates
from bayesnp.inputs.groups import Groups

_HEAP_ROWS, _HEAP_SHARE = 5, 0.05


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
    def is_latent(self) -> bool:
        """Whether the score is something other than the outcome itself."""
        return len(self.names) > 1 or bool(self.binary[0])

    @property
    def is_discrete(self) -> bool:
        """Whether there is one outcome, of which many rows share a value."""
        counts = pd.Series(self.values[:, 0]).value_counts()
        is_heaped = counts.max() >= max(_HEAP_ROWS, _HEAP_SHARE * counts.sum())
        return len(self.names) == 1 and bool(self.binary[0] or is_heaped)

    @property
    def center(self) -> np.ndarray:
        return np.where(self.binary, 0, np.nanmean(self.values, 0))

    @property
    def scale(self) -> np.ndarray:
        return np.where(self.binary, 1, np.nanstd(self.values, 0))

    def standard_error(self) -> float:
        """Roughly that of the mean score of a group of median size, in the model's units."""
        seen = ~np.isnan(self.values).all(1)
        sizes = np.unique(self.groups.codes[seen], return_counts=True)[1]
        return self._subject_sd(seen) / np.sqrt(np.median(sizes))

    def _subject_sd(self, seen: np.ndarray) -> float:
        if len(self.names) > 1:
            return 1.0
        y, codes = self.values[seen, 0] / self.scale, self.groups.codes[seen]
        if self.binary[0]:  # by the delta method, on the probit scale
            return y.std() * np.sqrt(2 * np.pi) * np.exp(ndtri(y.mean()) ** 2 / 2)
        X = [] if self.covariates is None else [self.covariates.matrix[seen]]
        table = pd.DataFrame(np.column_stack([y, *X]))
        within = (table - table.groupby(codes).transform("mean")).to_numpy()
        slopes, _, rank, _ = np.linalg.lstsq(within[:, 1:], within[:, 0], rcond=None)
        errors, df = within[:, 0] - within[:, 1:] @ slopes, len(y) - len(set(codes)) - rank
        return max(np.sqrt(errors @ errors / df), 0.01) if df > 0 else 1.0
