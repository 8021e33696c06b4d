"""How much memory arrays take, and how much this process may use."""

import ctypes
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import psutil

from bayesnp.errors import InputError


def limit(max_memory: float | None = None) -> float:
    """The memory that a fit may use, in bytes.

    It is `max_memory` GB if given, and otherwise the smallest of the machine's memory, a
    container's or job's limit, and `ulimit`. Memory that is free just now is ignored, so that a
    resumed run forms the same batches.
    """
    if max_memory is not None:
        return 1e9 * max_memory
    return min(psutil.virtual_memory().total, *_group_limits(), *_process_limits(), float("inf"))


def check(needed: float, what: str, cure: str) -> None:
    """Raise an error if `what` needs more bytes than the limit. `cure` advises the user."""
    if needed > (most := limit()):
        raise InputError(
            f"{what} would need about {in_gb(needed)}, and this machine allows {in_gb(most)}. "
            f"{cure}."
        )


def release() -> None:
    """Hand freed memory back to the system. glibc would keep half a GB after compiling."""
    with suppress(AttributeError, OSError, TypeError):  # other C libraries lack the function
        ctypes.CDLL(None).malloc_trim(0)


def in_gb(count: float) -> str:
    return f"{count / 1e9:,.0f} GB" if count >= 1e10 else f"{count / 1e9:.2g} GB"


def _group_limits() -> Iterator[int]:
    """The limits of Linux's control groups, by which Slurm and containers restrict memory."""
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, kinds, name = line.split(":", 2)
            if kinds not in ("", "memory"):
                continue
            for group in Path(name), *Path(name).parents:
                file = "memory.limit_in_bytes" if kinds else "memory.max"
                with suppress(OSError, ValueError):
                    yield int(Path(f"/sys/fs/cgroup/{kinds}{group}", file).read_text())


def _process_limits() -> Iterator[float]:
    """The bytes that remain under the limits of `ulimit` on address space and data."""
    if not hasattr(psutil, "RLIMIT_AS"):
        return
    process = psutil.Process()
    used = process.memory_info()
    for kind, taken in (psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data):
        if (most := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
            yield max(most - taken, 0)


def size_of(tree: Any) -> int:
    """The bytes of a tree of arrays, or of their shapes."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))
