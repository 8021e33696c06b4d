"""Distributions that rise over ordered groups, such as doses, with tests of equality."""

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from bayesnp.core.docstrings import documented
from bayesnp.core.estimator import Estimator, Keepable
from bayesnp.core.run_options import RunOptions
from bayesnp.core.truncation import Truncation
from bayesnp.errors import InputError
from bayesnp.inputs import roles
from bayesnp.inputs.bounds import bounds_setting, read_bounds
from bayesnp.inputs.groups import Groups
from bayesnp.inputs.outcomes import read_column
from bayesnp.inputs.settings import (
    PROBABILITY,
    SWITCH,
    number,
    one_of,
    optional,
    setting,
    whole,
)
from bayesnp.inputs.tables import Table
from bayesnp.kernels.block import Data
from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.kernels.sweep import Sampler
from bayesnp.mixtures.estimator import fixed_or_gamma
from bayesnp.mixtures.order_check import warn_if_contrary
from bayesnp.mixtures.ordered_result import OrderedDPMixtureResult, OrderedTraining
from bayesnp.mixtures.warped_units import WarpedUnits
from bayesnp.models.mixtures import ordered_mixture_sampler
from bayesnp.models.mixtures.ordered_mixture import Learned, Mixtures, Prior
from bayesnp.runtime.model_arrays import padded, single

MOST_GROUPS = 50


