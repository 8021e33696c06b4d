"""BART regression on Friedman's function, against bartz and stochtree."""

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from bayesnp import datasets
from benchmarks import libraries
from benchmarks.harness import isolated, show

SWEEPS = {1_000: 1000, 10_000: 200, 100_000: 30}


def friedman(num_rows: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    table = datasets.friedman(num_rows, seed=seed)
    return table.filter(like="x").to_numpy(), table["y"].to_numpy(), table["f"].to_numpy()


def quality(draws: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    """Error and coverage at all new rows, and median diagnostics at the first hundred."""
    import xarray as xr

    from bayesnp.summaries.diagnostics import summarize

    lower, upper = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
    medians = summarize(
        xr.Dataset({"f": (("chain", "draw", "row"), draws[..., :100])}), 0.9
    ).median()
    return {
        "rmse": float(np.sqrt(np.mean((draws.mean((0, 1)) - truth) ** 2))),
        "coverage": float(np.mean((lower <= truth) & (truth <= upper))),
        "ess": medians["ess_bulk"],
        "r_hat": medians["r_hat"],
    }


def job(library: str, num_rows: int, probit: bool = False) -> dict[str, float]:
    """The first run times the whole job. The second reuses compiled code, and times sampling."""
    (X, y, f), (new, _, truth) = friedman(num_rows), friedman(1000, seed=1)
    if probit:  # the score has mean 0 and a spread of about 1.6
        y, truth = (f - 14.4) / 3 + (y - f) > 0, (truth - 14.4) / 3
    draws_of = getattr(libraries, f"{library}_draws")
    runs, ended = [draws_of(X, y, new, 0)], time.time()
    if library != "stochtree":
        runs.append(draws_of(X, y, new, 1))
    scores = [quality(draws, truth) for _, draws in runs]
    means = {name: float(np.mean([score[name] for score in scores])) for name in scores[0]}
    return means | {"sampling_s": runs[-1][0], "ended": ended}


def sweep(name: str, num_rows: int) -> dict[str, float]:
    X, y, _ = friedman(num_rows)
    return {"ms": 1e3 * getattr(libraries, f"{name}_sweep")(X, y, SWEEPS[num_rows])}


def mix(moves: list[str], num_rows: int) -> dict[str, float]:
    import bayesnp as bnp

    (X, y, _), (new, _, truth) = friedman(num_rows), friedman(100, seed=1)
    bart, scores = bnp.BART(moves=tuple(moves)), []
    bart.fit(X, y, num_warmup=0, num_samples=1, progress_bar=False)
    for seed in range(2):
        began = time.perf_counter()
        fit = bart.fit(X, y, seed=seed, num_samples=1000, progress_bar=False)
        elapsed = time.perf_counter() - began
        scores.append([elapsed, quality(fit.predict_draws(new).to_numpy(), truth)["ess"]])
    elapsed, ess = np.mean(scores, axis=0)
    return {"sampling_s": elapsed, "ess": ess, "ess_per_s": ess / elapsed}


def errors(library: str, num_rows: int) -> dict[str, float]:
    """The RMSE on each of ten data sets, at new rows that are the same for all."""
    new, _, truth = friedman(1000, seed=1000)
    draws_of, rmse_by_seed = getattr(libraries, f"{library}_draws"), {}
    for seed in range(10):
        draws = draws_of(*friedman(num_rows, seed)[:2], new, seed)[1]
        rmse_by_seed[str(seed)] = float(np.sqrt(np.mean((draws.mean((0, 1)) - truth) ** 2)))
    return rmse_by_seed


def large_fit(num_rows: int) -> dict[str, float]:
    import bayesnp as bnp

    (X, y, _), (new, _, truth) = friedman(num_rows), friedman(200_000, seed=1)
    fit = bnp.BART().fit(X, y, num_warmup=100, seed=0, progress_bar=False)
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := Path(folder, "fit.nc"))
        size = path.stat().st_size / 1e6
    return {"file_mb": size, "rmse": float(np.sqrt(np.mean((fit.predict(new) - truth) ** 2)))}


def sweeps() -> None:
    rows = []
    for size in SWEEPS:
        names = "bartz", "bayesnp", "grow_prune", "jax_kernel", "stochtree"
        ms = {name: isolated(sweep, 1, name, size)["ms"] for name in names}
        ratios = {f"{name}/bartz": ms[name] / ms["bartz"] for name in names[1:]}
        rows.append({"rows": size, **ms, **ratios})
    show("Milliseconds a sweep: one chain, one core", rows)


def compare_jobs(names: list[str], size: int, probit: bool = False) -> list[dict[str, Any]]:
    """A row for each library, with ratios to the first. Only bayesnp keeps compiled programs."""
    rows: list[dict[str, Any]] = []
    cache = tempfile.TemporaryDirectory()
    for name in names:
        library = name.removesuffix(", cached")
        row = isolated(job, 2, library, size, probit, cache=cache.name)
        row["job_s"] = row.pop("ended") - row.pop("began")
        row["ess_per_s"] = row["ess"] / row["sampling_s"]
        peer = rows[0] if rows else row
        ratios = {f"{name}/bartz": row[name] / peer[name] for name in ("ess_per_s", "job_s")}
        rows.append({"rows": size, "library": name, **row, **ratios})
    cache.cleanup()
    return rows


def jobs() -> None:
    for size, more in (1_000, ["bayesnp, cached", "stochtree"]), (10_000, []):
        rows = compare_jobs(["bartz", "bayesnp", *more], size)
        show("4 chains of 1,000 + 1,000 sweeps, two cores", rows)


def accuracy(num_rows: int) -> None:
    rows = []
    for library in "bartz", "bayesnp":
        figures = isolated(errors, 2, library, num_rows)
        each = {name: value for name, value in figures.items() if name.isdigit()}
        rows.append({"library": library, **each, "mean": np.mean(list(each.values()))})
        rows[-1]["mean/bartz"] = rows[-1]["mean"] / rows[0]["mean"]
    show(f"RMSE on ten data sets of {num_rows:,} rows", rows)


def moves() -> None:
    mixes = "informed", "informed change swap", "grow prune change swap"
    rows = [
        {"moves": names, **isolated(mix, 2, names.split(), 1_000)}
        for names in (*mixes, "grow prune")
    ]
    show("Mixes of moves at 1,000 rows, two cores", rows)


def memory() -> None:
    row = {"rows": 100_000, **isolated(large_fit, 2, 100_000)}
    show("4,000 draws after a short warm-up, their file, and the mean at 200,000 new rows", [row])
