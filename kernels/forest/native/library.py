"""Find the built library that suits this processor, and register it with XLA."""

import ctypes
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TypeVar

import jax
from jax import lax

from bayesnp.kernels.devices import runs_on_cpu
from bayesnp.kernels.forest.native import build

T = TypeVar("T")

SWITCH = "BAYESNP_FORCE_JAX"

LOCAL_TRACE = jax.make_user_context(False)
"""Set while tracing a program that only this process will run, and so needs no form for a GPU."""


def is_wanted() -> bool:
    return os.environ.get(SWITCH, "").strip().lower() in ("", "0", "false", "no", "off")


def is_usable() -> bool:
    return runs_on_cpu() and not fault()


def on_cpu(native: Callable[[], T], elsewhere: Callable[[], T]) -> T:
    """`native`, unless the trace is exported or compiled for another kind of device."""
    return native() if LOCAL_TRACE.value else lax.platform_dependent(cpu=native, default=elsewhere)


def target(function: str) -> str:
    """The name by which XLA knows one of the library's functions."""
    return f"bayesnp_{function}"


@cache
def fault() -> str:
    """Load the library once. Return the reason if that failed, or else an empty string."""
    if not (build.FOLDER / build.file_name("portable")).exists():
        return "it was not built when bayesnp was installed"
    try:
        register(runnable()[-1])
    except (OSError, AttributeError, RuntimeError) as error:
        return f"it did not load ({error})"
    return ""


def runnable() -> list[Path]:
    """The libraries that this processor can run, the fastest last."""
    paths = [build.FOLDER / build.file_name(name) for name in build.VARIANTS]
    count = ctypes.CDLL(str(paths[0])).bayesnp_num_variants()
    return list(filter(Path.exists, paths[:count]))


def register(path: Path) -> None:
    loaded = ctypes.CDLL(str(path))
    jax.devices()  # once the backend is up, XLA refuses an unfit library here and not later
    for function in "sort", "sweep":
        handler = jax.ffi.pycapsule(getattr(loaded, f"bayesnp_{function}"))
        jax.ffi.register_ffi_target(target(function), handler, platform="cpu")
