"""XLA's CUDA compiler, aimed at a description of an A100.

It needs the folder that `make gpu-compile` installs on PYTHONPATH, and JAX_PLATFORMS=cpu.
"""

import re
import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import jax
from jax.experimental import topologies
from jax.sharding import SingleDeviceSharding

from bayesnp.core.runner import Runner
from bayesnp.driver.engine import Engine
from bayesnp.driver.job import Job
from bayesnp.runtime.jit import Program

_QUICK = {"xla_gpu_disable_gpuasm_optimizations": True, "xla_gpu_force_compilation_parallelism": 1}
"""Skip the assembler's optimisations, which no check reads. Keep LLVM's: they change atomics."""


class Built(NamedTuple):
    """`text` is the optimised program, and `swapping` its kernels that compare and swap."""

    text: str
    swapping: list[str]
    memory: int


class HostCallbackError(Exception):
    """The program would stop the device to run Python."""


@cache
def device() -> Any:
    if not find_spec("jax_cuda12_plugin"):
        raise RuntimeError("JAX's CUDA compiler is missing. Use make gpu-compile or make bench.")
    text = Path(__file__).with_name("a100.txtpb").read_text()
    topology = topologies.get_topology_desc("a100", "cuda", target_config=text, topology="1x1x1")
    return topology.devices[0]


def placed(tree: Any) -> Any:
    """The shapes of a tree's arrays, on the A100."""

    def shape(leaf: Any) -> jax.ShapeDtypeStruct:
        aval = jax.typeof(leaf)
        place = SingleDeviceSharding(device())
        return jax.ShapeDtypeStruct(
            aval.shape, aval.dtype, sharding=place, weak_type=aval.weak_type
        )

    return jax.tree.map(shape, tree)


def as_default_backend() -> AbstractContextManager[Any]:
    """Make bayesnp trace the programs that it would in a process with a GPU."""
    return patch.object(jax, "default_backend", lambda: "gpu")


def build(program: Program) -> Built:
    """Compile a program that was lowered on `placed` arguments, with the options of a fit."""
    lowered, options = program._code._lowered, program._code._options
    tools = next(iter(find_spec("nvidia.cuda_nvcc").submodule_search_locations))
    with tempfile.TemporaryDirectory() as folder:
        paths = {"xla_gpu_cuda_data_dir": tools, "xla_dump_to": folder}
        compiled = lowered.compile(paths | _QUICK | options)
        ptx = "".join(path.read_text() for path in Path(folder).glob("*.ptx"))
    kernels = re.findall(r"\.entry (\w+)(.*?)^\}", ptx, re.DOTALL | re.MULTILINE)
    if not kernels:
        raise RuntimeError("XLA left no PTX, so nothing can be checked. See where it now dumps it.")
    swapping = [name for name, code in kernels if re.search(r"\batom\.[\w.:]*cas\b", code)]
    sizes = compiled.memory_analysis()
    memory = sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
    return Built(compiled.as_text(), swapping, memory - sizes.alias_size_in_bytes)


def lower_job(job: Job, num_chains: int) -> tuple[Program, Program]:
    """The programs that start a batch of chains and run its sweeps, lowered as for a GPU."""
    refusal = HostCallbackError("The program calls back to Python. Compute that in JAX.")
    # Every kind of callback, printing included, is lowered by this one function.
    with as_default_backend(), patch("jax._src.callback.emit_python_callback", side_effect=refusal):
        engine = _Engine(job, num_chains)
        return engine._lower("start"), engine._lower("advance")


def job_of(estimator: Any, fit: Callable[[], Any]) -> Job:
    """The first job that `estimator` makes in the call `fit()`, which then stops."""
    make = Runner.job

    def stop(runner: Runner, *args: Any) -> Job:
        job = make(runner, *args)
        if type(runner.estimator) is type(estimator):
            raise _MadeError(job)
        return job

    with patch.object(Runner, "job", stop):
        try:
            fit()
        except _MadeError as made:
            return made.args[0]
    raise ValueError(f"{estimator} made no job. Pass a call of its `fit`.")


class _MadeError(Exception):
    pass


class _Engine(Engine):
    def _placed(self, tree: Any, spec: Any = None) -> Any:
        return placed(tree)
