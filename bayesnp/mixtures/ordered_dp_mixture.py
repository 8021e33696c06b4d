"""Distributions that rise over ordered groups, such as doses, with tests of equality."""

from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import log_ndtr

from bayesnp.core.docstrings import documented
from bayesnp.core.estimator import Estimator, Keepable
from bayesnp.core.run_options import RunOptions
from bayesnp.core.tables import printable
from bayesnp.core.truncation import Truncation
from bayesnp.errors import InputError, listing, warn
from bayesnp.inputs import roles
from bayesnp.inputs.groups import Groups
from bayesnp.inputs.outcomes import read_column
from bayesnp.inputs.settings import (
    PROBABILITIES,
    PROBABILITY,
    SWITCH,
    number,
    optional,
    setting,
    whole,
)
from bayesnp.inputs.tables import Table, refuse
from bayesnp.kernels.block import Data
from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.kernels.sweep import Sampler
from bayesnp.mixtures.curve_draws import CurveDraws
from bayesnp.mixtures.estimator import fixed_or_gamma
from bayesnp.mixtures.one_column import ColumnResult, ColumnTraining
from bayesnp.mixtures.units import Units
from bayesnp.models.mixtures import ordered_mixture_sampler
from bayesnp.models.mixtures.ordered_mixture import Mixtures, Prior
from bayesnp.runtime.model_arrays import padded, single
from bayesnp.summaries import bands, diagnostics
from bayesnp.summaries.arrays import by_draw
from bayesnp.summaries.bands import QUANTILES, Band, outcome_grid

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_GROUPS = 50
_FALSE_ALARM = 0.005
"""A bound on the probability of a warning about groups that really are in order."""


@dataclass(frozen=True, eq=False)
class OrderedTraining(ColumnTraining):
    groups: Groups


