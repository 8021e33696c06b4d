"""The elastic net against a horseshoe regression under NUTS, on the thesis's simulation 3."""

import time
from typing import Any

import numpy as np

from bayesnp import datasets
from benchmarks.harness import isolated, seconds, show

RUN: dict[str, Any] = {"seed": 0, "progress_bar": False}


def simulated(num_rows: int, size: int) -> tuple[np.ndarray, ...]:
    """X and y, standardised by the training rows, then 300 new rows, and y's scale."""
    whole = datasets.grouped_predictors(num_rows + 300, size).to_numpy()[:, :-1]
    center, scale = whole[:num_rows].mean(0), whole[:num_rows].std(0)
    train, test = np.split((whole - center) / scale, [num_rows])
    return train[:, :-1], train[:, -1], test[:, :-1], test[:, -1], scale[-1]


def job(method: str) -> dict[str, float]:
    import bayesnp as bnp
    from benchmarks import peers

    X, y, new, truth, scale = simulated(100, 2000)
    if method == "horseshoe":
        first, means = peers.timed_means(peers.horseshoe, np.float32(X), np.float32(y))
        times, predicted = {"first_s": first}, new @ means["slopes"]
    else:
        options, began = (
            RUN | {"num_samples": 1000} if method == "fit" else {"seed": 0},
            time.perf_counter(),
        )
        run = getattr(bnp.MultipleElasticNet(), method)
        predicted = run(X, y, **options).predict(new)
        times = {
            "first_s": time.perf_counter() - began,
            "again_s": seconds(lambda: run(X, y, **options)),
        }
    return times | {"error": float(np.mean((scale * (predicted - truth)) ** 2))}


def large_fit(size: int) -> dict[str, float]:
    import bayesnp as bnp

    X, y, new, truth, scale = simulated(200, size)
    bnp.MultipleElasticNet().fit(X, y, num_chains=1, num_warmup=0, num_samples=1, **RUN)
    began = time.perf_counter()
    fit = bnp.MultipleElasticNet().fit(X, y, num_warmup=100, **RUN)
    error = np.mean((scale * (fit.predict(new) - truth)) ** 2)
    return {"fit_s": time.perf_counter() - began, "error": float(error)}


def speed() -> None:
    rows = [{"method": name, **isolated(job, 2, name)} for name in ("fit", "fit_map", "horseshoe")]
    show("100 rows and 2,000 columns, two cores. The first run compiles", rows)


def growth() -> None:
    rows = [{"columns": size, **isolated(large_fit, 2, size)} for size in (2000, 20_000)]
    show("200 rows, 4 chains of 100 + 1,000 sweeps after compiling, two cores", rows)
