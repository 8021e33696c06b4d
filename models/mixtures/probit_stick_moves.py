"""Metropolis moves of probit sticks with the labels summed out.

Given the labels, a stick's weight is known to within a few rows, and its place in the order
cannot change. A row's likelihood is a₁ + b₁(a₂ + b₂(…)), where stick h adds a_h and passes on b_h.
So all sticks' proposals are made at once, and then judged in turn by one pass over the rows each.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.variates.standard import open_uniform
from bayesnp.models.mixtures.probit_stick import REACH, Prior, Sticks, shares

T = TypeVar("T")

KERNEL = "height", "decay", "center"
REGRESSION = "intercept", "slopes", "precision", "tightness"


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
    heads = lax.scan(ahead, (zero, zero + 1), old)[1]
    return lax.scan(judge, zero, (heads, old, new, bars), reverse=True)[1]


def partners(size: int, in_pairs: Array, offset: Array) -> Array:
    """Neighbours from the stick `offset`, which is 0 or 1. A stick alone is its own partner."""
    place = jnp.arange(size)
    return jnp.where(in_pairs, (place + 1 - 2 * ((place + offset) % 2)).clip(0, size - 1), place)


def move(
    uniform: Array, in_pairs: Array, sites: Sites, rows: Rows, data: Data
) -> tuple[Sites, Rows]:
    """One proposal for each stick or pair. `uniform` is by (terms + 5, stick)."""
    place = jnp.arange(uniform.shape[1])
    partner = partners(len(place), in_pairs, uniform[0, 0] < 0.5)
    new, gain = lax.cond(in_pairs, trade, walk, uniform[2:], partner, sites)
    new |= {name: sites[name][partner] for name in REGRESSION}
    gain += log_prior(new, data["prior"]) - log_prior(sites, data["prior"])
    gain += jnp.where(partner != place, gain[partner], 0.0)
    tried = Rows(*shares(Sticks.of(new).scores(data["x"])), rows.fit[partner])
    both = rows.joined(partner), tried.joined(partner)
    accept = judge_in_turn(*both, jnp.log(uniform[1]) - gain, data["present"])
    accept = accept[jnp.minimum(place, partner)]
    return _where(accept, new, sites), _where(accept, tried, rows)


def move_sticks(key: Array, sites: Sites, fit: Array, data: Data) -> tuple[Sites, Rows]:
    """A walk, a trade and a walk."""
    own = {name: sites[name] for name in (*KERNEL, *REGRESSION)}
    rows = Rows(*shares(Sticks.of(sites).scores(data["x"])), fit)
    uniform = open_uniform(key, (3, len(data["x"]) + 5, len(fit)), fit.dtype)
    turns = uniform, jnp.array([False, True, False])
    return lax.scan(lambda state, turn: (move(*turn, *state, data), None), (own, rows), turns)[0]


def _where(by_stick: Array, yes: T, no: T) -> T:
    return jax.tree.map(
        lambda a, b: jnp.where(by_stick.reshape(-1, *[1] * (a.ndim - 1)), a, b), yes, no
    )
