"""The columns of labels that give rows random intercepts."""

import zlib
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayesnp.errors import InputError, listing, warn
from bayesnp.inputs.encoder import level_name
from bayesnp.inputs.groups import Groups
from bayesnp.inputs.tables import Table, as_column, as_table
from bayesnp.kernels.forest.intercepts import Factors
from bayesnp.runtime.model_arrays import padded, single


@dataclass(frozen=True, eq=False)
class Grouping:
    """A code is a level's place among those of all factors. A new level's is negative."""

    factors: tuple[Groups, ...]

    @classmethod
    def read(cls, group: Any, table: Table) -> Self | None:
        if group is None:
            return None
        factors = tuple(Groups.read(own, "group", table) for own in _columns(group, table))
        for own in factors:
            if len(own.labels) in (1, len(own.codes)):
                which = "one label only" if len(own.labels) == 1 else "a new label in every row"
                raise InputError(
                    f"The group {own.name!r} has {which}, so its effects cannot be told from the "
                    "rest of the model. Leave it out."
                )
        return cls(factors)

    @property
    def names(self) -> list[str]:
        return [own.name for own in self.factors]

    @property
    def text_names(self) -> list[str]:
        return [own.name for own in self.factors if own.is_text]

    @property
    def index(self) -> pd.Index:
        """The levels, by their factor's name too if there are several."""
        if len(self.factors) == 1:
            return self.factors[0].index
        pairs = [(own.name, label) for own in self.factors for label in own.labels]
        return pd.MultiIndex.from_tuples(pairs, names=["factor", "level"])

    @property
    def codes(self) -> np.ndarray:
        """Those of the training rows, as factors by rows."""
        return np.stack([own.codes for own in self.factors]) + self._starts[:-1, None]

    def codes_of(self, group: Any, table: Table) -> np.ndarray:
        """Those of new rows. Without `group`, the table may hold the columns."""
        if group is None and not (table.named and set(self.names) <= set(table.frame)):
            warn(
                f"The fit had the group {listing(self.names)} and these rows have none, so they "
                "count as one new group. Pass group."
            )
            return np.full((len(self.factors), len(table.frame)), -1)
        given = self._matched(table.frame[self.names] if group is None else group, table)
        found, unseen = [], []
        for own, values, start in zip(self.factors, given, self._starts, strict=False):
            places, labels = own.places(values, "group", table)
            codes, is_new = (start + places).astype(np.int64), places < 0
            if is_new.any():
                numbers, new = pd.factorize(labels[is_new])
                codes[is_new] = np.array([_fresh_code(label) for label in new])[numbers]
                unseen.append(f"{own.name!r} has the new level {listing(new)}")
            found.append(codes)
        if unseen:
            warn(f"The group {', and '.join(unseen)}. Each gets an effect drawn afresh.")
        return np.stack(found)

    def model_data(self, codes: np.ndarray, bins: np.ndarray, scale: float) -> Factors:
        """`codes` and `bins` are those of the model's rows, before padding."""
        count = self._starts[-1]
        factor = np.repeat(np.arange(len(codes), dtype=np.int32), np.diff(self._starts))
        level_bins = np.zeros((len(bins), count), bins.dtype)
        for own in codes:
            level_bins[:, own] = bins
        constant = np.stack([(level_bins[:, own] == bins).all(1) for own in codes])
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
        )

    @property
    def _starts(self) -> np.ndarray:
        return np.cumsum([0, *(len(own.labels) for own in self.factors)])

    def _matched(self, group: Any, table: Table) -> list[Any]:
        """A column for each factor: by name, or else by position if no name contradicts that."""
        if len(self.factors) == 1 and np.isscalar(group):
            return [group]
        columns = {own.name: own for own in _columns(group, table)}
        if columns.keys() >= set(self.names):
            return [columns[name] for name in self.names]
        is_misnamed = len(columns) > 1 and as_table(group, "group").named
        if len(columns) != len(self.factors) or is_misnamed:
            raise InputError(f"group must have the columns of the fit: {listing(self.names)}.")
        return list(columns.values())


def _columns(group: Any, table: Table) -> list[pd.Series]:
    """Each with the table's index, and a name."""
    is_list = isinstance(group, list | tuple) and 0 < len(group) < len(table.frame)
    if is_list and all(isinstance(own, str) and own in table.frame for own in group):
        raise InputError(f"group is the names {listing(group)}. Pass the columns themselves.")
    if isinstance(group, str) or (own := as_table(group, "group")).frame.shape[1] == 1:
        return [as_column(group, "group", table)]
    as_column(own.frame.iloc[:, 0] if own.indexed else np.zeros(len(own.frame)), "group", table)
    return [column.set_axis(table.frame.index) for _, column in own.frame.items()]


def _fresh_code(label: Any) -> int:
    """From the label alone, so that a row's draws do not depend on the other rows."""
    return -2 - zlib.crc32(level_name(label).encode())


def _parts(first: np.ndarray, second: np.ndarray, count: int) -> np.ndarray:
    links = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(count, count))
    return connected_components(links, directed=False)[1]
