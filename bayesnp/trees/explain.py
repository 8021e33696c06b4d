"""What a tree model says of its columns: importance and partial dependence."""

from abc import abstractmethod
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesnp.inputs.settings import whole
from bayesnp.inputs.tables import some_rows
from bayesnp.summaries.bands import Band, as_frame
from bayesnp.trees import importance
from bayesnp.trees.data import Rows
from bayesnp.trees.result import E, TreeResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ExplainedResult(TreeResult[E]):
    _tables = ("importance",)

    @abstractmethod
    def _mean_draws(self, rows: Rows) -> np.ndarray:
        """Draws of the expected outcome, by (chain, draw, row) or (chain, draw, class, row)."""

    def importance(self, kind: str = "inclusion_proportion") -> pd.Series:
        """How much the trees use each column.

        "inclusion_proportion": the column's share of all splits.
        "within_type": its share among columns of its type: two-valued, text, or other.
        "metropolis": how readily its splits are accepted, scaled to sum to 1.
        "inclusion_probability": the chance that any split uses it.
        "split_probability": the posterior mean of its weight under `sparse=True`.
        """
        drawn = replace(self._chains, sites=self._recorded)
        values = importance.measure(kind, drawn, self._predictors.binner)
        return pd.Series(values, pd.Index(self._predictors.encoder.names, name="column"), name=kind)

    def partial_dependence(
        self, column: str | int, grid: Any = None, *, prob: float = 0.9, max_rows: int = 300
    ) -> pd.DataFrame:
        """The mean prediction over the training rows, with `column` set to each value of `grid`.

        The table has `mean`, `lower` and `upper`. Beyond `max_rows`, a fixed random sample of
        the rows is used. The default grid is the column's levels, or up to 20 values that span it.
        """
        band = Band(prob)
        most = whole(1).check("max_rows", max_rows)
        rows = self._training.rows.take(some_rows(len(self._training.y), most))
        place, values, bins = self._predictors.grid(column, grid)

        def average(value: int) -> np.ndarray:
            varied = rows._replace(bins=rows.bins.copy())
            varied.bins[place] = value
            sums = self._by_chunk(
                varied, lambda chunk: self._mean_draws(chunk).sum(-1, keepdims=True)
            )
            return sums.sum(-1) / len(rows.labels)

        draws = np.stack([average(value) for value in bins], axis=-1)
        return as_frame(band(draws), self._grid_index(values))

    def plot_importance(self, kind: str = "inclusion_proportion", *, most: int = 25) -> "Figure":
        """Draw the `most` important columns."""
        from bayesnp.trees import plots

        return plots.importance(self.importance(kind).nlargest(whole(1).check("most", most)))

    def plot_partial_dependence(self, column: str | int, **options: Any) -> "Figure":
        """Draw `partial_dependence(column, **options)`."""
        from bayesnp.trees import plots

        return plots.dependence(self.partial_dependence(column, **options), self._mean_name)

    @property
    def _mean_name(self) -> str:
        return self._training.target

    def _grid_index(self, values: pd.Index) -> pd.Index:
        return values
