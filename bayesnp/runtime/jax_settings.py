"""The JAX settings under which the package's own code runs."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import jax


def full_precision() -> AbstractContextManager[object]:
    """A GPU would otherwise multiply matrices in TF32, to three digits."""
    return jax.default_matmul_precision("highest")


@contextmanager
def own_jax_settings(double: bool = False) -> Iterator[None]:
    """Make draws independent of the caller's settings, in this thread and for this while."""
    with (
        jax.enable_x64(double),
        jax.threefry_partitionable(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        full_precision(),
    ):
        yield
