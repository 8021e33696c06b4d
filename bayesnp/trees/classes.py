"""Tree models of a class: their training data and predictions."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesnp.inputs.labels import Label, class_codes, read_labels, sorted_classes
from bayesnp.inputs.tables import as_table, some_rows
from bayesnp.trees.binning import Binning
from bayesnp.trees.data import Predictors, Rows, TreeTraining, optional_numbers
from bayesnp.trees.explain import ExplainedResult
from bayesnp.trees.groups import Grouping
from bayesnp.trees.result import E

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class ClassTraining(TreeTraining):
    """`y` is each row's place in `classes`."""

    classes: tuple[Label, ...]

    @classmethod
    def read(cls, X: Any, y: Any, offset: Any, binning: Binning, group: Any = None) -> Self:
        table = as_table(X)
        labels = read_labels(y, table)
        classes = sorted_classes(labels)
        offset = optional_numbers(offset, "offset", table)
        grouping, codes = Grouping.read(group, table), class_codes(labels, classes)
        predictors, _ = Predictors.learn(table, binning)
        return cls(predictors, str(labels.name), codes, None, offset, classes, grouping=grouping)

    @property
    def model_y(self) -> np.ndarray:
        return self.y

    @property
    def shares(self) -> np.ndarray:
        """The classes' frequencies, with half a row added to each."""
        counts = np.bincount(self.y) + 0.5
        return counts / counts.sum()


class ClassResult(ExplainedResult[E]):
    """A fit of a class outcome."""

    _training: ClassTraining

    @abstractmethod
    def _probabilities(self, rows: Rows) -> np.ndarray:
        """Posterior mean probabilities, as classes by rows."""

    @property
    def classes(self) -> np.ndarray:
        """The class labels, in the order of the columns of `predict_proba`."""
        return np.array(self._training.classes)

    def predict_proba(self, X: Any, *, offset: Any = None, group: Any = None) -> np.ndarray:
        """Give the posterior mean probability of each class.

        Parameters
        ----------
        X : DataFrame or array-like
            The predictors of the rows to predict, with the columns of the training table.
        offset : float or array-like, optional
            A known term of each row's probit or logit. Only `BinaryBART` takes one.
        group : label, array-like or DataFrame, optional
            Each row's group, or one label for all, if the fit had `group`. If not given, it is read
            from the columns of `X` that have the same names as in the fit.

        Returns
        -------
        numpy.ndarray
            An array of shape (rows, classes), whose columns are in the order of `classes`.
        """
        return self._proba(self._new_rows(X, offset, group=group))

    def predict(self, X: Any, *, offset: Any = None, group: Any = None) -> np.ndarray:
        """Give the most probable class of each row.

        Parameters
        ----------
        X : DataFrame or array-like
            The predictors of the rows to predict, with the columns of the training table.
        offset : float or array-like, optional
            A known term of each row's probit or logit. Only `BinaryBART` takes one.
        group : label, array-like or DataFrame, optional
            Each row's group, or one label for all, if the fit had `group`. If not given, it is read
            from the columns of `X` that have the same names as in the fit.

        Returns
        -------
        numpy.ndarray
            One label for each row.
        """
        return self.classes[self.predict_proba(X, offset=offset, group=group).argmax(1)]

    def accuracy(self, X: Any, y: Any, *, offset: Any = None, group: Any = None) -> pd.Series:
        """Score the predicted classes against the observed ones.

        These are equations 5 and 6 of Xu and others, *Inference for BART with Multinomial
        Outcomes*, with the simulated classes integrated out.

        Parameters
        ----------
        X : DataFrame or array-like
            The predictors of the rows to predict, with the columns of the training table.
        y : array-like
            The observed class of each row.
        offset : float or array-like, optional
            A known term of each row's probit or logit. Only `BinaryBART` takes one.
        group : label, array-like or DataFrame, optional
            Each row's group, or one label for all, if the fit had `group`. If not given, it is read
            from the columns of `X` that have the same names as in the fit.

        Returns
        -------
        pandas.Series
            `agreement` is the mean probability of the observed class. `mode` is the share of rows
            whose most probable class is the observed one.
        """
        codes = class_codes(read_labels(y, as_table(X)), self._training.classes)
        proba = self.predict_proba(X, offset=offset, group=group)
        agreement = proba[np.arange(len(codes)), codes].mean()
        return pd.Series({"agreement": agreement, "mode": np.mean(proba.argmax(1) == codes)})

    def plot(self) -> "Figure":
        """Draw the calibration of the fitted probabilities, and the chains.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from bayesnp.trees import plots

        shown = some_rows(len(self._training.y), 1000)
        names = pd.Index(self.classes, name=self._training.target)
        chances = pd.DataFrame(self._proba(self._training.rows.take(shown)), columns=names)
        happened = self._training.y[shown, None] == np.arange(len(names))
        return plots.calibration(chances, happened, self._groups["posterior"])

    def _proba(self, rows: Rows) -> np.ndarray:
        proba = self._by_chunk(rows, self._probabilities).T.clip(np.finfo(float).tiny)
        return proba / proba.sum(1, keepdims=True)

    def _prediction_table(self, X: Any, *, offset: Any = None) -> pd.DataFrame:
        proba = self.predict_proba(X, offset=offset)
        table = pd.DataFrame(proba, columns=[f"p({label})" for label in self.classes])
        table.insert(0, "class", self.classes[proba.argmax(1)])
        return table

    def _outcomes(self, y: np.ndarray, rows: Rows) -> np.ndarray:
        return self.classes[y]

    def _observed(self) -> xr.DataArray:
        return super()._observed().copy(data=self.classes[self._training.y])
