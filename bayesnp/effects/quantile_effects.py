"""Quantile treatment effects: algorithm 3 of Luo and Daniels, BNPqte."""

import json
import warnings
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from bayesnp.core.docstrings import documented
from bayesnp.core.estimator import Estimator, Keepable
from bayesnp.core.links import LINKS
from bayesnp.core.run_options import RunOptions, has_lengths, read_run, release_of
from bayesnp.core.truncation import Truncation
from bayesnp.driver import budget, checkpoint
from bayesnp.driver.chains import LENGTHS
from bayesnp.effects import balance, propensity
from bayesnp.effects.confounders import Confounders
from bayesnp.effects.result import EffectsTraining, QuantileEffectsResult
from bayesnp.effects.runner import MixturesRunner
from bayesnp.errors import BayesnpWarning, InputError
from bayesnp.inputs import roles, table_files
from bayesnp.inputs.arms import Arms
from bayesnp.inputs.bounds import bounds_setting, read_bounds
from bayesnp.inputs.encoder import Encoder
from bayesnp.inputs.labels import Label
from bayesnp.inputs.settings import LABEL, SWITCH, Kind, either, one_of, optional, setting, whole
from bayesnp.inputs.tables import Table, as_numbers, as_table
from bayesnp.kernels.block import Data
from bayesnp.kernels.sweep import Sampler
from bayesnp.mixtures.density_regression import DensityRegression
from bayesnp.mixtures.units import Units
from bayesnp.models.mixtures.mixture_sampler import LABEL_STEPS
from bayesnp.saving import fingerprints, releases
from bayesnp.trees.binary_bart import BinaryBART

_SCORE_ROUNDING = 0.02**2
"""The rounding variance of the scores.

Discrete confounders give tied scores. This lets clusters separate them without collapsing.
"""

_TABLE = Kind(
    "a table of confounders",
    lambda x: not np.isscalar(x) and x is not None,
    lambda x: as_table(x, "population").frame.copy() if isinstance(x, list) else x,
    table_files.read,
)


def _estimator_of(kind: type) -> Kind:
    def parse(text: str) -> Any:
        return kind(**json.loads(text))

    return Kind(f"a {kind.__name__}", lambda x: isinstance(x, kind), lambda x: x, parse)