@documented
@dataclass(frozen=True, kw_only=True)
class OrderedDPMixture(Estimator):
    """Stochastically ordered distributions of an outcome in ordered groups, such as doses.

    All groups have the same normal clusters, with the same weights and variances. From one group to
    the next, a cluster's mean either stays or rises by a step, whose typical size is learned. The
    clusters are normal on a learned scale, so a skewed outcome needs no transformation.

    References
    ----------
    Dunson and Peddada, *Bayesian nonparametric inference on stochastic ordering*.

    Examples
    --------
    >>> import numpy as np
    >>> import bayesnp as bnp
    >>> dose = np.repeat([0, 10, 50], 80)
    >>> y = np.random.default_rng(0).normal(2 * (dose == 50))
    >>> fit = bnp.OrderedDPMixture().fit(y, group=dose, seed=0)
    >>> equal = fit.prob_equal()
    """

    decreasing: bool = setting(
        False, SWITCH, "Assume that the outcome can only fall from one group to the next, not rise."
    )
    equal_prob: float = setting(
        0.5,
        PROBABILITY,
        "The prior probability that no cluster's mean may change between two neighbouring groups.",
    )
    local_prob: float = setting(
        0.75,
        PROBABILITY,
        "Where means may change, the least probability that each cluster's mean does. The "
        "paper's prior fixes it there.",
    )
    step_scale: float = setting(
        1.0,
        number(0),
        "Multiplies the size of change that the prior expects. Under the paper's prior, it is the "
        "scale of a half-normal, in quarters of y's range.",
    )
    concentration: float | None = setting(
        None,
        optional(number(0)),
        "α, the concentration of the Dirichlet process. A larger α gives more clusters. Learned "
        "if not given.",
    )
    max_clusters: int | None = setting(
        None,
        optional(whole(2, 2000)),
        "The truncation level: the most clusters in a draw. If not given, 30 (25 under the "
        "paper's prior), or more if a default run needs it.",
    )
    bounds: Any = bounds_setting("y")
    prior: str = setting(
        "learned",
        one_of("learned", "paper"),
        "Whether the outcome's scale and the size of the steps are learned, or fixed as in the "
        "paper.",
    )

    _name = "ordered-dp-mixture"
    _training_type = OrderedTraining
    _result_type = OrderedDPMixtureResult

    def fit(
        self, y: roles.Density, *, group: roles.OrderedLabels, **run: Unpack[RunOptions]
    ) -> OrderedDPMixtureResult:
        """Sample the posterior of each group's distribution of `y`.

        Parameters
        ----------
        y : array-like
            The outcome of each row, as a number.
        group : array-like
            Each row's group, as numbers, dates or an ordered categorical. Only the order counts,
            and there may be up to 50 groups.

        Returns
        -------
        OrderedDPMixtureResult
            The draws, with methods that compare the groups.
        """
        table, outcome = read_column(y, "y")
        groups, values = _ordered_groups(group, table), outcome.to_numpy(copy=True)
        warn_if_contrary(values, groups, self.decreasing)
        is_paper = self.prior == "paper"
        # A learned scale stretches an edge, so little mass spills over it and none is warned of.
        bounds = self.bounds or (None if is_paper else (None, None))
        units = WarpedUnits.learn(values[:, None], 0, read_bounds(bounds, outcome.to_frame()))
        if is_paper:
            units, latent = units.with_heaps(values[:, None]), None
        else:
            units, latent = units.warped(values, groups.codes)
        rows = table.row_labels, values, groups.codes, units
        return self._fit(OrderedTraining(str(outcome.name), *rows, groups, latent), run)

    def _sampler(self, training: Any) -> Sampler:
        return ordered_mixture_sampler.sampler(jumps=self.prior == "learned")

    def _keepable(self, training: Any) -> Keepable:
        # On another scale, a shift is computed from the clusters, so they are always kept.
        large = Mixtures._fields if training.units.is_linear else ()
        return {"log_density": large} | dict.fromkeys(
            ("shift", "num_clusters", "concentration"), ()
        )

    @property
    def _truncation(self) -> Truncation:
        return Truncation.of(self, 25 if self.prior == "paper" else 30)

    def _data(self, training: OrderedTraining) -> Data:
        prior = Prior(
            fixed_or_gamma(self.concentration, 2, 2),
            single(np.full(len(training.groups.labels) - 1, 1 - self.equal_prob)),
            local_chance=single(self.local_prob),
            direction=single(-1 if self.decreasing else 1),
            level_scale=single(1.5),
            step_scale=single(self.step_scale),
            noise_shape=single(2),
            noise_rate=Gamma(*single([0.5, 1])),
            slots=single(np.zeros(self._truncation.size)),
        )
        y = training.units.to_model(training.values) if training.latent is None else training.latent
        if self.prior == "learned":
            prior = self._learned(prior, y.astype(float), training.codes)
        return {
            "group": padded(training.codes, np.int32),
            "present": padded(np.ones(len(training.values))),
            "rounding": single(training.units.rounding[0]),
            "prior": prior,
            "y": padded(y),
        }

    def _learned(self, paper: Prior, y: np.ndarray, codes: np.ndarray) -> Prior:
        """A prior of many narrow clusters, in units of the spread within groups.

        On the learned scale one wide cluster would fit, and its one step would overstate what is
        known of the tails. Steps are expected to be a few standard errors, since a far wider prior
        gives a weak shift's posterior to the spike at 0. They shrink more slowly than the errors
        do, so that the evidence for equal groups still grows with the rows.
        """
        counts = np.bincount(codes)
        squares = np.sum((y - (np.bincount(codes, y) / counts)[codes]) ** 2)
        variance = squares / (len(y) - len(counts)) if squares > 1e-10 else 1.0
        errors, sd = np.sqrt(1 / counts[1:] + 1 / counts[:-1]), variance**0.5
        size = self.step_scale * sd * 4 * errors**0.75
        return paper._replace(
            concentration=fixed_or_gamma(self.concentration, 20, 8),
            noise_shape=single(4),
            noise_rate=Gamma(*single([4, 12 / variance])),
            learned=Learned(Gamma(*single([4, 3 * variance])), single(size), single(1.2 * sd)),
        )

    def _sweep_cost(self, training: OrderedTraining) -> float:
        rows, groups = len(training.values), len(training.groups.labels)
        return 150 + 20 * groups + 0.35 * rows + self._truncation.size * (2 + 0.006 * rows)


def _ordered_groups(group: Any, table: Table) -> Groups:
    groups = Groups.read_ordered(group, "group", table)
    if len(groups.labels) == 1:
        raise InputError("group has one label only. Add another group, or use DPMixture.")
    if len(groups.labels) > MOST_GROUPS:
        raise InputError(
            f"group has {len(groups.labels):,} labels, and the limit is {MOST_GROUPS}. "
            "Merge neighbours, or use DensityRegression."
        )
    return groups
