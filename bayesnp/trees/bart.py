"""BART regression."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Unpack

import numpy as np
import xarray as xr

from bayesnp.core.docstrings import documented
from bayesnp.core.estimator import Keepable
from bayesnp.core.run_options import RunOptions, release_of
from bayesnp.inputs import roles
from bayesnp.inputs.settings import number, one_of, optional, setting, whole
from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.sweep import Sampler
from bayesnp.models.trees import bart, bart_sampler, heteroscedastic, heteroscedastic_sampler
from bayesnp.models.trees.student import Tails
from bayesnp.runtime.model_arrays import padded, single
from bayesnp.summaries import cures
from bayesnp.summaries.arrays import by_draw
from bayesnp.summaries.fit_checks import Cures
from bayesnp.trees.data import Rows, is_grouped
from bayesnp.trees.group_trees import parted
from bayesnp.trees.grouped import GroupedResult
from bayesnp.trees.regression import RegressionResult, RegressionTraining, TreeRegression
from bayesnp.trees.scaling import leaf_scale

RESOLUTION = 1e-3
"""The smallest noise sd that variance trees can estimate, as a fraction of the range of y."""

LEAST_SHRINKAGE = 2.0
"""The paper's k. A learned k² is this k² times 1 plus a standard exponential."""

GROUP_SHRINKAGE = 3.0
"""The k of the trees on the groups' own predictors: about the prior mean of a learned k."""

TAILS = 2.0, 0.1
"""The shape and rate of the gamma prior on Student's degrees of freedom, less 1.

They are those that Juárez and Steel, "Model-based clustering of non-Gaussian panel data based on
skew-t distributions", put on the degrees of freedom themselves.
"""


class BARTResult(GroupedResult["BART"], RegressionResult["BART"]):
    """A fit of `BART`.

    Its posterior has the regression function `f` at ten training rows, the noise's standard
    deviation `sigma`, and the `shrinkage` if that is learned. Under Student's noise, `sigma` is the
    scale of the t distribution, and `df` is its degrees of freedom.
    """

    def _variables(self) -> dict[str, xr.DataArray]:
        sites = self._recorded
        training = self._training
        if self.estimator.variance_trees:
            sigma = self._probes(training.to_noise(np.exp(sites["log_variance"])))
        else:
            sigma = by_draw(training.to_noise(sites["variance"]))
        f = self._probes(training.to_outcome(sites["f"]))
        variables = {"sigma": sigma, "f": f} | self._sparsity() | self._group_scales()
        if "extra_df" in sites:
            variables["df"] = by_draw(1 + sites["extra_df"].astype(float))
        if "tightness" in sites:
            variables["shrinkage"] = by_draw(
                LEAST_SHRINKAGE * np.sqrt(1 + sites["tightness"].astype(float))
            )
        return variables

    def _sites(self, rows: Rows) -> Sites:
        names = self._recorded.keys() & {"variance", "extra_df"}
        sites = {"f": padded(self._values(rows))} | {name: self._recorded[name] for name in names}
        if self.estimator.variance_trees:
            sites["log_variance"] = padded(self._forests["variance_forest"].at(rows))
        return sites

    @property
    def _cures(self) -> Cures:
        settings, other = self.estimator, f"Use {cures.FLEXIBLE}"
        slips = "Look for slips in y, and for codes of missing values"
        for_spread = other if settings.variance_trees else "Refit with variance_trees=40"
        for_tails = 'Refit with noise="student"' if settings.noise == "normal" else slips
        return cures.of_numbers(self._training.y, for_spread, for_tails)

    def _variance(self, rows: Rows) -> np.ndarray:
        if self.estimator.variance_trees:
            return np.exp(self._forests["variance_forest"].at(rows))
        return np.asarray(self._recorded["variance"])[..., None].repeat(len(rows.labels), -1)


