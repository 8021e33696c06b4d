"""The machine, and the JAX settings under which the package's own code runs."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax
import numpy as np
from jax import Array

from bayesnp.errors import warn
from bayesnp.kernels.forest.native import library
from bayesnp.kernels.sweep import Sampler


def num_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def size_of(tree: Any) -> int:
    """The bytes of a tree of arrays, or of their shapes."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


@contextmanager
def own_jax_settings(double: bool = False) -> Iterator[None]:
    """Make draws independent of the caller's settings, in this thread and for this while."""
    with (
        jax.enable_x64(double),
        jax.threefry_partitionable(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
    ):
        yield


def warn_if_native_is_missing(sampler: Sampler) -> None:
    backfitters = (getattr(block, "backfit", None) for block in sampler.blocks)
    if any(own and own.native for own in backfitters) and jax.default_backend() == "cpu":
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


def single(values: Any) -> Any:
    """Numbers as the models take them, in float32."""
    return np.asarray(values, np.float32)


def padded(values: np.ndarray, dtype: Any = np.float32) -> np.ndarray:
    """Pad the last axis with zeros, so that tables of about one length share compiled code."""
    count = values.shape[-1]
    step = max(128, 1 << max(count.bit_length() - 6, 0))
    return np.pad(values.astype(dtype), [(0, 0)] * (values.ndim - 1) + [(0, -count % step)])


def key_data(seed: int, *stream: int) -> np.ndarray:
    """The bits of a random key. Streams with different numbers are independent."""
    return np.random.SeedSequence(seed, spawn_key=stream).generate_state(2)


def as_key(bits: Any) -> Array:
    return jax.random.wrap_key_data(bits, impl="threefry2x32")
