"""The warning that trees are sampled without the native loop."""

from functools import cache

from bayesnp.errors import warn
from bayesnp.kernels.devices import runs_on_cpu
from bayesnp.kernels.forest.native import library
from bayesnp.kernels.sweep import Sampler


def warn_if_native_is_missing(sampler: Sampler) -> None:
    backfitters = (getattr(block, "backfit", None) for block in sampler.blocks)
    if any(backfitter and backfitter.native for backfitter in backfitters) and runs_on_cpu():
        _warn_once(library.fault())


@cache
def _warn_once(fault: str) -> None:
    if fault:
        warn(
            f"The trees are sampled in JAX, since the native forest loop is missing: {fault}. The "
            "posterior is the same, but a sweep takes about five times as long. To get the "
            "loop, install GCC or Clang, and then bayesnp again with pip's --force-reinstall "
            f"--no-deps --no-cache-dir. To go without it quietly, set {library.SWITCH}=1."
        )
