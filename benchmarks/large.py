"""BART on a very long table and a very wide one, and its loop against the memory bandwidth."""

import time
import warnings

import numpy as np

from benchmarks import libraries
from benchmarks.harness import REPEATS, isolated, seconds, show
from benchmarks.regression import friedman

SHAPES = {(1_000_000, 10): 100, (10_000, 1_000): 1000}
"""Rows and columns, with the sweeps of warm-up and the draws of each of 4 chains."""

TREES, BYTES_PER_VISIT = 200, 17
"""For each tree, a pass reads a row's bin, residual, precision and change, and writes the last."""


def table(num_rows: int, num_columns: int, seed: int = 0) -> tuple[np.ndarray, ...]:
    X, y, f = friedman(num_rows, seed)
    noise = np.random.default_rng(seed + 99).random((num_rows, num_columns - X.shape[1]))
    return np.column_stack([X, noise]), y, f


def job(num_rows: int, num_columns: int) -> dict[str, float]:
    import bayesnp as bnp

    warnings.simplefilter("ignore", bnp.BayesnpWarning)
    (X, y, _), (new, _, truth) = table(num_rows, num_columns), table(1000, num_columns, 1)
    count, began = SHAPES[num_rows, num_columns], time.perf_counter()
    fit = bnp.BART().fit(X, y, num_warmup=count, num_samples=count, seed=0, progress_bar=False)
    elapsed = time.perf_counter() - began
    return {"fit_s": elapsed, "rmse": float(np.sqrt(np.mean((fit.predict(new) - truth) ** 2)))}


def sweep(library: str, num_rows: int, num_columns: int) -> dict[str, float]:
    X, y, _ = table(num_rows, num_columns)
    count = SHAPES[num_rows, num_columns] // 10
    return {"ms": 1e3 * getattr(libraries, f"{library}_sweep")(X, y, count)}


def copying() -> dict[str, float]:
    """Bytes read and written a second, by a copy that is far larger than any cache."""
    source, target = np.ones((2, 1 << 26))
    best = min(seconds(lambda: np.copyto(target, source)) for _ in range(REPEATS))
    return {"gb_per_s": 2 * source.nbytes / best / 1e9}


def large() -> None:
    rows, memory = [], isolated(copying, 1)["gb_per_s"]
    for shape in SHAPES:
        peer, ms = (isolated(sweep, 1, name, *shape)["ms"] for name in ("bartz", "bayesnp"))
        speeds = {
            "loop_gb_per_s": shape[0] * TREES * BYTES_PER_VISIT / ms / 1e6,
            "copy_gb_per_s": memory,
        }
        sizes = dict(zip(("rows", "columns"), shape, strict=True))
        rows.append(sizes | {"ms": ms, "ms/bartz": ms / peer} | speeds | isolated(job, 2, *shape))
    show("Large tables: a sweep on one core, and a first fit of 4 chains on two", rows)