@documented
@dataclass(frozen=True)
class BART(TreeRegression):
    """Regression by a sum of trees, with normal or heavy-tailed errors.

    The model is y ~ N(offset + f(x), σ² / weight), where f is a sum of regression trees. It finds
    nonlinear effects and interactions by itself. The priors scale with the data, so units do not
    matter.

    References
    ----------
    Chipman, George and McCulloch, *BART: Bayesian additive regression trees*.

    Examples
    --------
    >>> import bayesnp as bnp
    >>> table = bnp.datasets.nhefs()
    >>> X, y = table.drop(columns="wt82_71"), table["wt82_71"]
    >>> fit = bnp.BART(noise="student").fit(X, y, seed=0)
    >>> intervals = fit.predict_interval(X.head(), kind="observation")
    """

    num_trees: int = setting(200, whole(1), "Number of trees.")
    shrinkage: float | None = setting(
        None,
        optional(number(0)),
        "k: the prior of f is centred on the midrange of y, whose ends lie k prior standard "
        "deviations away. Learned if not given.",
    )
    variance_trees: int = setting(
        0,
        whole(0),
        "Number of trees whose product is the noise variance; 40 is usual. With 0, the variance "
        "is constant.",
    )

    _: KW_ONLY
    num_cuts: int | None = setting(  # type: ignore[assignment]
        None,
        optional(whole(1, 10_000)),
        "Most cut points of a numeric column. If not given, 100, or 250 from 2,500 rows on.",
    )
    noise: str = setting(
        "normal",
        one_of("normal", "student"),
        "The errors' distribution: normal, or student for Student's t with learned degrees of "
        "freedom, which allows for outliers.",
    )

    _name = "bart"
    _result_type = BARTResult

    def fit(
        self,
        X: roles.Predictors,
        y: roles.Continuous,
        *,
        weights: roles.Weights = None,
        offset: roles.Offset = None,
        group: roles.Intercepts = None,
        nested: bool = False,
        slopes: roles.ColumnNames = None,
        **run: Unpack[RunOptions],
    ) -> BARTResult:
        """Sample the posterior of the regression of `y` on `X`.

        Parameters
        ----------
        X : DataFrame or array-like
            The predictors, with a row for each observation. Columns may hold numbers, text or
            dates, and may have missing values.
        y : array-like
            The outcome of each row, as a number.
        weights : float or array-like, optional
            Precision weights, each above 0: the noise variance of each row is divided by its
            weight. They are not sampling weights.
        offset : float or array-like, optional
            A known term of each row's mean, in the units of `y`.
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
        BARTResult
            The draws, with methods to predict and to summarise them.
        """
        given = X, y, weights, offset, self._binning, group, nested
        robust = self.noise == "student"
        training = RegressionTraining.read(*given, robust, release_of(run))
        return self._fit(training.with_slopes(slopes, X), run)

    def _sampler(self, training: Any) -> Sampler:
        module = heteroscedastic_sampler if self.variance_trees else bart_sampler
        return module.sampler(
            self._passes,
            self.sparse,
            self.shrinkage is None,
            is_grouped(training),
            self.noise == "student",
            self._has_group_trees(training),
        )

    def _has_group_trees(self, training: RegressionTraining | None) -> bool:
        return bool(training and training.within and not self.shrinkage and self.num_trees > 1)

    def _keepable(self, training: Any) -> Keepable:
        return super()._keepable(training) | dict.fromkeys(["df"] * (self.noise == "student"), ())

    def _sweep_cost(self, training: Any) -> float:
        of_variance = self._cost_of_trees(self.variance_trees, len(training.y), native=False)
        of_tails = (20 + 0.06 * len(training.y)) * (self.noise == "student")
        return super()._sweep_cost(training) + of_variance + of_tails

    def _data_at(self, training: RegressionTraining, rows: Rows) -> Data:
        binner, factors = training.predictors.binner, self.variance_trees
        reach, within = training.reach or 1.0, 1.0
        trees = self._tree_prior(binner, self.num_trees)
        of_groups: tuple[Any, ...] = ()
        if training.within and self._has_group_trees(training):
            within = training.within
            trees, group_trees = parted(trees, training.of_whole_groups)
            of_groups = group_trees, leaf_scale(reach / 2, GROUP_SHRINKAGE, group_trees.num_trees)
        mean = trees, leaf_scale(within / 2, self.shrinkage or LEAST_SHRINKAGE, trees.num_trees)
        variance = self._variance_prior(training, max(factors, 1))
        rate = None if self.shrinkage else single(reach**2)
        tails = Tails(*single(TAILS)) if self.noise == "student" else None
        if factors:
            prior: Any = heteroscedastic.Prior(
                *mean,
                self._tree_prior(binner, factors),
                variance,
                single(RESOLUTION * reach * (training.within or 1)),
                rate,
                tails,
                *of_groups,
            )
        else:
            prior = bart.Prior(*mean, variance, rate, tails, *of_groups)
        return rows.model_data(training.mean_weight) | {"prior": prior}
