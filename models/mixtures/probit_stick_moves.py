"""Metropolis moves of probit sticks with the labels summed out.

Given the labels, a stick's weight is known to within a few rows, and its place in the order
cannot change. A row's likelihood is a₁ + b₁(a₂ + b₂(…)), where stick h adds a_h and passes on b_h.
So all sticks' proposals are made at once, and then judged in turn by one pass over the rows each.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logit, ndtri

from bayesnp.kernels.arrays import pick
from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.variates.standard import open_uniform
from bayesnp.models.mixtures.probit_stick import REACH, Prior, Sticks, shares

T = TypeVar("T")

KERNEL = "height", "decay", "center"
REGRESSION = "intercept", "slopes", "precision", "tightness"

WALK, TRADE, RESHAPE = range(3)
TURNS = WALK, RESHAPE, RESHAPE, TRADE, RESHAPE, RESHAPE
"""The moves of a sweep."""


class Rows(NamedTuple):
    """By stick and row: the share kept, that passed on, and the density over the row's highest."""

    kept: Array
    passed: Array
    fit: Array

    def joined(self, partner: Array) -> tuple[Array, Array]:
        """a and b, with those of a pair given to its first stick."""
        order = (partner - jnp.arange(len(partner)))[:, None]
        adds = self.kept * self.fit
        both = adds + self.passed * adds[partner], self.passed * self.passed[partner]
        return (
            jnp.where(order == 0, adds, jnp.where(order > 0, both[0], 0.0)),
            jnp.where(order == 0, self.passed, jnp.where(order > 0, both[1], 1.0)),
        )


def wrapped(center: Array) -> Array:
    return (center + REACH) % (2 * REACH) - REACH


