"""How the causal forest sees a treatment, whether it has arms or doses.

A treatment's value is the place of an arm among the labels, or a dose. Arrays have the rows last.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import interpolate, linalg, special

from bayesnp.inputs.arms import place_of
from bayesnp.inputs.labels import Label
from bayesnp.inputs.treatments import read_dose

_GRID_SIZE = 20
_KNOTS = 0.02, 0.15, 0.38, 0.62, 0.85, 0.98
"""The quantiles of the doses at which the spline has its knots."""


@dataclass(frozen=True, eq=False)
class ArmCoding:
    """Two or more arms. The model takes them in the order in which the rows first have them.

    So naming another arm as the control changes no draw. With two arms there is one propensity
    score, the probit of the model's first arm. With more, each arm has one.
    """

    name: str
    labels: tuple[Label, ...]
    values: np.ndarray

    @property
    def levels(self) -> np.ndarray:
        """The values that effects compare, with the control first."""
        return np.arange(len(self.labels))

    @cached_property
    def order(self) -> np.ndarray:
        return pd.unique(self.values)

    def value_of(self, arm: Any) -> float:
        return place_of(arm, "arm", self.labels)

    def label_of(self, value: float) -> Label:
        return self.labels[int(value)]

    def columns(self, values: np.ndarray) -> np.ndarray:
        """The indicators on which the trees split."""
        return 1.0 * np.equal.outer(self.order[:1] if len(self.order) == 2 else self.order, values)

    def coded(self, values: np.ndarray) -> np.ndarray:
        """φ(z): contrasts under which every two arms are 1 apart."""
        return self._contrasts @ np.equal.outer(self.order, values)

    def spline(self, values: np.ndarray) -> np.ndarray:
        return np.zeros((0, len(values)))

    def slopes(self, values: np.ndarray) -> pd.DataFrame:
        """The columns of the treatment's random slopes: an indicator of each later arm."""
        names = [f"{self.name} {label}" for label in self.labels[1:]]
        indicators = 1.0 * np.equal.outer(values, self.levels[1:])
        return pd.DataFrame(indicators, columns=names if len(names) > 1 else [self.name])

    def chances(self, scores: np.ndarray) -> np.ndarray:
        """The probability of each arm, in the order of the labels."""
        scores = scores.astype(float)
        logs = special.log_ndtr(scores if len(scores) > 1 else np.concatenate([scores, -scores]))
        return special.softmax(logs, 0)[np.argsort(self.order)]

    def expected(self, scores: np.ndarray) -> np.ndarray:
        """E[φ(z) | x], with the probabilities clipped so that every row bears on the effect."""
        return self._contrasts @ self.chances(scores)[self.order].clip(0.01, 0.99)

    def adjusting(self, scores: np.ndarray) -> np.ndarray:
        """The functions of the propensity for which the prognosis is adjusted."""
        return np.vstack([self.chances(scores)[self.order[:-1]], scores])

    @property
    def _contrasts(self) -> np.ndarray:
        return linalg.helmert(len(self.labels)) / 2**0.5


@dataclass(frozen=True, eq=False)
class DoseCoding:
    """A continuous treatment. Its propensity score is the expected standardised dose."""

    name: str
    labels: tuple[float, ...]
    values: np.ndarray

    @property
    def levels(self) -> np.ndarray:
        return np.array(self.labels)

    @property
    def grid(self) -> np.ndarray:
        """Doses for a curve: those that rows had if they are few, or else even steps."""
        low, high = np.quantile(self.values, [0.05, 0.95], method="nearest")
        distinct = np.unique(self.values)
        if low == high:
            low, high = distinct[[0, -1]]
        return distinct if len(distinct) <= _GRID_SIZE else np.linspace(low, high, _GRID_SIZE)

    def value_of(self, arm: Any) -> float:
        return read_dose(arm, "arm")

    def label_of(self, value: float) -> Label:
        return float(f"{value:.6g}")

    def columns(self, values: np.ndarray) -> np.ndarray:
        return self.coded(values)

    def coded(self, values: np.ndarray) -> np.ndarray:
        center, spread = self.moments
        return (np.asarray(values)[None] - center) / spread

    @cached_property
    def moments(self) -> tuple[float, float]:
        return self.values.mean(), self.values.std()

    def spline(self, values: np.ndarray) -> np.ndarray:
        """A basis of the natural cubic splines, which are straight beyond their outer knots."""
        curve, points = self._spline, self.coded(values)[0]
        inside = points.clip(curve.x[0], curve.x[-1])
        return (curve(inside) + curve(inside, 1) * (points - inside)[:, None]).T

    def slopes(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame({self.name: values})

    def expected(self, scores: np.ndarray) -> np.ndarray:
        return scores.astype(float)

    def adjusting(self, scores: np.ndarray) -> np.ndarray:
        return scores.astype(float) ** np.arange(1, 4)[:, None]

    @cached_property
    def _spline(self) -> Any:
        points = self.coded(self.values)[0]
        knots = np.unique(np.quantile(points, _KNOTS, method="nearest"))
        if len(knots) < len(_KNOTS):  # ties, such as many doses of 0, must not use up the knots
            knots = np.union1d(knots[:1], np.quantile(np.unique(points), _KNOTS, method="nearest"))
        return interpolate.CubicSpline(knots, np.eye(len(knots)), bc_type="natural")


def orthonormal(columns: np.ndarray, first: int = 0) -> np.ndarray:
    """The matrix that maps (1, `columns`) to centred, uncorrelated columns of variance 1.

    They are also uncorrelated with the `first` columns, which are left out. So is a column that the
    earlier ones nearly determine. Gram-Schmidt's result, unlike an SVD's, is the same on every
    machine, so saved coefficients keep their meaning.
    """
    design = np.vstack([np.ones(columns.shape[1]), columns])
    rows, count = np.eye(len(design))[:1], design.shape[1]
    for unit, column in zip(np.eye(len(design))[1:], columns, strict=True):
        row = unit - rows @ design @ column / count @ rows
        if (size := np.std(row @ design)) > max(0.05 * column.std(), 1e-6):
            rows = np.vstack([rows, row / size])
    return rows[1 + first :]
