"""The SplitMix generator: Steele, Lea and Flood, Fast splittable pseudorandom number generators.

A sweep needs a variate for every row of every feature, and JAX's own generator would take most of
its time. A seed is 64 bits from a JAX key, so JAX's 64-bit types must be enabled.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike


def split(seed: Array, *shape: int) -> Array:
    """The first outputs from `seed`, each of which can be a seed in turn."""
    counts = lax.iota(jnp.uint64, math.prod(shape)).reshape(shape) + 1
    bits = seed + counts * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> 31)


def uniform(seed: Array, *shape: int, dtype: DTypeLike = np.float64) -> Array:
    """Uniform variates that are never 0 or 1, made from the mantissa of a number in [1, 2)."""
    kind = np.finfo(dtype)  # type: ignore[arg-type]
    one = np.ones((), dtype).view(f"uint{kind.bits}")
    mantissa = (split(seed, *shape) >> (64 - kind.nmant)).astype(one.dtype)
    return lax.bitcast_convert_type(mantissa | one, dtype) - (1 - kind.epsneg)


def normal(seed: Array, *shape: int) -> Array:
    """Standard normal variates, in float32, which is several times as fast as float64."""
    return math.sqrt(2) * lax.erf_inv(2 * uniform(seed, *shape, dtype=np.float32) - 1)
