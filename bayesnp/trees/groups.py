"""The columns of labels that give rows random intercepts."""

import zlib
from dataclasses import dataclass, replace
from itertools import combinations, pairwise
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayesnp.errors import InputError, listing, warn
from bayesnp.inputs.encoder import level_name
from bayesnp.inputs.groups import Groups, label_columns, nested_labels
from bayesnp.inputs.settings import SWITCH
from bayesnp.inputs.tables import Table, as_table
from bayesnp.kernels.forest.intercepts import Factors
from bayesnp.runtime.model_arrays import padded, single
from bayesnp.trees.slopes import Slopes, slope_names


@dataclass(frozen=True, eq=False)
class Grouping:
    """The grouping factors of a fit.

    A row's code is the index of its level among the levels of all factors. A level that training
    did not have gets a negative code. If the factors are nested, each later one has labels that are
    joined to its parents', and `unjoined` has the factors as the user gave them. Any `slopes`
    vary by every factor.
    """

    factors: tuple[Groups, ...]
    unjoined: tuple[Groups, ...] | None = None
    slopes: Slopes | None = None

    @classmethod
    def read(cls, group: Any, table: Table, nested: bool = False) -> Self | None:
        columns = [] if group is None else label_columns(group, "group", table)
        if SWITCH.check("nested", nested) and len(columns) < 2:
            raise InputError("nested needs two or more columns in group. Give the outer one first.")
        if not columns:
            return None
        factors = given = tuple(Groups.read(column, "group", table) for column in columns)
        if nested:
            factors = _joined(given, table)
        for factor in factors:
            factor.require_shared("Its effects cannot be told from the rest, so leave it out")
        return cls(factors, given if nested else None)

    @property
    def names(self) -> list[str]:
        return [factor.name for factor in self.factors]

    @property
    def text_names(self) -> list[str]:
        return [name for factor in self.unjoined or self.factors for name in factor.text_names]

    @property
    def index(self) -> pd.Index:
        """The levels, by their factor's name too if there are several."""
        if len(self.factors) == 1:
            return self.factors[0].index
        pairs = [(factor.name, label) for factor in self.factors for label in factor.labels]
        return pd.MultiIndex.from_tuples(pairs, names=["factor", "level"])

    @property
    def codes(self) -> np.ndarray:
        """The codes of the training rows, as factors by rows."""
        return np.stack([factor.codes for factor in self.factors]) + self._starts[:-1, None]

    def codes_of(self, group: Any, table: Table) -> np.ndarray:
        """The codes of new rows. If `group` is None, its columns are looked for in the table."""
        if group is None and not (table.named and set(self.names) <= set(table.frame)):
            warn(
                f"The fit had the group {listing(self.names)} and these rows have none, so they "
                "count as one new group. Pass group."
            )
            return np.full((len(self.factors), len(table.frame)), -1)
        given = self._matched(table.frame[self.names] if group is None else group, table)
        given = nested_labels(given) if self.unjoined else given
        factor_codes, unseen = [], []
        for factor, values, start in zip(self.factors, given, self._starts, strict=False):
            places, labels = factor.places(values, "group", table)
            codes, is_new = (start + places).astype(np.int64), places < 0
            if is_new.any():
                numbers, new = pd.factorize(labels[is_new])
                codes[is_new] = np.array([_fresh_code(label) for label in new])[numbers]
                unseen.append(f"{factor.name!r} has the new level {listing(new)}")
            factor_codes.append(codes)
        if unseen:
            warn(f"The group {', and '.join(unseen)}. Each gets an effect drawn afresh.")
        return np.stack(factor_codes)

    def model_data(
        self, codes: np.ndarray, bins: np.ndarray, scale: float, slopes: np.ndarray | None = None
    ) -> Factors:
        """`codes`, `bins` and `slopes` are those of the model's rows, before padding."""
        count = self._starts[-1]
        factor = np.repeat(np.arange(len(codes), dtype=np.int32), np.diff(self._starts))
        level_bins = np.zeros((len(bins), count), bins.dtype)
        for factor_codes in codes:
            level_bins[:, factor_codes] = bins
        constant = np.stack(
            [(level_bins[:, factor_codes] == bins).all(1) for factor_codes in codes]
        )
        constant &= bins.min(1) < bins.max(1)
        pairs = list(combinations(range(len(codes)), 2))
        parts = [_parts(codes[first], codes[second], count) for first, second in pairs]
        sides = [1.0 * (factor == first) - (factor == second) for first, second in pairs]
        return Factors(
            padded(codes, np.int32),  # type: ignore[arg-type]
            factor,  # type: ignore[arg-type]
            single(scale),
            np.array(parts, np.int32).reshape(-1, count),  # type: ignore[arg-type]
            single(sides).reshape(-1, count),
            constant,  # type: ignore[arg-type]
            level_bins if constant.any() else None,  # type: ignore[arg-type]
            None if slopes is None else padded(slopes),  # type: ignore[arg-type]
        )

    @property
    def _starts(self) -> np.ndarray:
        return np.cumsum([0, *(len(factor.labels) for factor in self.factors)])

    def _matched(self, group: Any, table: Table) -> list[Any]:
        """A column for each factor: by name, or else by position if no name contradicts that."""
        if len(self.factors) == 1 and np.isscalar(group):
            return [group]
        columns = {column.name: column for column in label_columns(group, "group", table)}
        if columns.keys() >= set(self.names):
            return [columns[name] for name in self.names]
        is_misnamed = len(columns) > 1 and as_table(group, "group").named
        if len(columns) != len(self.factors) or is_misnamed:
            raise InputError(f"group must have the columns of the fit: {listing(self.names)}.")
        return list(columns.values())


def with_slopes(grouping: Grouping | None, slopes: Any, frame: pd.DataFrame) -> Grouping | None:
    """The grouping, with random slopes of those columns of `frame` that `slopes` gives."""
    if not (names := slope_names(slopes, frame)):
        return grouping
    if grouping is None:
        raise InputError("slopes are coefficients that vary by group. Give group too.")
    learned = Slopes.learn(frame[names])
    for name, values in zip(names, learned.values, strict=True):
        if all(factor.is_constant(pd.Series(values)) for factor in grouping.factors):
            raise InputError(
                f"The slope {name!r} is constant within each group, so no group shows its own "
                "coefficient. Leave it out of slopes."
            )
    return replace(grouping, slopes=learned)


def _joined(factors: tuple[Groups, ...], table: Table) -> tuple[Groups, ...]:
    """Nested factors, each with its levels in the order of its parents' labels and then its own."""
    columns = nested_labels([pd.Series(f.index[f.codes], table.frame.index) for f in factors])
    order = np.lexsort([factor.codes for factor in reversed(factors)])
    later = (c.astype(pd.CategoricalDtype(c.iloc[order].unique())) for c in columns[1:])
    joined = factors[0], *(Groups.read(column, "group", table) for column in later)
    for outer, inner in pairwise(joined):
        if len(inner.labels) == len(outer.labels):
            raise InputError(
                f"Each {outer.name!r} has only one {inner.name!r}, so the second does not lie "
                "within the first. Give the outer column first, or leave one out."
            )
    return joined


def _fresh_code(label: Any) -> int:
    """A new level's code, from its label alone, so that a row's draws do not depend on others."""
    return -2 - zlib.crc32(level_name(label).encode())


def _parts(first: np.ndarray, second: np.ndarray, count: int) -> np.ndarray:
    """Number the connected components of the graph in which rows link two factors' levels."""
    links = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(count, count))
    return connected_components(links, directed=False)[1]
