"""Metropolis steps on a Pólya tree's parameters, with the branches integrated out.

The rows are sorted once, so a step finds the cells' counts by bisection, whatever their number.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, ndtri
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from bayesnp.kernels.arrays import select
from bayesnp.kernels.block import Block, Context, Data, Info, Sites, State
from bayesnp.kernels.sweep import Sampler
from bayesnp.kernels.variates.standard import open_uniform
from bayesnp.models.mixtures.polya_tree import (
    BOUND,
    LogBranches,
    Parameters,
    Prior,
    log_masses,
    polya_tree,
)

STEPS = 24
"""In a sweep. The draw of the branches, which ends it, costs as much as a few."""


class Rows(NamedTuple):
    """The values in order, with the padding last, and the sums of their powers from 0 to 2."""

    ordered: Array
    sums: Array

    def halves(self, own: Parameters, num_cells: int) -> Array:
        """The rows in the two halves of each split."""
        cuts = own.center + own.spread * special.ndtri(np.arange(1, num_cells) / num_cells)
        inner = jnp.searchsorted(self.ordered, cuts).astype(cuts.dtype)
        below = jnp.concatenate([jnp.zeros(1), inner, self.sums[:1]])
        strides = (num_cells >> level for level in range(1, num_cells.bit_length()))
        ends = np.concatenate(
            [sliding_window_view(np.arange(0, num_cells + 1, k), 2) for k in strides]
        )
        return (below[ends[:, 1]] - below[ends[:, 0]]).reshape(-1, 2)


def log_evidence(halves: Array, own: Parameters) -> Array:
    """Of the counts, up to a constant: each split's beta function over that of its prior."""
    after, before = own.branch_shapes(len(halves) + 1) + halves, own.shapes(len(halves) + 1)
    of_prior = 2 ** np.arange(len(before)) * (2 * gammaln(before) - gammaln(2 * before))
    return gammaln(after).sum() - gammaln(after.sum(1)).sum() - of_prior.sum()


def log_posterior(scores: Array, rows: Rows, prior: Prior) -> Array:
    own, (count, total, squares) = prior.at(scores), rows.sums
    squares += own.center * (count * own.center - 2 * total)
    normal = -count * jnp.log(own.spread) - squares / own.spread**2 / 2
    of_prior = jnp.where(abs(scores).max() < BOUND, -scores @ scores / 2, -jnp.inf)
    return normal + log_evidence(rows.halves(own, len(prior.cells)), own) + of_prior


def draw_steps(uniform: Array) -> tuple[Array, Array]:
    """Steps of the scores, and for half of them a pivot: a coarse cut's normal score, or NaN.

    The target jumps whenever a cut passes a row, so it has peaks of every width, and ridges along
    which one cut stays at an edge of the data. `uniform` is by (9, step).
    """
    of_normal, of_shapes = 1.5 * 200 ** -(uniform[0] ** 2), 30 ** -uniform[1]
    steps = jnp.stack([of_normal, of_normal, of_shapes, of_shapes]) * ndtri(uniform[2:6])
    parts = 2 ** jnp.ceil(4 * uniform[6])
    return steps.T, jnp.where(
        uniform[7] < 0.5, ndtri(jnp.ceil((parts - 1) * uniform[8]) / parts), jnp.nan
    )


def stepped(scores: Array, step: Array, pivot: Array, prior: Prior) -> Array:
    """With a pivot, the centre follows the spread. That is a shear, whose Jacobian is 1."""
    shift = pivot * (prior.at(scores).spread - prior.at(scores + step).spread) / prior.scale[0]
    return scores + jnp.where((jnp.arange(len(step)) == 0) & jnp.isfinite(shift), shift, step)


@dataclass(frozen=True)
class TreeBlock(Block):
    caches: ClassVar = Rows._fields

    def init(self, sites: Sites, context: Context) -> dict[str, Any]:
        y, present = context.data["y"], context.data["present"]
        sums = jnp.stack([present.sum(), present @ y, present @ y**2])
        return Rows(jnp.sort(jnp.where(present > 0, y, jnp.inf)), sums)._asdict()

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        rows, prior, old = Rows(**state.private), context.data["prior"], state.sites["scores"]
        walk_key, key = jax.random.split(key)
        uniform = open_uniform(walk_key, (10, STEPS), old.dtype)

        def visit(now: tuple, turn: tuple) -> tuple:
            height = log_posterior(scores := stepped(now[0], turn[1], turn[2], prior), rows, prior)
            accept = jnp.log(turn[0]) < height - now[1]
            return select(accept, (scores, height), now), accept

        first = old, log_posterior(old, rows, prior)
        (scores, _), accepted = lax.scan(visit, first, (uniform[0], *draw_steps(uniform[1:])))
        own, size = prior.at(scores), len(prior.cells)
        branches = LogBranches(own.branch_shapes(size) + rows.halves(own, size)).sample(key)
        sites = {"scores": scores, "log_branches": branches}
        return State(sites, state.private), {"acceptance": accepted.mean()}


def start(key: Array, data: Data) -> Sites:
    branches = jnp.full((len(data["prior"].cells) - 1, 2), -np.log(2))
    scores = jax.random.uniform(key, data["prior"].mean.shape, minval=-BOUND, maxval=BOUND)
    return {"scores": scores, "log_branches": branches}


def record(sites: Sites, data: Data) -> Sites:
    masses = log_masses(sites["log_branches"]).astype(jnp.float32)
    return data["prior"].at(sites["scores"])._asdict() | {"log_masses": masses}


def sampler() -> Sampler:
    """In float64, since the evidence is a small difference of large gamma functions."""
    return Sampler(polya_tree, (TreeBlock("tree"),), start, record, double=True)
