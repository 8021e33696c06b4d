"""A variant of `jax.jit` that caches compiled programs by their text.

Arrays that a function closes over become arguments, so a user's model on new data is the same
program. JAX's cache settings are left alone.
"""

import hashlib
import os
import platform
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import jax
import jaxlib.version
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered

from bayesnp.kernels.arrays import HAS_QUICK_EMITTERS, for_cpu
from bayesnp.kernels.forest.native.library import LOCAL_TRACE
from bayesnp.runtime import collector, program_cache, random_bits
from bayesnp.runtime.cores import num_cores

Options = Mapping[str, Any]

QUICK_CODEGEN = {"xla_cpu_use_fusion_emitters": False} if HAS_QUICK_EMITTERS else {}
"""XLA's older code generator is a third quicker, but does not vectorise an update in place."""

UNOPTIMISED_CODEGEN = QUICK_CODEGEN | {"xla_backend_optimization_level": 0}
"""Options for programs that run once. Without LLVM's optimiser they compile three times as fast."""

SWAPS_FLOATS = (0, 10, 2) <= jaxlib.version.__version_info__[:3] <= (0, 11, 0)
"""Whether this jaxlib adds float32 on a GPU by compare-and-swap, in order to keep subnormals."""

_MOST_IN_MEMORY = 256

_by_trace: weakref.WeakKeyDictionary[Any, dict[str | None, "_Code"]] = weakref.WeakKeyDictionary()
_by_name: OrderedDict[str, Compiled] = OrderedDict()
_lock = threading.Lock()

TRACING = threading.RLock()
"""The lock under which programs are traced.

NumPyro's handlers are global, and two threads that traced one function would both compile it.
"""


def device_options(device: Any) -> Options:
    """The compiler options for a device.

    On a CPU they shorten compiling and do not slow a sweep, and XLA_FLAGS overrides them. On a GPU,
    flushing subnormals to zero, as XLA does on a CPU anyway, restores the hardware's atomic
    addition.
    """
    if device.platform == "cpu":
        quick = {
            "xla_backend_optimization_level": 1,
            "xla_llvm_disable_expensive_passes": True,
            "xla_cpu_parallel_codegen_split_count": min(num_cores(), 32),
        }
        return {k: v for k, v in quick.items() if k not in os.environ.get("XLA_FLAGS", "")}
    return {"xla_gpu_ftz": True} if SWAPS_FLOATS and device.platform == "gpu" else {}


class Jit:
    """A function whose first `num_static` arguments are static. It takes no keywords."""

    def __init__(
        self,
        function: Callable[..., Any],
        num_static: int = 0,
        options: Options | None = None,
        donate: tuple[int, ...] = (),
    ) -> None:
        self._num_static, self._options = num_static, options or {}
        self._jitted = jax.jit(function, static_argnums=range(num_static), donate_argnums=donate)

    def __call__(self, *args: Any) -> Any:
        dynamic = args[self._num_static :]
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(dynamic)):
            return self._jitted(*args)
        return self.lower(*args)(*dynamic)

    def eval_shape(self, *args: Any) -> Any:
        with _arrays_as_constants(), LOCAL_TRACE(True), collector.paused():
            return self._jitted.eval_shape(*args)

    def lower(self, *args: Any, options: Options | None = None) -> "Program":
        with _arrays_as_constants(), LOCAL_TRACE(True), collector.paused(), TRACING:
            traced = self._jitted.trace(*args)
            codes, flags = _by_trace.setdefault(traced.jaxpr, {}), os.environ.get("XLA_FLAGS")
            if flags not in codes:
                lowered = _lower(traced, jax.tree.leaves(args[self._num_static :]))
                codes[flags] = _Code(lowered, options or self._options)
        return Program(codes[flags], traced.jaxpr, traced.out_tree)


class Program:
    """A traced function of the arguments that are not static.

    It is compiled by `compile`, or at its first call.
    """

    def __init__(self, code: "_Code", jaxpr: Any, out_tree: Any) -> None:
        self._code, self.jaxpr, self._out_tree = code, jaxpr, out_tree

    @property
    def calls_lapack(self) -> bool:
        return self._code.calls_lapack

    def compile(self) -> Compiled:
        return self._code.compiled()

    @property
    def working_bytes(self) -> int:
        """The program's peak memory on each device, as the compiler counts it."""
        return self._code.working_bytes

    def __call__(self, *args: Any) -> Any:
        outputs = self.compile()(*jax.tree.leaves(args), *self.jaxpr.consts)
        return self._out_tree.unflatten(outputs)


