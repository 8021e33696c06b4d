"""From the rows of a survey to its population. The forest itself does not use the weights."""

from typing import Any

import numpy as np
from scipy import sparse

from bayesnp.effects.causal_data import CausalTraining
from bayesnp.effects.codings import ArmCoding
from bayesnp.effects.confounders import dose_weights
from bayesnp.errors import warn

STANDARD_ERRORS = 3
_MOST_OF_RISK = 0.75
_LEAST_CHANCE = 0.05
"""Bounds the inverse propensities, so that no one residual decides a correction."""


def indicators(codes: np.ndarray) -> sparse.csr_array:
    """A row for each of the `codes`, with a 1 in its column. The code -1 has none."""
    places = np.flatnonzero(codes >= 0)
    shape = len(codes), codes.max() + 1
    return sparse.csr_array((np.ones(len(places)), (places, codes[places])), shape)


class Correction:
    """The mean residual at each level in the population, less that in the sample.

    A forest is shrunk towards the rows that it saw most of, and knows nothing of a design that X
    does not hold. Adding this difference removes both biases, as in a survey's regression
    estimator. It is 0 if the weights are equal. It is summed over chunks of rows.
    """

    def __init__(
        self, training: CausalTraining, levels: Any, members: sparse.csr_array, arm: int | None
    ) -> None:
        coding, values = training.coding, training.coding.values
        if isinstance(coding, ArmCoding):
            chances = coding.chances(training.scores)
            self._at_levels = np.equal.outer(levels, values) / chances[levels].clip(_LEAST_CHANCE)
            # The rows of every arm stand for those of `arm`, by their chance of being in it.
            members = members if arm is None else sparse.csr_array(chances[arm][:, None])
        else:
            doses = coding.coded(values)[0]
            inverses = dose_weights(doses, training.scores[0].astype(float))
            distances = (coding.coded(levels).T - doses) * len(doses) ** 0.2  # Scott's bandwidth
            self._at_levels = inverses.clip(None, np.quantile(inverses, 1 - _LEAST_CHANCE))
            self._at_levels = self._at_levels * np.exp(-(distances**2) / 2)
        everyone = sparse.csr_array(np.ones((len(values), 1)))
        self._training, self._members = training, sparse.hstack([members, everyone], "csr")
        self._sums: Any = 0.0

    def add(self, places: np.ndarray, fitted: np.ndarray, factors: np.ndarray) -> None:
        """`fitted` and the bootstrap's `factors` are by draw and row."""
        training, members = self._training, self._members[places]
        assert training.sampling_weights is not None
        terms = factors * (training.y[places] - fitted), factors
        self._sums += np.array(
            [
                [term @ (members * (level * weights)[:, None]) for term in terms]
                for weights in (training.sampling_weights[places], 1)
                for level in self._at_levels[:, places]
            ]
        )

    def applied(self, averages: np.ndarray) -> np.ndarray:
        """Correct averages by (draw, level, code). A code that lacks a level is like everyone."""
        sums, totals = self._sums.swapaxes(0, 1)
        population, sample = np.split(sums / totals.clip(1e-300), 2)
        change = (population - sample).swapaxes(0, 1)
        change = np.where(np.all(totals > 0, (0, 1)), change, change[..., -1:])[..., :-1]
        if not self._training.classes:
            return averages + change
        # A small change is left as it is. A large one must not take a risk to 0, and a ratio far.
        room = _MOST_OF_RISK * np.where(change > 0, 1 - averages, averages).clip(1e-300)
        return averages + room * np.tanh(change / room)


def warn_if_informative(
    training: CausalTraining, places: np.ndarray, residuals: np.ndarray
) -> None:
    """Warn if the residuals' weighted and unweighted contrasts differ.

    See DuMouchel and Duncan, "Using sample survey weights in multiple regression analyses of
    stratified samples".
    """
    assert training.sampling_weights is not None
    weights = training.sampling_weights[places]
    terms = (weights / weights.mean() - 1) * residuals * training.multipliers[:, places]
    if np.any(abs(terms.sum(1)) > STANDARD_ERRORS * np.linalg.norm(terms, axis=1) + 1e-9):
        warn(
            "The effect differs between rows of high and low sampling weight in a way that X does "
            "not explain, so the effects of rows and subgroups may not hold in the population. "
            "The overall average does. Add the weights, or the columns of the design, to X."
        )
