"""The two arms of a treatment."""

import re
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesnp.errors import InputError, listing, warn
from bayesnp.inputs.encoder import level_name
from bayesnp.inputs.groups import Groups
from bayesnp.inputs.labels import Label
from bayesnp.inputs.tables import Table, as_numbers, refuse, to_numbers

LEAST_ROWS = 3
_CONTROL = r"0|n|no|false|none|control|placebo|sham|(usual|standard)( care)?|(no |not |non|un).+"
_TREATED = r"1|y|yes|true|treated|treatment|intervention|exposed|active"


@dataclass(frozen=True, eq=False)
class Arms:
    """The control's and the treatment's `labels`, in that order, and which rows are `treated`."""

    name: str
    labels: tuple[Label, ...]
    treated: np.ndarray

    @classmethod
    def read(cls, treatment: Any, treated: Label | None, table: Table) -> Self:
        groups = Groups.read(treatment, "treatment", table)
        labels, counts = groups.labels, np.bincount(groups.codes)
        if len(labels) != 2 or counts.min() < LEAST_ROWS:
            other = " CausalBART also takes more arms, or with dose=True a dose."
            raise InputError(
                f"treatment has the values {listing(labels)}, in {listing(counts)} rows. "
                f"Give exactly two, with at least {LEAST_ROWS} rows each."
                + other
                * (len(labels) > 2)
            )
        place = 1 if treated is None else place_of(treated, "treated", labels)
        return cls(groups.name, (labels[1 - place], labels[place]), groups.codes == place)

    def warn_of_guessed_order(self, treatment: pd.Series) -> None:
        """Warn that the treated arm was guessed, unless the labels' words or order settle it."""
        control, treated = self.labels
        if isinstance(control, str) or isinstance(treated, str):
            evidence = sounds_treated(treated) - sounds_treated(control)
            is_settled = evidence > 0 or (
                evidence == 0 and getattr(treatment.dtype, "ordered", False)
            )
        else:
            is_settled = control < treated
        if not is_settled:
            warn(
                f"{treated!r} counts as treated, as the later in order, so effects are "
                f"{self.contrast}. Name the treated arm with treated=."
            )

    @property
    def contrast(self) -> str:
        return f"{self.name} {self.labels[1]!r} less {self.labels[0]!r}"

    @property
    def masks(self) -> tuple[np.ndarray, np.ndarray]:
        return ~self.treated, self.treated

    @property
    def codes(self) -> np.ndarray:
        return 1 * self.treated


def place_of(arm: Any, name: str, labels: tuple[Label, ...]) -> int:
    names = [level_name(label) for label in labels]
    if level_name(arm) not in names:
        raise InputError(f"{name} is {arm!r}. Choose from {listing(labels, 20)}.")
    return names.index(level_name(arm))


def check_confounders(table: Table, treatment: pd.Series, outcome: pd.Series) -> None:
    """Raise an error if the table of confounders includes the treatment or the outcome."""
    for role, values in ("treatment", treatment), ("outcome", outcome):
        name = str(values.name)
        if table.named and name in table.frame and _are_equivalent(table.frame[name], values):
            raise InputError(f"X holds the {role}, {name!r}. Drop it: X is the confounders.")


def read_propensity(values: Any, table: Table) -> pd.Series:
    """Read each row's probability of treatment, or one probability for all."""
    if np.isscalar(values) and not isinstance(values, str):
        values = np.full(len(table.frame), values)
    chances = as_numbers(values, "propensity", table)
    cure = "Give each row's probability of treatment, and drop rows that could be in one arm only"
    refuse((chances <= 0) | (chances >= 1), "propensity", "is not between 0 and 1", cure)
    return chances


def sounds_treated(label: Label) -> int:
    """1 for a usual name of a treated arm, -1 for that of a control arm, and otherwise 0."""
    word = str(label).strip().lower()
    return bool(re.fullmatch(_TREATED, word)) - bool(re.fullmatch(_CONTROL, word))


def _are_equivalent(column: pd.Series, values: Any) -> bool:
    """Whether two columns are equal, or are the same classes under other labels."""
    codes, distinct = pd.factorize(values)
    if len(distinct) == 2 or to_numbers(values).isna().any():
        return np.array_equal(pd.factorize(column)[0], codes)
    return np.array_equal(to_numbers(column), to_numbers(values))
