"""The cells' coefficients, the levels' clusters, and predictions."""

import itertools
import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesnp.co_clustering.cell_draws import Cell, CellDraws
from bayesnp.co_clustering.cells import Cells
from bayesnp.core.linear_result import LinearResult, LinearRows, Reducer
from bayesnp.core.tables import printable
from bayesnp.errors import InputError, warn
from bayesnp.inputs.settings import one_of
from bayesnp.inputs.tables import as_table, some_rows
from bayesnp.kernels.probes import probe_rows
from bayesnp.summaries import bands, partitions
from bayesnp.summaries.arrays import by_draw, by_pair, thinned
from bayesnp.summaries.bands import Band
from bayesnp.summaries.prediction_tables import prediction_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_CELLS = 10_000
"""Beyond this many cells, tables keep to those that have rows."""

_ROWS_AT_ONCE = 1024
_JUDGED_CELLS = 30


class CoClusteringResult(LinearResult[Any, Cells]):
    """A fit of `CoClustering`.

    Its posterior has each effect's `num_clusters` and `zero_share`, the mean outcome `f` at ten
    training rows and, for a normal outcome, `sigma`. The effects of empty cells and of new levels
    are drawn from the model.
    """

    _training: Cells

    @printable
    def coefficients(self, prob: float = 0.9) -> pd.DataFrame:
        """Give each cell's regression coefficients, in the units of the data.

        Parameters
        ----------
        prob : float, default 0.9
            The posterior probability that each interval holds.

        Returns
        -------
        pandas.DataFrame
            The posterior `mean`, and the bounds `lower` and `upper`, and the cell's number of
            `rows`. The index is the factors' levels and then the term.
        """
        training, band, cells = self._training, Band(prob), self._cells
        summaries = [band(training.to_user(self._draws.coefficients([cell]))) for cell in cells]
        keys = [(*self._names(cell), term) for cell in cells for term in training.terms]
        index = pd.MultiIndex.from_tuples(keys, names=[*training.names, "term"])
        places = [self._draws.known.get(cell, -1) for cell in cells]
        counts = np.append(np.bincount(training.occupied[1]), 0)[places]
        return bands.as_frame(np.concatenate(summaries, axis=1), index).assign(
            rows=counts.repeat(len(training.terms))
        )

    @printable
    def coclustering(self, factor: Any) -> pd.DataFrame:
        """Give the probability that each two levels of a factor have the same main effect.

        Parameters
        ----------
        factor : str
            The factor's name.

        Returns
        -------
        pandas.DataFrame
            A symmetric table of levels by levels.
        """
        place = self._training.place(factor)
        index = self._training.factors[place].index
        partitions.check_pairs(len(index), "factors")
        labels = self._recorded["labels"][:, :, place, : len(index)].reshape(-1, len(index))
        return by_pair(partitions.together(labels), index)

    @printable
    def prob_zero(self) -> pd.Series:
        """Give the probability that each main effect, and each occupied cell's interaction, is 0.

        Returns
        -------
        pandas.Series
            The probabilities, indexed by (effect, level).
        """
        units: list[Any] = [factor.labels for factor in self._training.factors]
        units.append([", ".join(map(str, self._names(cell))) for cell in self._draws.known])
        probs = (self._recorded["labels"] == 0).mean((0, 1))
        each = [
            pd.Series(effect_probs[: len(names)], names)
            for effect_probs, names in zip(probs, units, strict=False)
        ]
        return pd.concat(each, keys=self._effects, names=["effect", "level"]).rename("prob_zero")

    @printable
    def variance_explained(self, prob: float = 0.9) -> pd.DataFrame:
        """Give each factor's share of the variation of each coefficient over the cells.

        The measure is that of section 4.5 of Yang's thesis.

        Parameters
        ----------
        prob : float, default 0.9
            The posterior probability that each interval holds.

        Returns
        -------
        pandas.DataFrame
            The posterior `mean`, and the bounds `lower` and `upper`, indexed by (factor, term).
        """
        training, band, cells = self._training, Band(prob), np.array(self._cells)
        draws = training.to_user(self._few_draws.coefficients(self._cells))
        draws -= draws.mean(2, keepdims=True)
        total, shares = np.sum(draws**2, axis=2), []
        for levels in cells.T:
            between = sum(
                draws[:, :, levels == k].sum(2) ** 2 / np.sum(levels == k) for k in set(levels)
            )
            shares.append(
                np.where(total > 1e-20 * abs(draws).max(), between / total.clip(1e-300), 0)
            )
        index = pd.MultiIndex.from_product(
            [training.names, training.terms], names=["factor", "term"]
        )
        return bands.as_frame(band(np.stack(shares, axis=2)), index)

    @printable
    def risk_ratio(self, factor: Any, prob: float = 0.9) -> pd.DataFrame:
        """Give each level's mean outcome, over the mean that its rows would have at other levels.

        This is the ratio R of section 4.5 of Yang's thesis. It needs a positive outcome, and
        adjusts for `X` and the other factors only.

        Parameters
        ----------
        factor : str
            The factor's name.
        prob : float, default 0.9
            The posterior probability that each interval holds.

        Returns
        -------
        pandas.DataFrame
            The posterior `mean`, and the bounds `lower` and `upper`, indexed by level.
        """
        training = self._training
        band = Band(prob)
        place = self._training.place(factor)
        codes, index, draws = training.codes, training.factors[place].index, self._few_draws
        if len(index) < 2:
            raise InputError(f"{factor} has one level only. Choose another factor.")
        if training.outcome.values.min() < 0:
            warn(
                "y takes negative values, so a ratio of its means may mislead. See coefficients()."
            )
        at_own_level, at_all_levels = np.zeros((2, *draws.sites["mean"].shape[:2], len(index)))
        rests, which = np.unique(np.delete(codes, place, axis=1), axis=0, return_inverse=True)
        for number, rest in enumerate(rests.tolist()):
            rows = np.flatnonzero(which.ravel() == number)
            members = 1.0 * (codes[rows, place, None] == np.arange(len(index)))
            for level in range(len(index)):
                coefficients = draws.coefficients([(*rest[:place], level, *rest[place:])])[:, :, 0]
                sums = self._means(self._scores(coefficients, training.matrix[rows])) @ members
                at_own_level[..., level] += sums[..., level]
                at_all_levels += sums
        return bands.as_frame(
            band(at_own_level / ((at_all_levels - at_own_level) / (len(index) - 1))), index
        )

    def predict(self, X: Any, *, factors: Any) -> np.ndarray:
        """Give the posterior mean of the outcome or, for a binary one, the more probable class.

        Parameters
        ----------
        X : DataFrame or array-like
            The predictors of the rows to predict, with the columns of the training table.
        factors : DataFrame
            Each row's level of each factor, in the columns that the fit had. A level may be new.

        Returns
        -------
        numpy.ndarray
            One number or label for each row.
        """
        if self._training.outcome.classes:
            return self.classes[self.predict_proba(X, factors=factors).argmax(1)]
        return self._outcome_draws(self._training.new_rows(X, factors), "mean", None).mean()

    def predict_proba(self, X: Any, *, factors: Any) -> np.ndarray:
        """Give the posterior mean probability of each class of a binary outcome.

        Parameters
        ----------
        X : DataFrame or array-like
            The predictors of the rows to predict, with the columns of the training table.
        factors : DataFrame
            Each row's level of each factor, in the columns that the fit had. A level may be new.

        Returns
        -------
        numpy.ndarray
            An array of shape (rows, classes), whose columns are in the order of `classes`.
        """
        return self._predict_proba(self._training.new_rows(X, factors))

    def predict_draws(
        self, X: Any, kind: str = "mean", *, factors: Any, seed: int | None = None
    ) -> xr.DataArray:
        """Give draws of the expected outcome, or of a new observation.

        For a binary outcome, the expected outcome is the probability of the second class.

        Parameters
        ----------
        X : DataFrame or array-like
            The predictors of the rows to predict, with the columns of the training table.
        kind : {"mean", "observation"}, default "mean"
            Whether to describe the expected outcome, or a new observation with its noise.
        factors : DataFrame
            Each row's level of each factor, in the columns that the fit had. A level may be new.
        seed : int, optional
            The seed of the random draws. If not given, the fit's own seed is used.

        Returns
        -------
        xarray.DataArray
            The draws, with dimensions (chain, draw, row).
        """
        rows = self._training.new_rows(X, factors)
        return self._outcome_draws(rows, kind, seed).collect(self._training.outcome.name)

    def predict_interval(
        self,
        X: Any,
        prob: float = 0.9,
        kind: str = "mean",
        *,
        factors: Any,
        seed: int | None = None,
        band: str = "equal",
    ) -> pd.DataFrame:
        """Give an interval for the expected outcome, or for a new observation.

        For a binary outcome, the expected outcome is the probability of the second class.

        Parameters
        ----------
        X : DataFrame or array-like
            The predictors of the rows to predict, with the columns of the training table.
        prob : float, default 0.9
            The posterior probability that each interval holds.
        kind : {"mean", "observation"}, default "mean"
            Whether to describe the expected outcome, or a new observation with its noise.
        factors : DataFrame
            Each row's level of each factor, in the columns that the fit had. A level may be new.
        seed : int, optional
            The seed of the random draws. If not given, the fit's own seed is used.
        band : {"equal", "hdi"}, default "equal"
            Whether an interval has equal tails, or is the shortest that holds `prob`.

        Returns
        -------
        pandas.DataFrame
            The bounds `lower` and `upper`, with the index of `X`.
        """
        rows = self._training.new_rows(X, factors)
        return self._outcome_draws(rows, kind, seed).interval(Band(prob, band))

    def log_density(self, X: Any, y: Any, *, factors: Any) -> np.ndarray:
        """Give the log of the posterior predictive density, or probability, of each row's outcome.

        Its mean over held-out rows is the log score, by which models can be compared.

        Parameters
        ----------
        X : DataFrame or array-like
            The predictors of the rows to predict, with the columns of the training table.
        y : array-like
            The observed outcome of each row.
        factors : DataFrame
            Each row's level of each factor, in the columns that the fit had. A level may be new.

        Returns
        -------
        numpy.ndarray
            One number for each row.
        """
        rows = self._training.new_rows(X, factors)
        table = as_table(factors, "factors") if self._training.design is None else as_table(X)
        return self._log_densities(rows, self._training.outcome.read_new(y, table)).log_mean()

    def plot(self) -> "Figure":
        """Draw the first two factors' co-clustering, their shares of variation, and the chains.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from bayesnp.summaries import figures

        maps = {}
        for name in self._training.names[:2]:
            together = self.coclustering(name)
            order = partitions.similarity_order(together.to_numpy())
            maps[f"chance of one {name} cluster"] = together.iloc[order, order]
        return figures.two_maps(
            maps, self.variance_explained(), "share of variation", self._groups["posterior"]["f"]
        )

    def plot_coefficients(self, term: str | None = None) -> "Figure":
        """Draw one term's coefficient, with its interval, in each cell that has rows.

        Parameters
        ----------
        term : str, optional
            The term's name. If not given, the intercept.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from bayesnp.summaries import figures

        name = one_of(*self._training.terms).check("term", term or self._training.terms[0])
        table = self.coefficients().xs(name, level="term").query("rows > 0").sort_values("mean")
        return figures.coefficients(
            table, f"{name}, with 90% interval", self._groups["posterior"][["num_clusters", "f"]]
        )

    @cached_property
    def _draws(self) -> CellDraws:
        return CellDraws(self._recorded, self._training, self._key(None))

    @cached_property
    def _few_draws(self) -> CellDraws:
        return CellDraws(thinned(self._recorded.whole(), 500), self._training, self._key(None))

    @property
    def _effects(self) -> list[str]:
        return self._training.names + ["interaction"] * self.estimator.interactions

    @property
    def _cells(self) -> list[Cell]:
        sizes = [len(factor.labels) for factor in self._training.factors]
        return list(
            self._draws.known
            if math.prod(sizes) > MOST_CELLS
            else itertools.product(*map(range, sizes))
        )

    def _names(self, cell: Any) -> list[Any]:
        return [factor.labels[k] for factor, k in zip(self._training.factors, cell, strict=True)]

    @property
    def _link(self) -> str:
        return self.estimator.family

    def _scores(self, coefficients: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        return self._training.center[-1] + self._training.scale[-1] * (coefficients @ matrix.T)

    def _sigma(self, where: Cell) -> np.ndarray:
        level = where[self.estimator._variance_place(self._training)]
        return self._training.scale[-1] / np.sqrt(self._draws.noise_precision(level))[..., None]

    def _over(self, rows: LinearRows, reduce: Reducer) -> np.ndarray:
        _, matrix, cells = rows
        members: dict[Cell, list[int]] = {}
        for row, cell in enumerate(cells):
            members.setdefault(cell, []).append(row)
        parts = []
        for cell, places in members.items():
            coefficients = self._draws.coefficients([cell])[:, :, 0]
            chunks = (places[i : i + _ROWS_AT_ONCE] for i in range(0, len(places), _ROWS_AT_ONCE))
            parts += [
                reduce(self._scores(coefficients, matrix[chunk]), cell, chunk) for chunk in chunks
            ]
        order = np.argsort(np.concatenate(list(members.values())))
        return np.concatenate(parts, axis=-1).take(order, axis=-1)

    @property
    def _checked_columns(self) -> pd.DataFrame:
        training = self._training
        names = [*np.array(training.terms)[1 + training.used], *training.names]
        return pd.DataFrame(np.hstack([training.matrix[:, 1:], training.codes]), columns=names)

    def _rows_at(self, places: Any) -> LinearRows:
        training = self._training
        cells = list(map(tuple, training.codes[places].tolist()))
        return training.row_labels[places], training.matrix[places], cells

    def _variables(self) -> dict[str, xr.DataArray]:
        sites = self._recorded
        training = self._training
        sizes = self.estimator._data(self._training)["layout"].present.sum(1)
        rows = np.unique(probe_rows(len(training.matrix)))
        ordered = (np.sort(sites["labels"][:, :, e, : int(size)]) for e, size in enumerate(sizes))
        counts = [
            np.count_nonzero(np.diff(labels), axis=-1) + (labels[..., 0] > 0) for labels in ordered
        ]
        variables = {
            "num_clusters": by_draw(np.stack(counts, axis=-1), effect=self._effects),
            "zero_share": by_draw(sites["zero_share"], effect=self._effects),
        }
        if "atoms" in sites:
            f = self._over(self._rows_at(rows), self._drawer("mean", None))
            variables["f"] = by_draw(f, probe_row=training.row_labels[rows])
        if "sharpness" in sites:
            levels = list(training.factors[self.estimator._variance_place(training)].labels)
            variables["sigma"] = by_draw(
                training.scale[-1] / np.sqrt(sites["sharpness"]), level=levels
            )
        return variables

    @property
    def _judged(self) -> xr.Dataset:
        if "atoms" not in self._recorded:
            return super()._judged
        known = list(self._draws.known)
        cells = [known[place] for place in some_rows(len(known), _JUDGED_CELLS)]
        coefficients = self._training.to_user(self._draws.coefficients(cells))
        names = [", ".join(map(str, self._names(cell))) for cell in cells]
        draws = by_draw(coefficients, cell=names, term=list(self._training.terms))
        return super()._judged.assign(coefficients=draws)

    @property
    def _text_columns(self) -> list[str]:
        design, factors = self._training.design, self._training.factors
        of_design = design.encoder.text_names if design else []
        return of_design + [name for factor in factors for name in factor.text_names]

    def _prediction_table(self, X: Any, *, prob: float = 0.9, kind: str = "mean") -> pd.DataFrame:
        return prediction_table(self, X, prob, kind, factors=X)
