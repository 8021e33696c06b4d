"""Ranking and clustering groups by their whole distributions."""

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from bayesnp.core.docstrings import documented
from bayesnp.core.estimator import Estimator, Keepable
from bayesnp.core.run_options import RunOptions
from bayesnp.errors import InputError
from bayesnp.inputs import roles
from bayesnp.inputs.covariates import Covariates
from bayesnp.inputs.design import Design
from bayesnp.inputs.groups import Groups
from bayesnp.inputs.outcomes import read_mixed_outcomes
from bayesnp.inputs.rounding import rounding_variance
from bayesnp.inputs.settings import GAMMA, number, one_of, optional, setting, whole
from bayesnp.inputs.tables import as_table
from bayesnp.kernels.block import Data
from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.kernels.sweep import Sampler
from bayesnp.models.ranking import ordered_classes, ordered_classes_sampler
from bayesnp.ranking.result import OrderedClassesResult
from bayesnp.ranking.training import OrderedTraining
from bayesnp.runtime.model_arrays import single
from bayesnp.summaries import partitions

_MOST_TERMS, _ATOMS = 200, 24
_OFFSET_SDS = 2.5 * np.sqrt(np.arange(0.5, 64) / 64)
"""The values of τ, in standard errors of a group's mean. Their density is proportional to τ."""

_SPREAD_SDS = np.geomspace(0.03, 0.8, 32)
"""The values of ω, the standard deviation of the groups' log spreads."""


@documented
@dataclass(frozen=True)
class OrderedClasses(Estimator):
    """A ranking of groups by their whole distributions, with ties.

    Each group belongs to one of K classes. Each class has a mixture distribution of a latent score,
    and these are stochastically ordered. Each group also has an offset and a spread of its own.
    Groups in one class are tied if their mean scores are close. Scores may be adjusted for the
    subjects' case mix.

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
    max_atoms: int | None = setting(
        None,
        optional(whole(1, 255)),
        "The truncation level of the mixture of locations (atoms), and of the mixture of "
        "variances (kernels). With 1, a group's scores are normal. If not given, 24; or 1 for a "
        "lone outcome that is discrete or near normal.",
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
    prior: str = setting(
        "offsets",
        one_of("offsets", "paper"),
        "Whether each group has its own offset and spread, or exactly its class's distribution, as "
        "in the thesis.",
    )

    _name = "ordered-classes"
    _training_type = OrderedTraining
    _result_type = OrderedClassesResult

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.prior == "paper" and self.max_atoms == 1:
            raise InputError("The paper's model is a mixture. Give max_atoms of 2 or more.")

    def fit(
        self,
        Y: roles.MixedOutcomes,
        *,
        group: roles.Labels,
        predictors: roles.Covariates = None,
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
        predictors : DataFrame or array-like, optional
            The case mix: a row for each subject, of numbers or text, with no missing values. The
            score is linear in these, and groups are compared as if their subjects were alike.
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
        if predictors is not None and self.prior == "paper":
            raise InputError('The paper\'s model has no case mix. Leave out prior="paper".')
        covariates = Covariates.read(predictors, table, "Y", _MOST_TERMS)
        of_groups = np.zeros((len(groups.labels), 0))
        if group_predictors is not None:
            of_groups = Design.standardized(
                groups.by_label(group_predictors, "group_predictors", table)
            )
        outcomes = tuple(table.frame.columns), table.row_labels, values, binary
        return self._fit(OrderedTraining(*outcomes, groups, of_groups, covariates), run)

    def _is_factor(self, training: OrderedTraining) -> bool:
        return training.is_latent if self.prior == "paper" else len(training.names) > 1

    def _num_atoms(self, training: OrderedTraining | None) -> int:
        if self.prior == "paper" or training is None:
            return self.max_atoms or _ATOMS
        if training.is_binary:
            return 1
        # Atoms would lock onto the heaps of a discrete outcome, and no group could then shift.
        return self.max_atoms or (1 if training.is_discrete or training.is_near_normal else _ATOMS)

    def _sampler(self, training: OrderedTraining | None) -> Sampler:
        factor = training is None or self._is_factor(training)
        mixture = self._num_atoms(training) > 1
        return ordered_classes_sampler.sampler(factor, self.prior != "paper", mixture)

    def _keepable(self, training: Any) -> Keepable:
        return dict.fromkeys(("score", "loadings", "coefficient"), ("atoms",)) | dict.fromkeys(
            ("num_classes", "concentration"), ()
        )

    def _sweep_cost(self, training: Any) -> float:
        if self._num_atoms(training) == 1:
            return 300 + 0.08 * training.values.size
        return 1500 + 0.3 * training.values.size

    def _effects(self, training: OrderedTraining) -> ordered_classes.Effects | None:
        if self.prior == "paper":
            return None
        spreads = None if training.is_binary else single(_SPREAD_SDS)
        return ordered_classes.Effects(single(_OFFSET_SDS * training.standard_error()), spreads)

    def _data(self, training: OrderedTraining) -> Data:
        y, rounding = (training.values - training.center) / training.scale, None
        seen, num_atoms = ~np.isnan(y), self._num_atoms(training)
        if not self._is_factor(training):
            variance = rounding_variance(np.unique(y[seen]), seen.sum(), False)
            rounding = single(max(variance * (num_atoms > 1), 1e-8))
        priors = (
            Gamma(*single(shape_and_rate))
            for shape_and_rate in (self.class_prior, self.atom_prior, self.kernel_prior)
        )
        slots = single(np.zeros((self.max_classes, num_atoms)))
        X = {} if training.covariates is None else {"X": single(training.covariates.matrix)}
        return X | {
            "group": training.groups.codes,
            "predictors": single(training.predictors),
            "seen": seen,
            "binary": training.binary,
            "prior": ordered_classes.Prior._make(
                [*priors, single(self.slope_variance), rounding, slots, self._effects(training)]
            ),
            "y": single(np.nan_to_num(y)),
        }
