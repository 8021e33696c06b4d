"""The time and memory of results' methods on large inputs, and how soon too large ones are refused.

Each job runs under a cap on memory. Long chains are stood in for by repeating a short one's draws.
"""

import resource
import threading
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import psutil

import bayesnp as bnp
from bayesnp.cli.device_problems import arguments
from bayesnp.driver import budget
from bayesnp.registry import MODELS
from bayesnp.runtime import memory
from bayesnp.saving.kept_draws import by_chain, join, unstack
from benchmarks.harness import isolated, show

CAP_GB = 10
SHORT: dict[str, Any] = {"num_chains": 2, "num_warmup": 20, "num_samples": 20, "seed": 0}
SHORT |= {"progress_bar": False}


def sizes() -> None:
    rows = [
        {"job": job.__name__, "times the size": scale} | isolated(job, 2, scale)
        for job in (partition, wide_summary, buffet_draws, many_levels, wide_series)
        for scale in (1, 10)
    ]
    show(f"A method's seconds and added GB, under a cap of {CAP_GB} GB", rows)


def predictive(names: tuple[str, ...] = tuple(MODELS)) -> None:
    rows = [{"model": name} | isolated(copies, 2, name) for name in names]
    show("The memory that a method adds, over what its guard counts", rows)


def partition(scale: int) -> dict[str, float]:
    """8,000 rows in segments of 30, and 200 draws."""
    rng, row = np.random.default_rng(0), np.arange(8000 * scale)
    Z = rng.normal(4 * (row // 30 % 2), 1)
    run = SHORT | {"num_warmup": 50, "num_samples": 100}
    fit = _quietly(lambda: bnp.DistanceCRPMixture().fit(Z, positions=row, **run))
    figures, clusters = _measured(fit.partition)
    return figures | {"clusters": clusters.nunique()}


def wide_summary(scale: int) -> dict[str, float]:
    """400 draws of a mixture of 50 columns."""
    Z = np.random.default_rng(0).normal(size=(400, 50))
    fit = _repeated(_quietly(lambda: bnp.DPMixture().fit(Z, **SHORT)), 10 * scale)
    return _measured(fit.summary)[0] | {"draws_gb": memory.size_of(fit._chains.sites) / 1e9}


def buffet_draws(scale: int) -> dict[str, float]:
    """1,000 predictive draws of 2,000 rows of 12 columns."""
    Z = np.random.default_rng(0).normal(size=(2000 * scale, 12))
    fit = _repeated(_quietly(lambda: bnp.IndianBuffet().fit(Z, **SHORT)), 25)
    fit.idata  # noqa: B018
    figures, draws = _measured(fit.posterior_predictive)
    return figures | {"draws_gb": draws.nbytes / 1e9}


def many_levels(scale: int) -> dict[str, float]:
    """The refusal of a text column of 16,000 levels in 40,000 rows."""
    row = np.arange(40_000 * scale)
    X = pd.DataFrame({"town": [f"t{k}" for k in row % (16_000 * scale)]})
    return _refusal(lambda: bnp.ProbitStickRegression().fit(X, np.sin(row)))


def wide_series(scale: int) -> dict[str, float]:
    """The refusal of a default fit of 2,000 rows of 50 columns."""
    Z = np.random.default_rng(0).normal(size=(2000 * scale, 50))
    return _refusal(lambda: bnp.DistanceCRPMixture().fit(Z, positions=np.arange(len(Z))))


def copies(name: str) -> dict[str, float]:
    """6,000 draws of 4,000 rows."""
    estimator = MODELS[name].resolve()()
    if name == "quantile-effects":
        estimator = replace(estimator, num_propensity_draws=1)
    short = _quietly(lambda: estimator.fit(**arguments(estimator, 4000), **SHORT))
    figures = {}
    for method in "posterior_predictive", "log_likelihood":
        fit = _repeated(short, 150)
        fit.idata  # noqa: B018
        measured, draws = _measured(getattr(fit, method))
        figures[method] = 1e9 * measured["added_gb"] / budget.to_compute(draws.nbytes)
        del draws
    return figures


def _quietly(fit: Callable[[], Any]) -> Any:
    resource.setrlimit(resource.RLIMIT_DATA, (CAP_GB * 10**9,) * 2)
    warnings.simplefilter("ignore", bnp.BayesnpWarning)
    return fit()


def _refusal(fit: Callable[[], Any]) -> dict[str, float]:
    def refused() -> None:
        try:
            _quietly(fit)
        except bnp.InputError:
            return
        raise AssertionError("the input was not refused")

    return _measured(refused)[0]


def _repeated(fit: Any, count: int) -> Any:
    """The fit with each chain's draws repeated `count` times."""

    def longer(sites: dict[str, Any]) -> dict[str, Any]:
        return {
            name: by_chain(join([c for c in unstack(draws) for _ in range(count)]), len(draws))
            for name, draws in sites.items()
        }

    chains = fit._chains
    run = replace(chains.run, num_samples=count * chains.run.num_samples)
    chains = replace(chains, run=run, sites=longer(chains.sites), stats=longer(chains.stats))
    return type(fit)(fit.estimator, fit._training, chains)


def _measured(action: Callable[[], Any]) -> tuple[dict[str, float], Any]:
    """The action's seconds and the most memory that it added, with its result."""
    memory.release()
    process, done = psutil.Process(), threading.Event()
    used = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.005):
            used.append(process.memory_info().rss)

    watcher, began = threading.Thread(target=watch), time.perf_counter()
    watcher.start()
    try:
        result = action()
    finally:
        done.set()
        watcher.join()
    return {"seconds": time.perf_counter() - began, "added_gb": (max(used) - used[0]) / 1e9}, result
