"""The time of a sweep on a GPU, beside bartz's and beside the same machine's CPU.

All programs compile at once, in a process for each row of a table, and are then timed in turn. That
takes about 30 GB of the host's memory.
"""

import multiprocessing
import os
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

from benchmarks.gpu.beside_bartz import MOVES, _table
from benchmarks.harness import seconds, show

Sweeps = Callable[[int], Any]
"""Runs so many more sweeps of all chains, a multiple of ten, and waits for them."""

Makers = dict[str, Callable[[], Sweeps]]

SIZES = (1_000, 4), (1_000, 256), (100_000, 4), (1_000_000, 1)
NUM_ROWS, WARMUP, LEAST_SECONDS = 1_000, 100, 0.3


def sweeps() -> None:
    from bayesnp.registry import MODELS

    rows: list[tuple[dict[str, Any], Makers]] = []
    for size in SIZES:
        makers = {name: partial(of_bart, *size, moves) for name, moves in MOVES.items()}
        makers["CPU, one chain"] = partial(of_bart, size[0], 1, MOVES["default"], "cpu")
        makers["bartz"] = partial(of_bartz, *size)
        rows.append(({"rows": size[0], "chains": size[1]}, makers))
    for name in MODELS:
        if name != "quantile-effects":  # whose sweeps are those of BinaryBART and DensityRegression
            makers = {f"{count} chains": partial(of_model, name, count) for count in (4, 256)}
            makers["CPU, one chain"] = partial(of_model, name, 1, "cpu")
            rows.append(({"model": name}, makers))
    timed = in_turn(rows)
    show("Milliseconds for a sweep of all chains of BART, with 200 trees", timed[: len(SIZES)])
    show(f"The same for each model, on {NUM_ROWS:,} rows", timed[len(SIZES) :])


def in_turn(rows: list[tuple[dict[str, Any], Makers]]) -> list[dict[str, Any]]:
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # the processes share the device
    context = multiprocessing.get_context("spawn")
    with context.Manager() as manager, ProcessPoolExecutor(len(rows), context) as pool:
        timed = partial(_timed, manager.Barrier(len(rows)), manager.Lock())
        return list(pool.map(timed, *zip(*rows, strict=True)))


def _timed(compiled: Any, turn: Any, row: dict[str, Any], makers: Makers) -> dict[str, Any]:
    try:
        made = {name: make() for name, make in makers.items()}
    finally:
        compiled.wait()
    with turn:
        row = row | {name: milliseconds(run) for name, run in made.items()}
        print(row, flush=True)
    return row


def milliseconds(run: Sweeps) -> float:
    run(WARMUP)
    count = 10
    while (elapsed := seconds(partial(run, count))) < LEAST_SECONDS:
        count *= 2
    return 1e3 * elapsed / count


def of_model(name: str, num_chains: int, device: str | None = None) -> Sweeps:
    from bayesnp.cli.device_problems import arguments, known_propensity
    from bayesnp.registry import MODELS

    estimator = MODELS[name].resolve()()
    given = arguments(estimator, NUM_ROWS) | known_propensity(estimator)
    return _of_estimator(estimator, given, num_chains, device)


def of_bart(num_rows: int, num_chains: int, moves: list[str], device: str | None = None) -> Sweeps:
    import bayesnp as bnp

    X, y = _table(num_rows)
    return _of_estimator(bnp.BART(moves=moves), {"X": X, "y": y}, num_chains, device)


def of_bartz(num_rows: int, num_chains: int) -> Sweeps:
    import jax
    from bartz.mcmcloop import run_mcmc

    from benchmarks.libraries import _bartz

    chains = num_chains if num_chains > 1 else None
    state = _bartz(*_table(num_rows), num_chains=chains, n_burn=0, n_save=1)._mcmc_state

    def run(count: int) -> None:
        nonlocal state
        for number in range(count // 10):  # calls of one length, which compile once
            state = run_mcmc(jax.random.key(number), state, 1, n_skip=10)[0]
        jax.block_until_ready(state)

    run(10)
    return run


def _of_estimator(
    estimator: Any, given: dict[str, Any], num_chains: int, device: str | None
) -> Sweeps:
    import jax

    from bayesnp import BayesnpWarning
    from bayesnp.driver.engine import Engine
    from bayesnp.driver.job import Batch
    from bayesnp.runtime.jax_settings import own_jax_settings
    from benchmarks.gpu.a100 import job_of

    warnings.simplefilter("ignore", BayesnpWarning)
    lengths = {"num_warmup": WARMUP, "num_samples": 1, "thinning": 10**6}
    with jax.default_device(device):
        job = job_of(
            estimator, partial(estimator.fit, **given, **lengths, num_chains=num_chains, seed=0)
        )
        engine, done = Engine(job, num_chains), 0
        with own_jax_settings(job.sampler.double):
            state, data, keys = engine._begin(Batch(tuple(range(num_chains)), 0, []))
    advance = engine._compiled["advance"]

    def run(count: int) -> None:
        nonlocal state, done
        with own_jax_settings(job.sampler.double):
            schedule = engine._schedule(done, done := done + count)
            state, _ = jax.block_until_ready(advance(keys, state, data, schedule))

    return run
