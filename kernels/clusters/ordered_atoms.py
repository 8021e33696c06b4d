"""Atoms that rise from class to class by spike-and-slab increments: equation 3.3 of Yang's thesis.

The ranking model uses this. Its classes are ordered, and an atom has a value in each class. `steps`
is classes by atoms. Its first row holds the values in the lowest class, and each later row holds
the increments from the class below, which are 0 or half-normal.

The likelihood is normal. For each value, the caller gives the total `precision` of its
observations, and their precision-weighted `sums`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayesnp.kernels.clusters.labels import pick_each
from bayesnp.kernels.variates import truncated
from bayesnp.kernels.variates.standard import open_uniform

_NO_BOUND, _LEAST = 1e6, 1e-20


class Base(NamedTuple):
    """The prior of `steps`.

    The first row is N(`mean`, 1 / `precision`). An increment is 0 with probability `tie`, the
    thesis's w₀. Otherwise it is half-normal with precision `rise_precision`, the thesis's κ.
    """

    mean: Array
    precision: Array
    tie: Array
    rise_precision: Array


def log_slab(base: Base, precision: Array, linear_term: Array, upper: Array) -> Array:
    """The posterior log odds that an increment x is in (0, upper) and not 0.

    The likelihood times the half-normal's kernel is exp(linear_term x − precision x² / 2).
    """
    score = linear_term * lax.rsqrt(precision)
    odds = 2 * (1 - base.tie) / base.tie * jnp.sqrt(base.rise_precision / precision)
    return (
        jnp.log(odds)
        + score**2 / 2
        + truncated.log_mass(-score, upper * jnp.sqrt(precision) - score)
    )


def _slab(uniform: Array, precision: Array, linear_term: Array, upper: Array) -> Array:
    """Draw an increment from N(linear_term / precision, 1 / precision), truncated to (0, upper)."""
    root = jnp.sqrt(precision)
    score = truncated.quantile(uniform, -linear_term / root, upper * root - linear_term / root)
    return jnp.maximum((score + linear_term / root) / root, _LEAST)


def draw_steps(key: Array, steps: Array, precision: Array, sums: Array, base: Base) -> Array:
    """Gibbs steps for the increments, and then for the first row.

    Each increment is drawn from its spike-and-slab conditional along three directions: moving its
    class and those above, moving the classes below, and moving its class alone. With only the
    first, a class that has much data would keep the others from moving.
    """
    size, keys = len(steps), jax.random.split(key)
    precision = precision.at[0].add(base.precision)
    sums = sums.at[0].add(base.precision * base.mean)
    numbers = jnp.arange(size)[:, None]

    def weighted_residuals(steps: Array) -> Array:
        return sums - precision * (jnp.tri(size, dtype=steps.dtype) @ steps)

    def move(steps: Array, inputs: tuple[Array, ...]) -> tuple[Array, None]:
        k, direction, (choice, place) = inputs
        moved = jnp.where(
            direction == 0,
            numbers >= k,
            jnp.where(direction == 1, -1 * (numbers < k), numbers == k),
        )
        curvature = jnp.sum(precision * moved**2, axis=0)
        linear_term = jnp.sum(weighted_residuals(steps) * moved, axis=0) + curvature * steps[k]
        # When a class moves alone, its increment and the next keep their sum, and either may be 0.
        alone, after = direction == 2, jnp.minimum(k + 1, size - 1)
        upper = jnp.where(alone, steps[k] + steps[after], _NO_BOUND)
        slab = (
            curvature + (1 + alone) * base.rise_precision,
            linear_term + alone * base.rise_precision * upper,
            upper,
        )
        whole = jnp.where(alone, upper * (linear_term - curvature * upper / 2), -jnp.inf)
        kind = pick_each(jnp.stack([0 * linear_term, log_slab(base, *slab), whole]), choice)
        new = jnp.where(kind == 1, _slab(place, *slab), upper * (kind == 2)).clip(max=upper)
        # Masks fuse into one pass, where each indexed update would be a call.
        others = jnp.where(alone & (numbers == after), upper - new, steps)
        others += jnp.where((direction == 1) & (numbers == 0), steps[k] - new, 0)
        return jnp.where(numbers == k, new, others), None

    ks, directions = (
        part.ravel()[:-1] for part in jnp.meshgrid(jnp.arange(1, size), jnp.arange(3))
    )
    uniform = open_uniform(keys[0], (len(ks), 2, steps.shape[1]), steps.dtype)
    steps, total = lax.scan(move, steps, (ks, directions, uniform))[0], precision.sum(0)
    noise = jax.random.normal(keys[1], total.shape, total.dtype)
    return steps.at[0].add(weighted_residuals(steps).sum(0) / total + noise * lax.rsqrt(total))


def draw_prior(key: Array, base: Base, shape: tuple[int, ...]) -> Array:
    normal_key, tie_key = jax.random.split(key)
    normal = jax.random.normal(normal_key, shape)
    steps = (
        abs(normal)
        * lax.rsqrt(base.rise_precision)
        * (jax.random.uniform(tie_key, shape) >= base.tie)
    )
    return steps.at[..., 0, :].set(base.mean + normal[..., 0, :] * lax.rsqrt(base.precision))


def reorder(key: Array, spare: Array) -> Array:
    """Draw a permutation of the classes that moves some `spare` ones to random positions.

    A spare class is empty and equal to the class below it. The increments are exchangeable, so
    every move is accepted. The moves let a new class open anywhere in the order, and they leave the
    distributions of the other classes unchanged.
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
