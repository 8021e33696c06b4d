"""A treatment of two arms, of several, or of doses."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesnp.errors import InputError, listing, warn
from bayesnp.inputs.arms import LEAST_ROWS, Arms, place_of, read_propensity, sounds_treated
from bayesnp.inputs.encoder import level_name
from bayesnp.inputs.groups import Groups
from bayesnp.inputs.labels import Label
from bayesnp.inputs.tables import Table, as_numbers, as_table, refuse

MOST_NUMBERED_ARMS, MOST_ARMS = 10, 20


@dataclass(frozen=True, eq=False)
class SeveralArms:
    """The arms' `labels`, with the control first, and each row's place among them."""

    name: str
    labels: tuple[Label, ...]
    codes: np.ndarray

    @classmethod
    def read(cls, groups: Groups, control: Label | None) -> Self:
        labels, counts = groups.labels, np.bincount(groups.codes)
        is_sparse = counts.min() < LEAST_ROWS
        if not groups.is_text and len(labels) > MOST_NUMBERED_ARMS // (1 + is_sparse):
            raise InputError(
                f"The treatment {groups.name!r} has {len(labels)} distinct numbers. If they are "
                "doses, set dose=True. If they are arms, give them as text."
            )
        if is_sparse or len(labels) > MOST_ARMS:
            raise InputError(
                f"treatment has the values {listing(labels)}, in {listing(counts)} rows. Give from "
                f"2 to {MOST_ARMS} arms, with at least {LEAST_ROWS} rows each."
            )
        if len({str(label).strip().lower() for label in labels}) < len(labels):
            raise InputError(
                f"treatment has the values {listing(labels)}, some of which differ only in "
                "capitals or spaces. Spell each arm in one way."
            )
        if control is None:
            first = (_named_controls(labels) or [0])[0]
        else:
            first = place_of(control, "control", labels)
        order = [first, *np.delete(np.arange(len(labels)), first)]
        return cls(groups.name, tuple(labels[k] for k in order), np.argsort(order)[groups.codes])

    def warn_of_guessed_control(self, treatment: pd.Series) -> None:
        """Warn that the control was guessed, unless its name or the labels' order settles it."""
        is_ordered = getattr(treatment.dtype, "ordered", not isinstance(self.labels[0], str))
        if not is_ordered and len(_named_controls(self.labels)) != 1:
            warn(
                f"{self.labels[0]!r} counts as the control, with which the other arms of "
                f"{self.name} are compared. Name the control with control=."
            )


@dataclass(frozen=True, eq=False)
class Doses:
    """Each row's dose, and the two doses that an effect compares unless it is given others."""

    name: str
    values: np.ndarray
    control: float
    treated: float

    @classmethod
    def read(cls, treatment: Any, control: Any, treated: Any, table: Table) -> Self:
        doses = as_numbers(treatment, "treatment", table)
        if doses.nunique() < 3:
            raise InputError(
                f"The treatment {doses.name!r} has only the values {listing(doses.unique())}. A "
                "dose needs three or more, so leave out dose=True."
            )
        usual = np.quantile(doses, [0.25, 0.75], method="nearest")
        if usual[0] == usual[1]:  # most rows have one dose
            usual = np.sort([usual[0], doses[doses != usual[0]].quantile(0.5, "nearest")])
        pairs = zip((control, treated), ("control", "treated"), usual, strict=True)
        low, high = (float(other) if x is None else read_dose(x, name) for x, name, other in pairs)
        if low == high:
            raise InputError(f"control and treated are both the dose {low:g}. Give two doses.")
        return cls(str(doses.name), doses.to_numpy(copy=True), low, high)


def read_treatment(
    treatment: Any, table: Table, control: Label | None, treated: Label | None, dose: bool
) -> Arms | SeveralArms | Doses:
    if dose:
        return Doses.read(treatment, control, treated, table)
    groups = Groups.read(treatment, "treatment", table)
    if len(groups.labels) > 2:
        arms = SeveralArms.read(groups, control)
        if treated is not None:
            raise InputError(
                f"treatment has {len(arms.labels)} arms, and treated is for two. Name the control "
                "with control=, and choose a contrast with arm= in the result's methods."
            )
        return arms
    if control is not None and len(groups.labels) == 2:
        other = groups.labels[1 - place_of(control, "control", groups.labels)]
        if treated is not None and level_name(treated) == level_name(control):
            raise InputError(f"control and treated are both {control!r}. Give one of them.")
        treated = other if treated is None else treated
    return Arms.read(treatment, treated, table)


def read_dose(value: Any, name: str) -> float:
    number = pd.to_numeric(value, errors="coerce") if np.isscalar(value) else np.nan
    if not np.isfinite(number):
        raise InputError(f"{name} is {value!r}. Give a dose, as a number.")
    return float(number)


def read_propensities(values: Any, labels: tuple[Label, ...], table: Table) -> list[pd.Series]:
    """Each arm's probability at each row, from a column or a number by the arm's label."""
    names = list(map(level_name, labels))
    if isinstance(values, float) and np.isclose(values * len(names), 1, atol=0.02):
        values = dict.fromkeys(names, 1 / len(names))
    if not isinstance(values, dict | pd.Series):
        values = {} if np.ndim(values) != 2 else as_table(values, "propensity").frame
    by_name = {level_name(label): column for label, column in values.items()}
    if set(by_name) != set(names):
        raise InputError(
            f"With several arms, propensity needs each one's probability. Give a DataFrame or a "
            f"dict with the keys {listing(labels, MOST_ARMS)}."
        )
    columns = [read_propensity(by_name[name], table).rename(name) for name in names]
    totals = pd.concat(columns, axis=1).sum(axis=1)
    refuse(abs(totals - 1) > 0.02, "The arms' total propensity", "is not 1", "Correct those rows")
    return columns


def _named_controls(labels: tuple[Label, ...]) -> list[int]:
    return [
        k for k, label in enumerate(labels) if isinstance(label, str) and sounds_treated(label) < 0
    ]