class _Code:
    """A lowered program, which is compiled once unless the memory or disk cache has it."""

    def __init__(self, lowered: Lowered, options: Options) -> None:
        self._lowered: Any = lowered
        self._options = {**device_options(_devices(lowered)[0]), **options}
        text = lowered.as_text()
        self._name, self.calls_lapack = _name(lowered, text, self._options), "@lapack_" in text
        self._is_on_one_cpu = for_cpu() and len(_devices(lowered)) == 1 and "sdy." not in text
        self._compiled: Compiled | None = None
        self._compiling = threading.Lock()

    def compiled(self) -> Compiled:
        with self._compiling:
            if self._compiled is None:
                self._compiled = self._find(self._name) if self._name else self._compile()
                self._lowered = None
            return self._compiled

    @cached_property
    def working_bytes(self) -> int:
        if (sizes := self.compiled().memory_analysis()) is None:
            return 0
        return sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes

    def _find(self, name: str) -> Compiled:
        compiled = _by_name.get(name) or self._load(name) or self._keep(name, self._compile())
        with _lock:
            _by_name[name] = compiled
            _by_name.move_to_end(name)
            if len(_by_name) > _MOST_IN_MEMORY:
                _by_name.popitem(last=False)
        return compiled

    def _compile(self) -> Compiled:
        with _without_partitioner() if self._is_on_one_cpu else nullcontext():
            return self._lowered.compile(self._options or None)

    def _load(self, name: str) -> Compiled | None:
        if content := program_cache.read(name):
            trees = self._lowered.in_tree, self._lowered.out_tree
            with suppress(Exception):  # if XLA rejects the entry, the program is compiled anew
                return serialize_executable.deserialize_and_load(
                    content, *trees, execution_devices=_devices(self._lowered)
                )
        return None

    def _keep(self, name: str, compiled: Compiled) -> Compiled:
        if program_cache.is_on():
            with suppress(ValueError, RuntimeError):  # not every backend can write its programs
                program_cache.write(name, serialize_executable.serialize(compiled)[0])
        return compiled


def _lower(traced: Any, leaves: list[Any]) -> Lowered:
    """Lower a traced function, with the arrays that it closes over as further arguments."""
    closed, count = traced.jaxpr, len(leaves)

    def flat(*args: Any) -> list[Any]:
        return jax.core.eval_jaxpr(closed.jaxpr, args[count:], *args[:count])

    flat.__name__ = traced.fun_name
    jitted = jax.jit(flat, donate_argnums=traced.donate_argnums, keep_unused=True)
    how = {"_private_parameters": random_bits.lowering_parameters()} if for_cpu() else {}
    return jitted.trace(*leaves, *closed.consts).lower(**how)


def _devices(lowered: Any) -> list[Any]:
    return list(lowered._lowering._device_list)


def _name(lowered: Lowered, text: str, options: Options) -> str | None:
    """A digest of all that determines the machine code, or None if the text omits some of it."""
    if "callback" in text or "jax.const" in text:
        return None
    devices = _devices(lowered)
    efforts = {k: v for k, v in jax.config.values.items() if "optimiz" in k or "effort" in k}
    parts = (
        text,
        jax.tree.leaves((lowered.in_avals, lowered.out_info)),
        sorted(options.items()),
        efforts,
        os.environ.get("XLA_FLAGS"),
        [(device.id, device.device_kind, device.client.platform_version) for device in devices],
        _machine(),
    )
    return hashlib.sha256(repr(parts).encode()).hexdigest()


@cache
def _machine() -> tuple[Any, ...]:
    """Identify the processor and versions, since different machines may share a cache folder."""
    processor = {platform.node()}
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = {line for line in lines if line.startswith(("flags", "Features", "model name"))}
    versions = jax.__version__, jaxlib.__version__, platform.python_version()
    return *versions, platform.machine(), sorted(processor)


def _without_partitioner() -> AbstractContextManager[Any]:
    """Turn off the Shardy partitioner, which takes 5% of compile time even on a single device."""
    return jax._src.config.use_shardy_partitioner(False) if HAS_QUICK_EMITTERS else nullcontext()


def _arrays_as_constants() -> AbstractContextManager[Any]:
    """Keep closed-over arrays as the trace's constants.

    Newer JAX would otherwise embed them deep in the trace, and save them with its program.
    """
    setting = getattr(jax._src.config, "use_simplified_jaxpr_constants", None)
    return nullcontext() if setting is None else setting(False)
