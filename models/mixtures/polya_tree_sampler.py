"""Independent draws of a Pólya tree, from the enumerated posterior of its parameters.

That posterior jumps whenever a cell's boundary passes a row, so it has narrow peaks that would trap
a random walk. The notation is that of `polya_tree`.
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
    LogBranches,
    Parameters,
    Prior,
    log_chances,
    log_masses,
    polya_tree,
    skewed,
    unskewed,
)


def count_cells(parameters: Parameters, ordered: Array, num_cells: int) -> Array:
    """The number of rows in each cell of each level, in breadth-first order from level 1.

    `ordered` is the sorted y, with infinity for each row that is left out.
    """
    scores = skewed(ndtri(np.arange(1, num_cells) / num_cells), parameters.skew)
    cuts = jnp.pad(
        parameters.center + parameters.spread * scores, 1, constant_values=(-np.inf, np.inf)
    )
    below, (levels, indices) = jnp.searchsorted(ordered, cuts), _cells(num_cells)
    widths = num_cells >> levels
    return below[(indices + 1) * widths] - below[indices * widths]


def _cells(num_cells: int) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's level and its index within that level, in breadth-first order from level 1."""
    nodes = np.arange(2, 2 * num_cells)
    levels = np.frexp(nodes)[1] - 1
    return levels, nodes - 2**levels


def log_evidence(counts: Array, shapes: Array, most: int) -> Array:
    """The log probability of the rows' cells, with the splits' shares integrated out.

    Each row of `counts` belongs to one centring normal. For a split with the beta shape a and n₀
    and n₁ rows in its halves, the term is::

        log B(a + n₀, a + n₁) − log B(a, a)

    A cell's count enters two gamma functions: one in its parent's split, and one in its own split.
    Their combined term is read from one table, by level and count. No count exceeds `most`.
    """
    both = jnp.stack([shapes, 2 * jnp.roll(shapes, -1)])
    rising = gammaln(both[..., None] + jnp.arange(most + 1.0)) - gammaln(both)[..., None]
    table = rising[0] - (jnp.arange(len(shapes)) < len(shapes) - 1)[:, None] * rising[1]
    root = rising[1, -1, counts[0, 0] + counts[0, 1]]
    starts = (_cells(2 ** len(shapes))[0] - 1) * (most + 1)
    return table.ravel()[starts + counts].sum(1) - root


def _log_normal(normal: Parameters, ordered: Array, grid: tuple[int, ...]) -> Array:
    """The rows' log density under the centring distribution, but for a constant."""
    is_real = jnp.isfinite(ordered)
    y, rows = jnp.where(is_real, ordered, 0.0), is_real.sum()
    if normal.skew is None:
        squares = y @ y + normal.center * (rows * normal.center - 2 * y.sum())
        return -rows * jnp.log(normal.spread) - squares / normal.spread**2 / 2

    def of_one(one: Parameters) -> Array:
        z, log_slope = unskewed((y - one.center) / one.spread, one.skew)
        return jnp.sum(is_real * (log_slope - z**2 / 2)) - rows * jnp.log(one.spread)

    by_center = jax.tree.map(lambda x: x.reshape(-1, grid[-1]), normal)
    return lax.map(jax.vmap(of_one), by_center).ravel()


def log_posterior(ordered: Array, prior: Prior) -> Array:
    """The unnormalised log posterior of the parameters on the grid, with the Vs integrated out."""
    size, grid = len(prior.cells), prior.grid
    of_tree = np.isin(np.arange(len(grid)), (2, 3))
    shapes = np.where(of_tree, 1, grid), np.where(of_tree, grid, 1)
    normals, trees = (jax.vmap(prior.at)(jnp.array(list(np.ndindex(*shape)))) for shape in shapes)
    counts = jax.vmap(lambda normal: count_cells(normal, ordered, size))(normals)
    tree_terms = lax.map(lambda tree: log_evidence(counts, tree.shapes(size), len(ordered)), trees)
    terms = (_log_normal(normals, ordered, grid) + tree_terms).reshape(
        *grid[2:4], *grid[:2], *grid[4:]
    )
    prior_terms = np.ix_(
        *(logs[:count] for logs, count in zip(log_chances(grid), grid, strict=True))
    )
    return sum(map(jnp.asarray, prior_terms), jnp.moveaxis(terms, (0, 1), (2, 3)))


