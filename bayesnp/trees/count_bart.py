"""BART for counts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Unpack

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from bayesnp.core.estimator import RunOptions, documented
from bayesnp.errors import warn
from bayesnp.inputs.footing import warn_of_far_columns
from bayesnp.inputs.outcomes import read_counts, warn_of_strays
from bayesnp.inputs.settings import PREDICTION, one_of, setting, whole
from bayesnp.inputs.tables import as_table, some_rows
from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.sweep import Sampler
from bayesnp.models.trees import count_sampler
from bayesnp.runtime.model_arrays import padded
from bayesnp.summaries.arrays import by_draw
from bayesnp.summaries.bands import Band
from bayesnp.trees.data import Predictors, Rows, TreeTraining, is_grouped, optional_numbers
from bayesnp.trees.groups import Grouping
from bayesnp.trees.scaled import ScaledResult, ScaledTrees

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEVEL_SPREAD = 2.0
_MOST_SIMULATED = 2.0**62


@dataclass(frozen=True, eq=False)
class CountTraining(TreeTraining):
    """`offset` is the log of any exposure."""

    @property
    def model_y(self) -> np.ndarray:
        return self.y.astype(np.float32)

    @property
    def center(self) -> float:
        """The log of the overall rate."""
        return float(np.log(self.y.sum() + 0.5) - logsumexp(self.rows.offset))

    @property
    def unit(self) -> float:
        """That of the priors: 1, or the spread of the log rates if that is more."""
        offset = self.rows.offset
        return max(1.0, np.log((self.y + 0.5) / (np.exp(self.center + offset) + 0.5)).std())


class CountBARTResult(ScaledResult["CountBART"]):
    """A fit of counts. Its posterior has the log rate `f` at ten rows, the forest's `scale` and,
    unless it is Poisson, the `dispersion`: the variance is mean + dispersion × mean².
    """

    _training: CountTraining

    def predict(self, X: Any, *, exposure: Any = None, group: Any = None) -> np.ndarray:
        """The posterior mean of the expected count at each row."""
        return self._posterior_mean(self._exposed(X, exposure, group))

    def predict_draws(
        self,
        X: Any,
        kind: str = "mean",
        *,
        exposure: Any = None,
        seed: int | None = None,
        group: Any = None,
    ) -> xr.DataArray:
        """Draws by (chain, draw, row) of the expected count, or of a new observation."""
        rows = self._exposed(X, exposure, group)
        return self._collect(rows, self._drawer(kind, seed)).rename(self._training.target)

    def predict_interval(
        self,
        X: Any,
        prob: float = 0.9,
        kind: str = "mean",
        *,
        exposure: Any = None,
        seed: int | None = None,
        band: str = "equal",
        group: Any = None,
    ) -> pd.DataFrame:
        """`lower` and `upper` bounds on the expected count, or on a new observation."""
        rows = self._exposed(X, exposure, group)
        return self._bands(rows, Band(prob, band), self._drawer(kind, seed)).drop(columns="mean")

    def log_density(self, X: Any, y: Any, *, exposure: Any = None, group: Any = None) -> np.ndarray:
        """The log of the posterior predictive probability of each row's count."""

        def average(values: np.ndarray) -> np.ndarray:
            return logsumexp(values, (0, 1), 1 / values[..., 0].size)

        counts = read_counts(y, as_table(X)).to_numpy(np.float32)
        return self._pointwise(self._exposed(X, exposure, group), counts, average)

    def plot(self) -> "Figure":
        """Draw the counts against the fit, and the chains."""
        from bayesnp.summaries import figures

        shown = some_rows(len(self._training.y), 1000)
        bands = self._bands(self._training.rows.take(shown), Band(0.9), self._mean_draws)
        observed = pd.Series(self._training.y[shown], name=self._training.target)
        return figures.regression(observed, bands, self._groups["posterior"], are_counts=True)

    def _variables(self) -> dict[str, xr.DataArray]:
        sites = self._recorded
        own = {"f": self._probes(self._identified(sites["f"]))}
        if self.estimator.family != "poisson":
            own["dispersion"] = by_draw(sites["variation"].astype(float) ** 2)
        return own | self._scales()

    def _identified(self, values: np.ndarray) -> np.ndarray:
        level = self._recorded["forest_level"].astype(float)
        return self._training.center + level[..., None] + values

    def _sites(self, rows: Rows) -> Sites:
        names = self._recorded.keys() & {"forest_level", "variation"}
        return {"f": padded(self._values(rows))} | {name: self._recorded[name] for name in names}

    def _exposed(self, X: Any, exposure: Any, group: Any) -> Rows:
        rows, seen = self._new_rows(X, 0, group=group), self._training.offset
        given = optional_numbers(exposure, "exposure", as_table(X), positive=True)
        if seen is not None and given is None:
            warn("The fit had an exposure and these rows have none. Pass exposure, or exposure=1.")
        elif seen is not None and given is not None and (given != 1).any():
            warn_of_far_columns(["exposure"], seen[:, None], np.log(given)[:, None])
        return rows if given is None else rows._replace(offset=np.log(given))

    def _mean_draws(self, rows: Rows) -> np.ndarray:
        return np.exp(self._identified(self._values(rows)) + rows.offset)

    def _posterior_mean(self, rows: Rows) -> np.ndarray:
        return self._by_chunk(rows, lambda chunk: self._mean_draws(chunk).mean((0, 1)))

    def _drawer(self, kind: str, seed: int | None) -> Callable[[Rows], np.ndarray]:
        is_mean = PREDICTION.check("kind", kind) == "mean"
        return self._mean_draws if is_mean else self._simulator(seed)

    def _outcomes(self, y: np.ndarray, rows: Rows) -> np.ndarray:
        return np.fmin(y, _MOST_SIMULATED).astype(np.int64)

    def _prediction_table(
        self, X: Any, *, prob: float = 0.9, kind: str = "mean", exposure: Any = None
    ) -> pd.DataFrame:
        rows = self._exposed(X, exposure, None)
        table = self._bands(rows, Band(prob), self._drawer(kind, None))
        return table.assign(mean=self._posterior_mean(rows))


