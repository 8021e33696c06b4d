"""The speed and memory of mixtures and of quantile effects."""

import time
import warnings
from typing import Any

import numpy as np

from bayesnp import datasets
from benchmarks.harness import isolated, show, sweep_seconds

RUN: dict[str, Any] = {"num_chains": 1, "seed": 0, "progress_bar": False}


def sweep(sampler: str, num_rows: int, count: int) -> dict[str, float]:
    import bayesnp as bnp

    warnings.simplefilter("ignore", bnp.BayesnpWarning)
    Z = datasets.three_normals(num_rows)[["y1", "y2"]]
    fit = bnp.DPMixture(sampler=sampler).fit(Z, num_warmup=count, num_samples=4, **RUN)
    return {"ms": 1e3 * sweep_seconds(fit, count)}


def dunson() -> dict[str, float]:
    import bayesnp as bnp

    table, new = datasets.dunson(500), np.linspace(0, 1, 51)
    lengths = {"num_warmup": 5000, "num_samples": 5000, "thinning": 3}
    fit = bnp.DensityRegression().fit(table[["x"]], table["y"], **lengths, **RUN)
    fit.pdf(new, prob=0.95, band="hdi")
    fit.predict_interval(new, prob=0.95)
    fit.predict(new)
    return {"ended": time.time()}


def effects() -> dict[str, float]:
    import bayesnp as bnp

    table = datasets.treatment_study(2000)
    X, lengths = table.filter(regex="^x"), {"num_warmup": 500, "thinning": 2}
    fit = bnp.QuantileEffects().fit(X, table["y"], treatment=table["treated"], **lengths, **RUN)
    for method in fit.effects, fit.pdf, fit.cdf:
        method(band="hdi")
    return {"ended": time.time()}


def large_fit(num_rows: int) -> dict[str, float]:
    import bayesnp as bnp

    table = datasets.dunson(num_rows)
    options = RUN | {"num_chains": 4, "num_warmup": 100}
    fit = bnp.DensityRegression().fit(table[["x"]], table["y"], **options)
    new = datasets.dunson(200_000, seed=1)
    return {"rmse": float(np.sqrt(np.mean((fit.predict(new) - new["f"]) ** 2)))}


def speed() -> None:
    rows = [
        {"measure": f"{name} sweep, ms", "time": isolated(sweep, 1, name, 500, 2000)["ms"]}
        for name in ("blocked", "neal8")
    ]
    for job in dunson, effects:
        times = isolated(job, 1)
        rows.append({"measure": f"{job.__name__} job, s", "time": times["ended"] - times["began"]})
    show("Mixtures on one core", rows)


def growth() -> None:
    rows = [
        {"sampler": name, "rows": size, **isolated(sweep, 1, name, size, 1_000_000 // size)}
        for name in ("blocked", "neal8")
        for size in (10_000, 100_000)
    ]
    show("A mixture's sweep as the rows grow, one core", rows)


def memory() -> None:
    row = {"rows": 100_000, **isolated(large_fit, 2, 100_000)}
    show("4,000 draws of a density regression, and the mean at 200,000 new rows", [row])
