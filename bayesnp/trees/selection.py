"""Variable selection by the permutation test of Bleich, Kapelner, George and Jensen."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from bayesnp.core.runner import runner_of
from bayesnp.driver import loop
from bayesnp.driver.chains import Chains, Run
from bayesnp.errors import InputError
from bayesnp.inputs.settings import PROBABILITY, one_of, whole
from bayesnp.runtime import memory
from bayesnp.saving import kept_draws

NUM_TREES = 20
"""The paper's number. In a small forest the columns compete for its splits."""

CHAINS_OF_DATA = 5
"""The chains on the data themselves, whose importances are averaged."""

STRONG_SHARE = 0.5
"""A selected column is strong if it has this share of the largest importance."""

LENGTHS: dict[str, Any] = {"num_warmup": 300, "num_samples": 100, "thinning": 7}

_KINDS = one_of("shap", "inclusion_proportion", "within_type", "metropolis")
_THRESHOLDS = one_of("largest", "own")


def select(
    fit: Any, kind: str, threshold: str, level: float, num_shuffles: int, seed: int | None
) -> pd.DataFrame:
    """The table of `select_variables`."""
    _KINDS.check("kind", kind)
    _THRESHOLDS.check("threshold", threshold)
    count, level = (
        whole(1, 9999).check("num_shuffles", num_shuffles),
        PROBABILITY.check("level", level),
    )
    # Of count + 1 exchangeable values, one exceeds this order statistic of the others with a
    # probability of at most 1 − level.
    rank = math.ceil(level * (count + 1) - 1e-9)
    if rank > count:
        least = math.ceil(level / (1 - level) - 1e-9)
        raise InputError(f"A level of {level} needs at least {least} shuffles. Raise num_shuffles.")
    rng, size = np.random.default_rng(fit._key(seed, 2)), len(fit._predictors.bins)

    def importances(is_kept: np.ndarray, num_unshuffled: int) -> np.ndarray:
        refits = _refits(fit, num_unshuffled, count, is_kept, rng)
        return np.array([refit.importance(kind) for refit in refits])

    def tested(null: np.ndarray) -> np.ndarray:
        """Each column's threshold and p-value."""
        null = null if threshold == "own" else null.max(1, keepdims=True).repeat(size, 1)
        return np.stack(
            [np.sort(null, 0)[rank - 1], (1 + np.sum(null >= observed, 0)) / (count + 1)]
        )

    first = importances(np.zeros(size, bool), CHAINS_OF_DATA)
    observed = first[:CHAINS_OF_DATA].mean(0)
    test = tested(first[CHAINS_OF_DATA:])
    # Strong columns raise a learned scale of the leaves, and useless columns then fit more noise
    # than in a whole shuffle. So weaker ones must also pass shuffles that leave the strong intact.
    passes = observed > test[0]
    is_strong = passes & (observed >= STRONG_SHARE * observed.max())
    if (passes & ~is_strong).any():
        second = tested(importances(is_strong, 0) * ~is_strong)
        test = np.where(is_strong, test, np.maximum(test, second))
    table = {"importance": observed, "threshold": test[0], "p_value": test[1]}
    index = pd.Index(fit._predictors.encoder.names, name="column")
    return pd.DataFrame(table | {"selected": observed > test[0]}, index)


def _refits(
    fit: Any, num_unshuffled: int, num_shuffles: int, is_kept: np.ndarray, rng: np.random.Generator
) -> Iterator[Any]:
    """A result for each chain: those of the data, and then shuffles of the columns not kept."""
    training, estimator = fit._training, fit.estimator._for_selection(NUM_TREES, fit._training)
    data = estimator._data(training)
    form: Any = jax.tree.structure(data)
    needed = num_shuffles * (memory.size_of(data) + training.predictors.bins.nbytes)
    memory.check(needed, "The shuffled tables", "Lower num_shuffles")

    def shuffles() -> Iterator[tuple[Any, Any]]:
        while True:
            other = _shuffled_training(training, is_kept, rng)
            # A rare column may by chance become constant within groups, which another program fits.
            if form == jax.tree.structure(other_data := estimator._data(other)):
                yield other, other_data

    pairs = [*[(training, data)] * num_unshuffled, *itertools.islice(shuffles(), num_shuffles)]
    trainings, each = zip(*pairs, strict=True)
    shown = fit._chains.run.progress_bar
    run = Run(num_chains=len(each), seed=int(rng.integers(2**62)), progress_bar=shown, **LENGTHS)
    job = runner_of(estimator, training).job(run, run.streams)
    chains = loop.drive(replace(job, data=list(each)), None, {}, "shuffles")
    sites = {name: kept_draws.unstack(draws) for name, draws in chains.sites.items()}
    for k, own in enumerate(trainings):
        one = {name: kept_draws.by_chain(draws[k], 1) for name, draws in sites.items()}
        state = {name: array[k : k + 1] for name, array in chains.state.items()}
        yield type(fit)(estimator, own, Chains(replace(run, num_chains=1), one, {}, state))


def _shuffled_training(training: Any, is_kept: np.ndarray, rng: np.random.Generator) -> Any:
    """Shuffle the columns that are not kept, both as predictors and as random slopes."""
    predictors, slopes, count = training.predictors, training.slopes, len(is_kept)
    old = predictors.bins if slopes is None else np.vstack([predictors.bins, slopes.values])
    moving = {
        name for name, kept in zip(predictors.encoder.names, is_kept, strict=True) if not kept
    }
    moves = [
        name in moving for name in (*predictors.encoder.names, *(slopes.names if slopes else ()))
    ]
    new = np.where(np.array(moves)[:, None], shuffled(old, _clusters(training), rng), old)
    bins = new[:count].astype(predictors.bins.dtype)
    training = replace(training, predictors=replace(predictors, bins=bins))
    if slopes is None:
        return training
    grouping = replace(training.grouping, slopes=replace(slopes, values=new[count:]))
    return replace(training, grouping=grouping)


def _clusters(training: Any) -> list[np.ndarray]:
    """The codes of each factor that ties rows together, from the fewest levels to the most."""
    factors = (
        *(training.grouping.factors if training.grouping else ()),
        getattr(training, "subjects", None),
    )
    return sorted((factor.codes for factor in factors if factor is not None), key=np.max)


def shuffled(bins: np.ndarray, clusters: Sequence[np.ndarray], rng: Any) -> np.ndarray:
    """The predictors of other rows. Each outcome thus keeps its weight, offset and group.

    Rows of one group are alike, and a shuffle that ignored this would make a useless column of
    groups look special. So each group takes the predictors of one other group. A column goes with
    the first factor within whose levels it is constant, or else with the last.
    """
    if not clusters:
        return bins[:, rng.permutation(bins.shape[1])]
    result = bins[:, _donors(clusters[-1], rng)]
    for codes in clusters[-2::-1]:
        is_constant = (bins == bins[:, np.unique(codes, return_index=True)[1][codes]]).all(1)
        result[is_constant] = bins[is_constant][:, _donors(codes, rng)]
    return result


def _donors(codes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each row, a row of its group's donor. A smaller donor's rows are used again."""
    sizes, order = np.bincount(codes), np.lexsort([rng.random(len(codes)), codes])
    starts, turns = sizes.cumsum() - sizes, pd.Series(codes).groupby(codes).cumcount().to_numpy()
    donor = rng.permutation(len(sizes))[codes]
    return order[starts[donor] + turns % sizes[donor]]
