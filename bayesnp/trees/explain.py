"""What a tree model says of its columns: importance, partial dependence and Shapley values."""

import itertools
import math
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayesnp.core.tables import printable, titled
from bayesnp.errors import warn
from bayesnp.inputs.settings import whole
from bayesnp.inputs.tables import as_table, some_rows
from bayesnp.saving.kept_draws import PackedForests
from bayesnp.trees import importance, selection
from bayesnp.trees.boxes import Boxes
from bayesnp.trees.data import Rows
from bayesnp.trees.forest_draws import HardForestDraws
from bayesnp.trees.result import E, TreeResult
from bayesnp.trees.shapley import shapley_values

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BACKGROUND_ROWS, SHAP_ROWS = 5000, 2000


class ExplainedResult(TreeResult[E]):
    @printable
    def importance(self, kind: str = "inclusion_proportion") -> pd.Series:
        """Measure how much each column matters.

        The measures that count splits separate the columns better with 20 to 50 trees than with
        200.

        Parameters
        ----------
        kind : str, default "inclusion_proportion"
            "inclusion_proportion" is the column's share of all splits. "within_type" is its share
            among the columns of its type: two-valued, text, or other. "metropolis" is how readily
            its splits are accepted, scaled to sum to 1. "inclusion_probability" is the probability
            that any split uses it. "split_probability" is its learned probability of being chosen
            for a split, under ``sparse=True``. "shap" is the mean size of its Shapley values over
            up to 2,000 training rows, so it measures the effect on the prediction.

        Returns
        -------
        pandas.Series
            The measure's posterior mean, indexed by column.
        """
        columns = pd.Index(self._predictors.encoder.names, name="column")
        if importance.KINDS.check("kind", kind) == "shap":
            rows = self._training.rows.take(some_rows(len(self._training.y), SHAP_ROWS))
            values = self._shap_sizes(rows, len(columns))
        else:
            if self._has_trends:
                warn('Splits do not show the straight trend of a random slope. Use kind="shap".')
            forests = self._counted_splits if kind in importance.OF_COUNTS else ()
            values = importance.measure(
                kind, importance.Splits(self._chains, self._binner, forests)
            )
        return pd.Series(values[: len(columns)], columns, name=kind)

    @printable
    def select_variables(
        self,
        kind: str = "shap",
        *,
        threshold: str = "largest",
        level: float = 0.95,
        num_shuffles: int = 99,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Select the columns that matter more than they would if the outcome were shuffled.

        This is the permutation test of Bleich, Kapelner, George and Jensen, *Variable selection
        for BART: an application to gene regulation*. It refits the model with 20 trees, to the data
        and to each shuffle, as one batch of short chains. A column with under half of the largest
        importance must also pass a second batch, whose shuffles leave the stronger ones intact.

        Parameters
        ----------
        kind : {"shap", "inclusion_proportion", "within_type", "metropolis"}, default "shap"
            The measure, as in `importance`.
        threshold : {"largest", "own"}, default "largest"
            What a column is compared with: the largest importance of any column in each shuffle, or
            its own. The second finds weaker columns, but selects each useless one with a
            probability of up to 1 − `level`.
        level : float, default 0.95
            The quantile over the shuffles that a column must pass.
        num_shuffles : int, default 99
            The number of shuffles.
        seed : int, optional
            The seed of the shuffles and their chains. If not given, the fit's own seed is used.

        Returns
        -------
        pandas.DataFrame
            For each column, its `importance` in the refit, the `threshold`, the `p_value`, and
            whether it is `selected`.
        """
        return selection.select(self, kind, threshold, level, num_shuffles, seed)

    @printable
    def partial_dependence(
        self,
        column: str | int | list[str | int],
        grid: Any = None,
        *,
        prob: float = 0.9,
        max_rows: int = 300,
        draws: bool = False,
    ) -> pd.DataFrame | xr.DataArray:
        """Give the mean prediction over the training rows, with a column set to each of a grid.

        Parameters
        ----------
        column : str, int or list
            The column's name or its position, or a list of two, which shows their interaction.
        grid : array-like or dict, optional
            The values to give the column. If not given, its levels, or up to 20 values that span
            it. Two columns take a list of two grids or a dict by name, and default to 10 values.
        prob : float, default 0.9
            The posterior probability that each interval holds.
        max_rows : int, default 300
            The most training rows to average over. In a longer table, a fixed random sample stands
            for the rest, and the interval leaves out that sampling error.
        draws : bool, default False
            Whether to give the draws, by (chain, draw, ...), in place of their mean and bounds.

        Returns
        -------
        pandas.DataFrame or xarray.DataArray
            The posterior `mean`, and the bounds `lower` and `upper`, indexed by each column's grid.
            With several classes, the index begins with the class.
        """
        most = whole(1).check("max_rows", max_rows)
        rows = self._training.rows.take(some_rows(len(self._training.y), most))
        places, values, bins = zip(*self._predictors.grids(column, grid), strict=True)
        axes = [*self._axes, *values]
        band = self._band(prob, draws, math.prod(map(len, axes)))
        pairs = zip(itertools.product(*bins), itertools.product(*values), strict=True)
        cells = (self._set(rows, places, *pair) for pair in pairs)
        bands = np.stack([band(self._row_mean(varied)) for varied in cells], axis=-1)
        return titled(band.table(bands, *axes), self._title)

    @printable
    def shap_values(self, X: Any, background: Any = None) -> pd.DataFrame:
        """Give the exact interventional Shapley values of the posterior mean.

        A row's values add up to its prediction less the background's mean prediction. They are on
        the link's scale, without offsets and random effects.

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

    def plot_shap(
        self, X: Any, background: Any = None, *, most: int = 15, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw a swarm of Shapley values for each column, shaded by the column's value.

        Parameters
        ----------
        X : DataFrame or array-like
            The rows to explain. At most 2,000 of them are drawn.
        background : DataFrame or array-like, optional
            The rows to compare with, as in `shap_values`.
        most : int, default 15
            The number of columns to show, from the most important down.
        ax : matplotlib.axes.Axes, optional
            The axes to draw in. If not given, those of a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from bayesnp.trees import swarm

        rows, most = self._bare_rows(X), whole(1).check("most", most)
        rows = rows.take(some_rows(len(rows.labels), SHAP_ROWS))
        is_shaded = (rows.bins > 0) & (self._predictors.binner.num_levels == 0)[:, None]
        shades = pd.DataFrame(np.where(is_shaded, rows.bins, np.nan).T).rank(pct=True)
        values, name = self._shap_at(rows, background), self._shap_name
        return self._with_title(swarm.swarms(values, shades.to_numpy(), most, name, ax), ax)

    def plot_importance(
        self, kind: str = "inclusion_proportion", *, most: int = 25, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw the importance of the columns.

        Parameters
        ----------
        kind : str, default "inclusion_proportion"
            The measure, as in `importance`.
        most : int, default 25
            The number of columns to show, from the most important down.
        ax : matplotlib.axes.Axes, optional
            The axes to draw in. If not given, those of a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from bayesnp.trees import plots

        return plots.importance(self.importance(kind).nlargest(whole(1).check("most", most)), ax)

    def plot_partial_dependence(
        self, column: str | int | list[str | int], *, ax: "Axes | None" = None, **options: Any
    ) -> "Figure":
        """Draw the partial dependence on one column, with its band, or on two.

        Two numeric columns give contours. If one has levels or up to six values, each of those
        gets a curve and a band.

        Parameters
        ----------
        column : str, int or list
            The column's name or its position, or a list of two.
        ax : matplotlib.axes.Axes, optional
            The axes to draw in. If not given, those of a new figure.
        **options : dict
            `grid`, `prob` and `max_rows`, as in `partial_dependence`.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from bayesnp.trees.dependence_plots import dependence

        table = self.partial_dependence(column, **options | {"draws": False})
        return self._with_title(dependence(table, self._mean_name, bool(self._axes), ax), ax)

    def _with_title(self, figure: "Figure", ax: "Axes | None") -> "Figure":
        from bayesnp.summaries.plot_parts import plain

        if self._title:
            (figure.suptitle if ax is None else ax.set_title)(plain(self._title))
        return figure

    def _row_mean(self, rows: Rows) -> np.ndarray:
        sums = self._by_chunk(rows, lambda chunk: self._mean_draws(chunk).sum(-1, keepdims=True))
        return sums.sum(-1) / len(rows.labels)

    def _shap_sizes(self, rows: Rows, num_columns: int) -> np.ndarray:
        """Each column's mean absolute Shapley value, over the rows and any classes or causes."""
        return abs(self._shap_at(rows, None).to_numpy()).reshape(-1, num_columns).mean(0)

    def _shap_at(self, rows: Rows, background: Any) -> pd.DataFrame:
        if background is None:
            background = self._training.rows.take(some_rows(len(self._training.y), BACKGROUND_ROWS))
        else:
            background = self._bare_rows(as_table(background, "background"))
        values = self._shapley(rows, background)
        values = self._on_link(values.reshape(*values.shape[:-2], -1))
        columns = self._shap_index(pd.Index(self._predictors.encoder.names, name="column"))
        return pd.DataFrame(values.reshape(len(columns), -1).T, rows.labels, columns)

    @property
    def _has_trends(self) -> bool:
        """Whether random slopes carry a part of what is explained."""
        return self._training.slopes is not None

    @property
    def _counted_splits(self) -> list[PackedForests]:
        """The forests whose splits show a column's importance."""
        names = "forest", *self._recorded.keys() & {"slope_forest"}
        return [self._recorded[name] for name in names]

    def _shapley(self, rows: Rows, background: Rows) -> np.ndarray:
        """By (*outputs, column, row), in the model's units."""
        values = shapley_values(self._explained, rows.bins, background.bins)
        if rows.slopes is not None and background.slopes is not None:
            places = list(map(self._predictors.encoder.place_of, self._training.slopes.names))
            means = self._recorded["mean_slopes"].mean((0, 1), dtype=float)[..., None]
            values[..., places, :] += means * (rows.slopes - background.slopes.mean(1)[:, None])
        return values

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

    @property
    def _shap_name(self) -> str:
        return self._training.target

    @property
    def _axes(self) -> list[pd.Index]:
        """The axes of `_mean_draws` between the draw and the row."""
        return []
