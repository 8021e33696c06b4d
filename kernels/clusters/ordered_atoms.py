"""Atoms that rise from class to class by spike-and-slab increments: equation 3.3 of Yang's thesis.

`steps` is classes by atoms. Its first row is the lowest class's atoms, and each other row is 0
or half-normal. The likelihood is normal, and given as each value's precision and weighted sum.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayesnp.kernels.clusters.labels import pick_each
from bayesnp.kernels.variates import truncated
from bayesnp.kernels.variates.standard import open_uniform

_ENDLESS, _LEAST = 1e6, 1e-20


class Base(NamedTuple):
    """The first row is N(`mean`, 1 / `precision`). `tie` is w₀, and `sharpness` κ."""

    mean: Array
    precision: Array
    tie: Array
    sharpness: Array


def log_slab(base: Base, precision: Array, pull: Array, most: Array) -> Array:
    """Log odds of an increment in (0, most) to one of 0, under exp(pull x − precision x²/2)."""
    score = pull * lax.rsqrt(precision)
    odds = 2 * (1 - base.tie) / base.tie * jnp.sqrt(base.sharpness / precision)
    return (
        jnp.log(odds)
        + score**2 / 2
        + truncated.log_mass(-score, most * jnp.sqrt(precision) - score)
    )


def _slab(uniform: Array, precision: Array, pull: Array, most: Array) -> Array:
    root = jnp.sqrt(precision)
    score = truncated.quantile(uniform, -pull / root, most * root - pull / root)
    return jnp.maximum((score + pull / root) / root, _LEAST)


def draw_steps(key: Array, steps: Array, precision: Array, sums: Array, base: Base) -> Array:
    """Each increment in three ways, so that well-measured classes do not hold the rest still.

    It moves the classes above it, then those below it, and then only its own class.
    """
    size, keys = len(steps), jax.random.split(key)
    precision = precision.at[0].add(base.precision)
    sums = sums.at[0].add(base.precision * base.mean)
    numbers = jnp.arange(size)[:, None]

    def misfit(steps: Array) -> Array:
        return sums - precision * (jnp.tri(size, dtype=steps.dtype) @ steps)

    def move(steps: Array, own: tuple[Array, ...]) -> tuple[Array, None]:
        k, way, (choice, place) = own
        moved = jnp.where(
            way == 0, numbers >= k, jnp.where(way == 1, -1 * (numbers < k), numbers == k)
        )
        weight = jnp.sum(precision * moved**2, axis=0)
        pull = jnp.sum(misfit(steps) * moved, axis=0) + weight * steps[k]
        # Alone, a class shares one total with the next increment, and may take all of it.
        alone, after = way == 2, jnp.minimum(k + 1, size - 1)
        most = jnp.where(alone, steps[k] + steps[after], _ENDLESS)
        slab = weight + (1 + alone) * base.sharpness, pull + alone * base.sharpness * most, most
        whole = jnp.where(alone, most * (pull - weight * most / 2), -jnp.inf)
        kind = pick_each(jnp.stack([0 * pull, log_slab(base, *slab), whole]), choice)
        new = jnp.where(kind == 1, _slab(place, *slab), most * (kind == 2)).clip(max=most)
        # Masks fuse into one pass, where each indexed update would be a call.
        others = jnp.where(alone & (numbers == after), most - new, steps)
        others += jnp.where((way == 1) & (numbers == 0), steps[k] - new, 0)
        return jnp.where(numbers == k, new, others), None

    ks, ways = (part.ravel()[:-1] for part in jnp.meshgrid(jnp.arange(1, size), jnp.arange(3)))
    uniform = open_uniform(keys[0], (len(ks), 2, steps.shape[1]), steps.dtype)
    steps, total = lax.scan(move, steps, (ks, ways, uniform))[0], precision.sum(0)
    noise = jax.random.normal(keys[1], total.shape, total.dtype)
    return steps.at[0].add(misfit(steps).sum(0) / total + noise * lax.rsqrt(total))


def draw_prior(key: Array, base: Base, shape: tuple[int, ...]) -> Array:
    normal_key, tie_key = jax.random.split(key)
    normal = jax.random.normal(normal_key, shape)
    steps = (
        abs(normal) * lax.rsqrt(base.sharpness) * (jax.random.uniform(tie_key, shape) >= base.tie)
    )
    return steps.at[..., 0, :].set(base.mean + normal[..., 0, :] * lax.rsqrt(base.precision))


def reorder(key: Array, spare: Array) -> Array:
    """A permutation that moves `spare` classes, which are empty and equal the one below them.

    Increments are exchangeable, so each move is accepted. It makes room wherever a new class
    is needed, and shifts the classes in between without changing their distributions.
    """
    places = jnp.arange(len(spare))

    def move(order: Array, pair: Array) -> tuple[Array, None]:
        source, target = pair
        shifted = (
            places
            + ((source <= places) & (places < target))
            - ((target < places) & (places <= source))
        )
        return jnp.where(spare[order[source]], order[shifted.at[target].set(source)], order), None

    return lax.scan(move, places, jax.random.randint(key, (4, 2), 1, len(spare)))[0]
