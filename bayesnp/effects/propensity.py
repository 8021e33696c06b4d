"""The first stage of quantile effects: draws of the propensity score."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from bayesnp.driver.chains import STAGE, Run
from bayesnp.errors import ConvergenceWarning
from bayesnp.inputs.arms import Arms
from bayesnp.runtime.keys import key_data
from bayesnp.runtime.model_arrays import single
from bayesnp.saving.kept_draws import unstack
from bayesnp.trees.binary_bart import BinaryBART, BinaryBARTResult
from bayesnp.trees.boxes import Boxes

NUM_BINS = 48
"""A population is averaged over this many bins of its scores, each placed at its mean."""


def fit_propensity(
    estimator: BinaryBART, X: Any, arms: Arms, run: Run, num_draws: int, thinning: int
) -> BinaryBARTResult:
    seed = int(key_data(run.seed, STAGE)[0])
    propensity_run = replace(
        run, num_samples=num_draws, thinning=thinning, seed=seed, keep=None, max_sweeps=None
    )
    with warnings.catch_warnings():
        # A few draws cannot show convergence. The R-hat of the effects covers both stages.
        warnings.simplefilter("ignore", ConvergenceWarning)
        return estimator.fit(X, arms.treated, **vars(propensity_run))


def scores_at(fit: Any, X: Any) -> np.ndarray:
    """A forest's values on the scale of its model, by (chain, draw, row)."""
    bins = fit._new_rows(X).bins
    # Chain by chain, so that a sum's rounding does not depend on which other chains ran.
    chains = zip(unstack(fit._recorded["forest"]), fit._chains.streams, strict=True)
    sums = [Boxes.of(fit._predictors.binner.completed(*chain))(bins) for chain in chains]
    return single(fit._training.center + np.stack(sums))


def binned(scores: np.ndarray) -> np.ndarray:
    """The mean score and the count of each bin, as the two rows of the last two axes."""

    def one(values: np.ndarray) -> np.ndarray:
        counts, edges = np.histogram(values, NUM_BINS)
        sums = np.histogram(values, edges, weights=values)[0]
        return np.stack([np.where(counts, sums / counts.clip(1), edges[1:]), counts])

    return np.apply_along_axis(one, -1, scores.astype(float))
