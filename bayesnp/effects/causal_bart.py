"""The Bayesian causal forest: the average effect of a treatment, and who benefits."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self, Unpack

import numpy as np

from bayesnp.core.docstrings import documented
from bayesnp.core.estimator import Keepable
from bayesnp.core.run_options import RunOptions, has_lengths, read_run, release_of
from bayesnp.core.runner import Runner
from bayesnp.driver import budget, checkpoint
from bayesnp.driver.chains import LENGTHS
from bayesnp.effects import overlap
from bayesnp.effects.causal_data import CausalTraining, coding_of
from bayesnp.effects.causal_propensity import Propensity
from bayesnp.effects.causal_result import CausalBARTResult
from bayesnp.effects.confounders import Confounders
from bayesnp.errors import InputError
from bayesnp.inputs import roles
from bayesnp.inputs.arms import Arms
from bayesnp.inputs.labels import Label
from bayesnp.inputs.settings import (
    LABEL,
    PROBABILITY,
    SWITCH,
    number,
    one_of,
    optional,
    setting,
    whole,
)
from bayesnp.inputs.tables import as_column, as_table, optional_numbers
from bayesnp.inputs.treatments import Doses, SeveralArms, read_treatment
from bayesnp.kernels.block import Data
from bayesnp.kernels.forest.level_and_scale import PriorScales
from bayesnp.kernels.sweep import Sampler
from bayesnp.models.trees import causal, causal_sampler, shared_causal, shared_causal_sampler
from bayesnp.runtime.model_arrays import padded, single
from bayesnp.saving import releases
from bayesnp.trees.classes import ClassTraining
from bayesnp.trees.data import Rows, is_grouped
from bayesnp.trees.regression import RegressionTraining, TreeRegression

PROBIT_EFFECT = 1.25
"""The prior sd of a constant effect on the probit. Two of them take a risk from 10% to 90%."""


@documented
@dataclass(frozen=True)
class CausalBART(TreeRegression):
    """The effect of a treatment on each row's mean or risk, adjusted for confounders.

    The treatment z has two or more arms, or is a dose. The mean of y, or its probit, is μ(x, z) +
    (z − π) τ(x) + h(π). Here π is the propensity score, h is smooth, and μ and τ are sums of trees.
    The effects are causal only if X holds every confounder, and nothing that the treatment affects.

    References
    ----------
    Hahn, Murray and Carvalho, *Bayesian regression tree models for causal inference*.

    Examples
    --------
    >>> import bayesnp as bnp
    >>> table = bnp.datasets.nhefs()
    >>> X = table.drop(columns=["qsmk", "wt82_71"])
    >>> fit = bnp.CausalBART().fit(X, table["wt82_71"], treatment=table["qsmk"], seed=0)
    >>> effect = fit.average_effect()
    """

    num_trees: int = setting(200, whole(1), "Number of trees of μ.")
    effect_trees: int = setting(100, whole(1), "Number of trees of the effect τ.")
    treated: Label | None = setting(
        None,
        optional(LABEL),
        "The label of the treated arm of two. If not given, the later in order. For a dose, the "
        "one that effects compare with control, or else the upper quartile.",
    )

    _: KW_ONLY
    control: Label | None = setting(
        None,
        optional(LABEL),
        "The label of the arm with which the others are compared. If not given, one such as "
        "placebo, or else the first in order. For a dose, the lower quartile.",
    )
    dose: bool = setting(False, SWITCH, "Take the treatment as a continuous dose.")
    forests: str = setting(
        "shared",
        one_of("shared", "separate"),
        "Whether μ may split on the treatment, and so shares the effect with τ (shared), or "
        "splits on the propensity instead, as in the paper (separate).",
    )
    effect_split_base: float = setting(
        0.5, PROBABILITY, "α in the probability that a node of the effect's trees splits."
    )
    effect_split_power: float = setting(
        2.0, number(0, or_equal=True), "β in that probability. A larger β gives shallower trees."
    )
    sparse: bool = setting(True, SWITCH, "Learn which columns each forest splits on.")
    concentration: float = setting(
        5.0,
        number(0),
        "θ, the concentration of the Dirichlet prior on the columns under sparse. A smaller θ "
        "uses fewer columns.",
    )

    _name = "causal-bart"
    _training_type = CausalTraining
    _result_type = CausalBARTResult

    def fit(
        self,
        X: roles.Predictors,
        y: roles.ContinuousOrBinary,
        *,
        treatment: roles.Treatment,
        propensity: roles.Propensity = None,
        sampling_weights: roles.SamplingWeights = None,
        group: roles.Intercepts = None,
        nested: bool = False,
        slopes: roles.ColumnNames = None,
        **run: Unpack[RunOptions],
    ) -> CausalBARTResult:
        """Sample the posterior of the effect of `treatment` on `y`.

        Parameters
        ----------
        X : DataFrame or array-like
            The confounders, with a row for each observation. Columns may hold numbers, text or
            dates, and may have missing values.
        y : array-like
            The outcome of each row. If it has two values, they are classes, and effects are
            differences in the probability of the second.
        treatment : array-like
            Each row's arm, as one of two or more labels. With ``dose=True``, each row's dose.
        propensity : float, array-like, DataFrame or dict, optional
            Each row's probability of treatment, or one number for a randomised trial. Several arms
            need one of these under each arm's label. If not given, it is estimated first, by
            forests.
        sampling_weights : array-like, optional
            A survey's weights, on any scale. Averages are then those of the population, and their
            intervals include the error of sampling it.
        group : array-like or DataFrame, optional
            One or more columns of labels, such as school or hospital. Each column adds a normal
            random intercept for each of its labels.
        nested : bool, default False
            Whether each later column of `group` lies within the earlier ones, as classes that are
            numbered afresh in each school do. Otherwise a label means one group wherever it occurs.
        slopes : str or list of str, optional
            Columns of `X` whose coefficients vary by `group`, or the treatment, by its name or as
            "treatment". These random slopes are normal, and correlated with the intercepts.

        Returns
        -------
        CausalBARTResult
            The draws, with methods for average and conditional effects.
        """
        table, plan, release = as_table(X), read_run(run), release_of(run)
        read = read_treatment(treatment, table, self.control, self.treated, self.dose)
        coding, outcome = coding_of(read), as_column(y, "y", table)
        if outcome.nunique() == 2:
            outcome_data: Any = ClassTraining.read(X, y, None, self._binning, group, nested)
            fields: Any = {"center": 0.0, "scale": 1.0, "mean_weight": 1.0, "rough_noise": 1.0}
        else:
            given = X, y, None, None, self._binning, group, nested
            outcome_data, fields = RegressionTraining.read(*given, release=release), {"classes": ()}
        kinds = {"arms": Arms, "several": SeveralArms, "doses": Doses}
        fields |= {name: read if isinstance(read, kind) else None for name, kind in kinds.items()}
        if release >= releases.KEEPS_CONFOUNDERS:
            fields["confounders"] = Confounders.of(table)
        weights = optional_numbers(sampling_weights, "sampling_weights", table, positive=True)
        fields["sampling_weights"] = None if weights is None else weights / weights.mean()
        columns = coding.columns(coding.values)
        placeholders = [Propensity(np.zeros(len(outcome), np.float32), "propensity")] * len(columns)
        fields |= _as_fields(
            placeholders if propensity is None else Propensity.given(propensity, table, coding)
        )
        training = CausalTraining(**vars(outcome_data), **fields)
        training = training.with_any_slopes(slopes, table, as_column(treatment, "treatment", table))
        if self.forests == "separate" and not _suits_separate_forests(training):
            raise InputError(
                "Several arms, doses and a treatment's random slopes need shared forests. Leave "
                "forests at its default."
            )
        if propensity is not None:
            overlap.warn_if_reversed(columns, training.scores)
            return self._fit(training, run)

        # Check memory now, with a placeholder propensity, so that the run is not refused after its
        # first stage.
        runner = Runner(self, training)
        budget.memory_for_chains(runner.job(plan, plan.streams))
        names = "propensity", *(f"propensity{k}" for k in range(1, len(columns))), "outcome"
        with checkpoint.in_stages(plan.checkpoint, runner.fingerprint(plan), *names) as paths:
            *firsts, second = (replace(plan, checkpoint=path) for path in paths)
            fitted = [
                Propensity.fitted(training.predictors, column, self.dose, first)
                for column, first in zip(columns, firsts, strict=True)
            ]
            unset_lengths = () if has_lengths(run) else LENGTHS
            options = {k: v for k, v in vars(second).items() if k not in unset_lengths}
            return self._fit(replace(training, **_as_fields(fitted)), options)

    def _sampler(self, training: Any) -> Sampler:
        probit = training is not None and bool(training.classes)
        module = shared_causal_sampler if self.forests == "shared" else causal_sampler
        return module.sampler(self._passes, self.sparse, probit, is_grouped(training))

    def _keepable(self, training: Any) -> Keepable:
        of_trees = super()._keepable(training)
        names = {
            k: sites for k, sites in of_trees.items() if sites or k.startswith(("group", "slope"))
        }
        if training.sampling_weights is not None:  # a population's average needs them all
            names = dict.fromkeys(names, ())
        return names | dict.fromkeys(("average_effect", "effect", "effect_scale", "sigma"), ())

    def _for_selection(self, num_trees: int, training: Any) -> Self:
        """The effect's forest is the one that is judged. The prognosis keeps its trees.

        Where it can, that forest carries the whole effect, so that every measure describes it.
        """
        forests = "separate" if _suits_separate_forests(training) else "shared"
        return replace(self, sparse=False, effect_trees=num_trees, forests=forests)

    def _group_spread(self, training: CausalTraining) -> float:
        return 1.5 if training.classes else super()._group_spread(training)

    def _sweep_cost(self, training: CausalTraining) -> float:
        count = len(training.coding.labels) - 1
        of_latents = 0.05 * len(training.y) * bool(training.classes)
        of_effect = count * self._cost_of_trees(self.effect_trees, len(training.y))
        return super()._sweep_cost(training) + of_effect + of_latents

    def _data(self, training: CausalTraining) -> Data:
        data = super()._data(training)
        if self.forests == "separate":
            return data
        coding, levels, strata = training.coding, training.coding.levels, training.strata
        by_level = coding.coded(levels), training.curve(levels), training.slopes_at(levels)
        by_row = coding.coded(coding.values), strata / strata.sum(1, keepdims=True)
        arrays: Any = (
            training.treatment_bins(levels).T.astype(data["bins"].dtype),
            *(single(part.T) for part in by_level),
            *map(padded, by_row),
        )
        return data | {"compared": shared_causal.Compared(*arrays)}

    def _data_at(self, training: CausalTraining, rows: Rows) -> Data:
        assert rows.extras is not None
        coding, is_shared = training.coding, self.forests == "shared"
        values, scores = rows.extras[0], rows.extras[1:]
        data = rows._replace(bins=training.bins(is_shared, rows.bins, values, scores)).model_data()
        dose, prior = padded(coding.coded(values) - coding.expected(scores)), self._prior(training)
        if not is_shared:
            return data | {"dose": dose[0], "prior": prior}
        terms = np.vstack([training.curve(values), training.adjusting(scores)])
        return data | {"dose": dose, "terms": padded(terms), "prior": prior}

    def _prior(self, training: CausalTraining) -> causal.Prior:
        """The prior, scaled to the sd of y, or to that of the probit's latent error."""
        unit = 1.0 if training.classes else float(training.model_y.std()) or 0.01
        is_shared, coding = self.forests == "shared", training.coding
        # The sd of y is little raised by even a large effect on a small arm. But a prior so wide
        # would put a small arm without events at a risk of 0.
        largest_effect = unit / coding.columns(coding.values).std(1).min()
        if is_shared and training.classes:
            largest_effect = PROBIT_EFFECT
        binner, count = training.binner(is_shared), len(training.predictors.bins)
        of_confounders = replace(
            binner, num_cuts=binner.num_cuts * (np.arange(len(binner.cuts)) < count)
        )
        effect_settings = replace(
            self, split_base=self.effect_split_base, split_power=self.effect_split_power
        )
        return causal.Prior(
            effect_settings._tree_prior(of_confounders, self.effect_trees),
            PriorScales(single(largest_effect), single(unit)),
            self._tree_prior(binner, self.num_trees),
            PriorScales(single(2.0 if training.classes else 0.5), single(2 * unit)),
            None if training.classes else self._variance_prior(training),
            single(
                self.concentration / (self.concentration + (np.count_nonzero(binner.num_cuts) or 1))
            ),
        )


def _as_fields(propensities: list[Propensity]) -> dict[str, Any]:
    return {"propensity": propensities[0], "later_propensities": tuple(propensities[1:]) or None}


def _suits_separate_forests(training: CausalTraining) -> bool:
    return training.arms is not None and not training.treatment_slopes