def walk(uniform: Array, partner: Array, sites: Sites) -> tuple[Sites, Array]:
    """Raise each kernel, or sharpen it, or shift it, by a step of any size. Also the Jacobian."""
    kind, size, step = uniform[0] * 3, 30 ** -uniform[1], ndtri(uniform[2:])
    log_factor = (kind // 1 == 1) * size * step[0] / 2
    moved = {
        "height": sites["height"] * jnp.exp(log_factor) + (kind < 1) * 2 * size * step[0],
        "decay": sites["decay"] * jnp.exp(log_factor)[:, None],
        "center": wrapped(sites["center"] + ((kind >= 2) * size * step[1:]).T),
    }
    return moved, log_factor * (1 + jnp.sum(sites["decay"] > 0, axis=1))


def trade(uniform: Array, partner: Array, sites: Sites) -> tuple[Sites, Array]:
    """The kernels of pairs whose regressions change places. Each way is its own inverse.

    They go along, or else they stay and the first turns about: it then keeps nearly the rows
    that it passed on.
    """
    place = jnp.arange(len(partner))
    stays = uniform[0][jnp.minimum(place, partner)] < 0.5
    own = {name: sites[name][jnp.where(stays, place, partner)] for name in KERNEL}
    span = 2 * jnp.sum(own["decay"] * jnp.maximum(abs(own["center"]), 1), axis=1)
    turned = own | {"height": span - own["height"], "center": -own["center"]}
    return _where(stays & (partner > place), turned, own), 0 * span


def log_birth(decay: Array, size: Array, prior: Prior) -> Array:
    """What `log_prior` leaves out, for a decay that is drawn at `size` times its prior's scale."""
    return logit(prior.local_chance) + jnp.log(size) + (decay / prior.decay_scale / size) ** 2 / 2


def reshape(uniform: Array, included: Array, sites: Sites, data: Data) -> tuple[Sites, Array]:
    """One included term of each kernel comes or goes, or changes its decay or its centre.

    The height follows so as to keep the rows' mean score. That is a shear, whose Jacobian is 1.
    """
    kind, size, step, prior = uniform[0] * 3, 30 ** -uniform[1], ndtri(uniform[2]), data["prior"]
    term = pick(included.astype(step.dtype), uniform[3][:, None], jnp.cumsum)
    is_own = (jnp.arange(len(included)) == term) & (included > 0)
    decay, center = (jnp.sum(is_own * sites[name], axis=1) for name in ("decay", "center"))
    is_on, switches = decay > 0, (kind < 1) & is_own.any(1)
    stepped = jnp.maximum(abs(decay + prior.decay_scale * size * step), 1e-12)  # 0 means off
    new = jnp.where(switches, ~is_on * stepped, jnp.where(is_on & (kind < 2), stepped, decay))
    shifted = jnp.where(kind < 2, center, wrapped(center + 2 * size * step))
    values = data["x"][term[:, 0].clip(max=len(included) - 1)]
    change = new[:, None] * abs(values - shifted[:, None])
    change -= decay[:, None] * abs(values - center[:, None])
    moved = {
        "height": sites["height"] + change @ data["present"] / data["present"].sum(),
        "decay": jnp.where(is_own, new[:, None], sites["decay"]),
        "center": jnp.where(is_own, shifted[:, None], sites["center"]),
    }
    gain = jnp.where(is_on, -1, 1) * log_birth(new + decay, size, prior)
    return moved, jnp.where(switches, gain, 0.0)


def log_prior(sites: Sites, prior: Prior) -> Array:
    """Of each kernel, less what no move changes."""
    height = (sites["height"] - prior.height_mean) / prior.height_scale
    return -(height**2 + jnp.sum((sites["decay"] / prior.decay_scale) ** 2, axis=1)) / 2


def judge_in_turn(old: tuple, new: tuple, bars: Array, present: Array) -> Array:
    """Whether each stick's new (a, b) gains more log likelihood than its bar, from the last."""

    def ahead(sums: tuple, own: tuple) -> tuple:
        return (sums[0] + sums[1] * own[0], sums[1] * own[1]), sums

    def judge(tail: Array, own: tuple) -> tuple[Array, Array]:
        (before, left), old, new, bar = own
        tails = [adds + passed * tail for adds, passed in (old, new)]
        was, now = (before + left * one + 1e-35 for one in tails)
        accept = present @ jnp.log(now / was) > bar
        return jnp.where(accept, tails[1], tails[0]), accept

    zero = jnp.zeros_like(present)
    heads: tuple = lax.scan(ahead, (zero, zero + 1), old)[1]
    return lax.scan(judge, zero, (heads, old, new, bars), reverse=True)[1]


def partners(size: int, in_pairs: Array, offset: Array) -> Array:
    """Neighbours from the stick `offset`, which is 0 or 1. A stick alone is its own partner."""
    place = jnp.arange(size)
    return jnp.where(in_pairs, (place + 1 - 2 * ((place + offset) % 2)).clip(0, size - 1), place)


def move(
    uniform: Array, kind: Array, sites: Sites, rows: Rows, included: Array, data: Data
) -> tuple[Sites, Rows]:
    """One proposal for each stick or pair. `uniform` is by (terms + 5, stick)."""
    place = jnp.arange(uniform.shape[1])
    partner = partners(len(place), kind == TRADE, uniform[0, 0] < 0.5)
    kinds = walk, trade, lambda own, _, sites: reshape(own, included, sites, data)
    new, gain = lax.switch(kind, kinds, uniform[2:], partner, sites)
    new |= {name: sites[name][partner] for name in REGRESSION}
    gain += log_prior(new, data["prior"]) - log_prior(sites, data["prior"])
    gain += jnp.where(partner != place, gain[partner], 0.0)
    tried = Rows(*shares(Sticks.of(new).scores(data["x"])), rows.fit[partner])
    both = rows.joined(partner), tried.joined(partner)
    accept = judge_in_turn(*both, jnp.log(uniform[1]) - gain, data["present"])
    accept = accept[jnp.minimum(place, partner)]
    return _where(accept, new, sites), _where(accept, tried, rows)


def move_sticks(key: Array, sites: Sites, fit: Array, data: Data) -> tuple[Sites, Rows]:
    def visit(state: tuple, turn: tuple) -> tuple:
        return move(turn[0], turn[1], state[0], state[1], sites["included"], data), None

    own = {name: sites[name] for name in (*KERNEL, *REGRESSION)}
    rows = Rows(*shares(Sticks.of(sites).scores(data["x"])), fit)
    uniform = open_uniform(key, (len(TURNS), len(data["x"]) + 5, len(fit)), fit.dtype)
    return lax.scan(visit, (own, rows), (uniform, jnp.array(TURNS)))[0]


def _where(by_stick: Array, yes: T, no: T) -> T:
    return jax.tree.map(
        lambda a, b: jnp.where(by_stick.reshape(-1, *[1] * (a.ndim - 1)), a, b), yes, no
    )
