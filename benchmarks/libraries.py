"""The same two jobs for each library: 200 trees, and otherwise its own defaults.

`*_draws` runs 4 chains of 1,000 + 1,000 sweeps. It returns the seconds that fitting took,
and the draws of the function at new rows by (chain, draw, row). A boolean y makes it probit.
`*_sweep` returns the seconds for a sweep of one chain, after `count` sweeps of warm-up.
"""

import os
import time
import warnings
from typing import Any

import numpy as np

from benchmarks.harness import REPEATS, seconds, sweep_seconds


def bayesnp_draws(
    X: Any, y: Any, new: Any, seed: int, estimator: Any = None
) -> tuple[float, np.ndarray]:
    import bayesnp as bnp

    warnings.simplefilter("ignore", bnp.ConvergenceWarning)
    began = time.perf_counter()
    if y.dtype != bool:
        fit = (estimator or bnp.BART()).fit(X, y, seed=seed, num_samples=1000, progress_bar=False)
        return time.perf_counter() - began, fit.predict_draws(new).to_numpy()
    probit = bnp.BinaryBART().fit(X, y, seed=seed, num_samples=1000, progress_bar=False)
    return time.perf_counter() - began, probit._scores(probit._new_rows(new))


def bartz_draws(X: Any, y: Any, new: Any, seed: int) -> tuple[float, np.ndarray]:
    # bartz asks for a CPU device for each core, and is slower without.
    os.environ.setdefault("JAX_NUM_CPU_DEVICES", "2")
    import jax

    began = time.perf_counter()
    fit = jax.block_until_ready(_bartz(X, y, seed=seed))
    elapsed = time.perf_counter() - began
    draws = fit.predict(np.float32(new.T), kind="latent_samples")
    return elapsed, np.asarray(draws).reshape(4, 1000, -1)


def stochtree_draws(X: Any, y: Any, new: Any, seed: int) -> tuple[float, np.ndarray]:
    began = time.perf_counter()
    fit = _stochtree(X, y, 1000, 1000, num_chains=4, random_seed=seed)
    return time.perf_counter() - began, fit.predict(new, terms="y_hat").T.reshape(4, 1000, -1)


def bayesnp_sweep(X: Any, y: Any, count: int, estimator: Any = None) -> float:
    import bayesnp as bnp

    warnings.simplefilter("ignore", bnp.ConvergenceWarning)
    options = {"num_chains": 1, "num_warmup": count, "num_samples": 4, "progress_bar": False}
    fit = (estimator or bnp.BART()).fit(X, y, seed=0, **options)
    return sweep_seconds(fit, count)


def grow_prune_sweep(X: Any, y: Any, count: int) -> float:
    import bayesnp as bnp

    return bayesnp_sweep(X, y, count, bnp.BART(moves=["grow", "prune"]))


def jax_kernel_sweep(X: Any, y: Any, count: int) -> float:
    os.environ["BAYESNP_FORCE_JAX"] = "1"
    return bayesnp_sweep(X, y, count)


def bartz_sweep(X: Any, y: Any, count: int) -> float:
    import jax
    from bartz.mcmcloop import run_mcmc

    state, times = _bartz(X, y, num_chains=None, n_burn=count, n_save=1)._mcmc_state, []
    for repeat in range(1 + REPEATS):  # the first compiles
        began = time.perf_counter()
        state = jax.block_until_ready(run_mcmc(jax.random.key(repeat), state, count))[0]
        times.append(time.perf_counter() - began)
    return min(times) / count


def stochtree_sweep(X: Any, y: Any, count: int) -> float:
    fixed = seconds(lambda: _stochtree(X, y, count // 4, 1))
    return (seconds(lambda: _stochtree(X, y, count // 4, 1 + count)) - fixed) / count


def _bartz(X: Any, y: Any, **options: Any) -> Any:
    import bartz

    options["outcome_type"] = "binary" if y.dtype == bool else "continuous"
    return bartz.Bart(np.float32(X.T), np.float32(y), printevery=None, pbar=False, **options)


def _stochtree(X: Any, y: Any, warmup: int, kept: int, **general: Any) -> Any:
    import stochtree

    fit = stochtree.BARTModel()
    fit.sample(X, y, num_gfr=0, num_burnin=warmup, num_mcmc=kept, general_params=general)
    return fit
