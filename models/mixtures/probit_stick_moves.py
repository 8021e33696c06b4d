"""Metropolis proposals that keep the number of probit sticks.

Each returns a new stick or table, and its log acceptance ratio without the likelihood.
`noise.uniform[3]` is reserved for the acceptance test. `probit_stick_table` gives a stick's layout.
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
    """A copy of the stick with each (line, column, value) set. XLA fuses masks, unlike scatters."""
    lines, columns = jnp.indices(stick.shape)
    for line, column, value in changes:
        stick = jnp.where((lines == line) & (columns == column), value, stick)
    return stick


def _pivot(noise: Noise) -> tuple[Array, Array]:
    """The column of a random included term, and that term's value in a random row."""
    term = noise.terms.order[below(noise.uniform[0], noise.terms.used)]
    return term + 1, noise.x[term, below(noise.uniform[1], noise.x.shape[1])]


def walk(old: Array, noise: Noise, sites: Sites, prior: Prior) -> tuple[Array, Array]:
    """A random walk that either shifts a kernel's α, or scales its α and ψs by one factor.

    The step size is itself random, and log-uniform over a factor of 10.
    """
    sharpens, step = noise.uniform[0] < 0.5, 10 ** -noise.uniform[2] * noise.normal[0]
    sharper = jnp.where(jnp.arange(3)[:, None] == 0, old * jnp.exp(step), old)
    new = jnp.where(sharpens, sharper, _changed(old, (0, 0, old[0, 0] + 2 * step)))
    log_ratio = log_kernel_prior(new, prior) - log_kernel_prior(old, prior)
    return new, log_ratio + log_stretch(old, sharpens * step)


def log_stretch(stick: Array, log_factor: Array) -> Array:
    """The log Jacobian of scaling the height α and the nonzero decays ψ."""
    return log_factor * (1 + jnp.count_nonzero(stick[0, 1:]))


def log_switch(decay: Array, size: Array, chance: Array, prior: Prior) -> Array:
    """The part of the log ratio for turning a decay ψ on that `log_kernel_prior` leaves out.

    That is the prior odds of a nonzero ψ and its prior's normalising constant, over the density of
    its proposal: a half-normal whose scale is `size` times the prior's.
    """
    return logit(chance) + jnp.log(size) + (decay / prior.decay_scale / size) ** 2 / 2


def reshape(old: Array, noise: Noise, sites: Sites, prior: Prior) -> tuple[Array, Array]:
    """For one included term of a kernel, turn ψ on or off, step ψ, or step the centre Γ.

    The three have equal probability, and the first also redraws Γ from its prior. The height α
    changes so as to keep a random row's score. That is a shear, whose Jacobian is 1.
    """
    column, value = _pivot(noise)
    size, kind, step = 20 ** -noise.uniform[2], noise.uniform[4] * 3, noise.normal[0]
    decay, center, _ = old[:, column]
    is_on, switches = decay > 0, kind < 1
    stepped = jnp.maximum(abs(decay + prior.decay_scale * size * step), 1e-12)  # 0 means off
    new_decay = jnp.where(switches, ~is_on * stepped, jnp.where(kind < 2, stepped, decay))
    new_center = jnp.where(kind < 2, center, wrapped(center + 2 * size * step))
    new_center = jnp.where(switches, REACH * (2 * noise.uniform[5] - 1), new_center)
    height = old[0, 0] + new_decay * abs(value - new_center) - decay * abs(value - center)
    new = _changed(old, (0, 0, height), (0, column, new_decay), (1, column, new_center))
    log_switch_ratio = log_switch(new_decay + decay, size, sites["local_share"], prior)
    log_ratio = jnp.where(switches, jnp.where(is_on, -log_switch_ratio, log_switch_ratio), 0)
    log_ratio += log_kernel_prior(new, prior) - log_kernel_prior(old, prior)
    return new, jnp.where((switches | is_on) & (noise.terms.used > 0), log_ratio, -jnp.inf)


def refit(old: Array, noise: Noise, sites: Sites, prior: Prior) -> tuple[Array, Array]:
    """A random walk on a regression's log precision, its intercept and one nonzero slope.

    The slope's change pivots the line about a random row's x.
    """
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
    """The stick with its kernel reflected, so that it keeps roughly the rows that it passed on.

    Each centre Γ changes sign, and the height α is reflected to match. The map is its own inverse.
    """
    span = 2 * jnp.sum(stick[0, 1:] * jnp.maximum(abs(stick[1, 1:]), 1))
    mirrored = packed(stick[:, 0], stick[:, 1:] * jnp.array([[1], [-1], [1]]))
    return _changed(mirrored, (0, 0, span - stick[0, 0]))


def trade(table: Table, noise: Noise, sites: Sites, prior: Prior) -> tuple[Table, Array]:
    """Swap the regressions of two neighbouring sticks.

    Either their kernels are swapped too, or the kernels stay and the first is reflected by
    `turned`.
    """
    first, slot = below(noise.uniform[0], table.last), jnp.arange(len(table.cells))
    kernels_stay = (noise.uniform[1] < 0.3) | (first + 1 == table.last)
    other = slot + (slot == first) - (slot == first + 1)
    table = table._replace(cells=table.reordered(jnp.where(kernels_stay, slot, other), other))
    old = table.cells[first]
    new = jnp.where(kernels_stay, turned(old), old)
    log_ratio = log_kernel_prior(new, prior) - log_kernel_prior(old, prior)
    return table.holding(first, new), jnp.where(table.last > 0, log_ratio, -jnp.inf)
