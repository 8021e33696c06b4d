"""The ranking of groups, and their distributions."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesnp.core import predictive
from bayesnp.core.result import Result
from bayesnp.core.tables import printable
from bayesnp.errors import listing
from bayesnp.inputs.groups import Groups
from bayesnp.inputs.tables import as_numbers
from bayesnp.models.ranking.ordered_classes import ordered_classes
from bayesnp.ranking import class_densities, rankings
from bayesnp.summaries import bands, diagnostics
from bayesnp.summaries.arrays import by_draw, by_pair, labelled, thinned
from bayesnp.summaries.bands import Band, outcome_grid
from bayesnp.summaries.capacity import warn_if_full

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class OrderedTraining:
    """`values` is subjects by outcomes, with NaN where missing. `predictors` is standardised."""

    names: tuple[str, ...]
    row_labels: np.ndarray
    values: np.ndarray
    binary: np.ndarray
    groups: Groups
    predictors: np.ndarray

    @property
    def is_factor(self) -> bool:
        return len(self.names) > 1 or bool(self.binary[0])

    @property
    def center(self) -> np.ndarray:
        return np.where(self.binary, 0, np.nanmean(self.values, 0))

    @property
    def scale(self) -> np.ndarray:
        return np.where(self.binary, 1, np.nanstd(self.values, 0))


class OrderedClassesResult(Result[Any, OrderedTraining]):
    """A fit of `OrderedClasses`.

    With one continuous outcome, the score is that outcome. Otherwise it is latent, and is
    standardised over all subjects. The posterior has `num_classes`, the `concentration`, each
    group's mean `score`, and any `loadings`.
    """

    @printable
    def ranking(self, prob: float = 0.9) -> pd.DataFrame:
        """Give the ranking of least expected loss that a local search finds, with the mean scores.

        Parameters
        ----------
        prob : float, default 0.9
            The posterior probability that each interval holds.

        Returns
        -------
        pandas.DataFrame
            For each group, its `rank`, where 1 is the lowest and ties share a number; its number of
            `rows`; and the posterior `mean`, `lower` and `upper` of its mean score.
        """
        groups = self._training.groups
        table = bands.as_frame(Band(prob)(self._scores), groups.index)
        table.insert(0, "rows", np.bincount(groups.codes))
        table.insert(0, "rank", self._ranks)
        return table

    def risk(self, ranking: Any = None) -> float:
        """Give the posterior expected loss of a ranking.

        The loss is that of equation 3.12 of Yang's thesis: 2 for a pair in the wrong order, and 1
        for a wrong tie or a missed one.

        Parameters
        ----------
        ranking : Series or DataFrame, optional
            A number for each group, indexed by group, or a table with the column `rank`. If not
            given, that of the method `ranking`.

        Returns
        -------
        float
            The expected loss.
        """
        if ranking is None:
            return rankings.risk(self._less, self._ranks)
        groups = self._training.groups
        is_table = isinstance(ranking, pd.DataFrame) and "rank" in ranking
        table = groups.by_label(ranking["rank"] if is_table else ranking, "ranking")
        return rankings.risk(self._less, as_numbers(table.frame, "ranking", table).to_numpy())

    @printable
    def prob_less(self) -> pd.DataFrame:
        """Give the probability that one group is in a lower class than another.

        Returns
        -------
        pandas.DataFrame
            A table of groups by groups. A cell is the probability that its row's group is lower
            than its column's.
        """
        return by_pair(self._less.copy(), self._training.groups.index)

    @printable
    def prob_equal(self) -> pd.DataFrame:
        """Give the probability that each two groups share a class.

        Returns
        -------
        pandas.DataFrame
            A symmetric table of groups by groups.
        """
        return by_pair((1 - self._less - self._less.T).clip(0), self._training.groups.index)

    @printable
    def class_counts(self) -> pd.Series:
        """Give the posterior of the number of occupied classes.

        Returns
        -------
        pandas.Series
            The probability of each number.
        """
        return diagnostics.shares(self._groups["posterior"]["num_classes"])

    @printable
    def density(self, grid: Any = None, prob: float = 0.9) -> xr.Dataset:
        """Give each group's density of the score, from 500 draws.

        Parameters
        ----------
        grid : array-like, optional
            The scores at which to evaluate. If not given, 100 values that span their usual range.
        prob : float, default 0.9
            The posterior probability that each interval holds.

        Returns
        -------
        xarray.Dataset
            The posterior `mean`, and the bounds `lower` and `upper`, with dimensions (group,
            score).
        """
        band = Band(prob)
        usual = np.array([-3.0, 3]) if self._training.is_factor else self._training.values
        scores = outcome_grid(grid, usual[~np.isnan(usual)])
        sites, (center, scale) = thinned((self._recorded.whole(), self._units), 500)
        grids = (scores - center[..., None]) / scale[..., None]
        heights = class_densities.on_grid(sites, grids) / scale[..., None, None]
        chosen = np.moveaxis(sites["classes"], -1, 0)[..., None, None]
        summaries = [
            band(np.take_along_axis(heights, classes, axis=2)[:, :, 0]) for classes in chosen
        ]
        return bands.as_dataset(
            np.stack(summaries, 1), group=list(self._training.groups.labels), score=scores
        )

    def plot(self) -> "Figure":
        """Draw `prob_less` and `prob_equal` as heat maps, the groups' mean scores, and the chains.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from bayesnp.ranking import plots

        table = self.ranking().sort_values(["rank", "mean"])
        less, equal = (
            probs.loc[table.index, table.index] for probs in (self.prob_less(), self.prob_equal())
        )
        name = "score" if self._training.is_factor else self._training.names[0]
        return plots.ranking(less, equal, table, name, self._groups["posterior"]["num_classes"])

    @cached_property
    def _less(self) -> np.ndarray:
        return rankings.less(self._classes)

    @cached_property
    def _ranks(self) -> np.ndarray:
        return rankings.least_risk(self._classes, self._less)

    @property
    def _classes(self) -> np.ndarray:
        return self._recorded["classes"].reshape(-1, len(self._training.groups.labels))

    def _of_groups(self, power: int) -> np.ndarray:
        """The weighted mean of this power of the atoms of each group's class."""
        sites = self._recorded
        by_class = np.einsum(
            "cdkl,cdl->cdk",
            sites["atoms"].astype(float) ** power,
            np.exp(sites["atom_log_weights"]),
        )
        return np.take_along_axis(by_class, sites["classes"], axis=2)

    @cached_property
    def _units(self) -> tuple[np.ndarray, np.ndarray]:
        """Each draw's center and scale: the user's score is center + scale × the model's."""
        training, sites = self._training, self._recorded
        if not training.is_factor:
            ones = np.ones(sites["tie"].shape)
            return training.center * ones, training.scale * ones
        shares = np.bincount(training.groups.codes) / len(training.values)
        mean, square = (self._of_groups(power) @ shares for power in (1, 2))
        spread = np.sqrt(
            square - mean**2 + np.sum(np.exp(sites["kernel_log_weights"]) / sites["kernels"], -1)
        )
        return -mean / spread, 1 / spread

    @cached_property
    def _scores(self) -> np.ndarray:
        center, scale = self._units
        return center[..., None] + scale[..., None] * self._of_groups(1)

    def _variables(self) -> dict[str, xr.DataArray]:
        sites = self._recorded
        training, ordered = self._training, np.sort(sites["classes"], axis=-1)
        variables = {
            "num_classes": by_draw(1 + np.count_nonzero(np.diff(ordered), axis=-1)),
            "concentration": by_draw(sites["concentration"].astype(float)),
        }
        if "atoms" not in sites:
            return variables
        variables["score"] = by_draw(self._scores, group=list(training.groups.labels))
        if training.is_factor:
            variables["loadings"] = by_draw(
                training.scale * sites["loadings"] / self._units[1][..., None],
                outcome=list(training.names),
            )
        return variables

    def _stats(self) -> dict[str, xr.DataArray]:
        names = "atom_concentration", "kernel_concentration", "tie"
        return super()._stats() | {name: by_draw(self._recorded[name]) for name in names}

    def _observed(self) -> xr.DataArray:
        training = self._training
        names = list(training.names)
        return labelled(training.values, listing(names), row=training.row_labels, outcome=names)

    def _simulated(self, seed: int | None) -> xr.DataArray:
        training, sites = self._training, self._recorded.whole()
        sites["classes"] = sites["classes"].astype(np.int32)
        sites["steps"] = np.diff(sites.pop("atoms"), axis=2, prepend=np.float32(0))
        data, key_at = self.estimator._data(training), partial(self._key, seed)
        cells = len(training.values) * (self.estimator.max_atoms + len(training.names))
        parts = predictive.simulate_in_parts(ordered_classes, key_at, sites, data, cells)
        values = training.center + training.scale * np.concatenate(list(parts), axis=1)
        return by_draw(values, row=training.row_labels, outcome=list(training.names))

    def _log_likelihood(self) -> xr.DataArray:
        training, data = self._training, self.estimator._data(self._training)
        values = class_densities.log_likelihood(self._recorded.whole(), data, *self._units)
        return by_draw(values - data["seen"] @ np.log(training.scale), row=training.row_labels)

    def _warn(self) -> None:
        super()._warn()
        most, stats = self.estimator.max_classes, self._chains.stats
        full = self._groups["posterior"]["num_classes"].to_numpy() >= 0.9 * most
        warn_if_full(full, most, "max_classes={}", "classes")
        full = stats["atom_log_weights_at_capacity"] | stats["kernel_log_weights_at_capacity"]
        warn_if_full(full, self.estimator.max_atoms, "max_atoms={}", "atoms")
