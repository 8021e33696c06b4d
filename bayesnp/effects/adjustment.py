"""What both estimators of treatment effects say of their adjustment for confounders."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesnp.core.tables import printable, titled
from bayesnp.effects.codings import DoseCoding
from bayesnp.effects.confounders import Confounders, dose_weights
from bayesnp.effects.study import Study
from bayesnp.errors import InputError
from bayesnp.inputs.settings import whole
from bayesnp.inputs.tables import Table, as_column, as_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LOG_RATIO_PER_SD = 0.91
"""VanderWeele and Ding's log risk ratio for an effect of one standard deviation."""


class AdjustedResult(ABC):
    """A fit that adjusts a treatment's effect for confounders."""

    @property
    @abstractmethod
    def _study(self) -> Study: ...

    @abstractmethod
    def _risk_ratios(self, prob: float, among: str, arm: Any) -> tuple[pd.Series, pd.Series]:
        """The bands of the average effect, and those of its risk ratio."""

    def _title_of(self, levels: np.ndarray) -> str:
        return self._study.contrast(levels)

    @printable
    def propensity(self) -> pd.Series | pd.DataFrame:
        """Give each training row's propensity score.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            The probability of the treated arm. Several arms have a column each, and for a dose it
            is the dose that the row's confounders predict.
        """
        study = self._study
        if len(study.propensities) <= 2:
            return pd.Series(study.propensities[-1], study.row_labels, name="propensity")
        return pd.DataFrame(
            study.propensities.T, study.row_labels, study.arm_index(study.coding.levels)
        )

    @printable
    def balance(self, columns: Any = None, among: str = "all", *, arm: Any = None) -> pd.DataFrame:
        """Compare the arms' confounders, before and after weighting by the inverse propensity.

        A standardised difference is the treated arm's mean less the control's, over the root of
        their mean variance before weighting. Beyond ±0.1, it is usually called imbalance. For a
        dose, the table has each confounder's correlation with the dose.

        Parameters
        ----------
        columns : DataFrame or array-like, optional
            Other columns to compare, such as squares and products, with a row for each training
            row. If not given, the confounders.
        among : {"all", "treated", "control"}, default "all"
            The rows that the weighted arms stand for.
        arm : label, optional
            The arm to compare with the control. If not given, each of the others.

        Returns
        -------
        pandas.DataFrame
            `before` and `after`, for each column of numbers, each level, and each column's missing
            values. With several arms, the index begins with the arm.
        """
        study = self._study
        confounders, levels = _confounders(study, columns), study.levels(arm)
        values, weights = study.coding.values, study.weights

        def against_control(level: int) -> pd.DataFrame:
            study.members(among, levels)  # which checks `among`
            if isinstance(study.coding, DoseCoding):
                after = weights * dose_weights(values, study.propensities[0])
                return confounders.correlations(values, weights, after)
            chances = study.propensities
            target = {"all": 1, "treated": chances[level], "control": chances[0]}[among]
            after = weights * target / chances[values, np.arange(len(values))]
            return confounders.differences(values == 0, values == level, weights, after)

        tables = list(map(against_control, levels[1:]))
        table = (
            tables[0] if len(tables) == 1 else pd.concat(tables, keys=study.arm_index(levels[1:]))
        )
        is_dose = isinstance(study.coding, DoseCoding)
        return titled(
            table, f"correlation with {study.coding.name}" if is_dose else study.contrast(levels)
        )

    def plot_balance(
        self,
        columns: Any = None,
        among: str = "all",
        *,
        arm: Any = None,
        most: int = 25,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw the table of `balance`, as a Love plot.

        Parameters
        ----------
        columns : DataFrame or array-like, optional
            Other columns to compare, as in `balance`.
        among : {"all", "treated", "control"}, default "all"
            The rows that the weighted arms stand for.
        arm : label, optional
            The arm to compare with the control. If not given, each of the others.
        most : int, default 25
            The number of rows of the table to show, from the least balanced down.
        ax : matplotlib.axes.Axes, optional
            The axes to draw in. If not given, those of a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from bayesnp.effects import plots

        is_dose = isinstance(self._study.coding, DoseCoding)
        name = "correlation" if is_dose else "standardised difference"
        return plots.balance(
            self.balance(columns, among, arm=arm), whole(1).check("most", most), name, ax
        )

    @printable
    def sensitivity(
        self, prob: float = 0.95, among: str = "all", *, arm: Any = None
    ) -> pd.DataFrame:
        """Say how strong an unmeasured confounder must be to explain the average effect away.

        This is the E-value of VanderWeele and Ding, *Sensitivity analysis in observational
        research: introducing the E-value*. A confounder could explain the effect away only if,
        given X, its risk ratio with the treatment or with the outcome is at least the E-value. For
        a numeric outcome, an effect of d standard deviations counts as a ratio of exp(0.91 d).

        Parameters
        ----------
        prob : float, default 0.95
            The posterior probability that the effect's interval holds.
        among : {"all", "treated", "control"}, default "all"
            The rows to average over.
        arm : label, optional
            The arm or dose to compare with the control. If not given, each of the others.

        Returns
        -------
        pandas.DataFrame
            The `effect`, its `risk_ratio` and the `e_value`, for the `estimate` and for the `limit`
            of its interval that is nearer to no effect. If the interval holds no effect, the
            limit's E-value is 1. With several arms, the index begins with the arm.
        """
        study = self._study
        levels = study.levels(arm)
        arms = [arm] if len(levels) == 2 else study.arm_index(levels[1:])
        tables = [_e_values(*self._risk_ratios(prob, among, k)) for k in arms]
        table = (
            tables[0] if len(tables) == 1 else pd.concat(tables, keys=study.arm_index(levels[1:]))
        )
        return titled(table, self._title_of(levels))


def as_risk_ratio(effect: pd.Series, y: np.ndarray) -> pd.Series:
    return np.exp(_LOG_RATIO_PER_SD * effect / (y.std() or 1))


def _e_values(effect: pd.Series, ratio: pd.Series) -> pd.DataFrame:
    sign = 1 if ratio["mean"] > 1 else -1
    shown = ["mean", "lower" if sign > 0 else "upper"]
    away = (ratio[shown].to_numpy() ** sign).clip(1)
    table = {"effect": effect[shown].to_numpy(), "risk_ratio": ratio[shown].to_numpy()}
    index = pd.Index(["estimate", "limit"], name="of")
    return pd.DataFrame(table | {"e_value": away + np.sqrt(away * (away - 1))}, index)


def _confounders(study: Study, columns: Any) -> Confounders:
    if columns is not None:
        table = as_table(columns, "columns")
        first = table._replace(frame=table.frame.iloc[:, :1])
        as_column(first, "columns", Table.of_labels(study.row_labels))  # which checks the rows
        return Confounders.of(table)
    if study.confounders is None:
        raise InputError(
            "A fit by an earlier release did not keep its confounders. Give them as columns."
        )
    return study.confounders
