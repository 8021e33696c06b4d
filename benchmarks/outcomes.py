"""Ordinal BART against stochtree's ordinal model, and Poisson BART against pymc-bart.

`python -m benchmarks.outcomes ROWS DRAWS` runs it alone, at any size.
"""

import sys
import time
import warnings
from importlib import import_module
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy.special import ndtr

from benchmarks.harness import isolated, show
from benchmarks.regression import friedman

TREES = {"ordinal": 100, "poisson": 50}
CUTPOINTS = np.array([-2.0, -0.5, 0.5, 2.0])
JUDGED = 100


def problem(family: str, num_rows: int) -> tuple[np.ndarray, ...]:
    """Friedman's function as a score or a log rate. The truth is that, or the mean y."""
    (X, _, f), rng = friedman(num_rows), np.random.default_rng(0)
    if family == "poisson":
        return X, rng.poisson(np.exp(f / 8)), f / 8
    score = (f - 14) / 3
    y = np.searchsorted(CUTPOINTS, score + rng.normal(size=num_rows))
    return X, y, ndtr(score[:, None] - CUTPOINTS).sum(1)


def scores(draws: np.ndarray, truth: np.ndarray, seconds: float) -> dict[str, float]:
    """`draws` are by (chain, draw, row), at the first training rows."""
    from bayesnp.summaries.diagnostics import bulk_ess

    ess = float(np.median([bulk_ess(row_draws) for row_draws in np.moveaxis(draws, -1, 0)]))
    rmse = float(np.sqrt(np.mean((draws.mean((0, 1)) - truth[:JUDGED]) ** 2)))
    return {"rmse": rmse, "ess": ess, "sampling_s": seconds, "ess_per_s": ess / seconds}


def bayesnp(family: str, num_rows: int, count: int) -> dict[str, float]:
    import bayesnp as bnp

    warnings.simplefilter("ignore", bnp.ConvergenceWarning)
    (X, y, truth), trees = problem(family, num_rows), TREES[family]
    estimator: Any = (
        bnp.CountBART(family, trees) if family == "poisson" else bnp.OrdinalBART(None, trees)
    )
    for _ in range(2):  # the first compiles
        began = time.perf_counter()
        fit = estimator.fit(X, y, num_warmup=count, num_samples=count, seed=0, progress_bar=False)
        seconds = time.perf_counter() - began
    draws = fit._mean_draws(fit._training.rows.take(slice(JUDGED)))
    draws = np.log(draws) if family == "poisson" else np.arange(draws.shape[2]) @ draws
    return scores(draws, truth, seconds)


def stochtree(family: str, num_rows: int, count: int) -> dict[str, float]:
    """Its link is the complementary log-log."""
    peer, (X, y, truth) = import_module("stochtree"), problem(family, num_rows)
    model = peer.OutcomeModel(outcome="ordinal", link="cloglog")
    general = {"outcome_model": model, "num_chains": 4, "random_seed": 0}
    fit, began = peer.BARTModel(), time.perf_counter()
    fit.sample(
        X,
        y,
        num_gfr=0,
        num_burnin=count,
        num_mcmc=count,
        general_params=general | {"sample_sigma2_global": False},
        mean_forest_params={"num_trees": TREES[family], "sample_sigma2_leaf": False},
    )
    seconds = time.perf_counter() - began
    chances = fit.predict(X[:JUDGED], terms="y_hat", scale="probability")
    draws = np.arange(chances.shape[1]) @ chances
    return scores(draws.T.reshape(4, count, -1), truth, seconds)


def pymc_bart(family: str, num_rows: int, count: int) -> dict[str, float]:
    import pymc as pm

    peer, (X, y, truth) = import_module("pymc_bart"), problem(family, num_rows)
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    with pm.Model():
        f = peer.BART("f", X, np.log(y + 0.5), m=TREES[family])
        pm.Poisson("y", pm.math.exp(f), observed=y)
        fit = pm.sample(count, tune=count, chains=4, cores=2, random_seed=0, **quiet)
    draws = fit.posterior["f"].to_numpy()[..., :JUDGED]
    return scores(draws, truth, fit.posterior.attrs["sampling_time"])


def beside_peers(num_rows: int = 1000, count: int = 1000) -> None:
    rows = []
    for family, peer in ("ordinal", stochtree), ("poisson", pymc_bart):
        if not find_spec(peer.__name__):
            print(f"{peer.__name__} is not installed, so its row is skipped.")
        jobs = [job for job in (peer, bayesnp) if find_spec(job.__name__)]
        by_library = {job.__name__: isolated(job, 2, family, num_rows, count) for job in jobs}
        unit = by_library.get(peer.__name__, {}).get("ess_per_s", np.nan)
        for name, figures in by_library.items():
            label = name if name == "bayesnp" else f"{name} {version(name)}"
            rows.append(
                {
                    "family": family,
                    "library": label,
                    **figures,
                    "times": figures["ess_per_s"] / unit,
                }
            )
    show(
        f"{num_rows:,} rows, 4 chains of {count:,} + {count:,}, two cores, without compiling", rows
    )


if __name__ == "__main__":
    # Import this module by name, so that `isolated` can find its functions in a new process.
    import_module("benchmarks.outcomes").beside_peers(*map(int, sys.argv[1:]))
