"""The first stage of quantile effects: arms, draws of the propensity score, and overlap."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bayesnp.driver.chains import STAGE, Run
from bayesnp.errors import ConvergenceWarning, InputError, listing, warn
from bayesnp.inputs.encoder import level_name
from bayesnp.inputs.groups import Groups
from bayesnp.inputs.labels import Label
from bayesnp.inputs.tables import Table, as_column
from bayesnp.runtime.keys import key_data
from bayesnp.runtime.model_arrays import single
from bayesnp.saving.kept_draws import unstack
from bayesnp.trees.binary_bart import BinaryBART, BinaryBARTResult
from bayesnp.trees.boxes import Boxes

NUM_BINS = 48
"""A population is averaged over this many bins of its scores, each at its own mean."""

LEAST_ROWS = 3
_CONTROL = "0", "n", "no", "false", "control", "placebo"
_TREATED = "y", "yes", "true", "treated", "treatment"


@dataclass(frozen=True, eq=False)
class Arms:
    """`labels` is the control's and then the treatment's, and `treated` marks the rows."""

    name: str
    labels: tuple[Label, ...]
    treated: np.ndarray

    @classmethod
    def read(cls, treatment: Any, treated: Label | None, table: Table) -> Self:
        found = Groups.read(treatment, "treatment", table)
        labels, counts = found.labels, np.bincount(found.codes)
        if len(labels) != 2 or counts.min() < LEAST_ROWS:
            raise InputError(
                f"treatment has the values {listing(labels)}, in {listing(counts)} rows. "
                f"Give exactly two, with at least {LEAST_ROWS} rows each."
            )
        names = [level_name(label) for label in labels]
        if treated is not None and level_name(treated) not in names:
            raise InputError(f"treated is {treated!r}. Choose from {listing(labels)}.")
        place = 1 if treated is None else names.index(level_name(treated))
        return cls(found.name, (labels[1 - place], labels[place]), found.codes == place)

    def warn_of_guessed_order(self, treatment: Any, table: Table) -> None:
        """Unless the user chose the labels' order, or their words agree with it."""
        if not all(isinstance(label, str) for label in self.labels):
            return
        names = list(map(str, self.labels))
        is_ordered = getattr(as_column(treatment, "treatment", table).dtype, "ordered", False)
        words_agree = names[0].lower() in _CONTROL or names[1].lower() in _TREATED
        if not (is_ordered or words_agree or names != sorted(names)):
            warn(
                f"{self.labels[1]!r} counts as treated, as the later in order, so effects are "
                f"{self.contrast}. Name the treated arm with treated=."
            )

    @property
    def contrast(self) -> str:
        return f"{self.name} {self.labels[1]!r} less {self.labels[0]!r}"

    @property
    def masks(self) -> tuple[np.ndarray, np.ndarray]:
        return ~self.treated, self.treated


def fit_propensity(
    estimator: BinaryBART, X: Any, arms: Arms, run: Run, num_draws: int, thinning: int
) -> BinaryBARTResult:
    seed = int(key_data(run.seed, STAGE)[0])
    own = replace(
        run, num_samples=num_draws, thinning=thinning, seed=seed, keep=None, max_sweeps=None
    )
    with warnings.catch_warnings():
        # A few draws cannot show convergence. The effects' own R-hat covers both stages.
        warnings.simplefilter("ignore", ConvergenceWarning)
        return estimator.fit(X, arms.treated, **vars(own))


def scores_at(fit: Any, X: Any) -> np.ndarray:
    """A forest's values on the scale of its model, by (chain, draw, row)."""
    bins = fit._new_rows(X).bins
    # Chain by chain, so that a sum's rounding does not depend on which other chains ran.
    chains = zip(unstack(fit._recorded["forest"]), fit._chains.streams, strict=True)
    sums = [Boxes.of(fit._predictors.binner.completed(*own))(bins) for own in chains]
    return single(fit._training.center + np.stack(sums))


def binned(scores: np.ndarray) -> np.ndarray:
    """The mean score and the count of each bin, as the two rows of the last two axes."""

    def one(own: np.ndarray) -> np.ndarray:
        counts, edges = np.histogram(own, NUM_BINS)
        sums = np.histogram(own, edges, weights=own)[0]
        return np.stack([np.where(counts, sums / counts.clip(1), edges[1:]), counts])

    return np.apply_along_axis(one, -1, scores.astype(float))


def shares_outside(scores: np.ndarray, arms: Arms) -> list[float]:
    """Each arm's share of rows beyond the range of the other's scores, averaged over draws."""
    return [_outside(scores[..., own], scores[..., ~own]) for own in arms.masks]


def _outside(scores: np.ndarray, known: np.ndarray) -> float:
    low, high = known.min(-1, keepdims=True), known.max(-1, keepdims=True)
    return float(np.mean((scores < low) | (scores > high)))


def warn_of_poor_overlap(scores: np.ndarray, arms: Arms) -> None:
    for share, label, own in zip(
        shares_outside(scores, arms), arms.labels, arms.masks, strict=True
    ):
        # Even under randomisation, about 2 / (n + 1) lies beyond the range of n rows.
        if share > 0.1 + 4 / np.sum(~own):
            warn(
                f"The arms overlap poorly: {share:.0%} of the rows where {arms.name} is {label!r} "
                "have a propensity that no row of the other arm reaches, so the effects "
                "extrapolate. See overlap(), and keep to rows that could be in either arm."
            )
            return
