"""Ranking and clustering groups by their whole distributions."""

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from bayesnp.core.docstrings import documented
from bayesnp.core.estimator import Estimator, Keepable
from bayesnp.core.run_options import RunOptions
from bayesnp.errors import InputError
from bayesnp.inputs import roles
from bayesnp.inputs.design import Design
from bayesnp.inputs.groups import Groups
from bayesnp.inputs.outcomes import read_mixed_outcomes
from bayesnp.inputs.rounding import rounding_variance
from bayesnp.inputs.settings import GAMMA, number, setting, whole
from bayesnp.inputs.tables import as_table
from bayesnp.kernels.block import Data
from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.kernels.sweep import Sampler
from bayesnp.models.ranking import ordered_classes, ordered_classes_sampler
from bayesnp.ranking.result import OrderedClassesResult, OrderedTraining
from bayesnp.runtime.model_arrays import single
from bayesnp.summaries import partitions


@documented
@dataclass(frozen=True)
class OrderedClasses(Estimator):
    """A ranking of groups by their whole distributions, with ties.

    Each group belongs to one of K classes. Each class has a mixture distribution of a latent score,
    and these are stochastically ordered. Groups in one class are tied.

    References
    ----------
    Yang, *Nonparametric Bayes Models for High-Dimensional and Sparse Data*, chapter 3.

    Examples
    --------
    >>> import bayesnp as bnp
    >>> table = bnp.datasets.procedures(20, 50)
    >>> fit = bnp.OrderedClasses().fit(table.filter(like="y"), group=table["procedure"], seed=0)
    >>> ranking = fit.ranking()
    """

    max_classes: int = setting(
        20, whole(2, 255), "K, the number of ordered classes, some of which may be empty."
    )
    max_atoms: int = setting(
        24,
        whole(2, 255),
        "The truncation level of the mixture of locations (atoms), and of the mixture of "
        "variances (kernels).",
    )
    class_prior: Any = setting(
        (1.0, 1.0),
        GAMMA,
        "The shape and rate of the gamma prior of α₁, the concentration of the classes' weights.",
    )
    atom_prior: Any = setting(
        (1.0, 1.0),
        GAMMA,
        "The shape and rate of the gamma prior of α₂, the concentration of the atoms' weights.",
    )
    kernel_prior: Any = setting(
        (1.0, 1.0),
        GAMMA,
        "The shape and rate of the gamma prior of α₀, the concentration of the kernels' weights.",
    )
    slope_variance: float = setting(
        10.0, number(0), "The prior variance of the slopes of a standardised group predictor."
    )

    _name = "ordered-classes"
    _training_type = OrderedTraining
    _result_type = OrderedClassesResult

    def fit(
        self,
        Y: roles.MixedOutcomes,
        *,
        group: roles.Labels,
        group_predictors: roles.GroupPredictors = None,
        **run: Unpack[RunOptions],
    ) -> OrderedClassesResult:
        """Sample the posterior of the groups' classes.

        Parameters
        ----------
        Y : DataFrame or array-like
            One or more continuous or binary outcomes, with a row for each subject. Values may be
            missing. Every outcome must rise with what is ranked, so reverse those that fall.
        group : array-like
            The label of each subject's group.
        group_predictors : DataFrame, optional
            Predictors of a group's class. The table is indexed by group, or has a row for each
            subject and one value within each group.

        Returns
        -------
        OrderedClassesResult
            The draws, with methods that rank and compare the groups.
        """
        table = as_table(Y, "Y")
        groups = Groups.read(group, "group", table)
        if not 2 <= len(groups.labels) <= partitions.MOST_ITEMS:
            raise InputError(
                f"group has {len(groups.labels)} different labels. "
                f"Give from 2 to {partitions.MOST_ITEMS:,}."
            )
        values, binary = read_mixed_outcomes(table)
        predictors = np.zeros((len(groups.labels), 0))
        if group_predictors is not None:
            predictors = Design.standardized(
                groups.by_label(group_predictors, "group_predictors", table)
            )
        names = tuple(table.frame.columns)
        return self._fit(
            OrderedTraining(names, table.row_labels, values, binary, groups, predictors), run
        )

    def _sampler(self, training: OrderedTraining | None) -> Sampler:
        return ordered_classes_sampler.sampler(training is None or training.is_factor)

    def _keepable(self, training: Any) -> Keepable:
        return dict.fromkeys(("score", "loadings"), ("atoms",)) | dict.fromkeys(
            ("num_classes", "concentration"), ()
        )

    def _sweep_cost(self, training: Any) -> float:
        return 1500 + 0.3 * training.values.size

    def _data(self, training: OrderedTraining) -> Data:
        y, rounding = (training.values - training.center) / training.scale, None
        seen = ~np.isnan(y)
        if not training.is_factor:
            rounding = single(max(rounding_variance(np.unique(y[seen]), seen.sum(), False), 1e-8))
        priors = (
            Gamma(*single(shape_and_rate))
            for shape_and_rate in (self.class_prior, self.atom_prior, self.kernel_prior)
        )
        slots = single(np.zeros((self.max_classes, self.max_atoms)))
        return {
            "group": training.groups.codes,
            "predictors": single(training.predictors),
            "seen": seen,
            "binary": training.binary,
            "prior": ordered_classes.Prior._make(
                [*priors, single(self.slope_variance), rounding, slots]
            ),
            "y": single(np.nan_to_num(y)),
        }
