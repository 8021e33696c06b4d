"""What a tree model says of its columns: importance, partial dependence and Shapley values."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from bayesnp.core.tables import printable, titled
from bayesnp.inputs.settings import whole
from bayesnp.inputs.tables import as_table, some_rows
from bayesnp.summaries.bands import Band, as_frame
from bayesnp.trees import importance
from bayesnp.trees.boxes import Boxes
from bayesnp.trees.data import Rows
from bayesnp.trees.forest_draws import HardForestDraws
from bayesnp.trees.result import E, TreeResult
from bayesnp.trees.shapley import shapley_values

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BACKGROUND_ROWS = 5000


class ExplainedResult(TreeResult[E]):
    @printable
    def importance(self, kind: str = "inclusion_proportion") -> pd.Series:
        """Measure how much the trees use each column.

        The measures separate the columns better with 20 to 50 trees than with 200.

        Parameters
        ----------
        kind : str, default "inclusion_proportion"
            "inclusion_proportion" is the column's share of all splits. "within_type" is its share
            among the columns of its type: two-valued, text, or other. "metropolis" is how readily
            its splits are accepted, scaled to sum to 1. "inclusion_probability" is the probability
            that any split uses it. "split_probability" is its learned probability of being chosen
            for a split, under ``sparse=True``.

        Returns
        -------
        pandas.Series
            The measure's posterior mean, indexed by column.
        """
        chains = replace(self._chains, sites=self._recorded)
        values = importance.measure(kind, chains, self._binner)
        columns = pd.Index(self._predictors.encoder.names, name="column")
        return pd.Series(values[: len(columns)], columns, name=kind)

    def partial_dependence(
        self, column: str | int, grid: Any = None, *, prob: float = 0.9, max_rows: int = 300
    ) -> pd.DataFrame:
        """Give the mean prediction over the training rows, with one column set to each of a grid.

        Parameters
        ----------
        column : str or int
            The column's name, or its position.
        grid : array-like, optional
            The values to give the column. If not given, its levels, or up to 20 values that span
            it.
        prob : float, default 0.9
            The posterior probability that each interval holds.
        max_rows : int, default 300
            The most training rows to average over. In a longer table, a fixed random sample stands
            for the rest, and the interval leaves out that sampling error.

        Returns
        -------
        pandas.DataFrame
            The posterior `mean`, and the bounds `lower` and `upper`, indexed by the grid. With
            several classes, the index is (class, grid).
        """
        band = Band(prob)
        most = whole(1).check("max_rows", max_rows)
        rows = self._training.rows.take(some_rows(len(self._training.y), most))
        place, values, bins = self._predictors.grid(column, grid)

        def average(value: int) -> np.ndarray:
            varied = rows._replace(bins=rows.bins.copy())
            varied.bins[place] = value
            return self._row_mean(varied)

        draws = np.stack([average(value) for value in bins], axis=-1)
        return titled(as_frame(band(draws), self._grid_index(values)), self._title)

    def shap_values(self, X: Any, background: Any = None) -> pd.DataFrame:
        """Give the exact interventional Shapley values of the posterior mean.

        A row's values add up to its prediction less the background's mean prediction. They are on
        the link's scale, without offsets and random intercepts.

        Parameters
        ----------
        X : DataFrame or array-like
            The predictors of the rows to predict, with the columns of the training table.
        background : DataFrame or array-like, optional
            The rows to compare with. If not given, the training rows, or a fixed random sample of
            5,000 of them.

        Returns
        -------
        pandas.DataFrame
            A value for each row and column of `X`. For `MultinomialBART`, the columns are indexed
            by (class, column).
        """
        return titled(self._shap_at(self._bare_rows(X), background), self._title)

    def plot_shap(self, X: Any, background: Any = None, *, most: int = 15) -> "Figure":
        """Draw a swarm of Shapley values for each column, shaded by the column's value.

        Parameters
        ----------
        X : DataFrame or array-like
            The rows to explain. At most 2,000 of them are drawn.
        background : DataFrame or array-like, optional
            The rows to compare with, as in `shap_values`.
        most : int, default 15
            The number of columns to show, from the most important down.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from bayesnp.trees import swarm

        rows, most = self._bare_rows(X), whole(1).check("most", most)
        rows = rows.take(some_rows(len(rows.labels), 2000))
        is_shaded = (rows.bins > 0) & (self._predictors.binner.num_levels == 0)[:, None]
        shades = pd.DataFrame(np.where(is_shaded, rows.bins, np.nan).T).rank(pct=True)
        return self._with_title(
            swarm.swarms(self._shap_at(rows, background), shades.to_numpy(), most)
        )

    def plot_importance(self, kind: str = "inclusion_proportion", *, most: int = 25) -> "Figure":
        """Draw the importance of the columns.

        Parameters
        ----------
        kind : str, default "inclusion_proportion"
            The measure, as in `importance`.
        most : int, default 25
            The number of columns to show, from the most important down.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from bayesnp.trees import plots

        return plots.importance(self.importance(kind).nlargest(whole(1).check("most", most)))

    def plot_partial_dependence(self, column: str | int, **options: Any) -> "Figure":
        """Draw the partial dependence on one column, with its band.

        Parameters
        ----------
        column : str or int
            The column's name, or its position.
        **options : dict
            `grid`, `prob` and `max_rows`, as in `partial_dependence`.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from bayesnp.trees import plots

        table = self.partial_dependence(column, **options)
        return self._with_title(plots.dependence(table, self._mean_name))

    def _with_title(self, figure: "Figure") -> "Figure":
        from bayesnp.summaries.plot_parts import plain

        if self._title:
            figure.suptitle(plain(self._title), fontsize="medium")
        return figure

    def _row_mean(self, rows: Rows) -> np.ndarray:
        sums = self._by_chunk(rows, lambda chunk: self._mean_draws(chunk).sum(-1, keepdims=True))
        return sums.sum(-1) / len(rows.labels)

    def _shap_at(self, rows: Rows, background: Any) -> pd.DataFrame:
        training_bins = self._predictors.bins
        if background is None:
            background_bins = training_bins[:, some_rows(training_bins.shape[1], BACKGROUND_ROWS)]
        else:
            background_bins = self._predictors.bin(as_table(background, "background"))
        values = shapley_values(self._explained, rows.bins, background_bins)
        values = self._on_link(values.reshape(*values.shape[:-2], -1))
        columns = self._shap_index(pd.Index(self._predictors.encoder.names, name="column"))
        return pd.DataFrame(values.reshape(len(columns), -1).T, rows.labels, columns)

    @property
    def _explained(self) -> Boxes:
        """The posterior mean as a sum of boxes, which exact Shapley values need."""
        return cast(HardForestDraws, self._forests["forest"]).boxes.mean

    @property
    def _link_unit(self) -> float:
        """The size of one unit of the forest's output on the link's scale."""
        return 1.0

    def _on_link(self, values: np.ndarray) -> np.ndarray:
        """Convert differences of the forest's outputs, with the rows last, to the link's scale."""
        return self._link_unit * values

    def _shap_index(self, columns: pd.Index) -> pd.Index:
        return columns

    @property
    def _mean_name(self) -> str:
        return self._training.target

    def _grid_index(self, values: pd.Index) -> pd.Index:
        return values
