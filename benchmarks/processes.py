"""Probit sticks, ordered mixtures, the Indian buffet and Pólya trees, on simulated tables."""

import time
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.harness import default_figures, isolated, show

MODELS = "ProbitStickRegression", "OrderedDPMixture", "IndianBuffet", "PolyaTree"
RUN: dict[str, Any] = {"seed": 0, "progress_bar": False}


def table(model: str, num_rows: int) -> dict[str, np.ndarray]:
    """An outcome with two modes or, for the buffet, noisy sums of 4 patterns of 36 cells."""
    rng = np.random.default_rng(0)
    X, side, group = rng.random((num_rows, 15)), rng.random(num_rows), np.arange(num_rows) % 4
    y = rng.normal(3 * (side < 0.3), 0.7)
    if model == "ProbitStickRegression":
        return {"X": X, "y": rng.normal(np.where(side < X[:, 0], 1 + 2 * X[:, 1], -X[:, 1]), 0.4)}
    if model == "IndianBuffet":
        return {"Z": rng.normal(X[:, :4].round() @ (rng.random((4, 36)) < 0.3), 0.5)}
    return {"y": y} if model == "PolyaTree" else {"y": y + (group > 1) / 2, "group": group}


def default_fit(model: str) -> dict[str, Any]:
    import bayesnp as bnp

    return default_figures(lambda: getattr(bnp, model)().fit(**table(model, 1000), **RUN))


def sweep(model: str, num_rows: int, count: int) -> dict[str, float]:
    import bayesnp as bnp

    def cpu_seconds(more: int) -> float:
        began = time.process_time()
        fit.estimator._sample(fit._training, replace(run, num_samples=4 + more), fit._chains)
        return time.process_time() - began

    warnings.simplefilter("ignore", bnp.BayesnpWarning)
    lengths = {"num_chains": 1, "num_warmup": count, "num_samples": 4, "thinning": 4}
    fit = getattr(bnp, model)().fit(**table(model, num_rows), **lengths, **RUN)
    run, guess = fit._chains.run, fit.estimator._sweep_cost(fit._training) / 1e3
    fixed = min(cpu_seconds(1), cpu_seconds(1))
    return {"cpu_ms": 1e3 * (cpu_seconds(1 + count // 4) - fixed) / count, "assumed_ms": guess}


def defaults() -> None:
    rows = [{"model": model, **isolated(default_fit, 2, model)} for model in MODELS]
    show("Default fits of 1,000 rows on two cores, compiling included", rows)


def growth() -> None:
    rows = [
        {"model": model, "rows": size, **isolated(sweep, 1, model, size, count)}
        for model in MODELS
        for size, count in [(1000, 400), (10_000, 160)]
    ]
    show("A sweep as the rows grow, one chain on one core", rows)
