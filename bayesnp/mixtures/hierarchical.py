"""A density for each group, from clusters that the groups share."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Unpack

import numpy as np
import xarray as xr

from bayesnp.core.docstrings import documented
from bayesnp.core.run_options import RunOptions
from bayesnp.inputs import roles
from bayesnp.kernels.sweep import Sampler
from bayesnp.mixtures.grouped import GroupedEstimator, GroupedTraining
from bayesnp.mixtures.grouped_result import GroupedResult
from bayesnp.mixtures.measures import Measures
from bayesnp.models.mixtures import hierarchical_sampler


class HierarchicalDPMixtureResult(GroupedResult["HierarchicalDPMixture"]):
    """A fit of `HierarchicalDPMixture`.

    Its posterior has `num_clusters`, the `concentration`, the `similarity`, the `log_density` at
    ten training rows, and the learned parameters of the base measure.
    """

    @cached_property
    def _measures(self) -> Measures:
        table = self._recorded["own_log_weights"]
        sets = np.broadcast_to(np.arange(table.shape[2], dtype=np.int32), table.shape[:3])
        return Measures.of(self._recorded)._replace(extras=(table, sets))

    @property
    def _traces(self) -> xr.Dataset:
        learned = ["similarity"] * (self.estimator.similarity is None)
        return self._groups["posterior"][["num_clusters", *learned, "log_density"]]


@documented
@dataclass(frozen=True, kw_only=True)
class HierarchicalDPMixture(GroupedEstimator):
    """A density for each group, from normal clusters that all groups share.

    The shared weights β have a stick-breaking prior with concentration γ. Each group's weights are
    Dirichlet(αβ), so a larger concentration α keeps them closer to β. A small group thus borrows
    strength from the others.

    References
    ----------
    Teh, Jordan, Beal and Blei, *Hierarchical Dirichlet processes*.

    Examples
    --------
    >>> import numpy as np
    >>> import bayesnp as bnp
    >>> rng, ward = np.random.default_rng(0), np.repeat(list("ABCDEF"), 100)
    >>> stay = rng.normal(4 + 5 * rng.binomial(1, np.where(ward < "D", 0.15, 0.6)))
    >>> fit = bnp.HierarchicalDPMixture().fit(stay, group=ward, seed=0)
    >>> density = fit.density([4, 9], group="A")
    """

    _name = "hierarchical-dp-mixture"
    _result_type = HierarchicalDPMixtureResult

    def fit(
        self, Z: roles.Measurements, *, group: roles.Labels, **run: Unpack[RunOptions]
    ) -> HierarchicalDPMixtureResult:
        """Sample the posterior of each group's density of the rows of `Z`.

        Parameters
        ----------
        Z : DataFrame or array-like
            The observations, with a row for each. Every column must hold numbers, with no missing
            values.
        group : array-like
            The label of each row's group.

        Returns
        -------
        HierarchicalDPMixtureResult
            The draws, with methods for the densities and the clusters.
        """
        return self._fit(GroupedTraining.read(Z, group, self.bounds), run)

    def _sampler(self, training: Any) -> Sampler:
        return hierarchical_sampler.sampler()

    def _sweep_cost(self, training: GroupedTraining) -> float:
        (rows, columns), groups = training.points.shape, len(training.groups.labels)
        each = 3 + 0.3 * columns**2 + 0.1 * groups + rows * (0.003 + 0.0003 * columns**2)
        return self._truncation.size * each + 0.05 * rows + self._hmc_cost(rows, columns, groups)
