"""Corrects each draw of the propensity score, so that it balances a prediction of the outcome.

A forest's score is shrunk and noisy, which leaves some confounding. The part that biases the effect
lies along the prognostic score of Hansen, "The prognostic analogue of the propensity score". The
treatment is regressed on both scores, so that, given the fitted score, the arms have the same
prognosis.
"""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from bayesnp.core.links import Link
from bayesnp.driver.chains import STAGE, Run
from bayesnp.effects.propensity import scores_at
from bayesnp.errors import BayesnpWarning
from bayesnp.inputs.encoder import Encoder
from bayesnp.inputs.tables import Table
from bayesnp.runtime.keys import key_data
from bayesnp.runtime.model_arrays import single
from bayesnp.trees.bart import BART

_FOREST, _DRAWS, _THINNING = BART(50), 50, 10


def prognoses(tables: list[Table], y: np.ndarray, treated: np.ndarray, run: Run) -> list[Any]:
    """Each table's prognostic score, by (chain, row).

    It is the expected normal score of y, midway between the arms. The first table is the training
    data, on which the scores are standardised.
    """
    encoder = Encoder.learn(tables[0])
    name = "_".join(["arm", max(encoder.names, key=len)])
    frames = [encoder.match(table)[list(encoder.names)] for table in tables]
    seed = int(key_data(run.seed, STAGE, 1)[0])
    prognosis_run = replace(
        run, num_samples=_DRAWS, thinning=_THINNING, seed=seed, keep=None, max_sweeps=None
    )
    ranks = special.ndtri(pd.Series(y).rank().to_numpy() / (len(y) + 1))
    with warnings.catch_warnings():
        # The propensity fit already warns about the tables. Any prognostic score is valid, so this
        # fit need not converge.
        warnings.simplefilter("ignore", BayesnpWarning)
        fit = _FOREST.fit(frames[0].assign(**{name: 1.0 * treated}), ranks, **vars(prognosis_run))
        scores = [
            sum(scores_at(fit, X.assign(**{name: arm})).mean(1, dtype=float) for arm in (0.0, 1.0))
            for X in frames
        ]
    first: Any = scores[0]
    center, spread = first.mean(1, keepdims=True), first.std(1, keepdims=True)
    return [(score - center) / np.where(spread > 1e-6, spread, np.inf) for score in scores]


def balanced(scores: list[Any], prognosis: list[Any], treated: np.ndarray, link: Link) -> list[Any]:
    """New scores for each table, by (chain, propensity draw, row)."""
    new_scores = [np.empty(old.shape) for old in scores]
    for chain, draw in np.ndindex(scores[0].shape[:2]):
        terms = [
            np.column_stack([old[chain, draw], prognostic[chain], np.ones(prognostic.shape[1])])
            for old, prognostic in zip(scores, prognosis, strict=True)
        ]
        weights = _regress(terms[0], treated, link)
        for new, design in zip(new_scores, terms, strict=True):
            new[chain, draw] = design @ weights
    return [single(new) for new in new_scores]


def _regress(terms: np.ndarray, treated: np.ndarray, link: Link) -> np.ndarray:
    """The posterior mode of the regression of the treatment on `terms`.

    The standard normal prior is centred on the old score, and keeps the mode finite under
    separation.
    """
    signed, unchanged = terms * (2.0 * treated[:, None] - 1), np.array([1.0, 0, 0])

    def loss(weights: np.ndarray) -> float:
        return np.sum((weights - unchanged) ** 2) / 2 - link.log_probability(signed @ weights).sum()

    return optimize.minimize(loss, unchanged, jac="3-point").x
