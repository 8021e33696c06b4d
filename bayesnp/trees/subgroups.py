"""Subgroups of the training rows, which a fit stores only as bins."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bayesnp.inputs.subgroups import MISSING, MOST_VALUES, Subgroups, of_values
from bayesnp.inputs.tables import Table, as_column, refuse
from bayesnp.trees.data import Predictors
from bayesnp.trees.groups import Grouping


def subgroups(column: Any, predictors: Predictors, grouping: Grouping | None) -> Subgroups:
    """The subgroups of `effects_by`. `column` names a predictor or factor, or has labels by row."""
    if np.isscalar(column):
        for factor in grouping.factors if grouping else ():
            if factor.name == column and column not in predictors.encoder.names:
                return Subgroups(factor.codes, factor.index)
        place = predictors.encoder.place_of(column)  # type: ignore[arg-type]
        return of_predictor(place, predictors, "(gaps)")  # the label that was released
    values = as_column(column, "column", Table.of_labels(predictors.row_labels))
    refuse(values.isna(), "column", "is missing", "Drop those rows or fill them in")
    if values.dtype.kind == "f" and values.nunique() > MOST_VALUES:
        values = pd.qcut(values, 4, duplicates="drop")
    return of_values(values)


def _rounded(cuts: np.ndarray) -> np.ndarray:
    """Round cut points to one digit finer than the smallest spacing between them."""
    least = np.diff(cuts[np.isfinite(cuts)]).min(initial=np.inf)
    return cuts.round(1 - int(np.floor(np.log10(1.01 * least)))) if np.isfinite(least) else cuts


def of_predictor(place: int, predictors: Predictors, missing: str = MISSING) -> Subgroups:
    """The subgroups that one predictor defines: its levels, its few values or its quartiles."""
    binner, column, bins = (
        predictors.binner,
        predictors.encoder.columns[place],
        predictors.bins[place],
    )
    is_missing = bins == binner.bin_column(place, np.array([np.nan]))
    values = np.arange(len(column.levels)) if column.levels else binner.grid[place]
    values = values[np.isfinite(values)]
    tops, labels = binner.bin_column(place, values), list(column.decode(values))
    is_whole = len(set(tops)) == len(tops) and np.isin(bins[~is_missing], tops).all()
    if not column.levels and not (is_whole and len(values) <= MOST_VALUES):
        tops = np.unique(
            np.quantile(bins[~is_missing], [0.25, 0.5, 0.75, 1], method="inverted_cdf")
        )
        edges = column.decode(_rounded(binner.cuts[place])[tops[:-1] - 1])
        labels = [f"({low}, {high}]" for low, high in pairwise(["-inf", *edges, "inf"])]
    places = np.searchsorted(tops[:-1], bins)
    if column.kind == "text":
        places, labels = np.argsort(np.argsort(labels))[places], sorted(labels)
    codes, subgroup = np.unique(np.where(is_missing, len(tops), places), return_inverse=True)
    return Subgroups(
        subgroup, pd.Index([[*labels, missing][code] for code in codes], name=column.name)
    )
