"""Ordered classes and co-clustering at the sizes of Yang's applications."""

import time
import warnings
from typing import Any

import numpy as np

from bayesnp import datasets
from benchmarks.harness import REPEATS, isolated, seconds, show, sweep_seconds

RUN: dict[str, Any] = {"num_samples": 1000, "seed": 0, "progress_bar": False}


def ordered_sweep(group_size: int) -> dict[str, float]:
    import jax

    import bayesnp as bnp

    warnings.simplefilter("ignore", bnp.BayesnpWarning)
    table, estimator = datasets.procedures(145, group_size), bnp.OrderedClasses()
    options = RUN | {"num_chains": 1, "num_warmup": 20, "num_samples": 4}
    fit = estimator.fit(table.filter(regex="^y"), group=table["procedure"], **options)
    ms = 1e3 * sweep_seconds(fit, 20)

    @jax.jit
    def yardstick(scores: Any, atoms: Any) -> Any:
        return jax.nn.logsumexp(-((scores[:, None, None] - atoms) ** 2), axis=-1)

    args = np.float32(table["y1"]), fit._recorded["atoms"][0, 0]
    peer = 1e3 * min(
        seconds(lambda: yardstick(*args).block_until_ready()) for _ in range(1 + REPEATS)
    )
    return {"subjects": len(table), "ms": ms, "log_sum_exp_ms": peer, "ratio": ms / peer}


def cells_job(method: str, cell_size: int) -> dict[str, float]:
    import bayesnp as bnp
    from benchmarks import peers

    table = datasets.hospitals(1, (16, 13), cell_size)
    X, y, factors = table[["x1", "x2"]], table["z"], table[["hospital", "procedure"]]
    if method == "standard":
        args = np.float32(X), *(factors.to_numpy().T - 1), np.float32(y)
        return {"first_s": peers.timed_means(peers.standard_model, *args, shape=(16, 13))[0]}
    began = time.perf_counter()
    bnp.CoClustering().fit(X, y, factors=factors, **RUN)
    first = time.perf_counter() - began
    return {
        "first_s": first,
        "again_s": seconds(lambda: bnp.CoClustering().fit(X, y, factors=factors, **RUN)),
    }


def ordered() -> None:
    show(
        "A sweep of 145 groups and 7 outcomes, one core",
        [isolated(ordered_sweep, 1, n) for n in (55, 552)],
    )


def cells() -> None:
    jobs = ("co-clustering", 81), ("standard", 81), ("co-clustering", 810)
    rows = [
        {"method": name, "rows": 208 * n, **isolated(cells_job, 2, name, n)} for name, n in jobs
    ]
    show("A normal outcome in 16 × 13 cells, 4 chains of 1,000 + 1,000, two cores", rows)
