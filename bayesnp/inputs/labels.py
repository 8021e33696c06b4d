"""The labels of classes."""

from typing import Any

import numpy as np
import pandas as pd

from bayesnp.errors import InputError, listing
from bayesnp.inputs.encoder import level_name
from bayesnp.inputs.tables import Table, as_column, refuse

Label = str | int | float | bool
MOST_CLASSES = 1000


def read_labels(y: Any, table: Table) -> pd.Series:
    labels = as_column(y, "y", table)
    refuse(labels.isna(), "y", "has gaps", "Drop those rows or fill them in")
    if labels.dtype.kind == "f":
        refuse(np.isinf(labels), "y", "is infinite", "Drop those rows or correct them")
    return labels


def sorted_classes(labels: pd.Series) -> tuple[Label, ...]:
    """The labels that occur, sorted, or in the order of their categories."""
    if isinstance(labels.dtype, pd.CategoricalDtype):
        found = labels.cat.remove_unused_categories().cat.categories.tolist()
    else:
        found = [x.item() if isinstance(x, np.generic) else x for x in labels.unique().tolist()]
    if not any(all(isinstance(x, kind) for x in found) for kind in (str, int | float)):
        raise InputError(
            f"y has the labels {listing(found)}. Make them all text, all numbers or all booleans."
        )
    if len(found) < 2:
        raise InputError(f"y has one class only, {found[0]!r}. Add rows of another class.")
    if len(found) > min(max(20, len(labels) / 2), MOST_CLASSES):
        raise InputError(
            f"y has {len(found)} different values in {len(labels)} rows, too many for classes. "
            "Use BART for a continuous outcome, or merge rare classes."
        )
    return tuple(found if isinstance(labels.dtype, pd.CategoricalDtype) else sorted(found))


def class_codes(labels: pd.Series, classes: tuple[Label, ...]) -> np.ndarray:
    places = {level_name(label): place for place, label in enumerate(classes)}
    codes = labels.astype(object).map(lambda label: places.get(level_name(label)))
    cure = f"The classes are {listing(classes, 20)}"
    refuse(codes.isna(), "y", "has a class that was not in training", cure, labels)
    return codes.to_numpy(np.int32)
