"""Marginal Hamiltonian Monte Carlo for mixtures: trajectories with the labels summed out.

Given the labels, overlapping clusters can exchange only a few rows a sweep. With the labels summed
out, the posterior is a long ridge, which a trajectory can follow. The steps need no tuning, since
each coordinate is scaled by the information that labelled rows would give about it. That is an
upper bound on the information that unlabelled rows give.

This scale changes along a trajectory, which BlackJAX's metrics allow only with implicit steps. Here
the caller supplies an explicit step, `push(position, by)`. It must preserve volume, and
`push(·, -by)` must undo it.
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
"""How many clusters move. Sticks are in size-biased order, so the first ones hold most rows."""

MOST_ROWS = 200_000
"""With more rows, float32 cannot sum the rows' changes in log density accurately enough."""

_STEPS_A_SWEEP, _LOG_TINY = 6, -15.0


def spacing(num_rows: int) -> int:
    """The number of sweeps between trajectories.

    It grows as √rows, as the posterior's ridge does, so that a trajectory can be longer.
    """
    return max(round(num_rows**0.5 / 8), 2)


@dataclass(frozen=True)
class MarginalHMCBlock(Block):
    """Runs a marginal HMC trajectory once in `spacing` sweeps.

    `move(key, sites, data, num_steps)` returns the new sites. It sums the labels out, so the next
    block must draw them afresh.
    """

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


def trajectory(
    key: Array,
    start: T,
    push: Callable[[T, T], T],
    log_terms: Callable[[T], Any],
    num_steps: int,
    dimension: Array,
) -> tuple[T, Array]:
    """Run a leapfrog trajectory. Return its end, and whether that is accepted::

        p ~ N(0, I),  and accept with probability min(1, exp(Δ log density − Δ|p|² / 2))

    The step size is random, and shrinks with `dimension`, the number of coordinates that move.
    `log_terms` returns arrays that sum to the log density. Two positions' terms are subtracted
    before they are summed, which avoids cancellation.
    """
    flat, unravel = ravel_pytree(start)
    uniform = open_uniform(key, (len(flat) + 2,), flat.dtype)
    start_momentum = unravel(ndtri(uniform[:-2]))
    step_size = (1 + uniform[-2]) * dimension**-0.2
    zero, before = jax.tree.map(jnp.zeros_like, start), log_terms(start)

    def gain(position: T) -> Array:
        return _total(jax.tree.map(jnp.subtract, log_terms(position), before))

    def step(turn: Array, state: tuple) -> tuple:
        position = push(state[0], jax.tree.map(lambda p: (turn > 0) * step_size * p, state[1]))
        force = jax.grad(lambda by: gain(push(position, by)))(zero)
        kick = jnp.where(turn % num_steps == 0, step_size / 2, step_size)
        return position, jax.tree.map(lambda p, f: p + kick * f, state[1], force)

    end, end_momentum = lax.fori_loop(0, num_steps + 1, step, (start, start_momentum))
    kinetic_change = _total(
        jax.tree.map(lambda p, q: (p**2 - q**2) / 2, end_momentum, start_momentum)
    )
    return end, jnp.log(uniform[-1]) < gain(end) - kinetic_change


def _total(terms: Any) -> Array:
    return jnp.asarray(sum(term.sum() for term in jax.tree.leaves(terms)))


def variance_stabilised(log_gamma: Array) -> Array:
    """Map log g, for a gamma variate g, to a scale on which its standard deviation is about 1.

    The value is softplus⁻¹(2√g). That is about 2√g if g is large, and log(2√g) if g is small.
    """
    half = log_gamma / 2 + jnp.log(2.0)
    root = jnp.exp(half.clip(_LOG_TINY))
    return jnp.where(half < _LOG_TINY, half, root + jnp.log(-jnp.expm1(-root)))


def from_variance_stabilised(value: Array) -> tuple[Array, Array]:
    """The inverse of `variance_stabilised`: log g, and its log derivative up to a constant."""
    floored = jnp.maximum(value, _LOG_TINY)
    root, small = _softplus(floored), jnp.exp(jnp.minimum(floored, 0))
    log_root = jnp.where(floored < -4, floored + small * (small * 5 / 24 - 1 / 2), jnp.log(root))
    return 2 * (log_root + (value - floored) - jnp.log(2.0)), floored - root - log_root


def _softplus(x: Array) -> Array:
    """Softplus without `log1p`, which a CPU does not vectorise. Small results lose precision."""
    return (x + abs(x)) / 2 + jnp.log(1 + jnp.exp(-abs(x)))


def midway_variates(value: Array, by: Array) -> Array:
    """The gamma variates halfway through a step `by` from the variance-stabilised `value`.

    The reverse step has the same midpoint, so a step that is scaled by these stays reversible.
    """
    return _softplus(lax.stop_gradient(value + by / 2)) ** 2 / 4


def whole_and_rest(log_fits: Array, size: int) -> Array:
    """Each row's log density, and the share of it that lies beyond the first `size` slots."""
    whole = logsumexp(log_fits, axis=0)
    return jnp.stack([whole, jnp.exp(log_fits[size:] - whole).sum(0)])


def replace_first_slots(accept: Array, new: Sites, sites: Sites) -> Sites:
    """The sites named in `new`, with their first slots replaced by `new` if `accept` is true."""

    def joined(head: Array, old: Array) -> Array:
        return jnp.where(accept, jnp.concatenate([head, old[len(head) :]]), old)

    return {name: jax.tree.map(joined, head_value, sites[name]) for name, head_value in new.items()}


def log_sticks(log_weights: Array, log_rest: Array) -> Array:
    """Terms that sum to the log stick-breaking prior of the first slots' weights, given their sum.

    `log_rest` is the log of the other slots' total weight. The density is that of the weights' log
    ratios, up to a constant. The concentration enters only that constant.
    """
    later = jnp.triu(jnp.ones(2 * log_weights.shape, bool), 1)
    left = jnp.sum(later * jnp.exp(log_weights), axis=1) + jnp.exp(log_rest)
    return log_weights - jnp.log(left.at[-1].set(1.0))
