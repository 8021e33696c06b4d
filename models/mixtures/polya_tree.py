"""A mixture of finite Pólya trees: section 1.5.3 of Yang's thesis.

Hanson, Inference for mixtures of finite Polya tree models. A tree halves the quantiles of a
normal again and again, and the last cells keep that normal's shape.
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
"""Each parameter's prior is on a grid, which ends so many standard deviations from its mean."""

GRID = 33, 33, 13, 7
"""Its points for each parameter. Being odd, they include the mean."""


class Parameters(NamedTuple):
    """The normal's mean and standard deviation, and c and r of the beta shapes c mʳ at level m."""

    center: Array
    spread: Array
    concentration: Array
    growth: Array

    def shapes(self, num_cells: int) -> Array:
        """By level, from the root's."""
        return self.concentration * jnp.arange(1.0, num_cells.bit_length()) ** self.growth

    def branch_shapes(self, num_cells: int) -> Array:
        """By split and half."""
        levels = np.array([[node.bit_length() - 1] * 2 for node in range(1, num_cells)])
        return self.shapes(num_cells)[levels]


class Prior(NamedTuple):
    """The means and scales of the centre and of the others' logs. A scale of 0 fixes one.

    Only the length of `cells` matters, which is 2 to the depth.
    """

    mean: Array
    scale: Array
    cells: Array

    def at(self, places: Array) -> Parameters:
        values = self.mean + self.scale * scores_at(places)
        return Parameters(values[0], *jnp.exp(values[1:]))


def scores_at(places: Any) -> Any:
    """The last axis has a place on each parameter's grid."""
    return BOUND * (2 * places / (np.array(GRID) - 1) - 1)


def log_chances() -> np.ndarray:
    """By parameter and place, in proportion to a normal's."""
    scores = scores_at(np.arange(max(GRID))[:, None]).T
    return np.where(scores <= BOUND, -(scores**2) / 2, -np.inf)


def log_masses(log_branches: Array) -> Array:
    """Each last cell's, from the logs of each split's two shares."""
    logs = jnp.zeros(1, log_branches.dtype)
    while (size := len(logs)) <= len(log_branches):
        logs = (logs[:, None] + log_branches[size - 1 : 2 * size - 1]).ravel()
    return logs


class LogBranches(dist.Distribution):
    """The logs of two shares for each pair of beta `shapes`. The density is that of the first."""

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
    """One density, with the methods of `Curves` for so many `rows`."""

    center: Array
    spread: Array
    log_masses: Array
    rows: Any = None

    def curves(self, x: Array) -> "Tree":
        return self._replace(rows=x.shape[1])

    def log_pdf(self, y: Array) -> Array:
        own = self.log_masses[self._place(y)[0]] + jnp.log(len(self.log_masses))
        return own + norm.logpdf(y, self.center, self.spread)

    def cdf(self, y: Array) -> Array:
        cell, within = self._place(y)
        return jnp.minimum(self._below[cell] + within * jnp.exp(self.log_masses[cell]), 1)

    def quantile(self, prob: Array) -> Array:
        cell = jnp.searchsorted(self._below, prob, side="right") - 1
        within = ((prob - self._below[cell]) / jnp.exp(self.log_masses[cell])).clip(0, 1)
        last = 1 - jnp.finfo(within.dtype).epsneg
        share = jnp.clip((cell + within) / len(self.log_masses), 1e-30, last)
        return self.center + self.spread * ndtri(share)

    def sample(self, key: Array) -> Array:
        return self.quantile(open_uniform(key, (self.rows,), self.log_masses.dtype))

    @property
    def _below(self) -> Array:
        return prepend(0.0, jnp.cumsum(jnp.exp(self.log_masses[:-1])))

    def _place(self, y: Array) -> tuple[Array, Array]:
        """The cell, and the share of it that is below y."""
        place = len(self.log_masses) * ndtr((y - self.center) / self.spread)
        cell = jnp.minimum(place.astype(jnp.int32), len(self.log_masses) - 1)
        return cell, place - cell


class TreeRows(dist.Distribution):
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
    """`places` are the parameters' on their grids. `present` is 0 for a row left out."""
    places = dist.Categorical(logits=jnp.asarray(log_chances())).to_event(1)
    own = prior.at(numpyro.sample("places", places))
    branches = numpyro.sample("log_branches", LogBranches(own.branch_shapes(len(prior.cells))))
    tree = Tree(own.center, own.spread, log_masses(branches))
    with numpyro.plate("row", len(present)):
        numpyro.sample("y", TreeRows(tree, len(present)).mask(present > 0), obs=y)
