"""BART for scikit-learn. Needs the `sklearn` extra."""

from dataclasses import fields
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import (
    check_array,
    check_consistent_length,
    check_is_fitted,
    column_or_1d,
    validate_data,
)

from bayesnp.driver.chains import LENGTHS
from bayesnp.errors import InputError
from bayesnp.inputs.tables import as_table
from bayesnp.trees.bart import BART
from bayesnp.trees.binary_bart import BinaryBART
from bayesnp.trees.multinomial_bart import MultinomialBART

__all__ = ["BARTClassifier", "BARTRegressor"]


class _Trees(BaseEstimator):
    def __init__(
        self,
        num_trees: int | None = None,
        *,
        shrinkage: float | None = None,
        max_depth: int = 6,
        sparse: bool = False,
        options: dict[str, Any] | None = None,
        num_chains: int = 4,
        num_warmup: int | None = None,
        num_samples: int | None = None,
        thinning: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.num_trees, self.shrinkage, self.max_depth = num_trees, shrinkage, max_depth
        self.sparse, self.options, self.random_state = sparse, options, random_state
        self.num_chains, self.num_warmup = num_chains, num_warmup
        self.num_samples, self.thinning = num_samples, thinning

    @property
    def feature_importances_(self) -> np.ndarray:
        return self.result_.importance().to_numpy()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags

    def _sample(self, kind: Any, X: Any, y: Any, **rows: Any) -> Self:
        own = {k: v for k, v in self.get_params().items() if v is not None}
        settings = {spec.name: own[spec.name] for spec in fields(kind) if spec.name in own}
        run = {k: own[k] for k in own.keys() & {"num_chains", *LENGTHS}}
        seed = self.random_state
        if not isinstance(seed, int | np.integer):
            seed = check_random_state(seed).randint(2**31)
        estimator = kind(**settings | (self.options or {}))
        self.result_ = estimator.fit(X, y, **rows, **run, seed=seed, progress_bar=False)
        return self

    def _table(self, X: Any, *, reset: bool = False) -> Any:
        """Tables keep their text and dates. Anything else is checked as scikit-learn would."""
        if not reset:
            check_is_fitted(self)
        if hasattr(X, "columns"):
            X = X if isinstance(X, pd.DataFrame) else as_table(X).frame
            return validate_data(self, X, reset=reset, skip_check_array=True)
        return validate_data(
            self, X, reset=reset, accept_sparse="csr", ensure_all_finite="allow-nan"
        )

    def _outcome(self, X: Any, y: Any) -> np.ndarray:
        if y is None:
            raise InputError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        check_consistent_length(X, y := column_or_1d(y, warn=True))
        return y


class BARTRegressor(RegressorMixin, _Trees):
    """`BART`, with any further settings in `options`. The full fit is `result_`."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """`sample_weight` divides a row's variance. Rows of weight 0 are left out."""
        X = self._table(X, reset=True)
        y = self._outcome(X, y)
        if sample_weight is None:
            return self._sample(BART, X, y)
        weights = column_or_1d(check_array(sample_weight, ensure_2d=False))
        check_consistent_length(y, weights)
        if not (kept := weights != 0).any():
            raise InputError("Every sample_weight is zero. Give some rows a positive weight.")
        X = X[kept] if isinstance(X, pd.DataFrame) else X[np.flatnonzero(kept)]
        return self._sample(BART, X, y[kept], weights=weights[kept])

    def predict(self, X: Any) -> np.ndarray:
        X = self._table(X)
        return self.result_.predict(X)


class BARTClassifier(ClassifierMixin, _Trees):
    """`BinaryBART` or `MultinomialBART`, with any further settings in `options`."""

    def fit(self, X: Any, y: Any) -> Self:
        X = self._table(X, reset=True)
        y = self._outcome(X, y)
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        return self._sample(MultinomialBART if len(self.classes_) > 2 else BinaryBART, X, y)

    def predict_proba(self, X: Any) -> np.ndarray:
        X = self._table(X)
        return self.result_.predict_proba(X)

    def predict(self, X: Any) -> np.ndarray:
        best = self.predict_proba(X).argmax(1)
        return self.classes_[best]
