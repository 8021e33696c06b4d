"""Keeps work on the device that the user chose, and knows when the CPU is the better one."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax

from bayesnp.errors import warn
from bayesnp.kernels.devices import runs_on_cpu
from bayesnp.runtime.cores import num_cores

_QUICK_SWEEP = 1000
"""The microseconds of a CPU's sweep under which an H100 is no faster: see docs/batch.md."""

_GPU_LAUNCHES, _GPU_CORES = 4000, 30
"""A forest's sweep on an H100 takes so many microseconds, plus its work shared by so many cores."""


class Threads(ThreadPoolExecutor):
    """Threads that inherit `jax.default_device`, which JAX keeps for each thread."""

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        chosen = jax.default_device.value

        def on_device() -> Any:
            with jax.default_device(chosen):
                return function(*args, **kwargs)

        return super().submit(on_device)


def repeatably() -> AbstractContextManager[Any]:
    """Run on the CPU, unless JAX_PLATFORMS leaves it out. A GPU does not repeat a seed's draws."""
    platforms = jax.config.values["jax_platforms"]
    if runs_on_cpu() or (platforms and "cpu" not in platforms):
        return nullcontext()
    return jax.default_device("cpu")


def cost_here(cost: float) -> float:
    """The work of two cores in the time that the device needs for a sweep of this `cost`.

    It is never above `cost`, so that a fit which converges on a CPU is not cut short on a GPU.
    """
    return cost if runs_on_cpu() else min(cost, 2 * (_GPU_LAUNCHES + cost / _GPU_CORES))


def warn_if_cpu_is_faster(sweep_cost: float, num_chains: int) -> None:
    """Warn of a small fit on a GPU that the user did not choose.

    `sweep_cost` is the microseconds of one chain's sweep on one core.
    """
    if runs_on_cpu() or jax.default_device.value is not None:
        return
    if sweep_cost * -(-num_chains // num_cores()) < _QUICK_SWEEP:
        warn(
            "This fit runs on the GPU, but with so few rows and chains the CPU is faster. Fit "
            'inside `with jax.default_device("cpu"):`, or set JAX_PLATFORMS=cpu before Python '
            'starts. To stay on the GPU without this warning, use jax.default_device("gpu").'
        )
