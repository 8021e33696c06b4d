"""Our form of the random bits gives JAX's own, so that a seed's draws are the same."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random

from bayesnp.runtime.jit import Jit


def uses(key):
    keys = random.split(key, (2, 3))
    each = jax.vmap(jax.vmap(lambda subkey: random.bits(subkey, (2, 5), jnp.uint32)))
    folded = (
        random.fold_in(key, 2**31 + 7),
        jax.vmap(random.fold_in, (None, 0))(key, jnp.arange(4)),
        jax.vmap(random.fold_in, (0, None))(keys[0], 5),
        jax.vmap(jax.vmap(random.fold_in, (0, None)), (None, 0))(keys[0], jnp.arange(4)),
        jax.vmap(random.split)(keys[1]),
    )
    shapes = (), (0,), (1,), (3, 1, 70)
    bits = [random.bits(key, shape) for shape in shapes]
    return each(keys), bits, random.bits(key, (3,), jnp.uint8), [*map(random.key_data, folded)]


@pytest.mark.parametrize(
    ("kind", "double", "partitionable"),
    [
        ("threefry2x32", False, True),
        ("threefry2x32", True, True),
        ("threefry2x32", False, False),
        ("rbg", False, True),
    ],
)
def test_every_use_of_a_key_gives_the_bits_of_jax(kind, double, partitionable):
    with jax.enable_x64(double), jax.threefry_partitionable(partitionable):
        ours, theirs = Jit(uses), jax.jit(uses)
        for seed in range(20):
            key = random.key(seed * 104_729, impl=kind)
            jax.tree.map(np.testing.assert_array_equal, ours(key), theirs(key))


def test_a_use_of_a_key_compiles_to_one_kernel():
    text = Jit(lambda key: random.bits(key, (100,))).lower(random.key(0)).compile().as_text()
    assert (text.count(" fusion("), text.count(" while(")) == (1, 0)
