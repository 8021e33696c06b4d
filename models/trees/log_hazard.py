"""Survival by a sum of trees on the log hazard, with a hazard for each competing cause."""

from typing import NamedTuple

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Float, Integer
from numpyro.handlers import scope

from bayesnp.kernels.forest.intercepts import Factors
from bayesnp.kernels.forest.trees import Bins
from bayesnp.models.distributions.gamma_family import LogGamma, QuickGamma
from bayesnp.models.trees.follow_up_distribution import FollowUp
from bayesnp.models.trees.offsets import Prior, sum_of_trees

ROUGHNESS_PRIOR = 2.0, 4.0


class Spells(NamedTuple):
    """The data in person-period form: a row is one subject in one time `interval`.

    Each interval is cut into bins of time, and `exposure` is the time for which the row is followed
    in each. If times are tied, `resolution` is the step to which they were rounded up. `basis` is a
    spline in log time, and `center` is the prior mean of each cause's log hazard.
    """

    interval: Integer[Array, " rows"]
    exposure: Float[Array, "rows time_bins"]
    resolution: Float[Array, "intervals time_bins"] | None
    basis: Float[Array, "terms intervals time_bins"]
    center: Float[Array, " causes"]


def log_hazard(
    bins: Bins,
    weights: Array,
    spells: Spells,
    prior: Prior,
    y: Array | None = None,
    groups: Factors | None = None,
) -> None:
    """The hazard of each cause, for the row i in the time bin j of its interval k::

        hᵢⱼ = exp(center + a + Bₖⱼ θ + f(xᵢ, k) + bᵢ) γₖⱼ
        a ~ N(0, `prior.offset_spread`²)            site `forest_level`
        θ ~ N(0, I)                                 site `trend`
        γₖⱼ ~ Gamma(shape 1 / v², rate 1 / v²)      site `log_departure`, which holds log γ
        v ~ Gamma(shape 2, rate 4)                  site `roughness`
        yᵢ ~ `FollowUp`(h)                          site `y`: the first event's cause, bin and time

    `center` and the basis B are fields of `spells`. `sum_of_trees` gives the priors of the forest f
    and of the random intercepts b. With several causes, each has its own copy of the latent sites,
    named as in `cause1/trend`. `weights` is 1, or 0 for a row that is left out.
    """
    given, count = (bins, spells, prior, groups), len(spells.center)
    parts = [scope(of_cause, prefix(c)) for c in range(count)] if count > 1 else [of_cause]
    rates = jnp.exp(spells.center[:, None, None] + jnp.stack([part(*given) for part in parts]))
    resolution = None if spells.resolution is None else spells.resolution[spells.interval]
    with numpyro.plate("row", len(weights)):
        numpyro.sample("y", FollowUp(rates, spells.exposure, resolution).mask(weights > 0), obs=y)


def of_cause(bins: Bins, spells: Spells, prior: Prior, groups: Factors | None = None) -> Array:
    """Declare one cause's sites, and return its log hazard less `center`, by row and time bin."""
    level = numpyro.sample("forest_level", dist.Normal(0.0, prior.offset_spread))
    trend = numpyro.sample("trend", dist.Normal().expand(spells.basis.shape[:1]).to_event())
    roughness = numpyro.sample("roughness", QuickGamma(*ROUGHNESS_PRIOR))
    size = jnp.full(spells.basis.shape[1:], roughness**-2)
    departure = numpyro.sample("log_departure", LogGamma(size, size).to_event())
    baseline = level + jnp.sum(trend[:, None, None] * spells.basis, 0) + departure
    return baseline[spells.interval] + sum_of_trees(bins, prior, groups)[:, None]


def prefix(cause: int) -> str:
    return f"cause{cause + 1}"
