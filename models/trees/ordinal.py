"""A cumulative probit of ordered classes, whose score is a sum of trees."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln

from bayesnp.kernels.forest.intercepts import Factors
from bayesnp.kernels.forest.trees import Bins
from bayesnp.kernels.variates.truncated import log_mass
from bayesnp.models.trees.offsets import Prior, sum_of_trees

_BEYOND = 1000.0
"""A finite stand-in for an infinite cutpoint, which would give NaN when multiplied by 0."""


class SortedNormals(dist.Distribution):
    """The order statistics of independent normals of mean 0."""

    support = dist.constraints.ordered_vector
    pytree_data_fields = ("scales",)

    def __init__(self, scales: Array) -> None:
        self.scales = scales
        super().__init__((), scales.shape, validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return jnp.sort(self.scales * jax.random.normal(key, self.shape(sample_shape)))

    def log_prob(self, value: Any) -> Array:
        return dist.Normal(0.0, self.scales).log_prob(value).sum(-1) + gammaln(len(self.scales) + 1)


def ordinal(
    bins: Bins, weights: Array, prior: Prior, y: Array | None = None, groups: Factors | None = None
) -> None:
    """The cumulative probit model::

        P(yᵢ ≤ k) = Φ(cₖ − f(xᵢ) − bᵢ)                      site `y`, from 0
        c = sorted draws from N(0, `prior.offset_spread`²)  site `cutpoints`

    `prior.offset_spread` has one value for each cutpoint. `sum_of_trees` gives the priors of the
    forest f and of the random intercepts b. `weights` is 1, or 0 for a row that is left out.
    """
    score = sum_of_trees(bins, prior, groups)
    bounds = bounds_of(numpyro.sample("cutpoints", SortedNormals(prior.offset_spread)))
    logits = log_mass(bounds[:-1] - score[:, None], bounds[1:] - score[:, None])
    with numpyro.plate("row", len(weights)):
        numpyro.sample("y", dist.CategoricalLogits(logits).mask(weights > 0), obs=y)


def bounds_of(cutpoints: Array) -> Array:
    """Class k lies between the bounds k and k + 1."""
    return jnp.pad(cutpoints, 1, constant_values=(-_BEYOND, _BEYOND))
