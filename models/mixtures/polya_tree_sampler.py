"""Independent draws of a Pólya tree, from the enumerated posterior of its parameters.

That posterior jumps whenever a cut passes a row, so it has narrow peaks that would trap a walk.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from scipy.special import ndtri

from bayesnp.kernels.arrays import for_cpu
from bayesnp.kernels.block import Block, Context, Data, Info, Sites, State
from bayesnp.kernels.sweep import Sampler
from bayesnp.kernels.variates.standard import open_uniform
from bayesnp.models.mixtures.polya_tree import (
    GRID,
    LogBranches,
    Parameters,
    Prior,
    log_chances,
    log_masses,
    polya_tree,
)


def count_cells(own: Parameters, ordered: Array, num_cells: int) -> Array:
    """The rows in each cell of each level, from the root's halves. The padding is infinite."""
    cuts = own.center + own.spread * ndtri(np.arange(num_cells + 1) / num_cells)
    below, (levels, places) = jnp.searchsorted(ordered, cuts), _cells(num_cells)
    widths = num_cells >> levels
    return below[(places + 1) * widths] - below[places * widths]


def _cells(num_cells: int) -> tuple[np.ndarray, np.ndarray]:
    """Each one's level, and its place in that."""
    nodes = np.arange(2, 2 * num_cells)
    levels = np.frexp(nodes)[1] - 1
    return levels, nodes - 2**levels


def log_evidence(counts: Array, shapes: Array, most: int) -> Array:
    """For each normal's `counts`: the splits' beta functions over those of their priors.

    A cell is a half of one split and the whole of the next, and both terms come from one table.
    """
    both = jnp.stack([shapes, 2 * jnp.roll(shapes, -1)])
    rising = gammaln(both[..., None] + jnp.arange(most + 1.0)) - gammaln(both)[..., None]
    table = rising[0] - (jnp.arange(len(shapes)) < len(shapes) - 1)[:, None] * rising[1]
    root = rising[1, -1, counts[0, 0] + counts[0, 1]]
    starts = (_cells(2 ** len(shapes))[0] - 1) * (most + 1)
    return table.ravel()[starts + counts].sum(1) - root


def log_posterior(ordered: Array, prior: Prior) -> Array:
    """On the whole grid, with the branches integrated out, up to a constant."""
    size, is_real = len(prior.cells), jnp.isfinite(ordered)
    normals, trees = (
        jax.vmap(prior.at)(jnp.array(list(np.ndindex(own))))
        for own in ((*GRID[:2], 1, 1), (1, 1, *GRID[2:]))
    )
    counts = jax.vmap(lambda own: count_cells(own, ordered, size))(normals)
    of_tree = lax.map(lambda own: log_evidence(counts, own.shapes(size), len(ordered)), trees)
    y, rows = jnp.where(is_real, ordered, 0.0), is_real.sum()
    squares = y @ y + normals.center * (rows * normals.center - 2 * y.sum())
    of_normal = -rows * jnp.log(normals.spread) - squares / normals.spread**2 / 2
    of_prior = np.ix_(*(own[:count] for own, count in zip(log_chances(), GRID, strict=True)))
    return sum(map(jnp.asarray, of_prior), (of_normal + of_tree).T.reshape(GRID))


def cumulative_chances(ordered: Array, prior: Prior) -> Array:
    return jnp.cumsum(jax.nn.softmax(log_posterior(ordered, prior).ravel()))


def enumerated(cumulative: Array, ordered: Array, prior: Prior) -> Array:
    """The grid's cumulative chances, which are worked out if they are still 0.

    Under `vmap`, a `cond` would do the work in every sweep. So might the compiler, if the loop's
    body did not depend on its carry.
    """

    def fill(zeros: Array) -> Array:
        return cumulative_chances(ordered + zeros[-1], prior)

    return lax.while_loop(lambda own: own[-1] == 0, fill, cumulative)


@dataclass(frozen=True)
class TreeBlock(Block):
    """A GPU enumerates the grid in `init`, once for all chains that share their data.

    A CPU does so in its first sweep, since `init` is compiled without optimisation.
    """

    caches: ClassVar = "ordered", "cumulative"

    def init(self, sites: Sites, context: Context) -> dict[str, Any]:
        data = context.data
        ordered = jnp.sort(jnp.where(data["present"] > 0, data["y"], jnp.inf))
        if for_cpu():
            return {"ordered": ordered, "cumulative": jnp.zeros(np.prod(GRID))}
        return {"ordered": ordered, "cumulative": cumulative_chances(ordered, data["prior"])}

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        prior, ordered = context.data["prior"], state.private["ordered"]
        cumulative = state.private["cumulative"]
        if for_cpu():
            cumulative = enumerated(cumulative, ordered, prior)
        place_key, key = jax.random.split(key)
        aim = cumulative[-1] * open_uniform(place_key, (), cumulative.dtype)
        point = jnp.searchsorted(cumulative, aim)
        places = jnp.stack(jnp.unravel_index(point, GRID))
        info = {"chance": cumulative[point] - (point > 0) * cumulative[point - 1]}
        own, size = prior.at(places), len(prior.cells)
        halves = count_cells(own, ordered, size).reshape(-1, 2)
        branches = LogBranches(own.branch_shapes(size) + halves).sample(key)
        sites = {"places": places.astype(jnp.int32), "log_branches": branches}
        return State(sites, {"ordered": ordered, "cumulative": cumulative}), info


def start(key: Array, data: Data) -> Sites:
    """The first sweep forgets it."""
    branches = jnp.full((len(data["prior"].cells) - 1, 2), -np.log(2))
    return {"places": jnp.array(GRID, jnp.int32) // 2, "log_branches": branches}


def record(sites: Sites, data: Data) -> Sites:
    masses = log_masses(sites["log_branches"]).astype(jnp.float32)
    return data["prior"].at(sites["places"])._asdict() | {"log_masses": masses}


def sampler() -> Sampler:
    """In float64, since the evidence is a small difference of large gamma functions."""
    return Sampler(polya_tree, (TreeBlock("tree"),), start, record, double=True, light=True)
