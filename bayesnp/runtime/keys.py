"""Random keys, from seeds."""

from typing import Any

import jax
import numpy as np
from jax import Array


def key_data(seed: int, *stream: int) -> np.ndarray:
    """The bits of a random key. Streams with different numbers are independent."""
    return np.random.SeedSequence(seed, spawn_key=stream).generate_state(2)


def as_key(bits: Any) -> Array:
    return jax.random.wrap_key_data(bits, impl="threefry2x32")