class OrderedDPMixtureResult(ColumnResult["OrderedDPMixture"]):
    """A fit of `OrderedDPMixture`.

    Its posterior has each `shift` of the mean from one group to the next, `num_clusters`, the
    `concentration`, and the `log_density` at ten training rows.
    """

    _training: OrderedTraining

    @printable
    def prob_equal(self, tolerance: float = 0.05) -> pd.Series:
        """Give the probability that each group's distribution equals that of the group before.

        Parameters
        ----------
        tolerance : float, default 0.05
            Two groups count as equal if the clusters whose means differ between them have a total
            weight below this.

        Returns
        -------
        pandas.Series
            A probability for each group but the first.
        """
        same = self._recorded["moved"] < PROBABILITY.check("tolerance", tolerance)
        return pd.Series(same.mean((0, 1)), self._training.groups.index[1:], name="prob_equal")

    @printable
    def shifts(self, prob: float = 0.9, band: str = "equal") -> pd.DataFrame:
        """Give each group's mean less that of the group before, in the units of the outcome.

        Parameters
        ----------
        prob : float, default 0.9
            The posterior probability that each interval holds.
        band : {"equal", "hdi"}, default "equal"
            Whether an interval has equal tails, or is the shortest that holds `prob`.

        Returns
        -------
        pandas.DataFrame
            The posterior `mean`, and the bounds `lower` and `upper`, for each group but the first.
        """
        summary = Band(prob, band)(self._groups["posterior"]["shift"].to_numpy())
        return bands.as_frame(summary, self._training.groups.index[1:])

    def log_density(self, points: Any, *, group: Any) -> np.ndarray:
        """Give the log of the posterior mean density of each point in its group.

        Parameters
        ----------
        points : array-like
            Values of the outcome.
        group : label or array-like
            Each point's group, or one label for all. It must be a group of the training data.

        Returns
        -------
        numpy.ndarray
            One number for each point.
        """
        return self._log_densities(*self._points(points, group)[1:])

    def density(
        self, points: Any, prob: float = 0.9, band: str = "equal", *, group: Any
    ) -> pd.DataFrame:
        """Give the density of each point in its group, with its band.

        Parameters
        ----------
        points : array-like
            Values of the outcome.
        prob : float, default 0.9
            The posterior probability that each interval holds.
        band : {"equal", "hdi"}, default "equal"
            Whether an interval has equal tails, or is the shortest that holds `prob`.
        group : label or array-like
            Each point's group, or one label for all. It must be a group of the training data.

        Returns
        -------
        pandas.DataFrame
            The posterior `mean`, and the bounds `lower` and `upper`, with the index of `points`.
        """
        labels, codes, values = self._points(points, group)
        return bands.as_frame(self._densities(codes, values, Band(prob, band)), labels)

    @printable
    def cdf(self, grid: Any = None, prob: float = 0.9, band: str = "equal") -> xr.Dataset:
        """Give each group's distribution function.

        Parameters
        ----------
        grid : array-like, optional
            The values of the outcome at which to evaluate, in its units. If not given, 100 values
            that span the training outcomes.
        prob : float, default 0.9
            The posterior probability that each interval holds.
        band : {"equal", "hdi"}, default "equal"
            Whether an interval has equal tails, or is the shortest that holds `prob`.

        Returns
        -------
        xarray.Dataset
            The posterior `mean`, and the bounds `lower` and `upper`, with dimensions (group, y).
        """
        y, labels = outcome_grid(grid, self._training.values), list(self._training.groups.labels)
        summary = self._shares_below(np.arange(len(labels))[:, None], y, Band(prob, band))
        return bands.as_dataset(summary, group=labels, y=y)

    @printable
    def quantile(
        self, probs: Any = QUANTILES, prob: float = 0.9, band: str = "equal"
    ) -> xr.Dataset:
        """Give each group's quantiles.

        Parameters
        ----------
        probs : float or array-like, optional
            The probabilities whose quantiles are wanted. The default is 0.1, 0.25, 0.5, 0.75 and
            0.9.
        prob : float, default 0.9
            The posterior probability that each interval holds.
        band : {"equal", "hdi"}, default "equal"
            Whether an interval has equal tails, or is the shortest that holds `prob`.

        Returns
        -------
        xarray.Dataset
            The posterior `mean`, and the bounds `lower` and `upper`, with dimensions (group,
            quantile).
        """
        levels, labels = (
            np.array(PROBABILITIES.check("probs", probs)),
            list(self._training.groups.labels),
        )
        summary = self._quantiles(np.arange(len(labels))[:, None], levels, Band(prob, band))
        return bands.as_dataset(summary, group=labels, quantile=levels)

    @printable
    def cluster_counts(self) -> pd.Series:
        """Give the posterior of the number of occupied clusters.

        Returns
        -------
        pandas.Series
            The probability of each number.
        """
        return diagnostics.shares(self._groups["posterior"]["num_clusters"])

    def plot(self) -> "Figure":
        """Draw each group's fitted and empirical distribution functions, and the chains.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from bayesnp.mixtures import ordered_plots

        training, traces = (
            self._training,
            self._groups["posterior"][["num_clusters", "shift", "log_density"]],
        )
        rows = pd.Series(training.values, training.groups.index[training.codes], name=training.name)
        return ordered_plots.distributions(self.cdf(), rows, traces)

    @property
    def _draws(self) -> CurveDraws:
        return CurveDraws(Mixtures(*(self._recorded[name] for name in Mixtures._fields)))

    def _points(self, points: Any, group: Any) -> tuple[pd.Index, np.ndarray, np.ndarray]:
        table, values = read_column(points, "points", self._training.name)
        groups = self._training.groups
        codes, labels = groups.places(group, "group", table)
        cure = f"The groups are {listing(groups.labels, 20)}"
        refuse(pd.Series(codes < 0, labels.index), "group", "was not in training", cure, labels)
        return table.frame.index, codes, values.to_numpy()

    def _prior_variables(self) -> dict[str, xr.DataArray]:
        sites, training = self._recorded, self._training
        later = list(training.groups.labels[1:])
        return {
            "shift": by_draw(training.units.scale * sites["shift"].astype(float), group=later),
            "num_clusters": by_draw(sites["num_clusters"]),
            "concentration": by_draw(sites["concentration"].astype(float)),
        }

    def _variables(self) -> dict[str, xr.DataArray]:
        probes = {"log_density": self._probes()} if "means" in self._recorded else {}
        return self._prior_variables() | probes

    @property
    def _fixed(self) -> set[str]:
        return super()._fixed | {"shift"}  # a shift may be exactly 0 in every draw

    @property
    def _text_columns(self) -> list[str]:
        return self._training.groups.text_names

    def _prediction_table(self, X: Any, *, prob: float = 0.9) -> pd.DataFrame:
        if (name := self._training.groups.name) not in X:
            raise InputError(f"The table has no column {name!r}. Add each row's group.")
        logs = self.log_density(X, group=X[name])
        return self.density(X, prob, group=X[name]).assign(log_density=logs)


@documented
@dataclass(frozen=True, kw_only=True)
class OrderedDPMixture(Estimator):
    """Stochastically ordered distributions of an outcome in ordered groups, such as doses.

    All groups have the same normal clusters, with the same weights and variances. From one group to
    the next, a cluster's mean either stays or rises by a half-normal step.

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
        "Where means may change, the prior probability that each cluster's mean does.",
    )
    step_scale: float = setting(
        1.0,
        number(0),
        "The scale of the half-normal prior of such a change, in quarters of y's range.",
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
        "The truncation level: the most clusters in a draw. If not given, 25, or more if a "
        "default run needs it.",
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
        _warn_if_contrary(values, groups, self.decreasing)
        units = Units.learn(values[:, None]).with_heaps(values[:, None])
        rows = table.row_labels, values, groups.codes, units
        return self._fit(OrderedTraining(str(outcome.name), *rows, groups), run)

    def _sampler(self, training: Any) -> Sampler:
        return ordered_mixture_sampler.sampler()

    def _keepable(self, training: Any) -> Keepable:
        return {"log_density": Mixtures._fields} | dict.fromkeys(
            ("shift", "num_clusters", "concentration"), ()
        )

    @property
    def _truncation(self) -> Truncation:
        return Truncation.of(self, 25)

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
        return {
            "group": padded(training.codes, np.int32),
            "present": padded(np.ones(len(training.values))),
            "rounding": single(training.units.rounding[0]),
            "prior": prior,
            "y": padded(training.units.to_model(training.values)),
        }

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


def _warn_if_contrary(values: np.ndarray, groups: Groups, decreasing: bool) -> None:
    """Warn if some groups violate the assumed order, overall or in one tail.

    The model cannot fit such a violation, and could report those groups as equal.
    """
    rising = -values if decreasing else values
    parts = [np.sort(rising[groups.codes == k]) for k in range(len(groups.labels))]
    pairs = list(combinations(range(len(parts)), 2))
    log_p_values = [_log_p_values_of_fall(parts[first], parts[later]) for first, later in pairs]
    limit, worst = (
        np.log(_FALSE_ALARM / np.size(log_p_values)),
        np.min(log_p_values, axis=1).argmin(),
    )
    if min(log_p_values[worst]) > limit:
        return
    first, later = (groups.labels[k] for k in pairs[worst])
    fault = f"{'rises' if decreasing else 'falls'} from group {first!r} to {later!r}"
    if log_p_values[worst][0] <= limit:
        warn(
            f"y plainly {fault}, which this model cannot follow. Check the groups' order, set "
            f"decreasing={not decreasing}, or use DensityRegression."
        )
    else:
        warn(
            f"Part of y's distribution plainly {fault}, as when its spread changes. This model "
            "cannot follow that. Use DensityRegression."
        )


def _log_p_values_of_fall(first: np.ndarray, later: np.ndarray) -> tuple[float, float]:
    """One-sided log p-values of a fall between two sorted samples: Mann-Whitney and Smirnov."""
    m, n = len(first), len(later)
    below, up_to = (np.searchsorted(first, later, side) / m for side in ("left", "right"))
    score = (np.mean(below + up_to) - 1) / 2 * np.sqrt(12 * m * n / (m + n + 1))
    cdf_difference = np.max(np.arange(1, n + 1) / n - up_to)
    return log_ndtr(score), -2 * cdf_difference**2 * m * n / (m + n)
