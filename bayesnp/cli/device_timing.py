"""The time of a sweep on JAX's default device: ours, and bartz's."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd

from bayesnp import datasets
from bayesnp.core.runner import runner_of
from bayesnp.trees.bart import BART

TIMED_SECONDS = 2.0
SHORT_RUN: dict[str, Any] = {"num_warmup": 50, "num_samples": 1, "thinning": 10}


def sweep_seconds(fit: Any) -> float:
    """The time of one sweep of all the fit's chains, without the overhead of resuming."""

    def sweeps(result: Any) -> int:
        return (
            runner_of(result.estimator, result._training).driver_run(result._chains.run).num_sweeps
        )

    return _seconds_a_sweep(lambda count: sweeps(fit.extend(count)))


def bart_fit(seed: int, num_rows: int, num_chains: int) -> Any:
    run: Any = SHORT_RUN | {"num_chains": num_chains, "seed": seed, "progress_bar": False}
    return BART().fit(*_friedman(num_rows), **run)


def bartz_sweep_seconds(seed: int, num_rows: int, num_chains: int) -> float:
    """The time of one sweep of bartz on the same table. Both use 200 trees."""
    import bartz
    from bartz.mcmcloop import run_mcmc

    X, y = (np.float32(part) for part in _friedman(num_rows))
    quiet = {"printevery": None, "pbar": False}
    run = {"num_chains": num_chains, "n_burn": SHORT_RUN["num_warmup"], "n_save": 1, "seed": seed}
    state = bartz.Bart(X.T, y, **run, **quiet)._mcmc_state

    def advance(count: int) -> int:
        nonlocal state
        for _ in range(count):  # calls of one length, which compile once
            state = jax.block_until_ready(run_mcmc(jax.random.key(seed), state, 20))[0]
        return 20 * count

    return _seconds_a_sweep(advance)


def _friedman(num_rows: int) -> tuple[pd.DataFrame, pd.Series]:
    table = datasets.friedman(num_rows)
    return table.filter(like="x"), table["y"]


def _seconds_a_sweep(run: Callable[[int], int]) -> float:
    """Time a sweep as the difference between a long run and a run of count 1.

    `run(count)` returns its number of sweeps. The count doubles until the difference exceeds
    `TIMED_SECONDS`.
    """

    def timed(count: int) -> tuple[int, float]:
        began = time.perf_counter()
        return run(count), time.perf_counter() - began

    run(1)  # compiles
    count, (first_sweeps, first_seconds) = 1, timed(1)
    while True:
        sweeps, seconds = timed(count := 2 * count)
        if sweeps > first_sweeps and seconds > first_seconds + TIMED_SECONDS:
            return (seconds - first_seconds) / (sweeps - first_sweeps)
