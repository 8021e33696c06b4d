"""Probit and logit BART."""

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import xarray as xr
from scipy import optimize

from bayesnp.core.docstrings import documented
from bayesnp.core.links import LINKS
from bayesnp.core.run_options import RunOptions
from bayesnp.errors import InputError, listing
from bayesnp.inputs import roles
from bayesnp.inputs.settings import number, one_of, setting, whole
from bayesnp.kernels.block import Data
from bayesnp.kernels.sweep import Sampler
from bayesnp.models.trees import binary, binary_sampler
from bayesnp.runtime.model_arrays import padded
from bayesnp.trees.classes import ClassResult, ClassTraining
from bayesnp.trees.data import Rows, is_grouped
from bayesnp.trees.estimator import TreeEstimator
from bayesnp.trees.grouped import GroupedResult
from bayesnp.trees.scaling import leaf_scale


@dataclass(frozen=True, eq=False)
class BinaryTraining(ClassTraining):
    """`center` is the constant score that, with the offset, reproduces the class frequencies."""

    center: float


class BinaryBARTResult(GroupedResult["BinaryBART"], ClassResult["BinaryBART"]):
    """A fit of `BinaryBART`.

    Its posterior has `f`, the probit or logit of the second class's probability, at ten training
    rows.
    """

    _training: BinaryTraining
    _has_class_axis = False

    def _variables(self) -> dict[str, xr.DataArray]:
        f = self._probes(self._training.center + self._recorded["f"])
        return {"f": f} | self._sparsity() | self._group_scales()

    def _scores(self, rows: Rows) -> np.ndarray:
        return self._training.center + rows.offset + self._values(rows)

    def _mean_draws(self, rows: Rows) -> np.ndarray:
        return LINKS[self.estimator.link].probability(self._scores(rows))

    def _probabilities(self, rows: Rows) -> np.ndarray:
        # One minus the other would lose a small probability of the first class.
        scores = self._scores(rows)
        probability = LINKS[self.estimator.link].probability
        return np.stack([probability(sign * scores).mean((0, 1)) for sign in (-1, 1)])


@documented
@dataclass(frozen=True)
class BinaryBART(TreeEstimator):
    """Classification into two classes by a sum of trees.

    The second class has probability Φ(offset + f(x)), or the logistic function of the same, where f
    is a sum of regression trees.

    References
    ----------
    Chipman, George and McCulloch, *BART: Bayesian additive regression trees*.

    Examples
    --------
    >>> import bayesnp as bnp
    >>> table = bnp.datasets.nhefs()
    >>> X, y = table.drop(columns=["qsmk", "wt82_71"]), table["qsmk"]
    >>> fit = bnp.BinaryBART().fit(X, y, seed=0)
    >>> probabilities = fit.predict_proba(X.head())
    """

    num_trees: int = setting(200, whole(1), "Number of trees.")
    link: str = setting("probit", one_of(*LINKS), "The link function: probit or logit.")
    shrinkage: float = setting(
        2.0,
        number(0),
        "k: the prior standard deviation of f is 3 / k under a probit, and 6 / k under a logit.",
    )

    _name = "binary-bart"
    _training_type = BinaryTraining
    _result_type = BinaryBARTResult

    def fit(
        self,
        X: roles.Predictors,
        y: roles.Binary,
        *,
        offset: roles.Offset = None,
        group: roles.Intercepts = None,
        nested: bool = False,
        slopes: roles.ColumnNames = None,
        **run: Unpack[RunOptions],
    ) -> BinaryBARTResult:
        """Sample the posterior of the probability of each of two classes, given `X`.

        Parameters
        ----------
        X : DataFrame or array-like
            The predictors, with a row for each observation. Columns may hold numbers, text or
            dates, and may have missing values.
        y : array-like
            Each row's class. Any two labels will do: text, numbers or booleans.
        offset : float or array-like, optional
            A known term of each row's probit or logit.
        group : array-like or DataFrame, optional
            One or more columns of labels, such as school or hospital. Each column adds a normal
            random intercept for each of its labels.
        nested : bool, default False
            Whether each later column of `group` lies within the earlier ones, as classes that are
            numbered afresh in each school do. Otherwise a label means one group wherever it occurs.
        slopes : str or list of str, optional
            Columns of `X` whose coefficients vary by `group`. These random slopes are normal, and
            correlated with the intercepts.

        Returns
        -------
        BinaryBARTResult
            The draws, with methods to predict and to summarise them.
        """
        training = ClassTraining.read(X, y, offset, self._binning, group, nested).with_slopes(
            slopes, X
        )
        if len(training.classes) > 2:
            raise InputError(
                f"y has {len(training.classes)} classes: {listing(training.classes)}. "
                "Use MultinomialBART, or merge them into two."
            )
        return self._fit(BinaryTraining(**vars(training), center=self._center(training)), run)

    def _center(self, training: ClassTraining) -> float:
        offset, share = training.rows.offset, training.shares[1]

        def excess(center: float) -> float:
            return LINKS[self.link].probability(center + offset).mean() - share

        return float(optimize.brentq(excess, -offset.max() - 40, -offset.min() + 40))

    def _sampler(self, training: Any) -> Sampler:
        return binary_sampler.sampler(self.link, self._passes, self.sparse, is_grouped(training))

    def _group_spread(self, training: Any) -> float:
        return LINKS[self.link].reach / 2

    def _data_at(self, training: BinaryTraining, rows: Rows) -> Data:
        trees = self._tree_prior(training.predictors.binner, self.num_trees)
        scale = leaf_scale(LINKS[self.link].reach, self.shrinkage, self.num_trees)
        offset = padded(training.center + rows.offset)
        return rows.model_data() | {"offset": offset, "prior": binary.Prior(trees, scale)}
