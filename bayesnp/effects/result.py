"""The distributions of both potential outcomes, and their differences."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesnp.core import predictive
from bayesnp.core.links import LINKS
from bayesnp.core.result import Result
from bayesnp.core.runner import runner_of
from bayesnp.core.tables import printable, titled
from bayesnp.driver.chains import PREDICTIVE, Chains, Run
from bayesnp.effects import overlap
from bayesnp.effects.adjustment import AdjustedResult, as_risk_ratio
from bayesnp.effects.codings import ArmCoding
from bayesnp.effects.confounders import Confounders
from bayesnp.effects.study import Study
from bayesnp.errors import InputError
from bayesnp.inputs.arms import Arms
from bayesnp.inputs.settings import PROBABILITIES
from bayesnp.mixtures import measures
from bayesnp.mixtures.measures import Measures
from bayesnp.mixtures.outcome_means import read_means
from bayesnp.mixtures.units import Units
from bayesnp.runtime.keys import key_data
from bayesnp.runtime.model_arrays import single
from bayesnp.summaries import bands, diagnostics
from bayesnp.summaries.arrays import by_draw, labelled, thinned
from bayesnp.summaries.bands import QUANTILES, Band, outcome_grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS_AT_ONCE = 512
_UNUSED_X = np.zeros((1, 1), np.float32)


@dataclass(frozen=True, eq=False)
class EffectsTraining:
    """The training data of `QuantileEffects`.

    The first axes of `scores`, `population` and `units` are (chain, propensity draw). `confounders`
    is a digest, which tells whether two fits had the same confounders. `split_sets` says that the
    propensity's trees split a text column by sets of levels; it is false in older files, which
    also lack the confounders' `columns`.
    """

    target: str
    row_labels: np.ndarray
    y: np.ndarray
    arms: Arms
    scores: np.ndarray
    population: np.ndarray
    units: Units
    confounders: str = ""
    split_sets: bool = False
    columns: Confounders | None = None


class QuantileEffectsResult(Result[Any, EffectsTraining], AdjustedResult):
    """A fit of `QuantileEffects`.

    Effects are the treated arm less the control. Its posterior has the `average_effect`, and the
    `effect` at five quantiles. Successive draws of a chain cycle through its draws of the
    propensity score.
    """

    @property
    def arms(self) -> np.ndarray:
        """The labels of the control and of the treated arm, in that order."""
        return np.array(self._training.arms.labels)

    @printable
    def effects(
        self,
        probs: Any = QUANTILES,
        prob: float = 0.95,
        band: str = "equal",
        *,
        draws: bool = False,
    ) -> pd.DataFrame | xr.DataArray:
        """Give the effect on each quantile, in the units of the outcome.

        An effect is the difference between two quantiles. It is not a quantile of the individual
        effects.

        Parameters
        ----------
        probs : float or array-like, optional
            The probabilities whose quantiles are wanted. The default is 0.1, 0.25, 0.5, 0.75 and
            0.9.
        prob : float, default 0.95
            The posterior probability that each interval holds.
        band : {"equal", "hdi"}, default "equal"
            Whether an interval has equal tails, or is the shortest that holds `prob`.
        draws : bool, default False
            Whether to give the draws, by (chain, draw, ...), in place of their mean and bounds.

        Returns
        -------
        pandas.DataFrame or xarray.DataArray
            The posterior `mean`, and the bounds `lower` and `upper`, indexed by quantile.
        """
        levels = PROBABILITIES.check("probs", probs)
        summarize = self._band(prob, draws, len(levels), band)
        summary = summarize(np.diff(self._quantiles(levels), axis=2))
        return titled(summarize.table(summary, pd.Index(levels, name="quantile")), self._title)

    @printable
    def average_effect(
        self, prob: float = 0.95, band: str = "equal", *, draws: bool = False
    ) -> pd.Series | xr.DataArray:
        """Give the effect on the mean, in the units of the outcome.

        Parameters
        ----------
        prob : float, default 0.95
            The posterior probability that each interval holds.
        band : {"equal", "hdi"}, default "equal"
            Whether an interval has equal tails, or is the shortest that holds `prob`.
        draws : bool, default False
            Whether to give the draws, by (chain, draw, ...), in place of their mean and bounds.

        Returns
        -------
        pandas.Series or xarray.DataArray
            The posterior `mean`, and the bounds `lower` and `upper`.
        """
        summarize = self._band(prob, draws, 1, band)
        summary = summarize(self._groups["posterior"]["average_effect"].to_numpy())
        return titled(summarize.table(summary).rename("average_effect"), self._title)

    @printable
    def quantile(
        self,
        probs: Any = QUANTILES,
        prob: float = 0.95,
        band: str = "equal",
        *,
        draws: bool = False,
    ) -> xr.Dataset | xr.DataArray:
        """Give the quantiles of each potential outcome.

        Parameters
        ----------
        probs : float or array-like, optional
            The probabilities whose quantiles are wanted. The default is 0.1, 0.25, 0.5, 0.75 and
            0.9.
        prob : float, default 0.95
            The posterior probability that each interval holds.
        band : {"equal", "hdi"}, default "equal"
            Whether an interval has equal tails, or is the shortest that holds `prob`.
        draws : bool, default False
            Whether to give the draws, by (chain, draw, ...), in place of their mean and bounds.

        Returns
        -------
        xarray.Dataset or xarray.DataArray
            The posterior `mean`, and the bounds `lower` and `upper`, with dimensions (arm,
            quantile).
        """
        levels = PROBABILITIES.check("probs", probs)
        summarize = self._band(prob, draws, 2 * len(levels), band)
        summary = summarize(self._quantiles(levels))
        return summarize.dataset(summary, arm=self.arms, quantile=list(levels))

    @printable
    def pdf(
        self, grid: Any = None, prob: float = 0.95, band: str = "equal", *, draws: bool = False
    ) -> xr.Dataset | xr.DataArray:
        """Give the density of each potential outcome.

        Parameters
        ----------
        grid : array-like, optional
            The values of the outcome at which to evaluate, in its units. If not given, 100 values
            that span the training outcomes.
        prob : float, default 0.95
            The posterior probability that each interval holds.
        band : {"equal", "hdi"}, default "equal"
            Whether an interval has equal tails, or is the shortest that holds `prob`.
        draws : bool, default False
            Whether to give the draws, by (chain, draw, ...), in place of their mean and bounds.

        Returns
        -------
        xarray.Dataset or xarray.DataArray
            The posterior `mean`, and the bounds `lower` and `upper`, with dimensions (arm, y).
        """
        heights = self._curve("pdf", grid, prob, band, draws)
        slopes = np.exp(self._outcome.log_slope(heights["y"].to_numpy()))
        return heights * xr.DataArray(slopes, dims=["arm", "y"])

    @printable
    def cdf(
        self, grid: Any = None, prob: float = 0.95, band: str = "equal", *, draws: bool = False
    ) -> xr.Dataset | xr.DataArray:
        """Give the distribution function of each potential outcome.

        Parameters
        ----------
        grid : array-like, optional
            The values of the outcome at which to evaluate, in its units. If not given, 100 values
            that span the training outcomes.
        prob : float, default 0.95
            The posterior probability that each interval holds.
        band : {"equal", "hdi"}, default "equal"
            Whether an interval has equal tails, or is the shortest that holds `prob`.
        draws : bool, default False
            Whether to give the draws, by (chain, draw, ...), in place of their mean and bounds.

        Returns
        -------
        xarray.Dataset or xarray.DataArray
            The posterior `mean`, and the bounds `lower` and `upper`, with dimensions (arm, y).
        """
        return self._curve("cdf", grid, prob, band, draws)

    @printable
    def overlap(self) -> pd.DataFrame:
        """Compare the propensity scores of the two arms.

        Returns
        -------
        pandas.DataFrame
            For each arm, its number of `rows`, five quantiles of its propensities, and the share of
            its rows `outside` the other arm's range.
        """
        return overlap.table(self._propensities, self._training.scores, self._training.arms)

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """Summarise the effects, with their convergence diagnostics.

        The draws are first sorted by their draw of the propensity, so that the effective sample
        size allows for what they share.

        Parameters
        ----------
        prob : float, default 0.9
            The posterior probability that each interval holds.

        Returns
        -------
        pandas.DataFrame
            A row for each effect, with `mean`, `sd`, `lower`, `upper`, `mcse_mean`, `ess_bulk`,
            `ess_tail` and `r_hat`.
        """
        return diagnostics.summarize(self._judged, prob)

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the effects, both densities, the overlap, and the chains of the average effect.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Axes in which to draw the effects alone.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from bayesnp.effects import plots

        training = self._training
        draws = [thinned(arm, 400) for arm in self._measures]
        levels, y = np.arange(1, 20) / 20, outcome_grid(None, training.y)
        quantiles = self._outcome.to_user(_pooled(draws, "quantile", [levels, levels]))
        heights = _pooled(draws, "pdf", self._outcome.to_model(y))
        heights *= np.exp(self._outcome.log_slope(y))
        return plots.effects(
            bands.as_frame(Band(0.95)(np.diff(quantiles, axis=2)), levels),
            bands.as_dataset(Band(0.95)(heights), arm=self.arms, y=y),
            self._study,
            self._groups["posterior"]["average_effect"],
            training.target,
            ax,
        )

    @property
    def _turns(self) -> np.ndarray:
        """Which draw of the propensity each draw of a chain uses."""
        return np.arange(self._chains.run.num_samples) % self.estimator.num_propensity_draws

    def _in_turn(self, draws: np.ndarray) -> np.ndarray:
        """Rearrange (mixture, draw, ...) as (chain, draw, arm, ...), cycling the propensities."""
        run, count = self._chains.run, self.estimator.num_propensity_draws
        apart = np.moveaxis(draws.reshape(run.num_chains, count, 2, *draws.shape[1:]), 3, 1)
        return apart.reshape(run.num_chains, -1, *apart.shape[3:])[:, : run.num_samples]

    @property
    def _outcome(self) -> Units:
        """The units of y, by (arm, 1). Propensity draws share them."""
        return self._training.units[0, 0, :, 1:]

    @property
    def _propensities(self) -> np.ndarray:
        link = LINKS[self.estimator._propensity.link]
        return link.probability(self._training.scores).mean((0, 1), dtype=float)

    @property
    def _study(self) -> Study:
        training, chances = self._training, self._propensities
        coding = ArmCoding(training.arms.name, training.arms.labels, training.arms.codes)
        by_arm = np.stack([1 - chances, chances])
        return Study(coding, by_arm, training.row_labels, training.columns, np.ones(len(chances)))

    def _risk_ratios(self, prob: float, among: str, arm: Any) -> tuple[pd.Series, pd.Series]:
        if among != "all":
            raise InputError("The effects are over the fit's population. Leave out among.")
        effect = self.average_effect(prob)
        return effect, as_risk_ratio(effect, self._training.y)

    @cached_property
    def _measures(self) -> list[Measures]:
        """Each arm's draws, with the population that each is averaged over."""
        training, sites = self._training, self._recorded
        scores, counts = np.moveaxis(training.population[:, self._turns], 2, 0)
        if self.estimator.population == "bootstrap":
            keys = (
                key_data(stream.seed, PREDICTIVE, stream.number) for stream in self._chains.streams
            )
            streams = map(np.random.default_rng, keys)
            counts = np.stack(
                [rng.gamma(shape) for rng, shape in zip(streams, counts, strict=True)]
            )
        shares = single(counts / counts.sum(-1, keepdims=True))
        both = [self._in_turn(part) for part in Measures.of(sites)[:3]]

        def of_arm(arm: int) -> Measures:
            points = training.units[:, :, arm, :1][:, self._turns].to_model(scores)
            arm_measures = Measures(*(part[:, :, arm] for part in both))
            return arm_measures._replace(extras=np.stack([points, shares], 2))

        return [of_arm(0), of_arm(1)]

    def _quantiles(self, levels: tuple[float, ...]) -> np.ndarray:
        """By (chain, draw, arm, quantile)."""
        if levels == QUANTILES:
            return self._usual_quantiles
        return self._outcome.to_user(_pooled(self._measures, "quantile", [levels, levels]))

    @cached_property
    def _usual_quantiles(self) -> np.ndarray:
        return self._outcome.to_user(_pooled(self._measures, "quantile", [QUANTILES, QUANTILES]))

    def _curve(self, method: str, grid: Any, prob: float, shape: str, draws: bool) -> Any:
        y = outcome_grid(grid, self._training.y)
        model_y = self._outcome.to_model(y, inside=method == "pdf")
        band = self._band(prob, draws, 2 * len(y), shape)
        chunks = np.split(model_y, range(_POINTS_AT_ONCE, len(y), _POINTS_AT_ONCE), axis=-1)
        summary = np.concatenate([band(_pooled(self._measures, method, at)) for at in chunks], -1)
        return band.dataset(summary, arm=self.arms, y=y)

    def _variables(self) -> dict[str, xr.DataArray]:
        control, treated = (
            read_means(arm, _UNUSED_X, self._outcome[k])[..., 0]
            for k, arm in enumerate(self._measures)
        )
        effects = np.diff(self._usual_quantiles, axis=2)[:, :, 0]
        return {
            "effect": by_draw(effects, quantile=list(QUANTILES)),
            "average_effect": by_draw(treated - control),
        }

    def _stats(self) -> dict[str, xr.DataArray]:
        sites = self._recorded
        stats = self._chains.stats | {
            "num_clusters": np.count_nonzero(sites["counts"], axis=-1),
            "concentration": sites["concentration"],
        }
        return {name: by_draw(self._in_turn(v), arm=self.arms) for name, v in stats.items()}

    def _observed(self) -> xr.DataArray:
        return labelled(self._training.y, self._training.target, row=self._training.row_labels)

    def _by_mixture(self, read: Callable[..., np.ndarray]) -> xr.DataArray:
        """Evaluate `read(draws, points, units of y, number)` for each mixture, at its rows."""
        training, run = self._training, self._chains.run
        values = np.empty((run.num_chains, run.num_samples, len(training.y)))
        mixtures = np.ndindex(run.num_chains, self._turns.max() + 1, 2)
        for number, (chain, turn, arm) in enumerate(mixtures):
            rows, kept = training.arms.masks[arm], self._turns == turn
            units = training.units[chain, turn, arm]
            points = units.to_model(np.column_stack([training.scores[chain, turn], training.y]))
            draws = Measures(*(part[None, chain, kept] for part in self._measures[arm][:3]))
            values[chain][np.ix_(kept, rows)] = read(draws, points[rows], units[1], number)[0]
        return by_draw(values, row=training.row_labels)

    def _log_likelihood(self) -> xr.DataArray:
        def read(draws: Measures, points: np.ndarray, units: Units, _: int) -> np.ndarray:
            return draws.read(measures.conditional_log_density, points)

        slopes = self._outcome.log_slope(self._training.y)
        return self._by_mixture(read) + np.where(self._training.arms.treated, slopes[1], slopes[0])

    def _simulated(self, seed: int | None) -> xr.DataArray:
        def read(draws: Measures, points: np.ndarray, units: Units, number: int) -> np.ndarray:
            key = self._key(seed, 1, number)
            return units.to_user(draws.read(measures.outcome, points[:, :1], key=key).astype(float))

        return self._by_mixture(read)

    def _under_prior(self, run: Run, key: np.ndarray) -> Self:
        """The mixtures' prior, at the first chain's propensities."""
        estimator, runner = self.estimator, runner_of(self.estimator, self._training)
        first = {name: getattr(self._training, name)[:1] for name in runner.fields_by_chain}
        training = replace(self._training, **first)
        sampler = estimator._sampler(training)
        count = runner.driver_run(run).num_samples
        each = estimator._data(training)
        keys = np.random.SeedSequence(key.tolist()).generate_state(2 * len(each)).reshape(-1, 2)
        parts = [
            predictive.prior(sampler, k, count, data) for k, data in zip(keys, each, strict=True)
        ]
        sites: Any = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return type(self)(estimator, training, Chains(run, sites, {}, {}))

    @property
    def _checked_columns(self) -> pd.DataFrame:
        return pd.DataFrame({self._training.arms.name: 1 * self._training.arms.treated})

    @property
    def _judged(self) -> xr.Dataset:
        # Sort by propensity draw. Interleaved, draws that share one would look independent.
        return self._groups["posterior"].isel(draw=np.argsort(self._turns, kind="stable"))

    def _warn(self) -> None:
        super()._warn()
        overlap.warn_if_poor(self._training.scores, self._training.arms)

    @property
    def _title(self) -> str:
        return self._training.arms.contrast

    def __repr__(self) -> str:
        arms = self._training.arms
        return f"{super().__repr__()}; {arms.name} {arms.labels[1]!r} against {arms.labels[0]!r}"


def _pooled(arms: list[Measures], method: str, grids: Any) -> np.ndarray:
    """A method of the population's curves, by (chain, draw, arm, grid), in the model's units."""
    reader = measures.Conditional(method)
    values = [
        arm.read(reader, _UNUSED_X, single(grid))[..., 0]
        for arm, grid in zip(arms, grids, strict=True)
    ]
    return np.stack(values, axis=2).astype(float)
