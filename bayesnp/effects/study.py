"""A study's treatment, confounders and propensities, and the comparisons that it allows."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesnp.effects.codings import ArmCoding, DoseCoding
from bayesnp.effects.confounders import Confounders
from bayesnp.errors import InputError
from bayesnp.inputs.settings import one_of

AMONG = one_of("all", "treated", "control")


class Study(NamedTuple):
    """The training rows. `propensities` are by arm and row, or are the expected doses."""

    coding: ArmCoding | DoseCoding
    propensities: np.ndarray
    row_labels: Any
    confounders: Confounders | None
    weights: np.ndarray

    def levels(self, arm: Any) -> np.ndarray:
        """The values of the control, and of `arm` or else of all the others."""
        levels = self.coding.levels
        if arm is None:
            return levels
        if (value := self.coding.value_of(arm)) == levels[0]:
            label = self.coding.label_of(value)
            raise InputError(f"arm is {label!r}, which is the control. Choose another to compare.")
        return np.array([levels[0], value])

    def members(self, among: str, levels: np.ndarray) -> np.ndarray:
        """Which rows `among` means, when the first of `levels` is the control."""
        if AMONG.check("among", among) == "all":
            return np.ones(len(self.weights), bool)
        if isinstance(self.coding, DoseCoding):
            raise InputError(
                "A dose has no treated and control rows. Use effects_by for subgroups."
            )
        return self.coding.values == levels[int(among == "treated")]

    def contrast(self, levels: np.ndarray, kind: str = "difference") -> str:
        control, first = map(self.coding.label_of, levels[:2])
        compared = repr(first) if len(levels) == 2 else "each arm"
        return f"{self.coding.name} {compared} {'over' if kind == 'ratio' else 'less'} {control!r}"

    def arm_index(self, levels: np.ndarray) -> pd.Index:
        return pd.Index(list(map(self.coding.label_of, levels)), name="arm")
