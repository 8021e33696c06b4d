"""A table of answers on one scale."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesnp.errors import InputError, listing, warn
from bayesnp.inputs.covariates import Covariates
from bayesnp.inputs.encoder import level_name
from bayesnp.inputs.labels import LEVELS, MOST_LEVELS, Label
from bayesnp.inputs.tables import as_table, refuse, to_numbers, whole_if_near

MOST_QUESTIONS = 2000
_MOST_SLOPES = 4000
_UNUSED = 3
"""This many consecutive unused values separate the scale from a code, such as 9 or 99."""


@dataclass(frozen=True, eq=False)
class Ratings:
    """`codes` is respondents by questions: an index into `levels`, or -1 for a missing answer.

    `reverse` names the questions that are worded the other way. Their codes are as given.
    """

    levels: tuple[Label, ...]
    questions: tuple[str, ...]
    row_labels: np.ndarray
    codes: np.ndarray
    covariates: Covariates | None = None
    reverse: tuple[str, ...] | None = None

    @classmethod
    def read(
        cls,
        ratings: Any,
        levels: tuple[Label, ...] | None,
        predictors: Any = None,
        reverse: Any = None,
    ) -> Self:
        table = as_table(ratings, "ratings")
        frame = table.frame.apply(whole_if_near)
        if frame.shape[1] > MOST_QUESTIONS:
            raise InputError(
                f"ratings has {frame.shape[1]:,} questions, and the limit is {MOST_QUESTIONS:,}. "
                "Give respondents as rows, or fit the questions in parts."
            )
        if empty := list(frame.columns[frame.isna().all()]):
            raise InputError(f"No one answered {listing(empty)}. Drop those columns.")
        levels = levels or _find_levels(frame)
        codes = np.column_stack([_codes(column, levels) for _, column in frame.items()])
        covariates = Covariates.read(predictors, table, "ratings", _MOST_SLOPES // frame.shape[1])
        reverse = None if reverse is None else _reversed(reverse, list(frame), table.named)
        return cls(
            levels, tuple(frame.columns), table.row_labels, codes, covariates, reverse or None
        )

    @property
    def signs(self) -> np.ndarray:
        """−1 for each reversed question, and 1 for the others."""
        return np.where(np.isin(self.questions, self.reverse or ()), -1.0, 1.0)

    @property
    def answered(self) -> np.ndarray:
        return self.codes >= 0

    @property
    def numbers(self) -> np.ndarray:
        """The levels if they are whole numbers, or else 1 to K."""
        whole = all(isinstance(level, int) for level in self.levels)
        values = np.array(self.levels) if whole else np.arange(1, len(self.levels) + 1)
        return values.astype(np.min_scalar_type(-abs(values).max() - 1))


def _reversed(given: Any, questions: list[str], named: bool) -> tuple[str, ...]:
    """The questions that are given by name or, in a table without names, by position."""
    places = {} if named else {str(place): name for place, name in enumerate(questions)}
    names = [
        places.get(str(name), str(name)) for name in ([given] if np.isscalar(given) else given)
    ]
    if unknown := [name for name in names if name not in questions]:
        raise InputError(
            f"reverse has {listing(unknown)}, which is no question. "
            f"Give names from {listing(questions, 20)}."
        )
    return tuple(name for name in questions if name in names)


def _codes(column: pd.Series, levels: tuple[Label, ...]) -> np.ndarray:
    places = {level_name(level): place for place, level in enumerate(levels)}
    value_numbers, distinct = pd.factorize(column)
    codes = np.array([*(places.get(level_name(value), -2) for value in distinct), -1], np.int16)
    outside = pd.Series(codes[value_numbers] == -2, column.index)
    cure = (
        f"The scale is {listing(levels, 11)}. Correct those answers, leave them empty if they "
        "are missing, or give other levels"
    )
    refuse(outside, f"Column {column.name!r}", "is outside the scale", cure, column)
    return codes[value_numbers]


def _find_levels(frame: pd.DataFrame) -> tuple[Label, ...]:
    """The ordered categories of all columns, or the longest run of whole numbers in use."""
    kind = frame.dtypes.iloc[0]
    order = list(getattr(kind, "categories", []))
    is_chosen = getattr(kind, "ordered", False) or (
        all(isinstance(x, str) and not x.isdigit() for x in order) and order != sorted(order)
    )
    if is_chosen and all(list(getattr(dtype, "categories", [])) == order for dtype in frame.dtypes):
        return LEVELS.check("The scale", kind.categories)
    used = []
    for name, column in frame.items():
        numbers = to_numbers(column)
        cure = "Correct those answers, or give levels: all answers, from the lowest to the highest"
        wrong = (column.notna() & ~((numbers == numbers.round()) & np.isfinite(numbers))).rename(
            None
        )
        refuse(wrong, f"Column {name!r}", "is not a whole number", cure, column)
        used.append(numbers.dropna().to_numpy())
    values, counts = np.unique(np.concatenate(used), return_counts=True)
    breaks = np.diff(values) > np.where(values[:-1] < 0, 1, _UNUSED)
    runs = np.append(0, np.cumsum(breaks))
    low, high = values[runs == np.bincount(runs, counts).argmax()][[0, -1]]
    if not 3 <= high - low + 1 <= MOST_LEVELS:
        raise InputError(f"Most answers run from {low:g} to {high:g}. Give the scale as levels.")
    inside = (low <= values) & (values <= high)
    _warn_of_a_code(values[inside].astype(int), counts[inside])
    return tuple(range(int(low), int(high) + 1))


def _warn_of_a_code(values: np.ndarray, counts: np.ndarray) -> None:
    """Warn if the highest values look like codes, such as 8 for "don't know".

    They do if unused values separate them from the rest.
    """
    for last in range(max(len(values) - 4, 2), len(values) - 1):
        unused, beyond = values[last + 1] - values[last] - 1, values[last + 1 :]
        is_usual_code = beyond[0] in (7, 8, 9) and counts[last + 1 :].sum() >= 5
        if (unused > 1 or (unused == 1 and is_usual_code)) and len(beyond) <= last:
            return warn(
                f"The scale is taken to run to {values[-1]}, but no one chose the values between "
                f"{values[last]} and {beyond[0]}. If {listing(beyond)} is a code such as \"don't "
                'know", leave those cells empty. If it is an answer, give the scale as levels.'
            )
