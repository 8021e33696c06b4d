"""The labels of classes."""

from typing import Any

import numpy as np
import pandas as pd

from bayesnp.errors import InputError, listing
from bayesnp.inputs.encoder import level_name
from bayesnp.inputs.settings import Kind
from bayesnp.inputs.tables import Table, as_column, refuse, whole_if_near

Label = str | int | float | bool
MOST_CLASSES, MOST_LEVELS = 1000, 201


def _as_levels(given: Any) -> tuple[Label, ...]:
    if isinstance(given, int | np.integer):
        return tuple(range(1, min(int(given), MOST_LEVELS + 1) + 1))
    values = np.asarray(given, object).tolist()
    if not isinstance(values, list):
        return ()
    return tuple(x.item() if isinstance(x, np.generic) else x for x in values)


def _is_scale(given: Any) -> bool:
    levels = _as_levels(given)
    plain = all(isinstance(x, str | int | float) and x == x for x in levels)
    return plain and 3 <= len(set(map(level_name, levels))) == len(levels) <= MOST_LEVELS


def _parse(text: str) -> Any:
    parts = [part.strip() for part in text.split(",")]
    if not all(part.removeprefix("-").isdecimal() for part in parts):
        return parts
    return int(text) if len(parts) == 1 else list(map(int, parts))


LEVELS = Kind(
    f"a list of 3 to {MOST_LEVELS} different answers in order, or K for 1 to K",
    _is_scale,
    _as_levels,
    _parse,
)


def read_labels(y: Any, table: Table) -> pd.Series:
    labels = as_column(y, "y", table)
    refuse(labels.isna(), "y", "is missing", "Drop those rows or fill them in")
    if labels.dtype.kind == "f":
        refuse(np.isinf(labels), "y", "is infinite", "Drop those rows or correct them")
    if isinstance(labels.iloc[0], pd.Interval):  # as `pd.cut` gives
        return labels.astype("category").cat.as_ordered().cat.rename_categories(str)
    return whole_if_near(labels)


def sorted_classes(labels: pd.Series) -> tuple[Label, ...]:
    """The labels that occur, sorted, or in the order of their categories."""
    if isinstance(labels.dtype, pd.CategoricalDtype):
        classes = labels.cat.remove_unused_categories().cat.categories.tolist()
    else:
        classes = [x.item() if isinstance(x, np.generic) else x for x in labels.unique().tolist()]
    if not any(all(isinstance(x, kind) for x in classes) for kind in (str, int | float)):
        raise InputError(
            f"y has the labels {listing(classes)}. Make them all text, all numbers or all booleans."
        )
    if len(classes) < 2:
        raise InputError(f"y has one class only, {classes[0]!r}. Add rows of another class.")
    if len(classes) > min(max(20, len(labels) / 2), MOST_CLASSES):
        raise InputError(
            f"y has {len(classes)} different values in {len(labels)} rows, too many for classes. "
            "Use BART for a continuous outcome, or merge rare classes."
        )
    return tuple(classes if isinstance(labels.dtype, pd.CategoricalDtype) else sorted(classes))


def ordered_classes(labels: pd.Series, levels: tuple[Label, ...] | None) -> tuple[Label, ...]:
    """The classes of an ordinal outcome, in order, including those that no row has.

    They are `levels` if given, or else the ordered categories, or else the sorted numbers. Unused
    whole numbers are filled in where the numbers look like the points of a scale.
    """
    if levels is not None:
        is_known = labels.astype(object).map(level_name).isin(list(map(level_name, levels)))
        refuse(~is_known, "y", "is not among the levels", "Add it to levels, in its place", labels)
    seen: Any = sorted_classes(labels)
    if levels is not None:
        return levels
    if getattr(labels.dtype, "ordered", False):
        return tuple(labels.cat.categories.tolist())
    if isinstance(seen[0], str):
        raise InputError(
            f"y has the labels {listing(seen)}, which are text and have no order. Give them in "
            "order as levels, or make y an ordered categorical."
        )
    seen = sorted(seen)
    steps = np.diff(np.array(seen, float))
    if steps.min() != 1 or steps.max() == 1 or any(x % 1 for x in seen):
        return tuple(seen)
    is_scale = steps.sum() < 2 * len(seen)
    return tuple(range(int(seen[0]), int(seen[-1]) + 1) if is_scale else seen)


def class_codes(labels: pd.Series, classes: tuple[Label, ...]) -> np.ndarray:
    places = {level_name(label): place for place, label in enumerate(classes)}
    codes = labels.astype(object).map(lambda label: places.get(level_name(label)))
    cure = f"The classes are {listing(classes, 20)}"
    refuse(codes.isna(), "y", "has a class that was not in training", cure, labels)
    return codes.to_numpy(np.int32)
