"""Groups, clustered by their whole distributions."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from bayesnp.core.docstrings import documented
from bayesnp.core.estimator import Keepable
from bayesnp.core.run_options import RunOptions
from bayesnp.core.tables import printable
from bayesnp.errors import InputError
from bayesnp.inputs import roles
from bayesnp.inputs.settings import number, optional, redefault, setting
from bayesnp.kernels.block import Data
from bayesnp.kernels.sweep import Sampler
from bayesnp.mixtures.estimator import fixed_or_gamma
from bayesnp.mixtures.grouped import GroupedEstimator, GroupedTraining
from bayesnp.mixtures.grouped_result import GroupedResult
from bayesnp.mixtures.measures import Measures
from bayesnp.models.mixtures import nested_sampler
from bayesnp.summaries import diagnostics, partitions
from bayesnp.summaries.arrays import by_draw, by_pair, thinned


class NestedDPMixtureResult(GroupedResult["NestedDPMixture"]):
    """A fit of `NestedDPMixture`.

    Its posterior has `num_group_clusters` and `group_concentration`, beside the variables of a
    hierarchical mixture.
    """

    @printable
    def group_cluster_counts(self) -> pd.Series:
        """Give the posterior of the number of distinct distributions among the groups.

        Returns
        -------
        pandas.Series
            The probability of each number.
        """
        return diagnostics.shares(self._groups["posterior"]["num_group_clusters"])

    @printable
    def group_partition(self, loss: str = "vi") -> pd.Series:
        """Give a point estimate of the clusters of groups.

        Parameters
        ----------
        loss : {"vi", "binder"}, default "vi"
            The loss to minimise: the variation of information, or Binder's count of the pairs that
            are wrongly together or apart.

        Returns
        -------
        pandas.Series
            Each group's cluster, numbered from 0 for the largest.
        """
        clusters = partitions.least_loss(self._classes(1000), loss)
        return pd.Series(clusters, self._training.groups.index, name="group_cluster")

    @printable
    def group_coclustering(self) -> pd.DataFrame:
        """Give the probability that each two groups have the same distribution.

        Returns
        -------
        pandas.DataFrame
            A symmetric table of groups by groups.
        """
        index = self._training.groups.index
        if len(index) > partitions.MOST_ITEMS:
            raise InputError(f"{len(index):,} groups make too many pairs. Use group_partition().")
        return by_pair(partitions.together(self._classes(4000)), index)

    def _classes(self, most: int) -> np.ndarray:
        return np.concatenate(thinned(self._recorded["classes"], most))

    @cached_property
    def _measures(self) -> Measures:
        """The draws of the mixtures. A new group's weights average over the clusters of groups."""
        sites = self._recorded
        table, shares = sites["own_log_weights"], np.exp(sites["class_log_weights"])
        new_group_weights = (shares[..., None, :] @ np.exp(table))[..., 0, :]
        log_weights = np.log(new_group_weights.clip(np.finfo(table.dtype).tiny))
        return Measures(log_weights, sites["mean"], sites["root"], (table, sites["classes"]))

    def _prior_variables(self) -> dict[str, xr.DataArray]:
        steps = np.diff(np.sort(self._recorded["classes"]))
        return super()._prior_variables() | {
            "num_group_clusters": by_draw(1 + np.count_nonzero(steps, axis=-1)),
            "group_concentration": by_draw(self._recorded["group_concentration"].astype(float)),
        }

    @property
    def _kinds(self) -> pd.Series:
        return self.group_partition().rename("cluster of groups")

    @property
    def _traces(self) -> xr.Dataset:
        return self._groups["posterior"][["num_group_clusters", "log_density"]]


@documented
@dataclass(frozen=True, kw_only=True)
class NestedDPMixture(GroupedEstimator):
    """Clusters of groups that have the same distribution.

    The groups are clustered by a Dirichlet process with concentration κ. Each cluster of groups has
    one set of weights over normal components that all groups share. Those weights are
    Dirichlet(αβ), where β holds the shared stick-breaking weights and α is the `similarity`.

    References
    ----------
    Yang, *Nonparametric Bayes Models for High-Dimensional and Sparse Data*, section 1.3.3, after
    Rodríguez, Dunson and Gelfand.

    Examples
    --------
    >>> import numpy as np
    >>> import bayesnp as bnp
    >>> rng, ward = np.random.default_rng(0), np.repeat(list("ABCDEF"), 100)
    >>> stay = rng.normal(4 + 5 * rng.binomial(1, np.where(ward < "D", 0.15, 0.6)))
    >>> fit = bnp.NestedDPMixture().fit(stay, group=ward, seed=0)
    >>> alike = fit.group_partition()
    """

    similarity_shape: float = redefault(GroupedEstimator, "similarity_shape", 10.0)
    similarity_rate: float = redefault(GroupedEstimator, "similarity_rate", 5.0)
    group_concentration: float | None = setting(
        None,
        optional(number(0)),
        "κ, the concentration of the Dirichlet process that clusters the groups. A larger κ "
        "gives more distinct distributions. Learned if not given.",
    )
    group_concentration_shape: float = setting(2.0, number(0), "The shape of κ's gamma prior.")
    group_concentration_rate: float = setting(2.0, number(0), "The rate of κ's gamma prior.")

    _name = "nested-dp-mixture"
    _result_type = NestedDPMixtureResult

    def fit(
        self, Z: roles.Measurements, *, group: roles.Labels, **run: Unpack[RunOptions]
    ) -> NestedDPMixtureResult:
        """Sample the posterior of the clusters of groups, and of their densities.

        Parameters
        ----------
        Z : DataFrame or array-like
            The observations, with a row for each. Every column must hold numbers, with no missing
            values.
        group : array-like
            The label of each row's group.

        Returns
        -------
        NestedDPMixtureResult
            The draws, with methods for the clusters of groups and for the densities.
        """
        return self._fit(GroupedTraining.read(Z, group, self.bounds), run)

    def _sampler(self, training: Any) -> Sampler:
        return nested_sampler.sampler()

    def _keepable(self, training: Any) -> Keepable:
        return super()._keepable(training) | dict.fromkeys(
            ("num_group_clusters", "group_concentration"), ()
        )

    def _data(self, training: GroupedTraining) -> Data:
        prior = self.group_concentration_shape, self.group_concentration_rate
        concentration = fixed_or_gamma(self.group_concentration, *prior)
        return super()._data(training) | {"group_concentration": concentration}

    def _sweep_cost(self, training: GroupedTraining) -> float:
        (rows, columns), size = training.points.shape, self._truncation.size
        each = 6 + 0.3 * columns**2 + 0.1 * size + rows * (0.006 + 0.0006 * columns**2)
        each += 0.02 * len(training.groups.labels)
        return size * each + 0.05 * rows + self._hmc_cost(rows, columns, size)