@documented
@dataclass(frozen=True)
class QuantileEffects(Estimator):
    """The effects of a treatment on an outcome's quantiles, adjusted for confounders.

    Binary BART draws the propensity score. For each draw and arm, a Dirichlet process mixture is
    fitted to the score and the outcome. Averaging the outcome's conditional distribution over a
    population gives the distribution of each potential outcome.

    References
    ----------
    Luo and Daniels, *BNPqte: A Bayesian Nonparametric Approach to Causal Inference on Quantiles in
    R*, algorithm 3.

    Examples
    --------
    >>> import bayesnp as bnp
    >>> table = bnp.datasets.nhefs()
    >>> X = table.drop(columns=["qsmk", "wt82_71"])
    >>> fit = bnp.QuantileEffects().fit(X, table["wt82_71"], treatment=table["qsmk"], seed=0)
    >>> effects = fit.effects([0.1, 0.5, 0.9])
    """

    propensity: BinaryBART | str = setting(
        "probit",
        either(one_of(*LINKS), _estimator_of(BinaryBART)),
        "The model of the propensity score: probit or logit, with 50 trees, or a BinaryBART (in "
        "a shell, its settings as JSON).",
    )
    outcome: DensityRegression | str = setting(
        "blocked",
        either(one_of(*LABEL_STEPS), _estimator_of(DensityRegression)),
        "The mixture of each arm's outcome: the sampler blocked, neal8 or slice, or a "
        "DensityRegression (in a shell, its settings as JSON).",
    )
    population: Any = setting(
        "bootstrap",
        either(one_of("bootstrap", "empirical", "table"), _TABLE),
        "The rows that the effects are averaged over: the training rows, with Bayesian bootstrap "
        "weights (bootstrap) or equal ones (empirical), or a table of confounders (in a shell, "
        "its file).",
    )
    treated: Label | None = setting(
        None, optional(LABEL), "The label of the treated arm. If not given, the later in order."
    )
    num_propensity_draws: int = setting(5, whole(1), "Draws of the propensity in each chain.")
    propensity_thinning: int = setting(100, whole(1), "Sweeps for each draw of the propensity.")
    balance: bool = setting(
        True, SWITCH, "Correct the propensity so that it balances a prediction of the outcome."
    )
    bounds: Any = bounds_setting("y")

    _name = "quantile-effects"
    _training_type = EffectsTraining
    _result_type = QuantileEffectsResult
    _runner_type = MixturesRunner

    def fit(
        self,
        X: roles.Predictors,
        y: roles.Density,
        *,
        treatment: roles.Treatment,
        **run: Unpack[RunOptions],
    ) -> QuantileEffectsResult:
        """Sample the posterior of the distribution of `y` under each arm.

        Parameters
        ----------
        X : DataFrame or array-like
            The confounders, with a row for each observation. Columns may hold numbers, text or
            dates, and may have missing values.
        y : array-like
            The outcome of each row, as a number.
        treatment : array-like
            Each row's arm. There must be two distinct labels.

        Returns
        -------
        QuantileEffectsResult
            The draws, with methods for the effects and for both potential outcomes.
        """
        table, plan = as_table(X), read_run(run)
        outcome = as_numbers(y, "y", table)
        arms = Arms.read(treatment, self.treated, table)
        self._check(table)
        limits = read_bounds(self._outcome.bounds, outcome.to_frame(), False)

        named = isinstance(self.population, str)
        values = outcome.to_numpy(copy=True)
        unset_lengths = () if has_lengths(run) else LENGTHS
        saved = self if named else replace(self, population="table")
        tables = [table] if named else [table, as_table(self.population, "population")]
        confounders = _digest(*tables)
        columns = Confounders.of(table) if release_of(run) >= releases.KEEPS_CONFOUNDERS else None

        def training(
            scores: np.ndarray, population: np.ndarray, sets: bool = False
        ) -> EffectsTraining:
            rows = str(outcome.name), table.row_labels, values, arms
            units = _units(scores, values, arms, limits)
            bins = propensity.binned(population)
            return EffectsTraining(*rows, scores, bins, units, confounders, sets, columns)

        # Check the second stage's memory on placeholder scores, so that it is not refused after the
        # first stage has run.
        placeholder = np.linspace(-1, 1, len(values))[None, None]
        runner = MixturesRunner(self, training(placeholder, placeholder))
        budget.memory_for_chains(runner.job(plan, plan.streams))

        given = {"y": values, "treatment": arms, "confounders": confounders}
        stages = (
            MixturesRunner(saved, given).fingerprint(plan),
            "propensity",
            "prognosis",
            "outcome",
        )
        with checkpoint.in_stages(plan.checkpoint, *stages) as paths:
            runs = [replace(plan, checkpoint=path) for path in paths]
            lengths = self.num_propensity_draws, self.propensity_thinning
            propensity_fit = propensity.fit_propensity(self._propensity, X, arms, runs[0], *lengths)
            scores = [
                propensity.scores_at(propensity_fit, k) for k in (X, self.population)[: len(tables)]
            ]
            if self.balance:
                prognosis = balance.prognoses(tables, values, arms.treated, runs[1])
                link = LINKS[self._propensity.link]
                scores = balance.balanced(scores, prognosis, arms.treated, link)
            sets = propensity_fit._predictors.binner.in_sets is not None
            options = {k: v for k, v in vars(runs[2]).items() if k not in unset_lengths}
            return saved._fit(training(scores[0], scores[-1], sets), options)

    @property
    def _truncation(self) -> Truncation:
        truncation = self._outcome._truncation
        return truncation._replace(
            resized=lambda size: replace(self, outcome=truncation.resized(size)),
            cure="outcome=DensityRegression(max_clusters={})",
        )

    def _check(self, table: Table) -> None:
        self._outcome._check_size(2)
        if not isinstance(self.population, str):
            Encoder.learn(table).match(as_table(self.population, "population"))
        elif self.population == "table":
            raise InputError(
                "population is 'table', which marks a past fit. Pass the table itself."
            )

    @property
    def _propensity(self) -> BinaryBART:
        given = self.propensity
        return BinaryBART(50, link=given) if isinstance(given, str) else given

    @property
    def _outcome(self) -> DensityRegression:
        given = self.outcome
        outcome = DensityRegression(sampler=given) if isinstance(given, str) else given
        return replace(outcome, bounds=self.bounds or outcome.bounds)

    def _sampler(self, training: Any) -> Sampler:
        return self._outcome._sampler(training)

    def _keepable(self, training: Any) -> Keepable:
        return {"effect": (), "average_effect": ()}

    def _data(self, training: EffectsTraining) -> list[Data]:
        """The data of a mixture for each chain, propensity draw and arm, all of one shape."""
        masks, datasets = training.arms.masks, []
        longest = max(mask.sum() for mask in masks)
        for chain, draw, arm in np.ndindex(*training.scores.shape[:2], 2):
            points = np.column_stack([training.scores[chain, draw], training.y])[masks[arm]]
            datasets.append(
                self._outcome._data_at(points, training.units[chain, draw, arm], longest)
            )
        return datasets

    def _sweep_cost(self, training: EffectsTraining) -> float:
        longest = max(mask.sum() for mask in training.arms.masks)
        return 2 * self.num_propensity_draws * self._outcome._cost_at(longest, 2)


def _digest(*tables: Table) -> str:
    """A digest of the confounders and any population, as the trees read them."""
    encoder = Encoder.learn(tables[0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayesnpWarning)  # the scores warn of unseen levels
        parts = [fingerprints.digest(encoder.encode(table)) for table in tables]
    return fingerprints.digest(np.array([*parts, *encoder.names]))


def _units(scores: np.ndarray, y: np.ndarray, arms: Arms, limits: np.ndarray) -> Units:
    """Appendix A's scaling of each mixture, by (chain, propensity draw, arm, column)."""
    each = [
        Units.learn(np.column_stack([draw[mask], y[mask]]), 0, limits)
        for draw in scores.reshape(-1, len(y))
        for mask in arms.masks
    ]
    units = Units.joined(
        each, lambda parts: np.reshape(parts, (*scores.shape[:2], 2, *parts[0].shape))
    )
    units.rounding[..., 0] = _SCORE_ROUNDING
    return units
