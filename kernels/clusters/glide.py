"""Hamiltonian Monte Carlo for mixtures with their labels summed out.

Given the labels, overlapping clusters can trade only a few rows a sweep. Without them the
posterior is a long ridge, which a trajectory follows. Its steps need no tuning, since each
coordinate is scaled by what labelled rows would say of it, and unlabelled rows say less.

That scale changes along the way, which BlackJAX's metrics allow only with implicit steps. Here
`push(place, by)` takes an explicit one. It must keep volume, and `push(·, -by)` must undo it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.special import logsumexp

from bayesnp.kernels.block import Block, Context, Data, Info, Sites, State
from bayesnp.kernels.variates.normal_quantile import ndtri
from bayesnp.kernels.variates.standard import open_uniform

T = TypeVar("T")

SLOTS = 12
"""So many clusters move. Sticks are in size-biased order, so the first hold most rows."""

MOST_ROWS = 200_000
"""Beyond these, float32 blurs the sum of the rows' changes."""

_STEPS_A_SWEEP, _FAINT = 6, -15.0


def spacing(num_rows: int) -> int:
    """The sweeps from one trajectory to the next. The ridge's length is the root of the rows."""
    return max(round(num_rows**0.5 / 8), 2)


@dataclass(frozen=True)
class GlideBlock(Block):
    """`move(key, sites, data, num_steps)` gives new sites. The labels must be drawn next."""

    move: Callable[[Array, Sites, Data, int], Sites]

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        sites, data = state.sites, context.data
        if len(data["present"]) > MOST_ROWS:
            return state, {}
        every = spacing(len(data["present"]))
        moved = lax.cond(
            context.sweep % every == 0,
            lambda: sites | self.move(key, sites, data, _STEPS_A_SWEEP * every),
            lambda: sites,
        )
        return State(moved, {}), {}


def glide(
    key: Array,
    start: T,
    push: Callable[[T, T], T],
    log_terms: Callable[[T], Any],
    num_steps: int,
    dimension: Array,
) -> tuple[T, Array]:
    """The end of a trajectory, and whether it is accepted.

    `dimension` counts the coordinates that take part.
    `log_terms` gives arrays that sum to the log density. They are compared before they are summed.
    """
    flat, shaped = ravel_pytree(start)
    uniform = open_uniform(key, (len(flat) + 2,), flat.dtype)
    first = shaped(ndtri(uniform[:-2]))
    size = (1 + uniform[-2]) * dimension**-0.2
    zero, before = jax.tree.map(jnp.zeros_like, start), log_terms(start)

    def gain(place: T) -> Array:
        return _total(jax.tree.map(jnp.subtract, log_terms(place), before))

    def step(turn: Array, state: tuple) -> tuple:
        place = push(state[0], jax.tree.map(lambda p: (turn > 0) * size * p, state[1]))
        force = jax.grad(lambda by: gain(push(place, by)))(zero)
        kick = jnp.where(turn % num_steps == 0, size / 2, size)
        return place, jax.tree.map(lambda p, f: p + kick * f, state[1], force)

    end, last = lax.fori_loop(0, num_steps + 1, step, (start, first))
    spent = _total(jax.tree.map(lambda p, q: (p**2 - q**2) / 2, last, first))
    return end, jnp.log(uniform[-1]) < gain(end) - spent


def _total(terms: Any) -> Array:
    return jnp.asarray(sum(own.sum() for own in jax.tree.leaves(terms)))


def evened(log_gamma: Array) -> Array:
    """A gamma variate on a scale where its spread is about 1: its root, or its log if small."""
    half = log_gamma / 2 + jnp.log(2.0)
    root = jnp.exp(half.clip(_FAINT))
    return jnp.where(half < _FAINT, half, root + jnp.log(-jnp.expm1(-root)))


def unevened(value: Array) -> tuple[Array, Array]:
    """The variate's log, and the log of that's slope, less a constant."""
    own = jnp.maximum(value, _FAINT)
    root, small = _softplus(own), jnp.exp(jnp.minimum(own, 0))
    log_root = jnp.where(own < -4, own + small * (small * 5 / 24 - 1 / 2), jnp.log(root))
    return 2 * (log_root + (value - own) - jnp.log(2.0)), own - root - log_root


def _softplus(x: Array) -> Array:
    """Without `log1p`, which a CPU takes one number at a time. Small values lose their digits."""
    return (x + abs(x)) / 2 + jnp.log(1 + jnp.exp(-abs(x)))


def midway_variates(value: Array, by: Array) -> Array:
    """Halfway through a push, so that they are the same on the way back."""
    return _softplus(lax.stop_gradient(value + by / 2)) ** 2 / 4


def whole_and_rest(log_fits: Array, size: int) -> Array:
    """Each row's log density, and the share of it that lies beyond the first `size` slots."""
    whole = logsumexp(log_fits, axis=0)
    return jnp.stack([whole, jnp.exp(log_fits[size:] - whole).sum(0)])


def at_head(accept: Array, new: Sites, sites: Sites) -> Sites:
    """Those sites with `new` in their first slots, if it is accepted."""

    def joined(head: Array, old: Array) -> Array:
        return jnp.where(accept, jnp.concatenate([head, old[len(head) :]]), old)

    return {name: jax.tree.map(joined, own, sites[name]) for name, own in new.items()}


def log_sticks(log_weights: Array, log_rest: Array) -> Array:
    """The log density of the first sticks' log odds, given the weight of all the rest."""
    later = jnp.triu(jnp.ones(2 * log_weights.shape, bool), 1)
    left = jnp.sum(later * jnp.exp(log_weights), axis=1) + jnp.exp(log_rest)
    return log_weights - jnp.log(left.at[-1].set(1.0))
