"""Kernel launches and bytes moved in a sweep on an A100, against bartz's. Nothing is timed."""

import os
import sys
from collections.abc import Callable
from typing import Any
from unittest.mock import patch

from benchmarks.harness import isolated, show

SIZES = (1_000, 1), (1_000, 256), (1_000_000, 1)
"""Rows and chains. At a million rows, 256 chains would not fit on the device."""

MOVES = {"grow and prune": ["grow", "prune"], "default": ["informed"]}
A100_CORES = 108


def counts() -> None:
    env = {"PYTHONPATH": os.path.join(sys.prefix, "cuda"), "JAX_PLATFORMS": "cpu"}
    rows = []
    for size in SIZES:
        theirs = isolated(of_bartz, 2, *size, env=env)
        ours = {k: isolated(of_bayesnp, 2, *size, moves, env=env) for k, moves in MOVES.items()}
        for name, figures in ({"bartz": theirs} | ours).items():
            row = {"rows": size[0], "chains": size[1], "sweep": name}
            for key in "launches", "MB":
                row |= {key: figures[key], f"{key} × bartz": figures[key] / theirs[key]}
            rows.append(row | {"open loops": figures["open loops"]})
    show("A sweep of 200 trees, compiled for an A100", rows)


def of_bayesnp(num_rows: int, num_chains: int, moves: list[str]) -> dict[str, float]:
    import jax

    import bayesnp as bnp
    from bayesnp.driver.engine import Engine
    from bayesnp.kernels.block import Context
    from bayesnp.kernels.sweep import sweep
    from benchmarks.gpu import a100

    estimator = bnp.BART(moves=moves)
    job = a100.job_of(estimator, lambda: estimator.fit(*_table(num_rows)))

    def step(key: Any, state: Any, data: Any, number: Any) -> Any:
        def one(key: Any, state: Any) -> Any:
            context = Context(job.sampler.model, data, number, 0)
            return sweep(job.sampler, key, state, context)[0]

        if num_chains == 1:
            return one(key, state)
        return jax.vmap(one)(jax.random.split(key, num_chains), state)

    with a100.as_default_backend():
        state = Engine(job, num_chains).shapes[0]
        if num_chains == 1:
            state = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), state)
        return _counted(step, state, job.data)


def of_bartz(num_rows: int, num_chains: int) -> dict[str, float]:
    os.environ["BARTZ_SKIP_XLA_WORKAROUND"] = "1"  # it gets the same compile option as we do
    from bartz.mcmcstep import step

    from benchmarks.libraries import _bartz

    chains = {"num_chains": num_chains if num_chains > 1 else None, "num_chain_devices": None}
    with patch("bartz._interface.run_mcmc", side_effect=InterruptedError) as run:
        try:
            _bartz(*_table(num_rows), **chains)
        except InterruptedError:
            state = run.call_args.args[1]
    # bartz sizes its sums by the GPU that it finds.
    with patch("bartz.mcmcstep._reduction._gpu_sm_count", return_value=A100_CORES):
        return _counted(lambda key, state, *_: step(key, state), state, None)


def _counted(step: Callable[..., Any], state: Any, data: Any) -> dict[str, float]:
    """Count the launches and bytes of `step`, in the same loop for both libraries."""
    import jax

    from bayesnp.runtime.jit import Jit
    from benchmarks.gpu import a100
    from benchmarks.gpu.counts import sweep_steps, total

    def run(state: Any, key: Any, data: Any, count: Any) -> Any:
        def body(number: Any, state: Any) -> Any:
            return step(jax.random.fold_in(key, number), state, data, number)

        return jax.lax.fori_loop(0, count, body, state)

    program = Jit(run, donate=(0,)).lower(*a100.placed((state, jax.random.key(0), data, 1)))
    totals = total(sweep_steps(a100.build(program).text))
    return {
        "launches": totals.launches,
        "MB": totals.num_bytes / 1e6,
        "open loops": totals.open_loops,
    }


def _table(num_rows: int) -> tuple[Any, Any]:
    from bayesnp.datasets import friedman

    table = friedman(num_rows)
    return table.filter(like="x").to_numpy(), table["y"].to_numpy()
