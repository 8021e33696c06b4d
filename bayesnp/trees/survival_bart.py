"""Survival BART."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Unpack

import numpy as np

from bayesnp.core.docstrings import documented
from bayesnp.core.run_options import RunOptions, release_of
from bayesnp.errors import InputError
from bayesnp.inputs import roles
from bayesnp.inputs.labels import Label
from bayesnp.inputs.settings import one_of, optional, setting, whole
from bayesnp.kernels.block import Data
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.sweep import Sampler
from bayesnp.models.trees import log_hazard, log_hazard_sampler, survival_sampler
from bayesnp.models.trees.offsets import Prior
from bayesnp.runtime.model_arrays import padded, single
from bayesnp.saving import releases
from bayesnp.trees.data import Rows, is_grouped
from bayesnp.trees.follow_up import Cells
from bayesnp.trees.scaled import ScaledTrees
from bayesnp.trees.survival_data import SurvivalTraining
from bayesnp.trees.survival_result import SurvivalBARTResult
from bayesnp.trees.time_grid import Periods

BASELINE_SPREADS = {"log": 2.0, "probit": 1.0}
LARGE_TREES, LARGE_SPLIT_PROB = 4, 0.1
MOST_INTERVALS, EVENTS_PER_INTERVAL = 12, {"log": 20, "probit": 10}


@documented
@dataclass(frozen=True)
class SurvivalBART(ScaledTrees):
    """Regression for times to an event, some of which are censored.

    The hazard at time t is λ(t) exp(f(x, k)), where λ is a flexible baseline, f is a sum of trees,
    and k is the interval that holds t. Hazards need not be proportional, so survival curves may
    cross. Events may have competing causes, and predictors may change with time.

    References
    ----------
    Sparapani, Logan, McCulloch and Laud, *Nonparametric survival analysis using Bayesian additive
    regression trees*, for the probit link.

    Examples
    --------
    >>> import numpy as np
    >>> import bayesnp as bnp
    >>> rng = np.random.default_rng(0)
    >>> X = bnp.datasets.friedman(300).filter(like="x")
    >>> time, end = rng.weibull(0.7 + 2 * X["x1"]), rng.uniform(0, 3, 300)
    >>> fit = bnp.SurvivalBART().fit(X, np.minimum(time, end), event=time <= end, seed=0)
    >>> curves = fit.survival(X.head(), times=[0.5, 1])
    """

    num_trees: int = setting(50, whole(1), "Number of trees.")
    num_intervals: int | None = setting(
        None,
        optional(whole(1, 200)),
        "Most intervals of time, between which the predictors' effects may change. If not given, "
        "one for every 20 events, or every 10 under the probit link, up to 12.",
    )

    _: KW_ONLY
    link: str = setting(
        "log",
        one_of("log", "probit"),
        "The trees give the log of the hazard (log), or the probit of an event's probability in "
        "each interval (probit). Any moves but the default select the probit.",
    )

    _name = "survival-bart"
    _training_type = SurvivalTraining
    _result_type = SurvivalBARTResult

    def __post_init__(self) -> None:
        super().__post_init__()
        if set(self.moves) != {"informed"}:  # the other moves need conjugate leaves
            object.__setattr__(self, "link", "probit")

    def fit(
        self,
        X: roles.Predictors,
        y: roles.Times,
        *,
        event: roles.Events,
        censored: Label | None = None,
        entry: roles.Entry = None,
        subject: roles.Subjects = None,
        group: roles.Intercepts = None,
        nested: bool = False,
        slopes: roles.ColumnNames = None,
        **run: Unpack[RunOptions],
    ) -> SurvivalBARTResult:
        """Sample the posterior of the hazard, given `X`.

        Censoring and entry must be independent of the event, given the predictors.

        Parameters
        ----------
        X : DataFrame, array-like or None
            The predictors, with a row for each subject. Columns may hold numbers, text or dates,
            and may have missing values. With None, one curve is fitted to all subjects.
        y : array-like
            The time at which each subject's follow-up ended: a number of at least 0.
        event : array-like
            True or 1 if follow-up ended in the event, and False or 0 if it was censored. Of the
            codes 1 and 2, the event is 2. With `censored`, any labels.
        censored : label, optional
            The label in `event` that means no event. Each other label is a cause of events. Several
            causes compete: the first event ends a subject's follow-up.
        entry : array-like, optional
            The time at which each subject came under observation, if later than 0.
        subject : array-like, optional
            The subject of each row, if predictors change with time. A row's predictors then hold
            from its `entry` to its `y`, and only a subject's last row may end in an event.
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
        SurvivalBARTResult
            The draws, with methods for survival curves and their summaries.
        """
        given = {"X": X, "y": y, "event": event, "censored": censored, "entry": entry}
        given |= {"subject": subject, "group": group, "nested": nested, "slopes": slopes}
        ties = release_of(run) >= releases.TIES_ROUNDED_TIMES
        training = SurvivalTraining.read(given, self._binning, ties)
        if self.link == "probit" and (training.num_causes > 1 or subject is not None):
            needy = "Competing causes need" if subject is None else "subject needs"
            raise InputError(f"{needy} the log link. Leave link and moves at their defaults.")
        usual = int(
            np.clip(training.event.sum() // EVENTS_PER_INTERVAL[self.link], 1, MOST_INTERVALS)
        )
        return self._fit(training.in_intervals(self.link, self.num_intervals or usual), run)

    def _sampler(self, training: Any) -> Sampler:
        if self.link == "log":
            return log_hazard_sampler.sampler(self.sparse, is_grouped(training))
        return survival_sampler.sampler(self._passes, self.sparse, is_grouped(training))

    def _sweep_cost(self, training: Any) -> float:
        count = len((training.periods if self.link == "log" else training.cells).interval)
        num_factors = len(training.grouping.factors) if training.grouping else 0
        of_trees = self._cost_of_trees(self.num_trees * (3 if self.link == "log" else 1), count)
        return training.num_causes * (of_trees + 0.02 * count + num_factors * (80 + 0.025 * count))

    def _tree_priors(self, training: Any) -> dict[str, TreePrior]:
        priors, count = super()._tree_priors(training), training.num_causes
        prefixes = map(log_hazard.prefix, range(count if count > 1 else 0))
        return priors | {f"{cause}/{site}": priors[site] for cause in prefixes for site in priors}

    def _data(self, training: Any) -> Data:
        if self.link == "log":
            data = self._data_of(training, training.periods)
            return data | {"y": training.outcomes(data["spells"])}
        return self._data_of(training, training.cells) | {"y": padded(training.cells.y, np.int32)}

    def _data_of(self, training: SurvivalTraining, table: Cells | Periods) -> Data:
        """The model's arguments for a person-period table, without `y`."""
        rows = training.rows.take(table[0])
        rows = rows._replace(bins=training.with_intervals(rows.bins, table.interval))
        spells = table.spells(training.axis) if isinstance(table, Cells) else training.spells(table)
        data = self._data_at(training, rows) | {"spells": spells}
        if training.grouping is not None and rows.groups is not None:
            spread = self._group_spread(training)
            data["groups"] = training.grouping.model_data(
                rows.groups, rows.bins, spread, rows.slopes
            )
        return data

    def _data_at(self, training: SurvivalTraining, rows: Rows) -> Data:
        prior = self._prior(training.binner, BASELINE_SPREADS[self.link])
        return rows.model_data() | {
            "prior": _with_large_trees(prior) if self.link == "log" else prior
        }


def _with_large_trees(prior: Prior) -> Prior:
    """Add trees that split at most once, and never on time, which is the last column."""
    trees: Any = prior.trees
    if not trees.num_cuts.any():  # one tree then serves as well as many
        one = replace(trees, num_trees=1)
        return prior._replace(trees=one, large_trees=replace(one, sparse=False))
    weights, depths = np.append(trees.variable_prob[:-1], 0), np.arange(len(trees.split_prob))
    large = replace(
        trees,
        num_trees=LARGE_TREES,
        sparse=False,
        split_prob=single(LARGE_SPLIT_PROB * (depths == 0)),
        variable_prob=single(weights / weights.sum()),
    )
    return prior._replace(large_trees=large)
