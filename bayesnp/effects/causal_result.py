"""The result of a causal forest: average and conditional effects."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesnp.core.tables import printable, printable_if, titled
from bayesnp.driver import budget
from bayesnp.effects import overlap
from bayesnp.effects.adjustment import AdjustedResult, as_risk_ratio
from bayesnp.effects.causal_draws import compared
from bayesnp.effects.causal_fit import CausalFit
from bayesnp.effects.codings import ArmCoding, DoseCoding
from bayesnp.errors import InputError
from bayesnp.inputs.settings import NUMBERS, SWITCH, one_of
from bayesnp.inputs.tables import some_rows
from bayesnp.summaries.arrays import by_draw
from bayesnp.summaries.bands import AllDraws, Band, with_columns
from bayesnp.trees.data import Rows
from bayesnp.trees.subgroups import subgroups

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_KINDS = one_of("difference", "ratio")


class CausalBARTResult(CausalFit, AdjustedResult):
    """A fit of `CausalBART`.

    Effects are an arm less the control, or one dose less another. For two classes, they are
    differences in the probability of the second. Importance, partial dependence and SHAP values
    describe the effect.
    """

    @property
    def arms(self) -> np.ndarray:
        """The labels of the control and then of the other arms, or the two compared doses."""
        return np.array(self._training.coding.labels)

    @property
    def classes(self) -> np.ndarray:
        """The two values of a binary outcome. It is empty for a continuous outcome."""
        return np.array(self._training.classes)

    @printable
    def average_effect(
        self,
        prob: float = 0.95,
        among: str = "all",
        *,
        arm: Any = None,
        kind: str = "difference",
        draws: bool = False,
    ) -> pd.Series | pd.DataFrame | xr.DataArray:
        """Give the average effect over the training rows, or over a survey's population.

        Without `sampling_weights`, the interval leaves out the error of taking the rows for a
        population. A risk ratio is that of the average risks.

        Parameters
        ----------
        prob : float, default 0.95
            The posterior probability that each interval holds.
        among : {"all", "treated", "control"}, default "all"
            The rows to average over. "treated" means those in the arm that is compared.
        arm : label, optional
            The arm or dose to compare with the control. If not given, each of the other arms.
        kind : {"difference", "ratio"}, default "difference"
            For a binary outcome, whether to give risk differences or risk ratios.
        draws : bool, default False
            Whether to give the draws, by (chain, draw, ...), in place of their mean and bounds.

        Returns
        -------
        pandas.Series, pandas.DataFrame or xarray.DataArray
            The posterior `mean`, and the bounds `lower` and `upper`. Several arms have a row each.
        """
        levels, axes = self._compared(arm, kind)
        band = self._band(prob, draws, len(levels))
        summary = band(self._average(levels, among, kind))
        table = band.table(summary if axes else summary[:, 0], *axes)
        table = table if isinstance(table, pd.DataFrame) else table.rename("average_effect")
        return titled(table, self._title_of(levels, kind))

    @printable
    def conditional_effects(
        self,
        X: Any = None,
        prob: float = 0.95,
        *,
        propensity: Any = None,
        group: Any = None,
        arm: Any = None,
        kind: str = "difference",
        draws: bool = False,
    ) -> pd.DataFrame | xr.DataArray:
        """Give the mean effect among rows with the same confounders as each row.

        Parameters
        ----------
        X : DataFrame or array-like, optional
            The confounders of the rows. If not given, the training rows.
        prob : float, default 0.95
            The posterior probability that each interval holds.
        propensity : float or array-like, optional
            The propensity of each row of `X`. Only a binary outcome needs it, and only if the fit
            was given one.
        group : label, array-like or DataFrame, optional
            The group of each row of `X`. Only a binary outcome or a random slope of the treatment
            needs it.
        arm : label, optional
            The arm or dose to compare with the control. If not given, each of the other arms.
        kind : {"difference", "ratio"}, default "difference"
            For a binary outcome, whether to give risk differences or risk ratios.
        draws : bool, default False
            Whether to give the draws, by (chain, draw, ...), in place of their mean and bounds.

        Returns
        -------
        pandas.DataFrame or xarray.DataArray
            The posterior `mean`, and the bounds `lower` and `upper`, with the index of `X`. With
            several arms, the index begins with the arm.
        """
        rows, (levels, axes) = self._effect_rows(X, propensity, group), self._compared(arm, kind)
        band = self._band(prob, draws, len(rows.labels) * (len(levels) - 1))
        bands = self._by_chunk(rows, lambda chunk: band(self._effects(chunk, levels, kind)))
        return titled(_by_row(band, bands, axes, rows), self._title_of(levels, kind))

    def effect_draws(
        self,
        X: Any = None,
        *,
        propensity: Any = None,
        group: Any = None,
        arm: Any = None,
        kind: str = "difference",
    ) -> xr.DataArray:
        """Give draws of each row's conditional effect.

        Parameters
        ----------
        X : DataFrame or array-like, optional
            The confounders of the rows. If not given, the training rows.
        propensity : float or array-like, optional
            The propensity of each row of `X`. Only a binary outcome needs it, and only if the fit
            was given one.
        group : label, array-like or DataFrame, optional
            The group of each row of `X`. Only a binary outcome or a random slope of the treatment
            needs it.
        arm : label, optional
            The arm or dose to compare with the control. If not given, each of the other arms.
        kind : {"difference", "ratio"}, default "difference"
            For a binary outcome, whether to give risk differences or risk ratios.

        Returns
        -------
        xarray.DataArray
            The draws, with dimensions (chain, draw, row), or (chain, draw, arm, row).
        """
        rows, (levels, axes) = self._effect_rows(X, propensity, group), self._compared(arm, kind)
        budget.check_draws(self._chains.run, 8 * len(rows.labels) * (len(levels) - 1), "The draws")
        values = self._by_chunk(rows, lambda chunk: self._effects(chunk, levels, kind))
        coords = {axis.name: axis for axis in axes} | {"row": np.asarray(rows.labels)}
        draws = by_draw(values if axes else values[:, :, 0], **coords).rename("effect")
        return draws.assign_attrs(contrast=self._title_of(levels, kind))

    @printable
    def effects_by(
        self,
        column: Any,
        prob: float = 0.95,
        *,
        arm: Any = None,
        kind: str = "difference",
        draws: bool = False,
    ) -> pd.DataFrame | xr.DataArray:
        """Give the average effect in subgroups of the training rows, or of a survey's population.

        Parameters
        ----------
        column : str, int or array-like
            The name or position of a column of the confounders, the name of a column of `group`, or
            a label for each training row. A column of more than ten distinct numbers is cut at its
            quartiles.
        prob : float, default 0.95
            The posterior probability that each interval holds.
        arm : label, optional
            The arm or dose to compare with the control. If not given, each of the other arms.
        kind : {"difference", "ratio"}, default "difference"
            For a binary outcome, whether to give risk differences or risk ratios.
        draws : bool, default False
            Whether to give the draws, by (chain, draw, ...), in place of their mean and bounds.

        Returns
        -------
        pandas.DataFrame or xarray.DataArray
            For each subgroup, its number of `rows`, the posterior `mean`, and the bounds `lower`
            and `upper`. With several arms, the index begins with the arm.
        """
        codes, index = subgroups(column, self._predictors, self._training.grouping)
        levels, axes = self._compared(arm, kind)
        band = self._band(prob, draws, len(index) * (len(levels) - 1))
        bands = band(compared(self._averages(levels, codes, False), kind))
        counts = {"rows": np.tile(np.bincount(codes), len(levels) - 1)}
        return titled(
            with_columns(band.table(bands, *axes, index), counts), self._title_of(levels, kind)
        )

    @printable
    def potential_outcomes(
        self,
        X: Any = None,
        prob: float = 0.95,
        *,
        propensity: Any = None,
        group: Any = None,
        average: bool = False,
        draws: bool = False,
    ) -> pd.DataFrame | xr.DataArray:
        """Give each row's expected outcome in every arm, or their averages.

        For two classes, it is the probability of the second.

        Parameters
        ----------
        X : DataFrame or array-like, optional
            The confounders of the rows. If not given, the training rows.
        prob : float, default 0.95
            The posterior probability that each interval holds.
        propensity : float or array-like, optional
            The propensity of each row of `X`, if the fit was given one.
        group : label, array-like or DataFrame, optional
            The group of each row of `X`, if the fit had one.
        average : bool, default False
            Whether to average over the training rows, or over a survey's population.
        draws : bool, default False
            Whether to give the draws, by (chain, draw, ...), in place of their mean and bounds.

        Returns
        -------
        pandas.DataFrame or xarray.DataArray
            The posterior `mean`, and the bounds `lower` and `upper`, by arm and then by the index
            of `X`. For a dose, the arms are the two of `arms`.
        """
        rows, levels = self._effect_rows(X, propensity, group, True), self._training.coding.levels
        if SWITCH.check("average", average):
            if X is not None:
                raise InputError(
                    "average is over the training rows. Leave out X, or average its draws."
                )
            return self._mean_outcomes(levels, self._study.arm_index(levels), prob, draws)
        band = self._band(prob, draws, len(rows.labels) * len(levels))
        bands = self._by_chunk(
            rows, lambda chunk: np.stack(list(map(band, self._means(chunk, levels))), 1)
        )
        return titled(
            _by_row(band, bands, [self._study.arm_index(levels)], rows), self._outcome_name
        )

    @printable_if(lambda fit: fit.estimator.dose)
    def dose_response(
        self, doses: Any = None, prob: float = 0.95, *, draws: bool = False
    ) -> pd.DataFrame | xr.DataArray:
        """Give the average outcome if every row received each of some doses.

        The average is over the training rows, or over a survey's population. It warns of a dose
        that lies outside what comparable rows received.

        Parameters
        ----------
        doses : float or array-like, optional
            The doses. If not given, up to 20 that span the middle 90% of those in training.
        prob : float, default 0.95
            The posterior probability that each interval holds.
        draws : bool, default False
            Whether to give the draws, by (chain, draw, ...), in place of their mean and bounds.

        Returns
        -------
        pandas.DataFrame or xarray.DataArray
            The posterior `mean`, and the bounds `lower` and `upper`, indexed by dose. For two
            classes, they are of the probability of the second.
        """
        coding = self._training.coding
        if not isinstance(coding, DoseCoding):
            raise InputError(
                "This fit's treatment has arms. Use potential_outcomes, or refit with dose=True."
            )
        levels = coding.grid if doses is None else np.array(NUMBERS.check("doses", doses))
        overlap.warn_of_doses(levels, coding, self._training.scores[0])
        return self._mean_outcomes(levels, pd.Index(levels, name=coding.name), prob, draws)

    @printable
    def overlap(self, *, arm: Any = None) -> pd.DataFrame:
        """Compare the propensity scores of the arms, or the doses of comparable rows.

        Parameters
        ----------
        arm : label, optional
            One of several arms, to compare with the control. If not given, each of them.

        Returns
        -------
        pandas.DataFrame
            For the control and the other arm, its number of `rows`, five quantiles of its
            propensities, and the share of its rows `outside` the other's range. With several arms,
            a propensity is the chance of that arm among the two, and the index begins with the arm.
            For a dose, the table has the quantiles of the doses in strata of the `expected` dose.
        """
        study, training = self._study, self._training
        coding, levels = study.coding, study.levels(arm)
        if not isinstance(coding, ArmCoding):
            return overlap.of_doses(coding.values, study.propensities[0])
        if training.arms is not None:
            return overlap.table(study.propensities[1], self._score_draws[0], training.arms)
        given = study.propensities, coding.chances(self._score_draws), coding
        tables = [overlap.of_pair(*given, level) for level in levels[1:]]
        return tables[0] if arm is not None else pd.concat(tables, keys=study.arm_index(levels[1:]))

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the average effect, the rows' effects in order, the overlap, and the chains.

        For a dose, the first panel is the dose-response curve.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Axes in which to draw the first panel alone.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from bayesnp.effects import plots

        training, coding, curve = self._training, self._training.coding, None
        rows, band = training.rows.take(some_rows(len(training.y), 1000)), Band(0.95)
        by_row = self._by_chunk(rows, lambda chunk: band(self._effects(chunk, coding.levels)))
        if isinstance(coding, DoseCoding):
            curve = self._mean_outcomes(coding.grid, pd.Index(coding.grid), 0.95, False)
        average = self._groups["posterior"]["average_effect"]
        return plots.causal(average, by_row, curve, self._study, self._mean_name, self._title, ax)

    def _prediction_table(self, X: Any, *, prob: float = 0.95) -> pd.DataFrame:
        table = self.conditional_effects(X, prob)
        if not self._axes:
            return table
        parts = (table.loc[arm].add_prefix(f"{arm} ") for arm in self._axes[0])
        return pd.concat(parts, axis=1)

    def _compared(self, arm: Any, kind: str) -> tuple[np.ndarray, list[pd.Index]]:
        """The levels that `arm` means, and the axis of the arms if there is more than one."""
        training, levels = self._training, self._study.levels(arm)
        if _KINDS.check("kind", kind) == "ratio" and not training.classes:
            raise InputError(
                "A risk ratio needs a binary outcome. For a ratio of means, divide the draws of "
                "potential_outcomes(average=True, draws=True)."
            )
        if arm is not None and isinstance(training.coding, DoseCoding):
            overlap.warn_of_doses(levels[1:], training.coding, training.scores[0])
        return levels, self._axes if arm is None else []

    def _mean_outcomes(self, levels: np.ndarray, index: pd.Index, prob: float, draws: bool) -> Any:
        band = self._band(prob, draws, len(levels))
        means = self._averages(levels, np.zeros(len(self._training.y), int))[..., 0]
        return titled(band.table(band(means), index), self._outcome_name)

    @property
    def _outcome_name(self) -> str:
        return self._risk or f"mean {self._training.target}"

    def _risk_ratios(self, prob: float, among: str, arm: Any) -> tuple[pd.Series, pd.Series]:
        effect = self.average_effect(prob, among, arm=arm)
        if self._training.classes:
            return effect, self.average_effect(prob, among, arm=arm, kind="ratio")
        return effect, as_risk_ratio(effect, self._training.y)


def _by_row(band: Band, bands: np.ndarray, axes: list[pd.Index], rows: Rows) -> Any:
    """Label bands whose axes are the summary, the arm and the row."""
    if not axes:
        return band.by_row(bands[:, 0], rows.labels)
    index = pd.Index(rows.labels).to_flat_index()
    return band.table(bands, *axes, index.rename("row") if isinstance(band, AllDraws) else index)