def cumulative_chances(ordered: Array, prior: Prior) -> Array:
    """The cumulative posterior probabilities of the grid's points, in flattened order."""
    return jnp.cumsum(jax.nn.softmax(log_posterior(ordered, prior).ravel()))


def enumerated(cumulative: Array, ordered: Array, prior: Prior) -> Array:
    """Return `cumulative`, or compute it if it is still all 0.

    This is a `while_loop` because, under `vmap`, a `cond` would compute it in every sweep. The body
    depends on the loop's carry so that the compiler cannot hoist it out of the loop.
    """

    def fill(zeros: Array) -> Array:
        return cumulative_chances(ordered + zeros[-1], prior)

    return lax.while_loop(lambda current: current[-1] == 0, fill, cumulative)


@dataclass(frozen=True)
class TreeBlock(Block):
    """Draws a grid point from its marginal posterior, and then each V ~ Beta(a + n₀, a + n₁).

    Here a is the split's prior shape, and n₀ and n₁ count the rows in its halves. The statistic
    `chance` is the posterior probability of the grid point.

    A GPU enumerates the grid in `init`, once for all chains that share their data. A CPU does so in
    its first sweep, since `init` is compiled without optimisation.
    """

    caches: ClassVar = "ordered", "cumulative"

    def init(self, sites: Sites, context: Context) -> dict[str, Any]:
        data = context.data
        ordered = jnp.sort(jnp.where(data["present"] > 0, data["y"], jnp.inf))
        if for_cpu():
            return {"ordered": ordered, "cumulative": jnp.zeros(np.prod(data["prior"].grid))}
        return {"ordered": ordered, "cumulative": cumulative_chances(ordered, data["prior"])}

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        prior, ordered = context.data["prior"], state.private["ordered"]
        cumulative = state.private["cumulative"]
        if for_cpu():
            cumulative = enumerated(cumulative, ordered, prior)
        place_key, key = jax.random.split(key)
        threshold = cumulative[-1] * open_uniform(place_key, (), cumulative.dtype)
        point = jnp.searchsorted(cumulative, threshold)
        places = jnp.stack(jnp.unravel_index(point, prior.grid))
        info = {"chance": cumulative[point] - (point > 0) * cumulative[point - 1]}
        parameters, size = prior.at(places), len(prior.cells)
        halves = count_cells(parameters, ordered, size).reshape(-1, 2)
        branches = LogBranches(parameters.branch_shapes(size) + halves).sample(key)
        sites = {"places": places.astype(jnp.int32), "log_branches": branches}
        return State(sites, {"ordered": ordered, "cumulative": cumulative}), info


def start(key: Array, data: Data) -> Sites:
    """An arbitrary start, since the draws are independent of it."""
    branches = jnp.full((len(data["prior"].cells) - 1, 2), -np.log(2))
    return {"places": jnp.array(data["prior"].grid, jnp.int32) // 2, "log_branches": branches}


def record(sites: Sites, data: Data) -> Sites:
    masses = log_masses(sites["log_branches"]).astype(jnp.float32)
    parameters = data["prior"].at(sites["places"])._asdict()
    return {k: v for k, v in parameters.items() if v is not None} | {"log_masses": masses}


def sampler() -> Sampler:
    """The sampler, in float64: the marginal likelihood is a small difference of large terms."""
    return Sampler(polya_tree, (TreeBlock("tree"),), start, record, double=True, quick_codegen=True)