@documented
@dataclass(frozen=True)
class CountBART(ScaledTrees):
    """Counts whose log mean is a sum of trees."""

    family: str = setting(
        "negative_binomial",
        one_of("negative_binomial", "poisson"),
        "negative_binomial, which learns how much more than Poisson counts vary, or poisson.",
    )
    num_trees: int = setting(50, whole(1), "Number of trees.")

    # The others need conjugate leaves, so this is no setting here.
    moves: ClassVar = ("informed",)  # type: ignore[misc]

    _name = "count-bart"
    _training_type = CountTraining
    _result_type = CountBARTResult

    def fit(
        self, X: Any, y: Any, *, exposure: Any = None, group: Any = None, **run: Unpack[RunOptions]
    ) -> CountBARTResult:
        """Sample counts y of mean exposure × exp(f(X)).

        `group` is one or more columns of labels, each of which adds random intercepts.
        """
        table = as_table(X)
        counts = read_counts(y, table)
        exposure = optional_numbers(exposure, "exposure", table, positive=True)
        offset, grouping = (
            None if exposure is None else np.log(exposure),
            Grouping.read(group, table),
        )
        if exposure is None:
            warn_of_strays(counts)
        if not counts.any():
            warn("y is 0 in every row, so the rate is bounded by the data and not found. Check y.")
        own = Predictors.learn(table, self._binning)[0], str(counts.name), counts.to_numpy(np.int64)
        return self._fit(CountTraining(*own, None, offset, grouping=grouping), run)

    def _sampler(self, training: Any) -> Sampler:
        return count_sampler.sampler(self.family, self.sparse, is_grouped(training))

    def _sweep_cost(self, training: Any) -> float:
        more = self._cost_of_trees(2 * self.num_trees, training)
        return super()._sweep_cost(training) + more + 0.05 * len(training.y)

    def _group_spread(self, training: Any) -> float:
        return training.unit

    def _data_at(self, training: CountTraining, rows: Rows) -> Data:
        unit = training.unit
        prior = self._prior(training.predictors.binner, LEVEL_SPREAD * unit, unit)
        return rows.model_data() | {"offset": padded(training.center + rows.offset), "prior": prior}
