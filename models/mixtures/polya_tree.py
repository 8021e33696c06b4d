"""A mixture of finite Pólya trees: section 1.5.3 of Yang's thesis.

The model is from Hanson, Inference for mixtures of finite Polya tree models. Level m of a tree cuts
a normal distribution into 2ᵐ cells of equal probability, and the tree gives those cells random
masses. Within a cell of the last level, the density keeps the normal's shape.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln, ndtr, ndtri
from jax.scipy.stats import norm

from bayesnp.kernels.arrays import prepend
from bayesnp.kernels.variates.standard import log_gamma, open_uniform

BOUND = 2.0
"""Each parameter's prior is on a grid, which ends this many standard deviations from its mean."""

GRID, SKEW_GRID = (33, 33, 13, 7), (21, 21, 7, 5, 9)
"""The number of grid points for each of `Parameters`. They are odd, to include the prior mean."""

_MEAN_ROOT = 1.35453
"""The mean of √(1 + z²) for a standard normal z."""


def skewed(z: Any, skew: Array | None) -> Array:
    """g(z) = z + a (√(1 + z²) − its mean), which is Jones and Pewsey's sinh-arcsinh skew."""
    return z if skew is None else z + skew * (jnp.sqrt(1 + z**2) - _MEAN_ROOT)


def unskewed(x: Array, skew: Array | None) -> tuple[Array, Array | float]:
    """The inverse of `skewed`, and the log of that inverse's slope."""
    if skew is None:
        return x, 0.0
    x, rest = x + skew * _MEAN_ROOT, 1 - skew**2
    root = jnp.sqrt(x**2 + rest)
    return (x - skew * root) / rest, jnp.log((1 - skew * x / root) / rest)


class Parameters(NamedTuple):
    """The centring normal's mean and standard deviation, and the tree's c and r.

    A split at level m has a Beta(c mʳ, c mʳ) prior. A larger `concentration` c keeps the density
    closer to the normal, and a larger `growth` r makes it smoother. `skew` is the a of `skewed`.
    """

    center: Array
    spread: Array
    concentration: Array
    growth: Array
    skew: Array | None = None

    def shapes(self, num_cells: int) -> Array:
        """The beta shape c mʳ of each level m, from the root down."""
        return self.concentration * jnp.arange(1.0, num_cells.bit_length()) ** self.growth

    def branch_shapes(self, num_cells: int) -> Array:
        """The two beta shapes of each split, with the splits in breadth-first order."""
        levels = np.array([[node.bit_length() - 1] * 2 for node in range(1, num_cells)])
        return self.shapes(num_cells)[levels]


class Prior(NamedTuple):
    """The prior means and scales of μ, log σ, log c and log r, and of the skew if there is one.

    A scale of 0 fixes a parameter. The length of `cells` is 2 to the power of the depth, and its
    values are unused.
    """

    mean: Array
    scale: Array
    cells: Array

    @property
    def grid(self) -> tuple[int, ...]:
        return GRID if len(self.mean) == len(GRID) else SKEW_GRID

    def at(self, places: Array) -> Parameters:
        """The parameters at the grid indices `places`."""
        values = self.mean + self.scale * scores_at(places, self.grid)
        return Parameters(values[0], *jnp.exp(values[1:4]), *values[4:])


def scores_at(places: Any, grid: tuple[int, ...]) -> Any:
    """The standard scores at grid indices, whose last axis runs over the parameters."""
    return BOUND * (2 * places / (np.array(grid) - 1) - 1)


def log_chances(grid: tuple[int, ...]) -> np.ndarray:
    """The unnormalised log prior, by parameter and grid index: a discretised normal."""
    scores = scores_at(np.arange(max(grid))[:, None], grid).T
    return np.where(scores <= BOUND, -(scores**2) / 2, -np.inf)


def log_masses(log_branches: Array) -> Array:
    """The log mass of each cell of the last level, from the logs of each split's two shares."""
    log_cells = jnp.zeros(1, log_branches.dtype)
    while (size := len(log_cells)) <= len(log_branches):
        log_cells = (log_cells[:, None] + log_branches[size - 1 : 2 * size - 1]).ravel()
    return log_cells


