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
        """Each column's share of all the splits, as a posterior mean."""
        return self.result_.importance().to_numpy()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags

    def _sample(self, kind: Any, X: Any, y: Any, **rows: Any) -> Self:
        given = {k: v for k, v in self.get_params().items() if v is not None}
        settings = {spec.name: given[spec.name] for spec in fields(kind) if spec.name in given}
        run = {k: given[k] for k in given.keys() & {"num_chains", *LENGTHS}}
        seed = self.random_state
        if not isinstance(seed, int | np.integer):
            seed = check_random_state(seed).randint(2**31)
        estimator = kind(**settings | (self.options or {}))
        self.result_ = estimator.fit(X, y, **rows, **run, seed=seed, progress_bar=False)
        return self

    def _table(self, X: Any, *, reset: bool = False) -> Any:
        """Check `X` as scikit-learn would, except that a table keeps its text and dates."""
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
    """A scikit-learn regressor that wraps `BART`.

    Parameters
    ----------
    num_trees : int, optional
        The number of trees. If not given, the wrapped estimator's default.
    shrinkage : float, optional
        The prior's k: a larger one shrinks the trees more. If not given, the wrapped estimator's
        default.
    max_depth : int, default 6
        The most splits from a tree's root to a leaf.
    sparse : bool, default False
        Whether to learn which columns to split on.
    options : dict, optional
        Any further settings of the wrapped estimator.
    num_chains : int, default 4
        The number of chains.
    num_warmup : int, optional
        The number of sweeps that are discarded at the start of each chain.
    num_samples : int, optional
        The number of draws that are kept from each chain.
    thinning : int, optional
        The number of sweeps for each kept draw. If none of these three lengths is given, the chains
        run until they converge.
    random_state : int or numpy.random.RandomState, optional
        The seed.

    Attributes
    ----------
    result_ : Result
        The wrapped estimator's full result, with intervals and diagnostics.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Sample the posterior of the regression of `y` on `X`.

        Parameters
        ----------
        X : DataFrame or array-like
            The predictors, with a row for each observation. Columns may hold numbers, text or
            dates, and may have missing values.
        y : array-like
            The outcome of each row, as a number.
        sample_weight : array-like, optional
            Precision weights: the noise variance of each row is divided by its weight. Rows of
            weight 0 are left out.

        Returns
        -------
        BARTRegressor
            This estimator, fitted.
        """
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
        """Give the posterior mean of the regression function.

        Parameters
        ----------
        X : DataFrame or array-like
            The predictors of the rows to predict, with the columns of the training table.

        Returns
        -------
        numpy.ndarray
            One number for each row.
        """
        X = self._table(X)
        return self.result_.predict(X)


class BARTClassifier(ClassifierMixin, _Trees):
    """A scikit-learn classifier that wraps `BinaryBART` or, for more classes, `MultinomialBART`.

    Parameters
    ----------
    num_trees : int, optional
        The number of trees. If not given, the wrapped estimator's default.
    shrinkage : float, optional
        The prior's k: a larger one shrinks the trees more. If not given, the wrapped estimator's
        default.
    max_depth : int, default 6
        The most splits from a tree's root to a leaf.
    sparse : bool, default False
        Whether to learn which columns to split on.
    options : dict, optional
        Any further settings of the wrapped estimator.
    num_chains : int, default 4
        The number of chains.
    num_warmup : int, optional
        The number of sweeps that are discarded at the start of each chain.
    num_samples : int, optional
        The number of draws that are kept from each chain.
    thinning : int, optional
        The number of sweeps for each kept draw. If none of these three lengths is given, the chains
        run until they converge.
    random_state : int or numpy.random.RandomState, optional
        The seed.

    Attributes
    ----------
    result_ : Result
        The wrapped estimator's full result, with intervals and diagnostics.
    """

    def fit(self, X: Any, y: Any) -> Self:
        """Sample the posterior of the probability of each class, given `X`.

        Parameters
        ----------
        X : DataFrame or array-like
            The predictors, with a row for each observation. Columns may hold numbers, text or
            dates, and may have missing values.
        y : array-like
            Each row's class.

        Returns
        -------
        BARTClassifier
            This estimator, fitted.
        """
        X = self._table(X, reset=True)
        y = self._outcome(X, y)
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        return self._sample(MultinomialBART if len(self.classes_) > 2 else BinaryBART, X, y)

    def predict_proba(self, X: Any) -> np.ndarray:
        """Give the posterior mean probability of each class.

        Parameters
        ----------
        X : DataFrame or array-like
            The predictors of the rows to predict, with the columns of the training table.

        Returns
        -------
        numpy.ndarray
            An array of shape (rows, classes), whose columns are in the order of `classes_`.
        """
        X = self._table(X)
        return self.result_.predict_proba(X)

    def predict(self, X: Any) -> np.ndarray:
        """Give the most probable class of each row.

        Parameters
        ----------
        X : DataFrame or array-like
            The predictors of the rows to predict, with the columns of the training table.

        Returns
        -------
        numpy.ndarray
            One label for each row.
        """
        best = self.predict_proba(X).argmax(1)
        return self.classes_[best]
