"""The standard normal quantile, in under half the operations of JAX's."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

# Highest power first, for the centre, the tail and the far tail. Denominators end in 1.
_NUMERATORS = (
    (59.109374720, 159.29113202, 50.434271938, 3.3871327179),
    (0.17023821103, 1.3067284816, 2.7568153900, 1.4234372777),
    (0.017337203997, 0.42868294337, 3.0812263860, 6.6579051150),
)
_DENOMINATORS = (
    (67.187563600, 78.757757664, 17.895169469),
    (0.0, 0.12021132975, 0.73700164250),
    (0.0, 0.012258202635, 0.24197894225),
)


def ndtri(prob: Array) -> Array:
    """Φ⁻¹. In float32: PPND7, from Wichura, The percentage points of the normal distribution."""
    return _single(prob) if jnp.result_type(prob) == np.float32 else special.ndtri(prob)


@jax.custom_jvp
@jax.jit
def _single(prob: Array) -> Array:
    from_half, tail_prob = prob - 0.5, lax.min(prob, 1 - prob)
    root = lax.sqrt(-lax.log(tail_prob))
    is_central, is_far = abs(from_half) <= 0.425, root > 5

    def by_range(*values: Array | float) -> Array:
        central, tail, far = (jnp.full_like(prob, value) for value in values)
        return lax.select(is_central, central, lax.select(is_far, far, tail))

    x = by_range(0.180625 - from_half**2, root - 1.6, root - 5)
    (a, b, c, d), (e, f, g) = map(by_range, *_NUMERATORS), map(by_range, *_DENOMINATORS)
    ratio = (((a * x + b) * x + c) * x + d) / (((e * x + f) * x + g) * x + 1)
    sign = lax.select(is_central, from_half, lax.sign(from_half))
    return sign * lax.select(tail_prob == 0, root, ratio)


_single.defjvps(lambda change, x, _: change * math.sqrt(2 * math.pi) * jnp.exp(x**2 / 2))
