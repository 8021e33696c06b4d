"""Metropolis proposals that keep the number of probit sticks.

Each gives a new stick or table, and the log of its acceptance ratio but for the likelihood.
The fourth uniform number is left for the judge.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logit

from bayesnp.kernels.block import Sites
from bayesnp.models.mixtures.probit_stick import REACH, Prior
from bayesnp.models.mixtures.probit_stick_table import (
    Noise,
    Table,
    below,
    log_kernel_prior,
    log_regression_prior,
    packed,
    wrapped,
)


def _changed(stick: Array, *changes: tuple[int, Array | int, Array]) -> Array:
    """With each value at its line and column. Unlike a scatter, this fuses."""
    lines, columns = jnp.indices(stick.shape)
    for line, column, value in changes:
        stick = jnp.where((lines == line) & (columns == column), value, stick)
    return stick


def _pivot(noise: Noise) -> tuple[Array, Array]:
    """The column of a random included term, and that term's value in a random row."""
    term = noise.terms.order[below(noise.uniform[0], noise.terms.used)]
    return term + 1, noise.x[term, below(noise.uniform[1], noise.x.shape[1])]


def walk(old: Array, noise: Noise, sites: Sites, prior: Prior) -> tuple[Array, Array]:
    """Raise a kernel, or sharpen it, by a step of any size."""
    sharpens, step = noise.uniform[0] < 0.5, 10 ** -noise.uniform[2] * noise.normal[0]
    sharper = jnp.where(jnp.arange(3)[:, None] == 0, old * jnp.exp(step), old)
    new = jnp.where(sharpens, sharper, _changed(old, (0, 0, old[0, 0] + 2 * step)))
    gain = log_kernel_prior(new, prior) - log_kernel_prior(old, prior)
    return new, gain + log_stretch(old, sharpens * step)


def log_stretch(stick: Array, log_factor: Array) -> Array:
    """The Jacobian of scaling the height and the decays in use."""
    return log_factor * (1 + jnp.count_nonzero(stick[0, 1:]))


def log_switch(decay: Array, size: Array, chance: Array, prior: Prior) -> Array:
    """What the kernel's prior leaves out, for a decay that is drawn at `size` times its scale."""
    return logit(chance) + jnp.log(size) + (decay / prior.decay_scale / size) ** 2 / 2


def reshape(old: Array, noise: Noise, sites: Sites, prior: Prior) -> tuple[Array, Array]:
    """An included term of a kernel comes or goes, or changes its decay or its centre.

    The height follows so as to keep a random row's score. That is a shear, whose Jacobian is 1.
    """
    column, value = _pivot(noise)
    size, kind, step = 20 ** -noise.uniform[2], noise.uniform[4] * 3, noise.normal[0]
    decay, center, _ = old[:, column]
    is_on, switches = decay > 0, kind < 1
    stepped = jnp.maximum(abs(decay + prior.decay_scale * size * step), 1e-12)  # 0 means off
    moved = jnp.where(switches, ~is_on * stepped, jnp.where(kind < 2, stepped, decay))
    shifted = jnp.where(kind < 2, center, wrapped(center + 2 * size * step))
    shifted = jnp.where(switches, REACH * (2 * noise.uniform[5] - 1), shifted)
    height = old[0, 0] + moved * abs(value - shifted) - decay * abs(value - center)
    new = _changed(old, (0, 0, height), (0, column, moved), (1, column, shifted))
    of_switch = log_switch(moved + decay, size, sites["local_share"], prior)
    gain = jnp.where(switches, jnp.where(is_on, -of_switch, of_switch), 0)
    gain += log_kernel_prior(new, prior) - log_kernel_prior(old, prior)
    return new, jnp.where((switches | is_on) & (noise.terms.used > 0), gain, -jnp.inf)


def refit(old: Array, noise: Noise, sites: Sites, prior: Prior) -> tuple[Array, Array]:
    """Step a regression's precision and level, and tilt it about a random row by one slope."""
    (column, value), size = _pivot(noise), 10 ** -noise.uniform[2]
    log_precision = old[1, 0] + size * noise.normal[0]
    step = 1.5 * size * jnp.exp(-(log_precision + old[1, 0]) / 4)  # the same on the way back
    tilt = (old[2, column] != 0) * step * noise.normal[1]
    intercept = old[2, 0] + step * noise.normal[2] - tilt * value
    new = _changed(
        old, (1, 0, log_precision), (2, 0, intercept), (2, column, old[2, column] + tilt)
    )
    priors = log_regression_prior(jnp.stack([new, old]), sites, prior)
    return new, priors[0] - priors[1]


def turned(stick: Array) -> Array:
    """With a kernel that keeps nearly the rows that it passed on. This is its own inverse."""
    span = 2 * jnp.sum(stick[0, 1:] * jnp.maximum(abs(stick[1, 1:]), 1))
    mirrored = packed(stick[:, 0], stick[:, 1:] * jnp.array([[1], [-1], [1]]))
    return _changed(mirrored, (0, 0, span - stick[0, 0]))


def trade(table: Table, noise: Noise, sites: Sites, prior: Prior) -> tuple[Table, Array]:
    """Two neighbours trade regressions. The kernels go along, or else the first turns about."""
    first, slot = below(noise.uniform[0], table.last), jnp.arange(len(table.cells))
    stays = (noise.uniform[1] < 0.3) | (first + 1 == table.last)
    other = slot + (slot == first) - (slot == first + 1)
    table = table._replace(cells=table.reordered(jnp.where(stays, slot, other), other))
    old = table.cells[first]
    new = jnp.where(stays, turned(old), old)
    gain = log_kernel_prior(new, prior) - log_kernel_prior(old, prior)
    return table.holding(first, new), jnp.where(table.last > 0, gain, -jnp.inf)
