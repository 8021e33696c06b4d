"""Checks that the samplers are right on JAX's default device. Each gives a `Verdict`."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayesnp import datasets, registry
from bayesnp.core import joint_test
from bayesnp.kernels.arrays import histogram
from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.forest.trees import Forest
from bayesnp.kernels.target import run_model
from bayesnp.mixtures.dp_mixture import DPMixture
from bayesnp.runtime.jax_settings import own_jax_settings
from bayesnp.runtime.jit import Jit
from bayesnp.runtime.keys import as_key, key_data
from bayesnp.trees.bart import BART

NUM_PROBLEMS, _SWEEPS, _LEAST_MOVED = 2000, 10, 0.05
_RUN: dict[str, Any] = {"num_chains": 16, "num_warmup": 0, "progress_bar": False}
_MOST_DIVERGED = 2
"""The most chains that may differ after resuming.

If a device adds in any order, rounding may change a random choice, but seldom within a few sweeps.
"""

Fitter = Callable[[int, int], Any]
"""Fits a small problem, given a seed and a number of draws."""


class Verdict(NamedTuple):
    passed: bool
    detail: str


def fit_trees(seed: int, count: int) -> Any:
    table = datasets.friedman(12, 5)
    estimator = BART(3, max_depth=3, num_cuts=4)
    return estimator.fit(table[["x1", "x4"]], table["y"], seed=seed, num_samples=count, **_RUN)


def fit_mixture(seed: int, count: int) -> Any:
    estimator = DPMixture(max_clusters=5, base_df=8)
    return estimator.fit(datasets.friedman(8, 5)[["x1", "y"]], seed=seed, num_samples=count, **_RUN)


FITTERS: dict[str, Fitter] = {"BART": fit_trees, "DPMixture": fit_mixture}


def sums(seed: int) -> Verdict:
    """Check a histogram with many additions to few cells, which the small problems lack.

    The values are whole numbers, so the sums must be exact.
    """
    index, *columns = np.random.default_rng(seed).integers(0, 7, (3, 200_000), np.int32)
    with own_jax_settings():
        floats = tuple(column.astype(np.float32) for column in columns)
        totals = Jit(lambda values, index: histogram(values, index, 7))(floats, index)
    wrong = np.count_nonzero(np.array(totals) != [np.bincount(index, column) for column in columns])
    return Verdict(not wrong, f"{wrong} wrong cells in a histogram of {len(index):,} rows")


def joint(fitter: Fitter, seed: int) -> Verdict:
    """Geweke's test of the sampler of a fit, under that fit's prior."""
    fit = fitter(seed, 4)
    sampler, data = fit.estimator._sampler(fit._training), fit.estimator._data(fit._training)
    if "rounding" in data:  # it is a factor, which cannot be simulated
        data = data | {"rounding": 0 * data["rounding"]}

    def statistics(sites: Sites, data: Data) -> joint_test.Statistics:
        outcome = run_model(sampler.model, sites, data)["y"]
        return _firsts(sites) | {"likelihood": outcome["fn"].log_prob(outcome["value"]).sum()}

    def one(key: jax.Array, data: Data) -> Any:
        return joint_test.one_problem(key, sampler, data, statistics, _SWEEPS)

    with own_jax_settings(sampler.double):
        keys = jax.random.split(as_key(key_data(seed)), NUM_PROBLEMS)
        table = joint_test.compare(*joint_test.all_problems(one, keys, data))
    bad = table["fails"] | ~table["finite"] | (table["moved"] < _LEAST_MOVED)
    largest = table[["mean", "spread"]].abs().to_numpy().max()
    detail = f"the largest z-score of {len(table)} statistics is {largest:.1f}"
    return Verdict(not bad.any(), detail + "".join(f"; {k} is off" for k in table.index[bad]))


def _firsts(sites: Sites) -> joint_test.Statistics:
    """Scalar statistics of the sites: a forest's totals, or another site's first element."""
    statistics = {}
    for name, site in sites.items():
        if isinstance(site, Forest):
            statistics["splits"], statistics["cuts"] = (
                site.rules.is_split.sum(),
                site.rules.high.sum(),
            )
            statistics["leaves"] = jnp.sum(site.value**2)
        else:
            statistics[name] = jax.tree.leaves(site)[0].ravel()[0]
    return statistics


def resume(fitter: Fitter, seed: int) -> Verdict:
    """Compare chains that are saved, loaded and extended with chains that ran uninterrupted."""
    with tempfile.TemporaryDirectory() as folder:
        fitter(seed, 2).save(path := Path(folder, "fit.nc"))
        resumed = registry.load(path).extend(2)
    actual, expected = (
        np.column_stack(
            [
                variable.to_numpy().reshape(len(variable), -1)
                for variable in fit._groups["posterior"].values()
            ]
        )
        for fit in (resumed, fitter(seed, 4))
    )
    if np.array_equal(actual, expected):
        return Verdict(True, "the same draws, bit for bit")
    close = np.isclose(actual, expected, 1e-3, 1e-4).all(1)
    passed = jax.default_backend() != "cpu" and np.sum(~close) <= _MOST_DIVERGED
    return Verdict(bool(passed), f"{close.sum()} of {len(close)} chains agree, up to rounding")