class LogBranches(dist.Distribution):
    """Independent beta splits, each held as (log V, log(1 − V)). The density is that of the Vs."""

    support = dist.constraints.real_matrix
    pytree_data_fields = ("shapes",)

    def __init__(self, shapes: Array) -> None:
        self.shapes = shapes
        super().__init__((), shapes.shape, validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        shapes = jnp.broadcast_to(self.shapes, self.shape(sample_shape))
        return jax.nn.log_softmax(log_gamma(key, shapes))

    def log_prob(self, value: Any) -> Array:
        terms = (self.shapes - 1) * value - gammaln(self.shapes)
        return terms.sum((-2, -1)) + gammaln(self.shapes.sum(-1)).sum()


class Tree(NamedTuple):
    """The distribution of y in one draw, with the methods of `Curves`.

    `rows` is the number of values that `sample` draws.
    """

    center: Array
    spread: Array
    log_masses: Array
    skew: Array | None = None
    rows: Any = None

    def curves(self, x: Array) -> "Tree":
        return self._replace(rows=x.shape[1])

    def log_pdf(self, y: Array) -> Array:
        log_ratio = self.log_masses[self._place(y)[0]] + jnp.log(len(self.log_masses))
        z, log_slope = unskewed((y - self.center) / self.spread, self.skew)
        return log_ratio + norm.logpdf(z) + log_slope - jnp.log(self.spread)

    def cdf(self, y: Array) -> Array:
        cell, within = self._place(y)
        return jnp.minimum(self._below[cell] + within * jnp.exp(self.log_masses[cell]), 1)

    def quantile(self, prob: Array) -> Array:
        cell = jnp.searchsorted(self._below, prob, side="right") - 1
        within = ((prob - self._below[cell]) / jnp.exp(self.log_masses[cell])).clip(0, 1)
        last = 1 - jnp.finfo(within.dtype).epsneg
        share = jnp.clip((cell + within) / len(self.log_masses), 1e-30, last)
        return self.center + self.spread * skewed(ndtri(share), self.skew)

    def sample(self, key: Array) -> Array:
        return self.quantile(open_uniform(key, (self.rows,), self.log_masses.dtype))

    @property
    def _below(self) -> Array:
        """The total mass below each cell."""
        return prepend(0.0, jnp.cumsum(jnp.exp(self.log_masses[:-1])))

    def _place(self, y: Array) -> tuple[Array, Array]:
        """The cell that holds y, and the share of that cell's mass that is below y."""
        z = unskewed((y - self.center) / self.spread, self.skew)[0]
        position = len(self.log_masses) * ndtr(z)
        cell = jnp.minimum(position.astype(jnp.int32), len(self.log_masses) - 1)
        return cell, position - cell


class TreeRows(dist.Distribution):
    """Independent rows from one `Tree`."""

    support = dist.constraints.real
    pytree_data_fields = ("tree",)

    def __init__(self, tree: Tree, num_rows: int) -> None:
        self.tree = tree
        super().__init__((num_rows,), validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        dtype = self.tree.log_masses.dtype
        return self.tree.quantile(open_uniform(key, self.shape(sample_shape), dtype))

    def log_prob(self, value: Any) -> Array:
        return self.tree.log_pdf(value)


def polya_tree(present: Array, prior: Prior, y: Array | None = None) -> None:
    """A finite Pólya tree of depth M, centred on a skewed normal whose parameters are learned.

    The model is::

        μ, log σ, log c, log r, a ~ independent normals, each on a grid `places`, as grid indices
        V_s ~ Beta(c mʳ, c mʳ), for each split s at level m = 1, …, M   `log_branches`
        p_j = the product of V_s or 1 − V_s over the splits above cell j
        y = μ + σ g(z), where g is `skewed`; a is 0 if the prior has four parameters
        f(y) = 2ᴹ p_j N(z | 0, 1) dz / dy, where j = ⌊2ᴹ Φ(z)⌋
        y_i ~ f                                                         `y`

    V_s is the share of a cell's mass that split s gives to its lower half, and Φ is the standard
    normal distribution function. μ, σ, c, r and a are the fields of `Parameters`. `present` is 0
    for a row that is left out.
    """
    places = dist.Categorical(logits=jnp.asarray(log_chances(prior.grid))).to_event(1)
    parameters = prior.at(numpyro.sample("places", places))
    branches = numpyro.sample(
        "log_branches", LogBranches(parameters.branch_shapes(len(prior.cells)))
    )
    tree = Tree(parameters.center, parameters.spread, log_masses(branches), parameters.skew)
    with numpyro.plate("row", len(present)):
        numpyro.sample("y", TreeRows(tree, len(present)).mask(present > 0), obs=y)
