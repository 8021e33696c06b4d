"""Warnings of ordered categories and scales whose order may not be the one that was meant."""

import re

import numpy as np
import pandas as pd

from bayesnp.errors import listing, warn
from bayesnp.inputs.outliers import are_codes
from bayesnp.inputs.tables import whole_if_near

_MIDDLE = r"med(ium)?|mid(dle)?|neutral|sometimes|average|intermediate"
_ENDS = [("low", "high"), ("never", "always"), ("disagree", "agree")]
"""The alphabet puts no middle answer between the two words of any of these pairs."""


def warn_of_alphabetical_columns(frame: pd.DataFrame) -> None:
    """Warn of ordered categories that the alphabet sorted, against their numbers or words."""
    for name, kind in frame.dtypes.items():
        if getattr(kind, "ordered", False) and _is_wrongly_alphabetical(list(kind.categories)):
            warn(
                f"The categories of {name!r} are in alphabetical order: "
                f"{listing(kind.categories, 8)}. The fit takes that as their order. If it is not, "
                "reorder them."
            )


def warn_of_doubtful_scale(column: pd.Series) -> None:
    """Warn if an ordinal outcome is in alphabetical order, or has a code for no answer."""
    if getattr(column.dtype, "ordered", False):
        return warn_of_alphabetical_columns(column.to_frame())
    seen = pd.Series(column.dropna().unique().tolist())
    if seen.dtype.kind not in "iuf" or not np.isfinite(seen).all():
        return
    values = np.unique(whole_if_near(seen.astype(float)))
    if len(steps := np.diff(values)) < 2:
        return
    jump = steps.argmax()
    others = np.delete(steps, jump)
    is_even = steps.min() == 1 or (len(others) > 1 and np.allclose(others, others[0]))
    is_code = are_codes(values[[jump, jump + 1]]).any()
    if (is_even and steps[jump] > 2 * others.min()) or (is_code and steps[jump] > 2 * others.max()):
        warn(
            f"y jumps from {values[jump]:g} to {values[jump + 1]:g}. If either is a code for no "
            "answer, drop its rows. If not, give the whole scale as levels."
        )


def _is_wrongly_alphabetical(labels: list) -> bool:
    if not all(isinstance(label, str) for label in labels):
        return False
    words = [label.strip().lower() for label in labels]
    if labels != sorted(labels) and words != sorted(words):
        return False
    parts = [re.fullmatch(r"(\D*)(\d+(?:\.\d+)?).*", word) for word in words]
    if all(parts) and len({part[1].strip("<>=≤≥ ([") for part in parts if part}) == 1:
        return bool((np.diff([float(part[2]) for part in parts if part]) < 0).any())
    if len(words) < 3:
        return False
    has_ends = any({low, high} <= set(words) for low, high in _ENDS)
    return has_ends or any(re.fullmatch(_MIDDLE, word) for word in (words[0], words[-1]))
