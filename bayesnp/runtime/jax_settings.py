"""The JAX settings under which the package's own code runs."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import jax


def full_precision() -> AbstractContextManager[object]:
    """Multiply matrices in full precision. A GPU would otherwise use TF32, with three digits."""
    return jax.default_matmul_precision("highest")


@contextmanager
def own_jax_settings(double: bool = False) -> Iterator[None]:
    """Fix JAX's settings in this thread, so that draws do not depend on the caller's settings."""
    with (
        jax.enable_x64(double),
        jax.threefry_partitionable(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        full_precision(),
    ):
        yield
